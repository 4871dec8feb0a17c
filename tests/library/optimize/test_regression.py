import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from tinygp import GaussianProcess, kernels, transforms

import hisrd
from benchmarks.cases import gp_posterior
from hisrd._optimize.regression.models import StandardModel
from hisrd_experiments.problems import regression

SHAPES = {
    "squared-exponential": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "rational-quadratic": lambda r: (1 + r**2 / 4) ** -2.0,
}


@pytest.mark.parametrize("kernel", SHAPES)
def test_kernels_use_the_euclidean_distance(kernel):
    x = np.random.default_rng(0).random((6, 3)) * [1, 1e4, 1e-3]
    model = StandardModel(kernel, x, np.arange(6.0), None)
    with jax.enable_x64(True):
        u = np.log([0.3, 0.5, 0.9, 1.0, 1e-4, 2.0])[: len(model.starts()[0])]
        lengths, cov = model.parameters(u)["length_scales"], np.array(model.build(u).covariance)
    np.testing.assert_allclose(cov, SHAPES[kernel](cdist(x / lengths, x / lengths)), atol=1e-7)


def test_the_fit_holds_for_a_posterior_computed_from_its_parameters():
    rng = np.random.default_rng(0)
    x = rng.random((40, 2))[np.r_[:40, :5]] * [2000, 0.01] + [452_000, 0]  # with repeated sites
    y = 1e6 * (
        0.25 + np.exp(-8 * ((x[:, 0] - 453_000) / 2000) ** 2 - 8 * (100 * x[:, 1] - 0.5) ** 2)
    ) + rng.normal(0, 3e4, 45)
    points = np.stack(np.meshgrid(np.linspace(452_000, 454_000, 9), np.linspace(0, 0.01, 9)), -1).reshape(
        -1, 2
    )
    found = hisrd.fit_gp(x=x, y=y, points=points, lower=1.4e5, p=0.9, kernel="matern52", seed=0)
    assert (
        found.converged
        and found.unconstrained.probability < 0.89
        and found.objective > found.unconstrained.objective
    )

    named, n = found.parameters, 40_000

    def kernel(a, b):
        return named["sigma"] ** 2 * SHAPES["matern52"](
            cdist(a / named["length_scales"], b / named["length_scales"])
        )

    mean, cov = gp_posterior(kernel, x, y, named["noise"] ** 2, points, named["mean"])
    np.testing.assert_allclose(found.mean, mean, rtol=1e-6)
    held = (
        (rng.multivariate_normal(mean, cov, n, method="eigh", check_valid="ignore") >= 1.4e5)
        .all(axis=1)
        .mean()
    )
    assert abs(held - found.probability) < 4 * np.hypot(np.sqrt(0.09 / n), found.stderr)
    assert abs(found.probability - 0.9) < 5e-3


def test_a_kernel_without_a_gradient_is_refused_and_not_left_at_its_start():
    class RootOfZero(kernels.Kernel):
        length: float

        def evaluate(self, a, b):
            return jnp.exp(-jnp.sqrt(jnp.square((a - b) / self.length)))

    x = np.linspace(0, 1, 5)

    def model(u):
        return GaussianProcess(RootOfZero(jnp.exp(u[0])), x, diag=1e-4)

    with pytest.raises(hisrd.InputError, match="gradient of the likelihood is not finite"):
        hisrd.fit_gp(model=model, start=np.zeros(1), y=np.sin(x), points=[0.5], lower=-5)


def test_a_posterior_without_a_gradient_at_one_point_is_refused_too():
    x = np.linspace(0.2, 1, 5)

    def model(u):
        warped = transforms.Transform(lambda x: jnp.sqrt(jnp.exp(u[0]) * x), kernels.ExpSquared())
        return GaussianProcess(warped, x, diag=1e-2)

    with pytest.raises(hisrd.InputError, match="gradient of the posterior at the points is not finite"):
        hisrd.fit_gp(model=model, start=np.zeros(1), y=np.sin(5 * x), points=[0.0, 0.5], lower=1)


def test_own_model_from_a_start_far_from_feasible():
    x, y = regression.observations()

    def model(theta):
        return regression.prior([theta["length"], theta["sigma"], -10.0], x)

    start = {"length": -2.0, "sigma": 0.0}
    with pytest.warns(UserWarning, match="spoilt the fit"):
        found = hisrd.fit_gp(
            model=model, start=start, y=y, points=np.linspace(0, 1, 256), lower=-0.01, seed=0
        )
    assert found.converged and found.unconstrained.probability < 0.01
    assert np.exp([found.parameters["length"], found.parameters["sigma"]]) == pytest.approx(
        [0.0671, 0.00709], rel=0.02
    )


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"y": [1.0, 1.0, 1.0]}, "same value"),
        ({"x": [0.0, 0.0, 1.0], "noise": 0}, "same site"),
        ({"x": np.arange(5001.0), "y": np.arange(5001.0)}, "5,000"),
        ({"p": 1.0}, "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(given, cause):
    with pytest.raises(hisrd.InputError, match=cause):
        hisrd.fit_gp(**{"x": [0.0, 1.0, 2.0], "y": [1.0, 2.0, 4.0], "points": [0.5], "lower": 0} | given)


def test_the_compiled_derivative_of_the_mean_holds_where_points_are_sites():
    """It runs in a process of its own, since the other tests have XLA's optimisations off."""
    script = """
import jax, numpy as np
from hisrd._optimize.regression.models import StandardModel

jax.config.update("jax_enable_x64", True)
x, y = np.arange(60.0)[:, None], np.sin(np.arange(60.0))
model, u = StandardModel("matern52", x, y, None), np.array([-5.56118564, -1.4, -2.3])
points = model.scaled(np.arange(0, 59.5, 0.5)[:, None])
mean = jax.jit(lambda u: np.cos(np.arange(119)) @ model.build(u).condition(y, points, diag=0.0).gp.loc)
differences = [(mean(u + step) - mean(u - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
np.testing.assert_allclose(jax.jit(jax.grad(mean))(u), differences, rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"XLA_FLAGS": ""}, check=True)
