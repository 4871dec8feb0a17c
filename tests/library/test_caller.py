"""A call leaves the caller's process as it found it, and tells the caller how it is going."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from tinygp import GaussianProcess, kernels

import hisrd
from benchmarks import cases
from hisrd._batch import solver
from hisrd._engine import watch

CHAIN = cases.autoregressive(30, 0.8, -np.inf, 2.0)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


_CONCURRENT = """
import numpy as np, hisrd
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info

def call(tol):
    return hisrd.probability(cov=np.eye(30) + np.tri(30) @ np.tri(30).T, upper=8, tol=tol, seed=0)

with ThreadPoolExecutor(4) as pool:
    assert len(set(pool.map(call, [1e-3, 1e-4] * 4))) == 2
    print({library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"})
"""


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS has one thread anyway")
def test_concurrent_calls_leave_blas_alone():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", _CONCURRENT], env=environment, text=True) == "{2}\n"


def test_other_threads_can_still_limit_blas():
    hisrd.probability(**CHAIN.arguments, tol=1e-3)
    seen = []

    def limit():
        with threadpool_limits(3):
            seen.append(blas_threads())

    thread = threading.Thread(target=limit)
    thread.start()
    thread.join()
    assert seen == [{3}]
    with threadpool_limits(3):
        hisrd.probability(**CHAIN.arguments, tol=1e-3)
        assert blas_threads() == {3}


def _through_chance_constraint(x):
    def held(design):
        return hisrd.sampled_probability(cov=np.eye(5), upper=design[0] + design[1] * x, N=64)

    constraint = hisrd.chance_constraint(function=held, p=0.9)
    return held, lambda: (constraint, constraint.fun(np.ones(2)))


def _through_constraint(x):
    @jax.jit
    def excess(v):
        return jnp.sum(v[0] * x) + v @ v - 4

    return excess, lambda: hisrd.probability(cov=np.eye(2), constraint=excess, tol=1e-2, seed=0)


def _through_model(x):
    def model(logs):
        return GaussianProcess(jnp.exp(logs[0]) * kernels.Matern32(jnp.exp(logs[1])), x, diag=0.01)

    def fit():
        return hisrd.fit_gp(model=model, start=np.zeros(2), y=x**2, points=x, lower=-9, seed=0)

    return lambda logs: model(logs).log_probability(x), fit


@pytest.mark.parametrize("ours_first", [False, True])
@pytest.mark.parametrize("make", [_through_chance_constraint, _through_constraint, _through_model])
def test_our_float64_and_the_callers_float32_can_share_an_array(make, ours_first):
    theirs, ours = make(np.linspace(0, 1, 5))
    compiled, design = jax.jit(theirs), np.ones(2)
    kept = [] if ours_first else [compiled(design)]
    kept.append(ours())
    for value in (compiled(design), jax.jit(jax.grad(theirs))(design), jax.grad(theirs)(design)):
        assert value.dtype == jnp.float32 and jnp.isfinite(value).all()


@pytest.mark.parametrize("extra", [{}, {"constraint": lambda x: x @ x - 9}])
@pytest.mark.parametrize(
    "second", [jax.hessian, lambda f: jax.jit(jax.grad(jax.grad(f))), lambda f: jax.jacfwd(jax.jacfwd(f))]
)
def test_a_second_derivative_is_refused_and_not_zero(second, extra):
    with pytest.raises(NotImplementedError, match=r"differences of jax\.grad"):
        second(lambda u: hisrd.sampled_probability(cov=np.eye(3) + 0.5, upper=u, N=64, **extra))(1.0)


def test_functions_that_jax_cannot_trace_are_named():
    for verb in (hisrd.probability, hisrd.sampled_probability):
        for constraint in (lambda x: np.linalg.norm(x) - 2, lambda x: x[0] if x[0] > 0 else x[1]):
            with pytest.raises(hisrd.InputError, match=r"constraint: .*jax\.numpy"):
                verb(cov=np.eye(2), constraint=constraint)
    with pytest.raises(hisrd.InputError, match=r"function: .*jax\.numpy"):
        hisrd.chance_constraint(function=lambda x: np.exp(x[0]), p=0.5).fun([1.0])
    with pytest.raises(hisrd.InputError, match=r"model: .*jax\.numpy"):
        hisrd.fit_gp(model=lambda u: np.exp(u), start=0.0, y=[1, 2, 3], points=[0.0], lower=0)


def test_an_optimiser_may_cross_the_bounds_but_other_faults_are_named(capfd):
    def held(x):
        return hisrd.sampled_probability(cov=jnp.eye(2) + x[2] * (1 - jnp.eye(2)), lower=x[0], upper=x[1])

    constraint = hisrd.chance_constraint(function=held, p=0.5)
    assert constraint.fun([1.0, -1.0, 0.0]) == 0 and not constraint.jac([1.0, -1.0, 0.0]).any()
    with pytest.raises(hisrd.InputError, match="cov: not positive semidefinite"):
        constraint.fun([-1.0, 1.0, 2.0])
    assert "Traceback" not in capfd.readouterr().err


def test_a_generator_as_seed():
    first, again, later = (
        hisrd.probability(**CHAIN.arguments, tol=1e-3, seed=rng)
        for rng in (np.random.default_rng(1), *[np.random.default_rng(1)] * 2)
    )
    assert first == again != later
    rng = np.random.default_rng(1)
    assert len({float(hisrd.sampled_probability(**CHAIN.arguments, N=64, seed=rng)) for _ in range(2)}) == 1


def interrupt_at(text):
    def progress(line):
        if text in line and not lines:
            lines.append(line)
            raise KeyboardInterrupt

    lines = []
    return progress


def test_ctrl_c_keeps_the_estimate_so_far(monkeypatch):
    monkeypatch.setattr(watch, "_SECONDS_BETWEEN_REPORTS", 0.0)
    with pytest.raises(KeyboardInterrupt, match="estimate so far") as caught:
        hisrd.probability(
            **CHAIN.arguments,
            tol=1e-9,
            max_samples=2**22,
            gradient=True,
            progress=interrupt_at("s left"),
            seed=0,
        )
    result = caught.value.result
    assert not result.converged and "interrupted" in result.notes[-1]
    assert abs(CHAIN.miss(result)) < 4 * result.stderr < 0.01
    with pytest.raises(KeyboardInterrupt) as caught:
        hisrd.band(
            cov=CHAIN.arguments["cov"], tol=1e-9, max_samples=2**22, progress=interrupt_at("s left"), seed=0
        )
    assert not caught.value.result.converged and 2.5 < caught.value.result.critical_value < 3.2


@pytest.mark.parametrize("own_threads", [False, True])
def test_ctrl_c_stops_the_problems_that_a_batch_has_begun(monkeypatch, hears_ctrl_c, own_threads):
    calls, estimate = itertools.count(), solver.estimate

    def press_ctrl_c_once(*arguments):
        if next(calls) == 0:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return estimate(*arguments)

    monkeypatch.setattr(solver, "estimate", press_ctrl_c_once)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    cov = np.cov(np.random.default_rng(0).standard_normal((5, 20)))
    pool = ThreadPoolExecutor(2) if own_threads else nullcontext()
    with pytest.raises(KeyboardInterrupt), pool as executor:
        hisrd.probabilities(
            cov=cov, upper=np.ones((1000, 5)), tol=1e-12, max_samples=4096, seed=0, executor=executor
        )
    assert next(calls) < 100  # Left alone, the full engine would try all 1000.


_WITHOUT_A_CACHE = """
import resource, numpy as np, hisrd
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
result = hisrd.probability(cov=np.eye(5) + 1, upper=1.0, method="hisrd", tol=1e-3, max_time=1.0, seed=0)
assert result.converged, result
"""


def test_compiling_needs_no_disk_and_does_not_use_up_max_time(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", _WITHOUT_A_CACHE], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


_FORKING = """
import multiprocessing, numpy as np, hisrd
from concurrent.futures import ProcessPoolExecutor
from threadpoolctl import threadpool_info

with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    hisrd.probability(cov=np.eye(9) + np.tri(9) @ np.tri(9).T, upper=4, tol=1e-3, executor=pool)
    print({one["num_threads"] for one in pool.submit(threadpool_info).result() if one["user_api"] == "blas"})
"""


@pytest.mark.skipif(os.cpu_count() < 2 or not hasattr(os, "fork"), reason="it needs two cores, and fork")
def test_a_pool_that_forks_during_a_call_keeps_its_blas_threads():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", _FORKING], env=environment, text=True) == "{2}\n"


def test_compiled_code_does_not_outlive_a_change_in_another_file(tmp_path):
    package, header = tmp_path / "package", "from hisrd._numerics.compiling import kernel\n"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "helper.py").write_text(header + "from .constant import C\ninner = kernel(lambda: C)")
    (package / "main.py").write_text(header + "from . import helper\nouter = kernel(lambda: helper.inner())")
    script = "from package.main import outer; print(outer(), len(outer.stats.cache_hits))"

    def run(constant):
        (package / "constant.py").write_text(f"C = {constant}")
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
