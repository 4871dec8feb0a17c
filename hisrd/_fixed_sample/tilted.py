"""Log probabilities of well-conditioned boxes on a fixed sample, with their exact derivatives, as one batch.

The variables keep their given order and the tilt moves smoothly with the problem, so the estimate is smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from .._estimators.conditioning.compiled_sweep import (
    Adjoint,
    Tilted,
    add_reverse_sweep,
    empty_adjoint,
    empty_path,
    sweep,
    triangle_adjoint,
)
from .._estimators.conditioning.saddle import add_through_shifts, saddle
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
# A task has about this many samples times variables, a few milliseconds.
_TASK_WORK = 2**17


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


@kernel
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
def _to_arguments(root: np.ndarray, box: Tilted, adjoint: Adjoint, out: Logs, at: int) -> None:
    """Undo the scaling of the rows, and then the steps of the Cholesky factorisation."""
    d = len(root)
    grad_root = triangle_adjoint(root, box, adjoint)
    grad_cov = out.grad_cov[at]
    for k in range(d):
        out.grad_lower[at, k] = adjoint.lower[k] / root[k, k]
        out.grad_upper[at, k] = adjoint.upper[k] / root[k, k]
    for k in range(d - 1, -1, -1):
        for j in range(k, -1, -1):
            grad_left = grad_root[k, j] / root[j, j] * (1.0 if j < k else 0.5)
            if j < k:
                grad_root[j, j] -= grad_left * root[k, j]
            grad_cov[k, j] += 0.5 * grad_left
            grad_cov[j, k] += 0.5 * grad_left
            for i in range(j):
                grad_root[k, i] -= grad_left * root[j, i]
                grad_root[j, i] -= grad_left * root[k, i]


@kernel
def _scale(adjoint: Adjoint, factor: float) -> None:
    for k in range(len(adjoint.unit)):
        adjoint.lower[k] = adjoint.lower[k] * factor
        adjoint.upper[k] = adjoint.upper[k] * factor
        adjoint.shifts[k] = adjoint.shifts[k] * factor
        for j in range(k):
            adjoint.unit[k, j] *= factor


@kernel
def _solve(
    cov: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    uniforms: np.ndarray,
    inverse_scale: np.ndarray,
    N: int,
    tilt: bool,
    differentiate: bool,
    out: Logs,
) -> None:
    """`uniforms` is (sweeps, d, width), and `inverse_scale` (sweeps, width). Samples past the N-th do not
    count.
    """
    d, width = uniforms.shape[1:]
    root = np.zeros((d, d))
    moments = np.empty((4, d))
    path = empty_path(d, width)
    weights = np.empty(width)
    for at in range(len(lower)):
        box, suits = Tilted(np.zeros((d, d)), np.empty(d), np.empty(d), np.zeros(d)), _cholesky(cov[at], root)
        for k in range(d):
            suits &= lower[at, k] < upper[at, k]
            box.lower[k], box.upper[k] = lower[at, k] / root[k, k], upper[at, k] / root[k, k]
            for j in range(k + 1):
                box.unit[k, j] = root[k, j] / root[k, k]
        if not suits:
            continue
        tilted = tilt and not math.isnan(saddle(box.unit, box.lower, box.upper, box.shifts, moments))
        adjoint = empty_adjoint(d)
        log_unit, total, squares = -1e300, 0.0, 0.0
        for part in range(len(uniforms)):
            sweep(box, uniforms[part], inverse_scale[part], path)
            used = min(width, N - part * width)
            largest = max(log_unit, path.log_weight[:used].max())
            change, log_unit = math.exp(log_unit - largest), largest
            total, squares = total * change, squares * change**2
            for i in range(width):
                weights[i] = math.exp(path.log_weight[i] - log_unit) if i < used else 0.0
                total, squares = total + weights[i], squares + weights[i] ** 2
            if differentiate:
                _scale(adjoint, change)
                add_reverse_sweep(box, uniforms[part], inverse_scale[part], path, weights, adjoint)
        if total > 0:
            out.value[at], out.effective[at] = min(log_unit + math.log(total / N), 0.0), total**2 / squares
        if total > 0 and differentiate:
            _scale(adjoint, 1 / total)
            if tilted:
                add_through_shifts(
                    box.unit, moments, adjoint.shifts, adjoint.lower, adjoint.upper, adjoint.unit
                )
            _to_arguments(root, box, adjoint, out, at)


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

    def solve(chunk: tuple[int, int]) -> None:
        some = slice(chunk[0], sum(chunk))
        problems = (np.array(given[some], float, order="C") for given in (cov, lower, upper))
        _solve(
            *problems,
            uniforms,
            inverse_scale,
            plan.N,
            not law.n_scales,
            differentiate,
            Logs(*(of[some] for of in out)),
        )

    list(in_parallel(solve, chunks(0, count, max(_TASK_WORK // (plan.N * d), 1))))
    return out
