"""Log probabilities of well-conditioned boxes on a fixed sample, with their exact derivatives, as one batch.

The variables keep their given order and the tilt moves smoothly with the problem, so the estimate is smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from .._estimators.conditioning.compiled_sweep import (
    Adjoint,
    Path,
    Tilted,
    add_reverse_sweep,
    cholesky_adjoint,
    empty_path,
    sweep,
    untilted,
)
from .._estimators.conditioning.saddle import saddles, through_shifts
from .._numerics.compiling import helper, kernel
from .._numerics.laws import Law
from .._numerics.sequences import chunks, sequence
from .._numerics.threads import in_parallel
from .plain_lines import Plan

# Past this many variables the tilt takes too long, and its weights degenerate.
MAX_VARIABLES = 256
# Each variable must keep this share of its deviation given the earlier ones. The gradient's noise grows as it
# falls.
_MIN_DEVIATION = 0.05
# With few variables the noise is smaller, and this share will do.
_MIN_DEVIATION_OF_FEW = 0.01
# Up to this many variables count as few.
_FEW = 10
# Single precision can leave this much relative asymmetry.
ASYMMETRY = 1e-6
# One sweep takes this many samples, so that its arrays stay in the cache.
_SWEEP_SAMPLES = 256
# A task has about this many samples times variables, some ten milliseconds.
_TASK_WORK = 2**18


class Logs(NamedTuple):
    """Leading axes run over the problems. `effective` is the number of effective samples, or zero for a
    problem that does not suit this method."""

    value: np.ndarray
    effective: np.ndarray
    grad_lower: np.ndarray
    grad_upper: np.ndarray
    grad_cov: np.ndarray

    @classmethod
    def unsolved(cls, count: int, d: int, differentiate: bool) -> "Logs":
        grad_cov = np.zeros((count, d, d) if differentiate else (count, 0, 0))
        return cls(
            np.full(count, -np.inf), np.zeros(count), np.zeros((count, d)), np.zeros((count, d)), grad_cov
        )


@helper
def _cholesky(cov: np.ndarray, root: np.ndarray) -> bool:
    least = _MIN_DEVIATION_OF_FEW if len(cov) <= _FEW else _MIN_DEVIATION
    for k in range(len(cov)):
        for j in range(k + 1):
            left = 0.5 * (cov[k, j] + cov[j, k])
            for i in range(j):
                left -= root[k, i] * root[j, i]
            if not abs(cov[k, j] - cov[j, k]) <= ASYMMETRY * math.sqrt(cov[k, k]) * math.sqrt(cov[j, j]):
                return False
            if j == k and not left > least**2 * cov[k, k]:
                return False
            root[k, j] = left / root[j, j] if j < k else math.sqrt(left)
    return True


@kernel
def _factor_all(cov: np.ndarray, roots: np.ndarray, suits: np.ndarray) -> None:
    for at in range(len(cov)):
        suits[at] = _cholesky(cov[at], roots[at])


@kernel
def _sweep_all(
    boxes: Tilted,
    uniforms: np.ndarray,
    inverse_scale: np.ndarray,
    used: int,
    path: Path,
    sums: np.ndarray,
    adjoints: Adjoint | None,
) -> None:
    """One sweep for each box, of whose samples the first `used` count.

    A column of `sums` gets the largest log weight, and in its units the sum of the weights and of their
    squares.
    """
    weights = np.empty(len(inverse_scale))
    for at in range(len(boxes.unit)):
        box = Tilted(boxes.unit[at], boxes.lower[at], boxes.upper[at], boxes.shifts[at])
        sweep(box, uniforms, inverse_scale, path)
        log_unit, total, squares = -1e300, 0.0, 0.0
        for i in range(used):
            log_unit = max(log_unit, path.log_weight[i])
        for i in range(len(weights)):
            weights[i] = math.exp(path.log_weight[i] - log_unit) if i < used else 0.0
            total, squares = total + weights[i], squares + weights[i] * weights[i]
        sums[0, at], sums[1, at], sums[2, at] = log_unit, total, squares
        if adjoints is not None:
            adjoint = Adjoint(adjoints.unit[at], adjoints.lower[at], adjoints.upper[at], adjoints.shifts[at])
            add_reverse_sweep(box, uniforms, inverse_scale, path, weights, adjoint)


def _sampled(
    boxes: Tilted, uniforms: np.ndarray, inverse_scale: np.ndarray, N: int, differentiate: bool
) -> tuple[np.ndarray, np.ndarray, Adjoint]:
    """The logarithms, their effective samples, and their derivatives.

    `uniforms` is (sweeps, d, width), and `inverse_scale` (sweeps, width). Samples past the N-th do not count.
    """
    sweeps, d, width = uniforms.shape
    path, sums = empty_path(d, width), np.empty((sweeps, 3, len(boxes.unit)))
    adjoints = Adjoint(*(np.zeros((sweeps, *of.shape)) for of in boxes))
    for part in range(sweeps):
        adjoint = Adjoint(*(of[part] for of in adjoints)) if differentiate else None
        used = min(width, N - part * width)
        _sweep_all(boxes, uniforms[part], inverse_scale[part], used, path, sums[part], adjoint)
    log_unit = sums[:, 0].max(axis=0)
    units = np.exp(sums[:, 0] - log_unit)
    total, squares = (units * sums[:, 1]).sum(axis=0), (units**2 * sums[:, 2]).sum(axis=0)
    adjoint = Adjoint(*(np.einsum("sn,sn...->n...", units / total, of) for of in adjoints))
    return np.minimum(log_unit + np.log(total / N), 0.0), total**2 / squares, adjoint


def tilted_logs(
    cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law, plan: Plan, differentiate: bool
) -> Logs:
    """For (problems, d, d) covariances, and (problems, d) bounds that are measured from the mean."""
    (count, d), width = lower.shape, min(plan.N, _SWEEP_SAMPLES)
    sweeps = -(-plan.N // width)
    points = sequence(plan.sampler, law.n_scales + d, plan.seed)(0, sweeps * width)
    uniforms = np.ascontiguousarray(points[law.n_scales :].reshape(d, sweeps, width).swapaxes(0, 1))
    inverse_scale = law.inverse_scale(points[0]).reshape(sweeps, width)
    out = Logs.unsolved(count, d, differentiate)

    @np.errstate(all="ignore")  # A problem whose weights all vanish is left out at the end.
    def solve(chunk: tuple[int, int]) -> None:
        at = np.arange(chunk[0], sum(chunk))
        roots, suits = np.zeros((len(at), d, d)), np.empty(len(at), bool)
        _factor_all(np.ascontiguousarray(cov[at], float), roots, suits)
        suits &= (lower[at] < upper[at]).all(axis=1)
        at, roots = at[suits], roots[suits]
        boxes = untilted(roots, np.ascontiguousarray(lower[at]), np.ascontiguousarray(upper[at]))
        heights, moments = (np.full(len(at), np.nan), None) if law.n_scales else saddles(boxes)
        value, effective, adjoint = _sampled(boxes, uniforms, inverse_scale, plan.N, differentiate)
        seen = effective > 0
        out.value[at[seen]], out.effective[at[seen]] = value[seen], effective[seen]
        if not differentiate:
            return
        if moments is not None:
            tilted = seen & ~np.isnan(heights)
            indirect = through_shifts(boxes.unit[tilted], moments[tilted], adjoint.shifts[tilted])
            for direct, through in zip(adjoint[:3], indirect, strict=True):
                direct[tilted] += through
        inverses, diagonals = np.linalg.inv(roots), roots.diagonal(0, 1, 2)
        out.grad_cov[at[seen]] = (inverses.mT @ cholesky_adjoint(roots, boxes, adjoint) @ inverses / 2)[seen]
        out.grad_lower[at[seen]] = (adjoint.lower / diagonals)[seen]
        out.grad_upper[at[seen]] = (adjoint.upper / diagonals)[seen]

    list(in_parallel(solve, chunks(0, count, max(_TASK_WORK // (plan.N * d), 1))))
    return out
