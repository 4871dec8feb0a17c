import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tinygp import GaussianProcess, kernels, transforms

import hisrd
from benchmarks.cases import equicorrelated
from hisrd._fields.kernels import Kernel
from hisrd._inputs.axes import Grid
from hisrd._numerics.laws import Gaussian
from hisrd._problem.any_field import checked_field

X, Y = np.linspace(0, 2, 50), np.linspace(1, 0, 36)
L2 = {"distance": kernels.L2Distance()}


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("squared-exponential", kernels.ExpSquared(0.5)),
        ("matern32", kernels.Matern32(0.5, **L2)),
        ("matern52", kernels.Matern52(0.5, **L2)),
        ("rational-quadratic", kernels.RationalQuadratic(0.5, alpha=1.0, **L2)),
        ("exponential", kernels.Exp(0.5, **L2)),
    ],
)
def test_the_names_mean_what_they_do_in_tinygp(name, theirs):
    points, before = np.random.default_rng(0).random((7, 2)), jax.config.jax_enable_x64
    expected = 9 * Kernel(theirs, np.ones(2), None, None).matrix(points) + 4 * np.eye(7)
    np.testing.assert_allclose(Kernel(name, np.full(2, 0.5), 3, 2).matrix(points), expected, rtol=1e-12)
    assert jax.config.jax_enable_x64 == before


@pytest.mark.parametrize(
    ("kernel", "axes", "length", "nugget"),
    [
        ("matern32", (X, Y), [0.1, 0.05], 0.0),
        ("matern52", (X, Y), 0.3, 0.0),  # the smallest torus is not positive
        ("squared-exponential", (np.linspace(0, 1, 1700),), 0.004, 0.0),
        ("exponential", (X[:13], Y[:12], X[:11]), 0.05, 0.3),
        ("exponential", (X[:1], np.arange(1600)), 9.0, 0.0),
        (transforms.Linear(np.array([[9.0, 7.0], [-3.0, 5.0]]), kernels.Matern32(**L2)), (X, Y), None, 0.0),
    ],
)
def test_the_embedding_has_the_kernels_covariance_and_its_draws_have_that_law(kernel, axes, length, nugget):
    given = {"kernel": kernel, "points": axes, "length_scale": length, "sigma": 2, "nugget": nugget}
    field, rng = checked_field(Gaussian(), given).field.correlation, np.random.default_rng(0)
    some = rng.choice(field.size, 12, replace=False)
    cov = Kernel(kernel, np.ones(len(axes)) * (length or 1), 2, nugget).matrix(Grid(axes).coordinates()[some])
    np.testing.assert_allclose(field.block(some) * field.sd[0] ** 2, cov, atol=1e-10)
    np.testing.assert_allclose(
        field.times(np.eye(1, field.size, some[0])[0])[some], cov[0] / cov[0, 0], atol=1e-10
    )
    blocks = [field.draws(rng, 32, np.float32)[some] for _ in range(40)]
    products = np.array([x @ x.T / 32 for x in blocks])
    assert (np.abs(products.mean(axis=0) - cov / cov[0, 0]) < 5 * stats.sem(products)).all()


FIELD = {"kernel": "matern32", "length_scale": 0.12, "sigma": 2.0, "nugget": 0.2}
MEAN = np.sin(3 * X)[:, None] * Y
UPPER = np.where(np.hypot(X[:, None] - 1, Y - 0.5) < 0.2, np.inf, 7.0)


def test_a_masked_grid_agrees_with_plain_monte_carlo():
    found = hisrd.probability(
        **FIELD, points=(X, Y), mean=MEAN, lower=-7.5, upper=UPPER, tol=1e-3, gradient=True, seed=0
    )
    points = Grid((X, Y)).coordinates()
    r = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 0.12
    root, n = np.linalg.cholesky(4 * (1 + r) * np.exp(-r) + 0.04 * np.eye(len(r))), 10_000
    x = MEAN.ravel() + np.random.default_rng(0).standard_normal((n, len(r))) @ root.T
    share = ((x >= -7.5) & (x <= UPPER.ravel())).all(axis=1).mean()
    assert abs(found.probability - share) < 4 * np.hypot(found.stderr, np.sqrt(share * (1 - share) / n))
    assert found.gradient["mean"].shape == found.gradient_stderr["upper"].shape == MEAN.shape
    assert not found.gradient["upper"][np.inf == UPPER].any() and found.gradient["upper"].sum() > 0


