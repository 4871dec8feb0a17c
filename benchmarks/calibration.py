"""How often does ± 2 stderr cover the truth?"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from tabulate import tabulate

import hisrd

from . import cases as c

_PERCENT = {"rtol": 0.01}
# Each family with its goal; the default is tol = 1e-4.
FAMILIES: dict[str, tuple[Callable[[], c.Case], dict[str, Any]]] = {
    "AR(1), d = 3": (lambda: c.autoregressive(3, 0.7, -1.0, 1.5), {"tol": 1e-5}),
    "AR(1), d = 12": (lambda: c.autoregressive(12, 0.8, -np.inf, 1.5), {}),
    "AR(1), ρ = −0.95, d = 6": (lambda: c.autoregressive(6, -0.95, -np.inf, 1.0), {}),
    "AR(1), ρ = 0.999, d = 150": (lambda: c.autoregressive(150, 0.999, -2.0, 2.0), {}),
    "AR(1), scales 10¹² apart": (lambda: c.rescaled(c.autoregressive(25, 0.9, -2.5, 2.5), 12), {}),
    "random walk, d = 64": (lambda: c.random_walk(64, -12.0), {}),
    "random walk ≥ 0: mean on the boundary": (lambda: c.random_walk(40, 0.0), {}),
    "equicorrelated, d = 200, two-sided": (lambda: c.equicorrelated(200, 0.9, -2.5, 2.5), {}),
    "orthant, d = 100": (lambda: c.equicorrelated(100, 0.5, lower=0.0), _PERCENT),
    "mean outside, φ = 1e-3": (lambda: c.equicorrelated(20, 0.3, lower=0.5), _PERCENT),
    "far outside, φ = 1e-12": (lambda: c.autoregressive(15, 0.6, 2.0, np.inf), _PERCENT),
    "mixed signs, uneven bounds": (
        lambda: c.one_factor(0.97 * np.cos(np.arange(30)), -3.0, np.linspace(1, 4, 30)),
        {},
    ),
    "t, 5 degrees of freedom": (lambda: c.equicorrelated(50, 0.5, upper=3.0, df=5), {}),
    "t, 1.5 degrees of freedom, rare": (lambda: c.equicorrelated(10, 0.6, upper=1e4, df=1.5), _PERCENT),
    "Laplace": (lambda: c.equicorrelated(20, 0.7, -3.0, 3.0, law="laplace"), {}),
    "rank 6, 600 rows": (lambda: c.sinusoid(200, 2.5), {}),
    "rank 6, 600 rows, to 1e-5": (lambda: c.sinusoid(200, 3.0), {"tol": 1e-5}),
    "rank 6, rare: 1 − φ = 7e-11": (lambda: c.sinusoid(200, 7.0), _PERCENT),
    "two rare failure regions": (lambda: c.two_regions(5.0), _PERCENT),
    "two regions, at the default tol": (lambda: c.two_regions(3.8), {}),
    "GP example": (c.gp_example, {}),
    "GP example, 1 − φ = 3.9e-7": (lambda: c.gp_example(-0.25), _PERCENT),
    "control example": (c.control_example, {"tol": 3e-4}),
    "paper's hiSRD, Halton": (
        lambda: c.random_walk(20, -5.0),
        {"method": "hisrd", "sampler": "halton", "tol": 1e-3},
    ),
    "plain MC": (lambda: c.random_walk(20, -5.0), {"method": "mc", "sampler": "random", "tol": 3e-3}),
}


def study(name: str, seeds: Iterable[int]) -> tuple[np.ndarray, list[hisrd.Result]]:
    """The misses in units of the reported error, and the results."""
    make, goal = FAMILIES[name]
    case = make()
    results = [hisrd.probability(**case.arguments, **goal, seed=seed) for seed in seeds]
    return np.array([case.miss(result) / result.stderr for result in results]), results


def table(seeds: int = 200) -> str:
    rows = []
    for name, (_, goal) in FAMILIES.items():
        scores, results = study(name, range(seeds))
        method = Counter(result.method.partition("(")[0] for result in results).most_common(1)[0][0]
        asked = f"rtol {goal['rtol']:g}" if "rtol" in goal else f"tol {goal.get('tol', 1e-4):.0e}"
        figures = (
            f"{np.mean(np.abs(scores) <= 2):.1%}",
            f"{np.sqrt(np.mean(scores**2)):.2f}",
            f"{np.abs(scores).max():.1f}",
        )
        rows.append((name, asked, method, *figures, sum(not result.converged for result in results)))
    headers = "family", "goal", "usual method", "covered", "RMS miss / stderr", "worst", "unconverged"
    return tabulate(rows, headers, "github", disable_numparse=True)
