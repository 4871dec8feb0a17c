"""Log probabilities of well-conditioned boxes on a fixed sample, with their exact derivatives, as one batch.

The variables keep their given order and the tilt moves smoothly with the problem, so the estimate is smooth.
Under a random scale, a box with too few effective samples is tried again with the scale tilted too. The
derivative then holds that tilt still, which leaves it unbiased but no longer exact.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._estimators.conditioning.compiled_sweep import (
    Tilted,
    add_reverse_sweep,
    adjoint_in,
    cholesky_adjoint,
    empty_path,
    sweep,
    untilted,
)
from .._estimators.conditioning.saddle import add_through_shifts, saddles
from .._estimators.conditioning.scale_tilt import scale_law_of, scale_peaks, tilted_scales
from .._numerics.compiling import kernel
from .._numerics.laws import Law
from .._numerics.sequences import chunks, sequence
from .._numerics.threads import in_parallel
from .logs import Logs
from .plain_lines import Plan
from .spread_scales import Problems, mend_spread_scales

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
# With a smaller share of effective samples, the scale is tilted too. A fixed count would let a long sample
# keep an error that a short one is rid of.
_MIN_EFFECTIVE_SHARE = 0.25
# One sweep takes this many samples, so that its arrays stay in the cache.
_SWEEP_SAMPLES = 256
# A task has about this many samples times variables, some ten milliseconds.
_TASK_WORK = 2**18


class _Sample(NamedTuple):
    uniforms: np.ndarray  # (sweeps, d, width)
    scale_uniforms: np.ndarray  # (sweeps · width,)
    # The scales and their weights are (boxes, sweeps, width), or (1, sweeps, width) if the boxes share them.
    inverse_scale: np.ndarray
    log_weights: np.ndarray
    N: int  # The samples past this many only fill the last sweep, and do not count.


def _roots(cov: np.ndarray) -> np.ndarray:
    """The Cholesky factors of a stack, with NaN for each matrix that has none."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        if len(cov) == 1:
            return np.full(cov.shape, np.nan)
        return np.concatenate([_roots(half) for half in np.array_split(cov, 2)])