def test_scattered_points_and_small_grids_take_every_option():
    axes = X[:5], Y[:4]
    on_grid = hisrd.probability(
        **FIELD, points=axes, upper=MEAN[:5, :4] + 3, df=4, tol=1e-3, gradient=True, seed=0
    )
    scattered = hisrd.probability(
        **FIELD,
        points=Grid(axes).coordinates(),
        upper=MEAN[:5, :4].ravel() + 3,
        df=4,
        tol=1e-3,
        gradient=True,
        seed=0,
    )
    assert on_grid.probability == scattered.probability and on_grid.gradient["upper"].shape == (5, 4)


def test_a_raster_with_coordinates_is_put_in_the_grids_order():
    table = pd.DataFrame(MEAN, X, Y).T.sort_index()
    problem = checked_field(Gaussian(), FIELD | {"points": (X, Y), "mean": table})
    np.testing.assert_array_equal(problem.field.mean, MEAN.ravel())
    assert problem.notes() == ("mean: matched to the grid by its coordinates",)


def test_windows_of_one_torus_are_not_mixed_as_if_they_were_independent():
    """With most of the grid masked, a draw costs far more than its pass, which is where mixing would pay."""
    upper = np.where(np.arange(160_000) < 2000, 3.5, np.inf).reshape(400, 400)
    given = {"kernel": "squared-exponential", "length_scale": 1e14, "sigma": 0.8, "nugget": 0.6}
    found = hisrd.probability(**given, points=(np.arange(400),) * 2, upper=upper, tol=5e-3, seed=0)
    assert abs(found.probability - equicorrelated(2000, 0.64, upper=3.5).inside) < 4 * found.stderr


def test_a_smooth_kernel_becomes_a_thin_factor():
    axes = np.linspace(0, 1, 130), np.linspace(0, 1, 100)
    factor = checked_field(
        Gaussian(), {"kernel": "squared-exponential", "points": axes, "length_scale": 0.5}
    ).field.factor
    some = Grid(axes).coordinates()[::97]
    cov = np.exp(-2 * np.square(some[:, None] - some).sum(axis=2))
    assert factor.shape[1] < 150 and np.abs(factor[::97] @ factor[::97].T - cov).max() < 1e-12


def test_points_that_are_nearly_the_same_are_each_counted_once():
    fine = np.linspace(0, 1, 50_001)
    given = {"kernel": "matern52", "length_scale": 0.1, "upper": 3.0, "seed": 0}
    found, coarse = (
        hisrd.probability(**given, points=(axis,), tol=tol)
        for axis, tol in ((fine, 1e-3), (fine[::50], 1e-4))
    )
    assert abs(found.probability - coarse.probability) < 4 * np.hypot(found.stderr, coarse.stderr)


def test_a_kernel_without_an_embedding_becomes_a_matrix_if_it_can():
    found = hisrd.probability(kernel=kernels.DotProduct(), points=(np.linspace(0, 2, 1600),), upper=1.0)
    assert found.probability == pytest.approx(stats.norm.cdf(0.5))


LARGE = {"kernel": "matern32", "points": (np.arange(120), np.arange(110)), "length_scale": 5.0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"df": 4}, "df: needs the covariance as a matrix"),
        ({"law": "laplace"}, "law: needs"),
        ({"method": "mc"}, "method: needs"),
        ({"A": np.ones((1, 13_200))}, "A: needs"),
        ({"gradient": "cov"}, "gradient: must be one of mean, lower, upper"),
        ({"cov": np.eye(2)}, "exactly one of"),
        ({"sd": 2.0}, "sd: goes with"),
        ({"kernel": None, "cov": 1.0}, "points: goes with `kernel`"),
        ({"points": None}, "points: is needed"),
        ({"kernel": "gaussian"}, "kernel: must be a tinygp kernel or one of"),
        ({"kernel": kernels.DotProduct()}, "kernel: must be stationary"),
        ({"length_scale": [1, 2, 3]}, "length_scale: has shape"),
        ({"kernel": transforms.Subspace(2, kernels.Exp())}, "takes the axis 2, but there are 2 inputs"),
        ({"length_scale": np.timedelta64(5, "D")}, "is a time, but input 1 is a number"),
        ({"mean": pd.Timedelta(hours=1)}, "mean: .*holds times"),
        ({"length_scale": 0}, "length_scale: must be positive"),
        ({"nugget": -1}, "nugget: is a standard deviation"),
        ({"points": (np.arange(9) ** 2, np.arange(9))}, "axis 1 is not evenly spaced"),
        ({"points": np.meshgrid(X, Y)}, "not a mesh"),
        ({"points": (np.arange(3000),) * 2}, "9,000,000 points are past the limit"),
        ({"points": np.zeros((12_001, 2))}, "12,001 scattered points are past the limit"),
        ({"mean": np.zeros((110, 120))}, "it looks transposed"),
        ({"mean": np.zeros(120)}, "13200 entries"),
        (
            {"kernel": kernels.Matern32(), "points": (np.arange(9),) * 2},
            "not positive semidefinite.*L1 distance",
        ),
    ],
)
def test_what_does_not_work_is_refused_with_its_cause(change, message):
    with pytest.raises(hisrd.InputError, match=message):
        hisrd.probability(**LARGE | change, upper=4)


