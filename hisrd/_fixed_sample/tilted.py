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
MOST_VARIABLES = 256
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
    by_lower: np.ndarray
    by_upper: np.ndarray
    by_cov: np.ndarray

    @classmethod
    def unsolved(cls, count: int, d: int, differentiate: bool) -> "Logs":
        by_cov = np.zeros((count, d, d) if differentiate else (count, 0, 0))
        return cls(
            np.full(count, -np.inf), np.zeros(count), np.zeros((count, d)), np.zeros((count, d)), by_cov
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
def _to_arguments(root: np.ndarray, box: Tilted, by: Adjoint, out: Logs, at: int) -> None:
    """Undo the scaling of the rows, and then the steps of the Cholesky factorisation."""
    d, by_root, by_cov = len(root), triangle_adjoint(root, box, by), out.by_cov[at]
    for k in range(d):
        out.by_lower[at, k], out.by_upper[at, k] = by.lower[k] / root[k, k], by.upper[k] / root[k, k]
    for k in range(d - 1, -1, -1):
        for j in range(k, -1, -1):
            by_left = by_root[k, j] / root[j, j] * (1.0 if j < k else 0.5)
            if j < k:
                by_root[j, j] -= by_left * root[k, j]
            by_cov[k, j] += 0.5 * by_left
            by_cov[j, k] += 0.5 * by_left
            for i in range(j):
                by_root[k, i] -= by_left * root[j, i]
                by_root[j, i] -= by_left * root[k, i]


@kernel
def _scale(by: Adjoint, factor: float) -> None:
    for k in range(len(by.unit)):
        by.lower[k], by.upper[k], by.shifts[k] = (
            by.lower[k] * factor,
            by.upper[k] * factor,
            by.shifts[k] * factor,
        )
        for j in range(k):
            by.unit[k, j] *= factor


@kernel
def _solve(
    cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, uniforms: np.ndarray, shrink: np.ndarray,
    N: int, tilt: bool, differentiate: bool, out: Logs,
) -> None:  # fmt: skip
    """`uniforms` is (sweeps, d, lanes), and `shrink` (sweeps, lanes). Samples past the N-th do not count."""
    d, lanes = uniforms.shape[1:]
    root, moments, path, weights = np.zeros((d, d)), np.empty((4, d)), empty_path(d, lanes), np.empty(lanes)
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
        by = empty_adjoint(d)
        log_unit, total, squares = -1e300, 0.0, 0.0
        for part in range(len(uniforms)):
            sweep(box, uniforms[part], shrink[part], path)
            used = min(lanes, N - part * lanes)
            largest = max(log_unit, path.log_weight[:used].max())
            change, log_unit = math.exp(log_unit - largest), largest
            total, squares = total * change, squares * change**2
            for i in range(lanes):
                weights[i] = math.exp(path.log_weight[i] - log_unit) if i < used else 0.0
                total, squares = total + weights[i], squares + weights[i] ** 2
            if differentiate:
                _scale(by, change)
                add_reverse_sweep(box, uniforms[part], shrink[part], path, weights, by)
        if total > 0:
            out.value[at], out.effective[at] = min(log_unit + math.log(total / N), 0.0), total**2 / squares
        if total > 0 and differentiate:
            _scale(by, 1 / total)
            if tilted:
                add_through_shifts(box.unit, moments, by.shifts, by.lower, by.upper, by.unit)
            _to_arguments(root, box, by, out, at)


def tilted_logs(
    cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, law: Law, plan: Plan, differentiate: bool
) -> Logs:
    """For (problems, d, d) covariances, and (problems, d) bounds that are measured from the mean."""
    (count, d), lanes = lower.shape, min(plan.N, _SWEEP_SAMPLES)
    sweeps = -(-plan.N // lanes)
    points = sequence(plan.sampler, law.mixing + d, plan.seed)(0, sweeps * lanes)
    uniforms = np.ascontiguousarray(points[law.mixing :].reshape(d, sweeps, lanes).swapaxes(0, 1))
    shrink = law.shrink(points[0]).reshape(sweeps, lanes)
    out = Logs.unsolved(count, d, differentiate)

    def solve(chunk: tuple[int, int]) -> None:
        some = slice(chunk[0], sum(chunk))
        problems = (np.array(given[some], float, order="C") for given in (cov, lower, upper))
        _solve(
            *problems,
            uniforms,
            shrink,
            plan.N,
            not law.mixing,
            differentiate,
            Logs(*(of[some] for of in out)),
        )

    list(in_parallel(solve, chunks(0, count, max(_TASK_WORK // (plan.N * d), 1))))
    return out