@np.errstate(all="ignore")  # Entries that are not finite fail the comparisons.
def _suitable_roots(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors, and which matrices are symmetric and well-conditioned."""
    roots, sd = _roots((cov + cov.mT) / 2), np.sqrt(cov.diagonal(0, 1, 2))
    is_symmetric = np.abs(cov - cov.mT) <= ASYMMETRY * sd[:, None] * sd[:, :, None]
    least = _MIN_DEVIATION_OF_FEW if sd.shape[1] <= _FEW else _MIN_DEVIATION
    return roots, is_symmetric.all(axis=(1, 2)) & (roots.diagonal(0, 1, 2) > least * sd).all(axis=1)


@kernel
def _sweep_all(boxes: Tilted, sample: _Sample, sums: np.ndarray, adjoints: np.ndarray | None) -> None:
    """For each sweep and box, `sums` gets the largest log weight, and in its units the sum of the weights and
    of their squares. `adjoints` gets the derivative of the first sum.
    """
    sweeps, d, width = sample.uniforms.shape
    path, weights = empty_path(d, width), np.empty(width)
    for task in range(len(boxes.unit) * sweeps):
        at, part = divmod(task, sweeps)
        box = Tilted(boxes.unit[at], boxes.lower[at], boxes.upper[at], boxes.shifts[at])
        own = at % len(sample.inverse_scale)
        levels, used = sample.uniforms[part], sample.N - part * width
        scales, scale_weights = sample.inverse_scale[own, part], sample.log_weights[own, part]
        sweep(box, levels, scales, path)
        log_unit, total, squares = -1e300, 0.0, 0.0
        for i in range(width):
            path.log_weight[i] += scale_weights[i]
            if i < used and path.log_weight[i] > log_unit:
                log_unit = path.log_weight[i]
        for i in range(width):
            weights[i] = weight = math.exp(path.log_weight[i] - log_unit) if i < used else 0.0
            total, squares = total + weight, squares + weight * weight
        sums[0, part, at], sums[1, part, at], sums[2, part, at] = log_unit, total, squares
        if adjoints is not None:
            add_reverse_sweep(box, levels, scales, path, weights, adjoint_in(adjoints[part, at]))


def _sampled(boxes: Tilted, sample: _Sample, adjoints: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms and their effective samples. `adjoints` (sweeps, boxes, d + 3, d) starts as zeros, and
    gets each sweep's part of the logarithms' derivatives."""
    sums = np.empty((3, len(sample.uniforms), len(boxes.unit)))
    _sweep_all(boxes, sample, sums, adjoints)
    log_unit = sums[0].max(axis=0)
    units = np.exp(sums[0] - log_unit)
    total, squares = (units * sums[1]).sum(axis=0), (units**2 * sums[2]).sum(axis=0)
    if adjoints is not None:
        adjoints *= (units / total)[..., None, None]
    return np.minimum(log_unit + np.log(total / sample.N), 0.0), total**2 / squares


def _fixed_sample(plan: Plan, law: Law, d: int) -> _Sample:
    width = min(plan.N, _SWEEP_SAMPLES)
    sweeps = -(-plan.N // width)
    points = sequence(plan.sampler, law.n_scales + d, plan.seed)(0, sweeps * width)
    uniforms = np.ascontiguousarray(points[law.n_scales :].reshape(d, sweeps, width).swapaxes(0, 1))
    inverse_scale = law.inverse_scale(points[0]).reshape(1, sweeps, width)
    scale_uniforms = points[0].copy()  # A view would keep all the points in memory.
    return _Sample(uniforms, scale_uniforms, inverse_scale, np.zeros(inverse_scale.shape), plan.N)


# A loop over problems asks for the same sample each time.
_kept_sample = lru_cache(maxsize=1)(_fixed_sample)


def _from_roots(
    roots: np.ndarray, lower: np.ndarray, upper: np.ndarray, sample: _Sample, differentiate: bool
) -> Logs:
    """A problem whose weights all vanish gets NaN."""
    boxes, (count, d) = untilted(roots, lower, upper), lower.shape
    moments = saddles(boxes)[1]
    if not differentiate:
        value, effective = _sampled(boxes, sample, None)
        return Logs.unsolved(roots.shape, False)._replace(value=value, effective=effective)
    adjoints = np.zeros((len(sample.uniforms), count, d + 3, d))
    value, effective = _sampled(boxes, sample, adjoints)
    adjoint = adjoint_in(adjoints.sum(axis=0))
    add_through_shifts(boxes.unit, moments, adjoint)
    inverses, diagonals = np.linalg.inv(roots), roots.diagonal(0, 1, 2)
    grad_cov = inverses.mT @ cholesky_adjoint(roots, boxes, adjoint) @ inverses / 2
    return Logs(value, effective, adjoint.lower / diagonals, adjoint.upper / diagonals, grad_cov)


def _with_tilted_scale(
    roots: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law, sample: _Sample, differentiate: bool
) -> Logs:
    """The bounds take up the likeliest scale, so that the variables are tilted for it."""
    scale_law = scale_law_of(law)
    peaks = scale_peaks(untilted(roots, lower, upper), scale_law)
    drawn, log_weights = tilted_scales(sample.scale_uniforms, peaks, scale_law)
    likeliest, shape = np.exp(peaks.mode)[:, None], (len(roots), *sample.inverse_scale.shape[1:])
    sample = sample._replace(
        inverse_scale=(drawn / likeliest).reshape(shape), log_weights=log_weights.reshape(shape)
    )
    found = _from_roots(roots, likeliest * lower, likeliest * upper, sample, differentiate)
    return found._replace(grad_lower=likeliest * found.grad_lower, grad_upper=likeliest * found.grad_upper)


def tilted_logs(
    cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law, plan: Plan, differentiate: bool
) -> Logs:
    """For (problems, d, d) covariances, and (problems, d) bounds that are measured from the mean."""
    count, d = lower.shape
    is_small = plan.N * d <= _TASK_WORK  # A large sample is not worth the memory that keeping it would take.
    sample = (_kept_sample if is_small else _fixed_sample)(plan, law, d)
    out = Logs.unsolved(cov.shape, differentiate)

    def keep_better(found: Logs, at: np.ndarray) -> None:
        better = found.effective > out.effective[at]
        for whole, part in zip(out, found, strict=True):
            whole[at[better]] = part[better]

    @np.errstate(all="ignore")  # What comes out as NaN is never the better.
    def solve(chunk: tuple[int, int]) -> None:
        some = slice(chunk[0], sum(chunk))
        roots, suits = _suitable_roots(cov[some])
        suits &= (lower[some] < upper[some]).all(axis=1)
        roots, at = roots[suits], chunk[0] + np.flatnonzero(suits)
        keep_better(_from_roots(roots, lower[at], upper[at], sample, differentiate), at)
        if law.n_scales and (rough := out.effective[at] < _MIN_EFFECTIVE_SHARE * plan.N).any():
            roots, at = roots[rough], at[rough]
            keep_better(_with_tilted_scale(roots, lower[at], upper[at], law, sample, differentiate), at)

    list(in_parallel(solve, chunks(0, count, max(_TASK_WORK // (plan.N * d), 1))))
    mend_spread_scales(out, tilted_logs, Problems(cov, lower, upper, cov.diagonal(0, 1, 2)), law, plan)
    return out
