"""Whole processes that make one call, with an empty cache and with a full one."""

import os
import subprocess
import sys
import tempfile
import textwrap
import time

import numpy as np
from tabulate import tabulate

# The baseline is timed this many times beside each case, since a busy machine slows both alike.
_ROUNDS = 3
_CALLS = {
    "one problem of 6 variables": """
        hisrd.probability(cov=0.7 ** abs(np.arange(6)[:, None] - np.arange(6)), upper=1.5, seed=0)
    """,
    "1,000 problems of 5 variables": """
        upper = np.random.default_rng(0).normal(1, 1, (1000, 5))
        hisrd.probabilities(cov=0.5 * np.eye(5) + 0.5, upper=upper, rtol=0.01, seed=0)
    """,
    "a likelihood and its gradient": """
        import jax
        one = lambda mean: hisrd.sampled_log_probability(mean=mean, cov=0.5 * np.eye(5) + 0.5, upper=0, N=256)
        jax.jit(jax.grad(lambda means: jax.vmap(one)(means).sum()))(np.ones((1000, 5))).block_until_ready()
    """,
    "the README's field": """
        field = {"kernel": "matern32", "length_scale": 0.1, "points": (np.linspace(0, 1, 128),) * 2}
        hisrd.probability(**field, upper=3.5, tol=1e-3, gradient=True, seed=0)
    """,
}


def _seconds(script: str, cache: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - began


def table() -> str:
    rows = []
    for name, call in _CALLS.items():
        script, times = "import numpy as np, hisrd" + textwrap.dedent(call), []
        for _ in range(_ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                times.append([_seconds(one, cache) for one in ("import jax, scipy.stats", script, script)])
        baseline, first, later = np.median(times, axis=0)
        rows.append((name, *(f"{x:.1f}" for x in (first, later, baseline, first / baseline))))
    headers = "call", "first, s", "later, s", "`import jax, scipy.stats`, s", "first / that import"
    return tabulate(rows, headers, "github", disable_numparse=True)
