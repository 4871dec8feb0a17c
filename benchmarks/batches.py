"""Many small problems at once, against SciPy and against a loop over `probability`."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from tabulate import tabulate

import hisrd

from .accuracy import ratio

# A loop is timed on this many problems, and scaled up.
_LOOPED = 200
_RTOL = 0.01
# SciPy is tried with these budgets. It takes a least number of points in any case.
_SCIPY_POINTS = (1, 1000, 4000, 16_000)


def _seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The median, after a call that compiles."""
    call()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def problems(count: int, d: int) -> dict[str, np.ndarray]:
    """Each has its own correlations and bounds. The probabilities run from tiny to nearly 1."""
    rng = np.random.default_rng(d)
    root = rng.standard_normal((count, d, d + 2))
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    return {
        "cov": root @ root.swapaxes(1, 2),
        "upper": rng.normal(0, 0.7, (count, d)) + rng.uniform(0, 3, (count, 1)),
    }


def _row(case: str, ours: float, against: str, theirs: float) -> tuple[str, ...]:
    return case, f"{ours:.3g}", against, f"{theirs:.3g}", ratio(theirs / ours)


def _bivariate() -> list[tuple[str, ...]]:
    given = problems(100_000, 2)
    theirs = _seconds(lambda: stats.multivariate_normal.cdf(given["upper"], cov=[[1, 0.5], [0.5, 1]]))
    ours = _seconds(lambda: hisrd.probabilities(**given), 7)  # type: ignore[arg-type]
    return [
        _row(
            "100,000 at d = 2, each with its own correlation", ours, "SciPy's `cdf`, one correlation", theirs
        )
    ]


def _sampled(d: int, count: int = 10_000) -> list[tuple[str, ...]]:
    given: dict[str, Any] = problems(count, d)
    some = [(given["cov"][at], given["upper"][at]) for at in range(_LOOPED)]
    first: dict[str, Any] = {name: array[:_LOOPED] for name, array in given.items()}
    truth = hisrd.probabilities(**first, rtol=_RTOL / 20, seed=1)

    def error(values: Any) -> float:
        """Root mean square, relative to the smaller side."""
        misses = (values - truth.probability) / np.minimum(truth.probability, truth.complement)
        return float(np.sqrt(np.mean(misses**2)))

    ours = _seconds(lambda: hisrd.probabilities(**given, rtol=_RTOL, seed=0))
    own_error = error(hisrd.probabilities(**first, rtol=_RTOL, seed=0).probability)
    loop = _seconds(
        lambda: [hisrd.probability(cov=cov, upper=upper, rtol=_RTOL, seed=0) for cov, upper in some], 1
    )
    for points in _SCIPY_POINTS:
        began = time.perf_counter()
        values = [
            stats.multivariate_normal.cdf(upper, cov=cov, maxpts=points, abseps=0, rng=0)
            for cov, upper in some
        ]
        theirs = time.perf_counter() - began
        if error(values) <= own_error:
            break
    case, scale = f"{count:,} at d = {d}, `rtol={_RTOL}` (actual error {own_error:.2%})", count / _LOOPED
    return [
        _row(case, ours, "a loop over `probability`", scale * loop),
        _row("", ours, f"a loop over SciPy's `cdf` (error {error(values):.2%})", scale * theirs),
    ]


def _likelihood(count: int = 1000, d: int = 5) -> list[tuple[str, ...]]:
    import jax

    def terms(mean: Any, cov: Any, batched: bool) -> Any:
        def one(row: Any) -> Any:
            return hisrd.sampled_log_probability(mean=row, cov=cov, upper=0.0, N=256)

        return (jax.vmap(one)(mean) if batched else jax.lax.map(one, mean)).sum()

    fit = jax.jit(jax.value_and_grad(terms, (0, 1)), static_argnums=2)
    given = np.random.default_rng(0).standard_normal((count, d)), 0.5 * np.eye(d) + 0.5
    ours, loop = (_seconds(lambda: jax.block_until_ready(fit(*given, batched))) for batched in (True, False))  # noqa: B023
    case = f"log likelihood and gradient, {count:,} at d = {d}, N = 256"
    return [_row(case, ours, "`lax.map` in place of `vmap`", loop)]


def _spare_megabytes(count: int) -> float:
    """The peak beyond the input and the output."""
    given: dict[str, Any] = problems(count, 3)
    tracemalloc.start()
    found = hisrd.probabilities(**given, rtol=0.05, seed=0)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found.converged.all()
    return (peak - kept) / 1e6


def table() -> str:
    rows = [*_bivariate(), *_sampled(5), *_sampled(20), *_likelihood()]
    text = tabulate(
        rows, ("case", "hisrd, s", "against", "s", "theirs / hisrd's"), "github", disable_numparse=True
    )
    few, many = _spare_megabytes(10_000), _spare_megabytes(500_000)
    memory = f"{few:.1f} MB for 10,000 problems and {many:.1f} MB for 500,000"
    return f"{text}\n\nBeyond input and output, the peak memory at d = 3 is {memory}."
