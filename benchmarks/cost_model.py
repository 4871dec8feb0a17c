"""Refit the cost model: time each estimator at several sizes, and regress the times on its coefficients."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, optimize
from tabulate import tabulate

from hisrd._estimators.conditioning.estimator import Conditioning
from hisrd._estimators.conditioning.triangle import riskiest_first
from hisrd._estimators.hybrid.estimator import Hybrid
from hisrd._estimators.importance.estimator import ImportanceSampling
from hisrd._estimators.protocol import Estimator
from hisrd._estimators.smc import sequential_monte_carlo
from hisrd._estimators.smoothing import smoothing
from hisrd._estimators.worst_face.estimator import for_large_field, worst_face
from hisrd._numerics import cost_model
from hisrd._numerics.laws import Gaussian, Law, StudentT
from hisrd._numerics.sequences import sequence
from hisrd._numerics.threads import serial_blas
from hisrd._problem.any_field import checked_field
from hisrd._standard_form.box import LargeField
from hisrd._standard_form.polytope import Polytope

from .cases import chain_precision, matern_grid

Builder = Callable[[], Estimator | None]

# Each timing takes about this many nanoseconds of the model.
_WORK = 3e7
# A coefficient is raised by this share to see how much of a cost is due to it.
_STEP = 1e-6
# Coefficients that the timings cannot tell apart keep their present ratio, with this weight.
_PRIOR_WEIGHT = 0.1


def _chain(d: int, level: float, law: Law) -> Polytope:
    rows = np.linalg.cholesky(linalg.toeplitz(0.7 ** np.arange(d)))
    return Polytope(rows, np.full(d, -np.inf), np.full(d, level), law, np.arange(d))


def _on_large_field(given: dict[str, object]) -> Estimator | None:
    field = checked_field(Gaussian(), given | {"upper": 4.0}).field
    assert isinstance(field, LargeField)
    return for_large_field(field.box())


def _builders() -> list[Builder]:
    builders: list[Builder] = []
    for d, law in ((8, Gaussian()), (8, StudentT(4.0)), (60, Gaussian()), (300, Gaussian())):
        likely = _chain(d, 3.0, law)
        builders += [partial(Hybrid, likely, K, both=True) for K in (1, 4)]
        builders += [partial(ImportanceSampling, likely), partial(smoothing, likely)]
        builders.append(partial(Conditioning, likely, riskiest_first(likely)))
    for d in (100, 400):
        builders.append(partial(worst_face, _chain(d, 3.0, Gaussian())))
        builders.append(partial(sequential_monte_carlo, _chain(d, 0.0, Gaussian())))
    builders.append(partial(_on_large_field, matern_grid(48)))
    return [*builders, partial(_on_large_field, {"precision": chain_precision(2000, 0.7)})]


def _built(build: Builder) -> Estimator:
    estimator = build()
    assert estimator
    return estimator


def _nanoseconds(estimator: Estimator) -> float:
    """The least processor time of three tries, for one sample with its point."""
    n, draw = max(int(_WORK / estimator.cost), 1), sequence("sobol", estimator.dimension, 0)
    times = []
    for _ in range(3):
        began = time.process_time()
        for start in range(0, n, 2048):
            estimator(draw(start, min(2048, n - start)))
        times.append(time.process_time() - began)
    return 1e9 * min(times) / n


def _parts(name: str, builders: list[Builder], costs: np.ndarray) -> np.ndarray:
    """How much of each cost is due to this coefficient."""
    value = getattr(cost_model, name)
    setattr(cost_model, name, value * (1 + _STEP))
    try:
        return (np.array([_built(build).cost for build in builders]) - costs) / _STEP
    finally:
        setattr(cost_model, name, value)


def table() -> str:
    with serial_blas():
        builders = _builders()
        estimators = list(map(_built, builders))
        costs, times = np.array([(one.cost, _nanoseconds(one)) for one in estimators]).T
        parts = {name: _parts(name, builders, costs) for name in filter(str.isupper, vars(cost_model))}
    parts = {name: part for name, part in parts.items() if part.any()}
    speed = np.median(times / costs)
    system = np.vstack([(speed * np.array([*parts.values()]) / times).T, _PRIOR_WEIGHT * np.eye(len(parts))])
    factors = optimize.nnls(system, np.append(np.ones(len(times)), np.full(len(parts), _PRIOR_WEIGHT)))[0]
    rows = [
        (name, f"{getattr(cost_model, name):.3g}", f"{getattr(cost_model, name) * factor:.2g}")
        for name, factor in zip(parts, factors, strict=True)
    ]
    misses = times / costs / speed
    summary = f"A nanosecond of the model takes {speed:.2f} here. Beyond that factor, the times are "
    summary += f"{misses.min():.2f} to {misses.max():.2f} times the present model's."
    return (
        f"{tabulate(rows, ('coefficient', 'now', 'refitted'), 'github', disable_numparse=True)}\n\n{summary}"
    )
