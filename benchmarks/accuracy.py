"""Time to a given error, against the peers, side by side."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

import hisrd

from . import cases, peers
from .cases import Case
from .peers import Timing

TOL = 1e-5
# After this many seconds, hisrd too is judged by the run that it made.
_PATIENCE = 10.0


class Ours(NamedTuple):
    timing: Timing  # with the error that hisrd reports
    actual: float  # the root mean square error over the seeds
    method: str
    converged: bool
    spread: float  # the standard deviation over the seeds


def ours(case: Case, seeds: int, **goal: Any) -> Ours:
    """The whole call. A first one, not timed, compiles the kernels that the case needs."""
    results, seconds = [], []
    for seed in range(seeds + 1):
        began = time.perf_counter()
        results.append(hisrd.probability(**case.arguments, seed=seed, **goal))
        seconds.append(time.perf_counter() - began)
    values, errors = np.array([(result.probability, result.stderr) for result in results[1:]]).T
    misses = np.array([case.miss(result) for result in results[1:]])
    actual = values.std(ddof=1) if math.isnan(case.inside) else np.sqrt(np.mean(misses**2))
    methods = [result.method.partition("(")[0] for result in results[1:]]
    timing = Timing(values.mean(), math.sqrt(np.mean(errors**2)), float(np.median(seconds[1:])))
    return Ours(
        timing,
        actual,
        max(methods, key=methods.count),
        all(result.converged for result in results[1:]),
        values.std(ddof=1),
    )


def ratio(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def _peers(name: str, case: Case) -> Iterator[tuple[str, Timing | None]]:
    if "example" in name:
        yield "plain recipe", peers.recipe(case)
    yield "plain MC", peers.monte_carlo(case)
    if "cov" in case.arguments:
        # Its spread is all that shows its error. Five runs will do only where it is far behind its target.
        repeats = 10 if "example" in name else 5 if len(case.arguments["cov"]) > 500 else 12
        yield "SciPy", peers.scipy_cdf(case, repeats, maxpts=20_000)
        yield "mvtnorm", peers.mvtnorm(case)
    if "example" in name:
        yield "OpenTURNS", peers.openturns(case)


def examples() -> dict[str, Case]:
    return {
        "GP example, 1024 points": cases.gp_example(),
        "control example, 4096 nodes": cases.control_example(),
    }


def full_rank() -> dict[str, Case]:
    return {
        "equicorrelated, d = 100": cases.equicorrelated(100, 0.5, upper=2.76),
        "equicorrelated, d = 1000": cases.equicorrelated(1000, 0.5, upper=3.26),
        "random walk, d = 256": cases.random_walk(256, -25.7),
    }


def race(chosen: dict[str, Case]) -> tuple[str, dict[str, dict[str, Timing]]]:
    """The table, and the timings by case and method."""
    rows, timings = [], {}
    for name, case in chosen.items():
        found = ours(case, 24 if "example" in name else 5, tol=TOL, max_time=_PATIENCE)
        timings[name] = {"hisrd": found.timing} | {
            peer: timing for peer, timing in _peers(name, case) if timing
        }
        for method, (value, error, seconds) in timings[name].items():
            own = method == "hisrd"
            reached = own and found.converged
            label = (name, f"**hisrd** ({found.method})") if own else ("", method)
            spread = f"{error:.1e} ({found.actual:.1e})" if own else f"{error:.1e}"
            needed = f"{seconds:.2g}" if reached else f"({ratio(error**2 * seconds / TOL**2)})"
            behind = "" if own else ratio(timings[name][method].cost / found.timing.cost)
            if method == "plain recipe":
                # Its error is such a spread, too.
                behind += (
                    f" ({ratio(error**2 * seconds / (found.spread**2 * found.timing.seconds))} by spread)"
                )
            rows.append((*label, f"{value:.5f}", spread, f"{seconds:.3g}", needed, behind))
    headers = "case", "method", "value", "error (actual)", "run, s", "to 1e-5, s", "variance × time / hisrd's"
    return tabulate(rows, headers, "github", disable_numparse=True), timings


def small() -> str:
    """SciPy aims at 1e-5; hisrd is then asked for the error that SciPy really had."""
    chosen = {f"AR(1), d = {d}": cases.autoregressive(d, 0.7, -np.inf, 1.5) for d in (2, 3, 5, 10, 20)}
    chosen |= {f"dense, d = {d}": cases.dense(d, 1.5) for d in (3, 4, 5, 7, 10, 20)}
    chosen["orthant, d = 100"] = cases.equicorrelated(100, 0.5, lower=0.0)
    rows = []
    for name, case in chosen.items():
        quick = len(case.arguments["cov"]) <= 10
        theirs = peers.scipy_cdf(case, 40 if quick else 8, abseps=3 * TOL, maxpts=2_000_000)
        found = ours(case, 40 if quick else 8, tol=max(theirs.stderr, 1e-12))
        cells = (
            f"{theirs.stderr:.1e}",
            f"{found.actual:.1e}",
            *(f"{1e3 * t.seconds:.3g}" for t in (theirs, found.timing)),
        )
        rows.append((name, *cells, ratio(found.timing.seconds / theirs.seconds)))
    headers = "case", "SciPy's error", "hisrd's error", "SciPy, ms", "hisrd, ms", "hisrd's time / SciPy's"
    return tabulate(rows, headers, "github", disable_numparse=True)


def error_against_time(timings: dict[str, Timing]) -> bytes:
    """On the GP example. Each peer's dotted line extends its run at the Monte Carlo rate."""
    from matplotlib.figure import Figure

    from hisrd_output import style

    case = cases.gp_example()
    runs = [ours(case, 4, tol=tol).timing for tol in (3e-4, 1e-4, 3e-5, 1e-5, 3e-6)]

    def draw() -> Figure:
        figure = Figure((6.0, 3.6))
        axes = figure.subplots()
        axes.loglog(
            [run.seconds for run in runs], [run.stderr for run in runs], "o-", color=style.BLUE, label="hisrd"
        )
        colours = style.ORANGE, style.GREY, style.RED, style.GREEN, style.PURPLE
        others = {name: timing for name, timing in timings.items() if name != "hisrd"}
        for (name, timing), colour, marker in zip(others.items(), colours, "s^Dv*", strict=False):
            later = np.array([timing.seconds, 1e3])
            axes.loglog(timing.seconds, timing.stderr, marker, color=colour, label=name)
            axes.loglog(later, np.sqrt(timing.cost / later), ":", color=colour, linewidth=1)
        axes.set(xlabel="wall time, s", ylabel="standard error", title="The paper's GP example, 1024 points")
        axes.grid()
        figure.legend(loc="outside right center")
        return figure

    return style.rendered("plot", draw)["plot.png"]
