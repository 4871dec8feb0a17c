"""Log probabilities of well-conditioned boxes on a fixed sample, with their exact derivatives, as one batch.

The variables keep their given order and the tilt moves smoothly with the problem, so the estimate is smooth.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._estimators.conditioning.compiled_sweep import (
    Adjoint,
    Tilted,
    add_reverse_sweep,
    adjoint_in,
    cholesky_adjoint,
    empty_path,
    sweep,
    untilted,
)
from .._estimators.conditioning.saddle import saddles, through_shifts
from .._numerics.compiling import kernel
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


def _roots(cov: np.ndarray) -> np.ndarray:
    """The Cholesky factors of a stack, with NaN for each matrix that has none."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        if len(cov) == 1:
            return np.full(cov.shape, np.nan)
        return np.concatenate([_roots(half) for half in np.array_split(cov, 2)])


def _suitable_roots(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors, and which matrices are symmetric and well-conditioned."""
    roots, sd = _roots((cov + cov.mT) / 2), np.sqrt(cov.diagonal(0, 1, 2))
    is_symmetric = np.abs(cov - cov.mT) <= ASYMMETRY * sd[:, None] * sd[:, :, None]
    least = _MIN_DEVIATION_OF_FEW if sd.shape[1] <= _FEW else _MIN_DEVIATION
    return roots, is_symmetric.all(axis=(1, 2)) & (roots.diagonal(0, 1, 2) > least * sd).all(axis=1)


@kernel
def _sweep_all(
    boxes: Tilted,
    uniforms: np.ndarray,
    inverse_scale: np.ndarray,
    N: int,
    sums: np.ndarray,
    adjoints: np.ndarray | None,
) -> None:
    """For each sweep and box, `sums` gets the largest log weight, and in its units the sum of the weights and
    of their squares. `adjoints` gets the derivative of the first sum.
    """
    sweeps, d, width = uniforms.shape
    path, weights = empty_path(d, width), np.empty(width)
    for task in range(len(boxes.unit) * sweeps):
        at, part = divmod(task, sweeps)
        box = Tilted(boxes.unit[at], boxes.lower[at], boxes.upper[at], boxes.shifts[at])
        levels, scales, used = uniforms[part], inverse_scale[part], N - part * width
        sweep(box, levels, scales, path)
        log_unit, total, squares = -1e300, 0.0, 0.0
        for i in range(width):
            if i < used and path.log_weight[i] > log_unit:
                log_unit = path.log_weight[i]
        for i in range(width):
            weights[i] = weight = math.exp(path.log_weight[i] - log_unit) if i < used else 0.0
            total, squares = total + weight, squares + weight * weight
        sums[0, part, at], sums[1, part, at], sums[2, part, at] = log_unit, total, squares
        if adjoints is not None:
            add_reverse_sweep(box, levels, scales, path, weights, adjoint_in(adjoints[part, at]))


def _sampled(
    boxes: Tilted, uniforms: np.ndarray, inverse_scale: np.ndarray, N: int, differentiate: bool
) -> tuple[np.ndarray, np.ndarray, Adjoint]:
    """The logarithms, their effective samples, and their derivatives.

    `uniforms` is (sweeps, d, width), and `inverse_scale` (sweeps, width). Samples past the N-th do not count.
    """
    (sweeps, d, _), count = uniforms.shape, len(boxes.unit)
    sums, adjoints = np.empty((3, sweeps, count)), np.zeros((sweeps, count, d + 3, d))
    _sweep_all(boxes, uniforms, inverse_scale, N, sums, adjoints if differentiate else None)
    log_unit = sums[0].max(axis=0)
    units = np.exp(sums[0] - log_unit)
    total, squares = (units * sums[1]).sum(axis=0), (units**2 * sums[2]).sum(axis=0)
    adjoint = adjoint_in(np.einsum("sn,snij->nij", units / total, adjoints))
    return np.minimum(log_unit + np.log(total / N), 0.0), total**2 / squares, adjoint


def _fixed_sample(plan: Plan, law: Law, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The uniforms and inverse scales for `_sampled`."""
    width = min(plan.N, _SWEEP_SAMPLES)
    sweeps = -(-plan.N // width)
    points = sequence(plan.sampler, law.n_scales + d, plan.seed)(0, sweeps * width)
    uniforms = np.ascontiguousarray(points[law.n_scales :].reshape(d, sweeps, width).swapaxes(0, 1))
    return uniforms, law.inverse_scale(points[0]).reshape(sweeps, width)


# A loop over problems asks for the same sample each time.
_kept_sample = lru_cache(maxsize=1)(_fixed_sample)


def tilted_logs(
    cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law, plan: Plan, differentiate: bool
) -> Logs:
    """For (problems, d, d) covariances, and (problems, d) bounds that are measured from the mean."""
    count, d = lower.shape
    is_small = plan.N * d <= _TASK_WORK  # A large sample is not worth the memory that keeping it would take.
    uniforms, inverse_scale = (_kept_sample if is_small else _fixed_sample)(plan, law, d)
    out = Logs.unsolved(count, d, differentiate)

    @np.errstate(all="ignore")  # A problem whose weights all vanish is left out at the end.
    def solve(chunk: tuple[int, int]) -> None:
        at = np.arange(chunk[0], sum(chunk))
        roots, suits = _suitable_roots(cov[at])
        suits &= (lower[at] < upper[at]).all(axis=1)
        at, roots = at[suits], roots[suits]
        boxes = untilted(roots, np.ascontiguousarray(lower[at]), np.ascontiguousarray(upper[at]))
        moments = None if law.n_scales else saddles(boxes)[1]
        value, effective, adjoint = _sampled(boxes, uniforms, inverse_scale, plan.N, differentiate)
        seen = effective > 0
        at = at[seen]
        out.value[at], out.effective[at] = value[seen], effective[seen]
        if not differentiate:
            return
        if moments is not None:
            indirect = through_shifts(boxes.unit, moments, adjoint.shifts)
            for direct, through in zip(adjoint[:3], indirect, strict=True):
                direct += through
        inverses, diagonals = np.linalg.inv(roots), roots.diagonal(0, 1, 2)
        out.grad_cov[at] = (inverses.mT @ cholesky_adjoint(roots, boxes, adjoint) @ inverses / 2)[seen]
        out.grad_lower[at] = (adjoint.lower / diagonals)[seen]
        out.grad_upper[at] = (adjoint.upper / diagonals)[seen]

    list(in_parallel(solve, chunks(0, count, max(_TASK_WORK // (plan.N * d), 1))))
    return out