def test_an_embedding_that_cannot_be_mended_is_refused(monkeypatch):
    monkeypatch.setattr("hisrd._problem.kernel_field.MAX_TORUS", 2**17)
    with pytest.raises(hisrd.InputError, match="no positive circulant embedding"):
        hisrd.probability(**LARGE | {"length_scale": 300.0}, upper=4)


def posterior_kernel(site):
    with jax.enable_x64(True):
        prior = GaussianProcess(kernels.ExpSquared(3.0), np.array([site]), diag=1e-2)
        return prior.condition(np.zeros(1)).gp.kernel


def test_a_kernel_that_differs_in_one_place_is_not_taken_for_stationary():
    x, kernel = np.arange(1600.0), posterior_kernel(700.0)
    upper = np.where(x == 701, 0.5, np.inf)
    found = hisrd.probability(kernel=kernel, points=(x,), upper=upper)
    assert found.probability == pytest.approx(stats.norm.cdf(0.5 / np.sqrt(1 - np.exp(-1 / 9) / 1.01)))
    with pytest.raises(hisrd.InputError, match="must be stationary"):
        hisrd.probability(kernel=kernel, points=(np.arange(20_000.0),), upper=4)


def test_an_indefinite_l1_process_is_told_of_the_distance():
    with jax.enable_x64(True):
        process = GaussianProcess(kernels.Matern32(), Grid((np.arange(9),) * 2).coordinates())
    with pytest.raises(hisrd.InputError, match=r"process: .*L2Distance\(\)"):
        hisrd.probability(process=process, upper=3)


DAYS = pd.date_range("2024-01-01", periods=5)


@pytest.mark.parametrize(
    ("given", "note"),
    [
        ({"points": X[:, None], "length_scale": 50}, "25 times the extent"),
        ({"points": 1000 * np.arange(5), "length_scale": 2}, "500 times as far apart"),
        ({"points": (1000 * np.arange(5),), "length_scale": 2}, "500 times as far apart"),
        ({"points": pd.DataFrame(np.eye(2), columns=["Lat", "lon_deg"]), "length_scale": 1}, "latitude"),
        ({"points": (DAYS,), "length_scale": 2}, "taken in days"),
    ],
)
def test_what_suggests_a_mistake_of_units_is_noted(given, note):
    (found,) = hisrd.probability(kernel="exponential", **given, upper=2, tol=1e-2, seed=0).notes
    assert note in found


def test_a_plain_length_scale_is_in_the_unit_that_numpy_dates_were_given():
    months, given = np.arange("2024-01", "2024-05", dtype="datetime64[M]"), {"kernel": "matern32", "upper": 1}
    with pytest.warns(UserWarning, match="taken in months"):
        dated = hisrd.probability(**given, points=(months,), length_scale=2, seed=0)
    plain = hisrd.probability(**given, points=(np.arange(4),), length_scale=2, seed=0)
    assert dated.probability == pytest.approx(plain.probability)


def test_labels_that_run_against_the_axis_give_a_warning():
    upper = pd.Series([1.0, 2, 3], [250.0, 150, 50])
    with pytest.warns(UserWarning, match="run against the grid's axis"):
        hisrd.probability(kernel="matern32", points=(np.arange(3),), length_scale=1, upper=upper)


def test_labelled_weights_of_a_gradient_follow_the_grid():
    axes, weights = (X[:3], Y[:3]), np.arange(9.0).reshape(3, 3)
    found = hisrd.probability(**FIELD, points=axes, upper=weights, tol=1e-2, gradient=True, seed=0)
    assert found.gradient_sum("upper", pd.DataFrame(weights, *axes).T) == found.gradient_sum("upper", weights)
