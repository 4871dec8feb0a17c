"""Log probabilities of any polytopes, however small or singular, by lines through draws from a guide.

A draw of the guide is mean + root · w. Its part along a direction e of w is integrated out, exactly and under
the true law, and the rest has the ratio of the two densities as its weight. The derivative is the paper's,
with the guide held still, which leaves it unbiased. A likely event needs no guide, and then it is the exact
derivative.
"""

import math
from typing import NamedTuple

import numpy as np

from .._estimators.conditioning.scale_tilt import scale_law_of, tilted_scale
from .._numerics.compiling import helper, kernel
from .._numerics.laws import Law
from .._numerics.log_rectangle import MAX_LOG_DERIVATIVE
from .._numerics.normal import LOG_ROOT_2PI, log_mass, to_normal
from .._numerics.rays import clip_to_rows
from .._numerics.sequences import chunks, sequence
from .._numerics.threads import in_parallel
from .._numerics.tiles import TILE
from .gaussian_fit import Guide, fitted_guide
from .logs import Logs
from .plain_lines import Plan
from .spread_scales import Problems, mend_spread_scales

# Each line is turned at random by about this much, since a face parallel to all lines would get no
# derivative.
_WOBBLE = 0.3
# The law has heavier tails than its guide, so a rare draw could carry all the weight. This share of the draws
# is therefore made wider, as a defensive mixture (Hesterberg, 1995).
_WIDE_SHARE = 0.125
# They are wider by this factor, which covers the law beyond a bound through its mean.
_WIDENING = 1.8
# At a higher rank, a draw that is wider in all directions would all but never meet the set.
_MAX_WIDENED_RANK = 16
# A task has about this many samples times rows, a few milliseconds.
_TASK_WORK = 2**16


class _Sample(NamedTuple):
    w: np.ndarray  # (N, rank)
    wobble: np.ndarray  # (N, rank)
    uniform: np.ndarray  # (N,), for the scale
    inverse_scale: np.ndarray  # (N,), the law's own scale at those uniforms
    scale_law: np.ndarray  # see `scale_law_of`


@helper
def _lines(guide: Guide, sample: _Sample, first: int, count: int) -> tuple[np.ndarray, ...]:
    """Their nearest points to the origin and their unit directions, both (rank, count); scales; log
    weights."""
    rank, has_scale = len(guide.mean), sample.scale_law[0] != 0
    heading = np.dot(guide.mean, guide.root)
    e = np.empty((rank, count))
    rest = np.empty((rank, count))
    inverse_scale = sample.inverse_scale[first : first + count].copy()
    log_weights = np.full(count, guide.log_determinant)
    n_wide = int(_WIDE_SHARE * len(sample.w)) if guide.log_determinant and rank <= _MAX_WIDENED_RANK else 0
    wide_share = n_wide / len(sample.w)
    for i in range(count):
        w, square, along = sample.w[first + i], 0.0, 0.0
        for k in range(rank):
            e[k, i] = heading[k] + sample.wobble[first + i, k]
            square, along = square + e[k, i] ** 2, along + e[k, i] * w[k]
        spread, half_square = _WIDENING if first + i >= len(sample.w) - n_wide else 1.0, 0.0
        for k in range(rank):
            rest[k, i] = spread * (w[k] - e[k, i] * along / square)
            half_square += 0.5 * rest[k, i] ** 2
        log_wide = math.log(wide_share) - half_square / _WIDENING**2 - (rank - 1) * math.log(_WIDENING)
        log_density = np.logaddexp(math.log1p(-wide_share) - half_square, log_wide)
        log_weights[i] += 0.5 * math.log(square) - log_density
        if has_scale and guide.log_inverse_scale_sd:
            uniform, mode, sd = sample.uniform[first + i], guide.log_inverse_scale, guide.log_inverse_scale_sd
            inverse_scale[i], scale_weight = tilted_scale(uniform, mode, sd, sample.scale_law)
            log_weights[i] += scale_weight
    points, directions = np.dot(guide.root, rest), np.dot(guide.root, e)
    for i in range(count):
        square, along = 0.0, 0.0
        for k in range(rank):
            points[k, i] += (
                guide.mean[k] + (inverse_scale[i] - math.exp(guide.log_inverse_scale)) * guide.drift[k]
            )
            square, along = square + directions[k, i] ** 2, along + directions[k, i] * points[k, i]
        for k in range(rank):
            points[k, i] -= directions[k, i] * along / square
            directions[k, i] /= math.sqrt(square)
            log_weights[i] -= 0.5 * points[k, i] ** 2
        log_weights[i] -= 0.5 * math.log(square)
    return points, directions, inverse_scale, log_weights


