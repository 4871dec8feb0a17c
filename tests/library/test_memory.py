"""A call's arrays are freed after it. They wait neither in a reference cycle nor in JAX's caches."""

import gc
import weakref

import jax
import numpy as np
import pytest
from scipy import sparse

import hisrd
from benchmarks import cases, design_problems

CHAIN = cases.autoregressive(80, 0.8, -np.inf, 3.0).arguments
X = np.linspace(0, 1, 45)
KERNEL = {"kernel": "matern32", "length_scale": 0.2}


def refused_by_a_kriged_field():
    points, observations = np.random.default_rng(0).random((13_000, 2)), (np.eye(2), np.zeros(2), 0.1)
    with pytest.raises(hisrd.InputError, match="of them matter"):
        hisrd.probability(**KERNEL, points=points, observations=observations, upper=3.0)


CALLS = {
    "a race": lambda: hisrd.probability(**CHAIN, tol=1e-3, gradient=True, seed=0),
    "particles": lambda: hisrd.probability(cov=CHAIN["cov"], upper=-1, df=5, rtol=0.1, seed=0),
    "a grid": lambda: hisrd.probability(**KERNEL, points=(X, X), upper=3, tol=0.01, seed=0),
    "a precision": lambda: hisrd.probability(precision=sparse.eye_array(2000), upper=4, tol=0.01, seed=0),
    "a constraint": lambda: hisrd.probability(
        cov=np.eye(2), constraint=lambda x: x @ x - 4, tol=0.01, seed=0
    ),
    "a batch": lambda: hisrd.probabilities(cov=CHAIN["cov"], upper=[[2.0], [3.0]], tol=0.01, seed=0),
    "a fixed sample": lambda: hisrd.sampled_probability(**CHAIN, N=64),
    "a band": lambda: hisrd.band(cov=CHAIN["cov"], tol=0.01, seed=0),
    "draws": lambda: hisrd.sample(**CHAIN, n=100, seed=0),
    "an excursion set": lambda: hisrd.excursions(cov=CHAIN["cov"], level=-2.0, tol=0.02, seed=0),
    "a refusal": refused_by_a_kriged_field,
    "a fit": lambda: hisrd.fit_gp(x=X, y=np.sin(5 * X), points=X, lower=-2.0, tol=0.01, seed=0),
    "any design": lambda: hisrd.minimize(
        objective=lambda x: x[0], event=lambda x: CHAIN | {"upper": x[0]}, start=3.0, p=0.9, tol=0.01, seed=0
    ),
    "many controls": lambda: hisrd.solve_control(**design_problems.paper(24, 0.66), tol=0.01, N=512, seed=0),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_leaves_nothing_of_ours_to_the_collector(name):
    CALLS[name]()  # Numba's compiler has cycles of its own, which hold the stack of the first call.
    gc.collect(0)
    gc.disable()  # All that the call makes then stays in the youngest generation.
    try:
        CALLS[name]()
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect(0)
        kinds = {type(item) for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    assert not [kind for kind in kinds if str(kind.__module__).startswith("hisrd.")]


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_a_compiled_function_takes_its_constants_with_it(transform):
    def use_once():
        cov = np.eye(3) + 1
        jax.jit(transform(lambda upper: hisrd.sampled_probability(cov=cov, upper=upper, N=64)))(1.0)
        return weakref.ref(cov)

    kept = use_once()
    gc.collect()
    assert kept() is None
