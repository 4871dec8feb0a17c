"""What the parts cost: gradients, the ray pass, size, memory and starting up. All are ratios."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from tabulate import tabulate

import hisrd
from hisrd._estimators.hybrid.estimator import Hybrid
from hisrd._numerics.laws import Gaussian
from hisrd._numerics.rays import intersect
from hisrd._numerics.threads import in_parallel, serial_blas
from hisrd._standard_form.polytope import Field
from hisrd_experiments.problems import regression

from . import cases, peers
from .accuracy import TOL, ours, ratio
from .command_cost import seconds_and_gigabytes
from .random_cases import chain as chain_of

# A row says what is measured and relative to what, and has the two measurements.
Row = tuple[str, str, float, float]
_EXAMPLES = Path(__file__).parents[1] / "examples"


def timed(*functions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Median seconds of each. They take turns, so that a change in the machine's speed meets all alike."""
    seconds = np.empty((rounds + 1, len(functions)))
    for turn in np.ndindex(seconds.shape):
        began = time.perf_counter()
        functions[turn[1]]()
        seconds[turn] = time.perf_counter() - began
    return [float(median) for median in np.median(seconds[1:], axis=0)]


def _row(
    what: str, against: str, first: Callable[[], Any], second: Callable[[], Any], rounds: int = 5
) -> Row:
    top, bottom = timed(first, second, rounds=rounds)
    return what, against, top, bottom


def rare_event() -> Iterator[Row]:
    case = cases.gp_example(-0.25)
    found = ours(case, 8, rtol=0.01)
    what = f"1 − φ = 3.9e-7 to 1 % (actual error {found.actual / case.outside:.2%})"
    yield what, "one plain-recipe run", found.timing.seconds, peers.recipe(case, 3).seconds


def gradients() -> Iterator[Row]:
    import jax

    gp, control = cases.gp_example().arguments, cases.control_example().arguments
    for name, given, names in (("GP", gp, True), ("GP", gp, ("mean", "cov")), ("control", control, True)):
        value = partial(hisrd.probability, **given, tol=TOL, seed=0)
        what = (
            f"{name} example, value and gradient by {'mean and bounds' if names is True else 'mean and cov'}"
        )
        yield _row(what, "the value", partial(value, gradient=names), value)

    chain = chain_of(0.97, np.full(64, -np.inf), np.full(64, 2.5)).arguments
    value = partial(hisrd.probability, **chain, seed=0)
    yield _row(
        "chain of 64, value and gradient by mean and bounds",
        "the value",
        partial(value, gradient=True),
        value,
    )

    def sampled(mean: Any, cov: Any) -> Any:
        return hisrd.sampled_probability(mean=mean, cov=cov, lower=gp["lower"])

    with jax.enable_x64(True):
        both, alone = jax.jit(jax.value_and_grad(sampled, (0, 1))), jax.jit(sampled)
        calls = [lambda f=f: jax.block_until_ready(f(gp["mean"], gp["cov"])) for f in (both, alone)]
        yield _row("GP example, `jax.value_and_grad` by mean and cov", "the value", calls[0], calls[1], 9)


def ray_pass() -> Iterator[Row]:
    """65,536 samples × 1024 rows × rank 56."""
    given = cases.gp_example().arguments
    limits = np.full(1024, given["lower"]), np.full(1024, np.inf)
    polytope = Field(given["mean"], regression.kl_factor(given["cov"]), *limits, Gaussian()).polytope()
    blocks = np.random.default_rng(0).standard_normal((32, polytope.rank, 2048))
    lines = [Hybrid(polytope, 10, both=True).trace(z, np.ones(2048))[0] for z in blocks]

    def on(threads: int) -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
            list(in_parallel(partial(intersect, lower=polytope.lower, upper=polytope.upper), lines))

    def product(width: int) -> Callable[[], None]:
        parts = [np.ascontiguousarray(z[:, at : at + width]) for z in blocks for at in range(0, 2048, width)]
        out = np.empty((1024, width))

        def multiply() -> None:
            for part in parts:
                np.dot(polytope.rows, part, out)

        return multiply

    with serial_blas():
        one, two, *bare = timed(
            partial(on, 1), partial(on, 2), *map(product, (64, 128, 512, 2048)), rounds=15
        )
    yield "ray pass, one core", "its bare product, at the best block size", one, min(bare)
    yield "ray pass, one core", "two cores", one, two


def scaling() -> Iterator[Row]:
    """With the paper's estimator, which drops no rows and so shows the pass itself."""
    given = cases.gp_example().arguments
    mean, factor = given["mean"], regression.kl_factor(given["cov"])

    def run(samples: int, copies: int = 1) -> Callable[[], Any]:
        field = {
            "mean": np.tile(mean, copies),
            "factor": np.tile(factor, (copies, 1)),
            "lower": given["lower"],
        }
        return partial(hisrd.probability, **field, method="hisrd", tol=1e-12, max_samples=samples, seed=0)

    def peak(function: Callable[[], Any]) -> float:
        tracemalloc.start()
        function()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / 1e6

    yield _row("10⁷ samples", "10⁶", run(10**7), run(10**6), 1)
    yield _row("10,240 rows", "1024", run(10**5, 10), run(10**5), 3)
    yield "peak memory in MB, 10⁷ samples", "10⁶", peak(run(10**7)), peak(run(10**6))


_OTHER_SHAPES = """
import time, numpy as np, hisrd
for d in (30, 47, 47):
    cov, began = 0.7 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d))), time.perf_counter()
    hisrd.probability(cov=cov, upper=2.5, seed=0)
    print(time.perf_counter() - began)
"""


def starting() -> Iterator[Row]:
    def python(*arguments: str) -> Callable[[], str]:
        return lambda: subprocess.check_output([sys.executable, *arguments], text=True)

    command = "-m", "hisrd_cli", "probability", "--cov", str(_EXAMPLES / "cov.csv"), "--upper", "1"
    baseline = python("-c", "import jax, scipy.stats")
    row = _row(
        "`hisrd probability` on a small file, new process",
        "`import jax, scipy.stats`",
        python(*command),
        baseline,
    )
    yield row
    _, other, again = map(float, python("-c", _OTHER_SHAPES)().split())
    yield "a second call, with other shapes", "that call repeated", other, again


def degeneration() -> Iterator[Row]:
    from hisrd_experiments.settings import Degeneration
    from hisrd_experiments.sweep import dimensions

    runs = len(dimensions(Degeneration.K_max)) * Degeneration.repeats
    plain = runs * peers.recipe(cases.gp_example(), 5).seconds
    with tempfile.TemporaryDirectory() as folder:
        seconds, gigabytes = seconds_and_gigabytes(["degeneration", "--out", folder], folder)
    against = f"`hisrd degeneration` (peak {gigabytes:.2f} GB)"
    yield f"the plain recipe × {runs:,} runs, extrapolated", against, plain, seconds


def table(
    parts: tuple[Callable[[], Iterator[Row]], ...] = (
        rare_event,
        gradients,
        ray_pass,
        scaling,
        starting,
        degeneration,
    ),
) -> str:
    rows = [
        (what, against, *(f"{x:.3g}" if x < 1e3 else ratio(x) for x in (top, bottom)), f"{top / bottom:.3g}")
        for part in parts
        for what, against, top, bottom in part()
    ]
    return tabulate(
        rows, ("this", "against", "this, s", "against, s", "ratio"), "github", disable_numparse=True
    )