@helper
def _solve_one(
    rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, sample: _Sample, out: Logs, at: int
) -> None:
    guide, N = fitted_guide(rows, lower, upper, sample.scale_law), len(sample.w)
    grad_lower, grad_upper, grad_rows = out.grad_lower[at], out.grad_upper[at], out.grad_matrix[at]
    log_unit, total, squares = -np.inf, 0.0, 0.0
    for first in range(0, N, TILE):
        count = min(TILE, N - first)
        points, directions, inverse_scale, log_weights = _lines(guide, sample, first, count)
        entry, exit = np.full(count, -np.inf), np.full(count, np.inf)
        entry_row, exit_row = np.zeros(count, np.int64), np.zeros(count, np.int64)
        for top in range(0, len(rows), TILE):
            slopes = np.dot(rows[top : top + TILE], directions)
            offsets = np.dot(rows[top : top + TILE], points)
            clip_to_rows(slopes, offsets, lower, upper, top, inverse_scale, entry, exit, entry_row, exit_row)
        for i in range(count):
            log_line = log_mass(entry[i], exit[i])
            log_term = log_weights[i] + log_line
            if not math.isfinite(log_term):
                continue
            if log_term > log_unit:
                change = math.exp(log_unit - log_term)
                total *= change
                squares *= change * change
                log_unit = log_term
                _scale(grad_lower, grad_upper, grad_rows, change)
            term = math.exp(log_term - log_unit)
            total += term
            squares += term * term
            for sign, end, j in ((-1.0, entry[i], entry_row[i]), (1.0, exit[i], exit_row[i])):
                if math.isfinite(end):
                    slope, hazard = 0.0, min(-0.5 * end * end - LOG_ROOT_2PI - log_line, MAX_LOG_DERIVATIVE)
                    for k in range(len(points)):
                        slope += rows[j, k] * directions[k, i]
                    rate = sign * term * math.exp(hazard) / slope
                    (grad_upper if sign * slope > 0 else grad_lower)[j] += rate * inverse_scale[i]
                    for k in range(len(points)):
                        grad_rows[j, k] -= rate * (points[k, i] + end * directions[k, i])
    if total > 0:
        out.value[at], out.effective[at] = min(log_unit + math.log(total / N), 0.0), total**2 / squares
        _scale(grad_lower, grad_upper, grad_rows, 1 / total)


@helper
def _scale(grad_lower: np.ndarray, grad_upper: np.ndarray, grad_rows: np.ndarray, factor: float) -> None:
    for j in range(len(grad_rows)):
        grad_lower[j] *= factor
        grad_upper[j] *= factor
        for k in range(grad_rows.shape[1]):
            grad_rows[j, k] *= factor


@kernel
def _solve(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, sample: _Sample, out: Logs) -> None:
    for at in range(len(rows)):
        _solve_one(rows[at], lower[at], upper[at], sample, out, at)


def guided_logs(
    rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law, plan: Plan, differentiate: bool = True
) -> Logs:
    """For (problems, M, rank) unit rows and (problems, M) bounds. The value is −∞ if no line meets the
    set. The derivatives cost little here, so they come even without `differentiate`."""
    count, M, rank = rows.shape
    uniforms, scale_law = sequence(plan.sampler, law.n_scales + rank, plan.seed)(0, plan.N), scale_law_of(law)
    wobble = np.random.default_rng(plan.seed).standard_normal((plan.N, rank)) * _WOBBLE / math.sqrt(rank)
    w = np.ascontiguousarray(to_normal(uniforms[law.n_scales :]).T)
    sample = _Sample(w, wobble, uniforms[0], law.inverse_scale(uniforms[0]), scale_law)
    out = Logs.unsolved(rows.shape, True)

    def solve(chunk: tuple[int, int]) -> None:
        some = slice(chunk[0], sum(chunk))
        problems = (np.array(given[some], float, order="C") for given in (rows, lower, upper))
        _solve(*problems, sample, Logs(*(field[some] for field in out)))

    list(in_parallel(solve, chunks(0, count, max(_TASK_WORK // (plan.N * M), 1))))
    mend_spread_scales(out, guided_logs, Problems(rows, lower, upper, np.ones((count, M))), law, plan)
    return out
