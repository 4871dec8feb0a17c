"""A kernel's field given observations, against kriging by the textbook formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import hisrd
from hisrd._numerics.laws import Gaussian
from hisrd._problem.any_field import checked_field

PROFILES = {
    "exponential": lambda r: np.exp(-r),
    "squared-exponential": lambda r: np.exp(-(r**2) / 2),
    "spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
}
SITES = np.random.default_rng(0).uniform(-0.1, 1.1, (12, 2))  # Some lie outside the grid.
VALUES = 1 + np.sin(4 * SITES[:, 0]) + SITES[:, 1]


def kriged(points, kernel="exponential", length=0.4, sigma=1.5, noise=0.2, nugget=0.0):
    def between(first, second):
        return sigma**2 * PROFILES[kernel](cdist(first, second) / length)

    cross = between(SITES, points)
    weights = np.linalg.solve(between(SITES, SITES) + (noise**2 + nugget**2) * np.eye(12), cross)
    cov = between(points, points) + nugget**2 * np.eye(len(points)) - cross.T @ weights
    return 1 + (VALUES - 1) @ weights, cov


def field(points, kernel="exponential", length=0.4, sigma=1.5, noise=0.2, nugget=0.0):
    parameters = {"kernel": kernel, "length_scale": length, "sigma": sigma, "nugget": nugget}
    return parameters | {"points": points, "mean": 1.0, "observations": (SITES, VALUES, noise)}


def grid(*shape):
    axes = tuple(np.linspace(0, 1, n) for n in shape)
    return axes, np.column_stack([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")])


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"length": 1.5},
        {"noise": 0.0},
        {"nugget": 0.3},
        {"kernel": "spherical"},
        {"kernel": "squared-exponential", "length": 0.25, "noise": 0.0},
    ],
)
def test_the_draws_of_the_torus_have_the_kriged_covariance(model):
    axes, points = grid(40, 41)
    large = checked_field(Gaussian(), field(axes, **model) | {"upper": 0.0}).field
    near_sites = cdist(SITES, points).argmin(axis=1)
    some = np.unique([0, 1, 41, 800, 1639, *near_sites])
    mean, cov = kriged(points[some], **model)
    sd = np.sqrt(cov.diagonal())
    correlation = cov / sd / sd[:, None]
    assert np.allclose(large.mean[some], mean, atol=1e-6) and np.allclose(large.sd[some], sd, rtol=1e-3)
    assert np.allclose(large.correlation.times(np.eye(1, 1640)[0])[some], correlation[0], atol=1e-3)
    # The draws of one call can depend on each other, so the error is that between calls.
    calls = [large.correlation.draws(np.random.default_rng(k), 32, np.float64)[some] for k in range(40)]
    products = np.array([draws @ draws.T / 32 for draws in calls])
    assert (np.abs(products.mean(axis=0) - correlation) < 5 * stats.sem(products)).all()


@pytest.mark.parametrize("level", [3.0, 5.5])
def test_a_probability_does_not_depend_on_whether_the_field_is_a_matrix(level, monkeypatch):
    axes, points = grid(40, 41)
    mean, cov = kriged(points)
    given = {"upper": level + 2, "tol": 3e-3, "gradient": "upper", "seed": 0}
    known = hisrd.probability(mean=mean, cov=cov, **given)
    monkeypatch.setattr("hisrd._fields.kriged_field._DENSE_POINTS", 0)  # The pairs have the other way.
    found = hisrd.probability(**field(axes), **given)
    assert abs(found.probability - known.probability) <= 4 * np.hypot(found.stderr, known.stderr)
    (slope, error), (known_slope, its_error) = found.gradient_sum("upper"), known.gradient_sum("upper")
    assert abs(slope - known_slope) <= 4 * np.hypot(error, its_error)


def test_a_band_and_draws_from_the_torus_agree_with_the_matrix(monkeypatch):
    axes, points = grid(40, 41)
    mean, cov = kriged(points)
    known = hisrd.band(mean=mean, cov=cov, tol=3e-3, seed=0)
    monkeypatch.setattr("hisrd._fields.kriged_field._DENSE_POINTS", 0)
    found = hisrd.band(**field(axes), tol=3e-3, seed=0)
    error = np.hypot(found.critical_value_stderr, known.critical_value_stderr)
    assert abs(found.critical_value - known.critical_value) < 4 * error
    errors = np.hypot(found.p_values_stderr.ravel(), known.p_values_stderr)
    assert (np.abs(found.p_values.ravel() - known.p_values) <= 5 * errors).all()
    drawn = hisrd.sample(**field(axes), upper=50.0, n=400, seed=0)
    assert (np.abs(drawn.mean.ravel() - mean) < 5 * np.sqrt(cov.diagonal() / 400)).all()


def test_of_many_scattered_points_only_those_that_matter_become_a_matrix():
    points = np.random.default_rng(1).random((30_000, 2))
    level = np.where(np.arange(30_000) < 300, -2.0, 50.0)
    found = hisrd.excursions(**field(points), level=level, tol=3e-3, seed=0)
    mean, cov = kriged(points[:300])
    known = hisrd.excursions(mean=mean, cov=cov, level=-2.0, tol=3e-3, seed=1)
    assert (
        np.abs(found.function[:300] - known.function) <= 5 * np.hypot(found.stderr[:300], known.stderr)
    ).all()
    assert not found.function[300:].any() and np.allclose(found.mean[:300], mean)
    with pytest.raises(hisrd.InputError, match="more than 12,000 of them matter"):
        hisrd.probability(**field(points), upper=3.0)


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize(
    ("name", "key"), [("length_scale", "length"), ("sigma", "sigma"), ("nugget", "nugget")]
)
def test_the_gradients_by_the_kernel_are_those_of_the_exact_value(name, key, df):
    points, at = np.array([[0.3, 0.4], [0.35, 0.5]]), {"length": 0.4, "sigma": 1.5, "nugget": 0.3}

    def value(change):
        mean, cov = kriged(points, **at | {key: at[key] + change})
        law = {"df": df, "noncentrality": 0} if df else {}  # This way the t law needs no samples.
        return hisrd.probability(mean=mean, cov=cov, upper=2.5, tol=1e-9, **law).probability

    found = hisrd.probability(**field(points, **at), upper=2.5, df=df, gradient=name, seed=0)
    slope, error = found.gradient_sum(name)
    assert abs(slope - (value(1e-3) - value(-1e-3)) / 2e-3) < 4 * error + 3e-5


def test_the_gradients_by_all_scales_of_a_rough_field_add_up_to_zero():
    given = {"kernel": "matern", "smoothness": 0.8, "length_scale": 0.3, "sigma": 2.0, "nugget": 0.2}
    found = hisrd.probability(
        **given, points=grid(8, 8)[0], upper=5, gradient=["sigma", "nugget", "upper"], seed=0
    )
    terms = np.array(
        [found.gradient_sum(*pair) for pair in (("sigma", 2.0), ("nugget", 0.2), ("upper", 5.0))]
    )
    assert abs(terms[:, 0].sum()) < 4 * terms[:, 1].sum() < 0.2 * terms[2, 0]


def correlation_of_two(**given):
    """Sheppard's formula, turned round."""
    return np.sin(2 * np.pi * hisrd.probability(**given, upper=0).probability - np.pi / 2)


@pytest.mark.parametrize("smoothness", [0.2, 1.0, 1.5, 7.3])
@pytest.mark.parametrize("r", [1e-3, 0.7, 4.0])
def test_the_matern_kernel_has_any_smoothness(smoothness, r):
    x = np.sqrt(2 * smoothness) * r
    known = 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness * special.kv(smoothness, x)
    assert correlation_of_two(kernel="matern", smoothness=smoothness, points=[[0], [r]]) == pytest.approx(
        known
    )


def test_on_the_globe_distances_are_chords_also_across_the_date_line():
    given = {"kernel": "exponential", "length_scale": 200, "geographic": True}
    chord = 2 * 6371 * np.cos(np.radians(60)) * np.sin(np.radians(1))
    for points in ([[60, 179], [60, -179]], pd.DataFrame({"Long": [179, 181], "Lat": [60, 60]})):
        assert correlation_of_two(**given, points=points) == pytest.approx(np.exp(-chord / 200))


def test_labelled_observations_are_matched_by_name():
    points = pd.DataFrame([[0.3, 0.4], [0.35, 0.5]], columns=["east", "north"])
    sites = pd.DataFrame(SITES, list("abcdefghijkl"), points.columns)
    labelled = (sites[["north", "east"]], pd.Series(VALUES, sites.index)[::-1], 0.2)
    found = hisrd.band(**field(points) | {"observations": labelled}, seed=0)
    assert np.allclose(found.mean, kriged(points.to_numpy())[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"observations": (SITES, VALUES[:5])}, "observations: values"),
        ({"observations": (SITES[:, :1], VALUES)}, "a column for each of 2 inputs"),
        ({"observations": (SITES, VALUES * np.nan)}, "observations: values"),
        ({"observations": (SITES[[0, 0]], [1.0, 2.0])}, "the same site has different values"),
        ({"mean": [1.0, 2.0]}, "must be one number"),
        ({"kernel": "matern"}, "smoothness"),
        ({"smoothness": 1.0}, "goes with the kernel named matern"),
        ({"geographic": True, "points": [[120, 0], [0, 0]]}, "latitude first"),
    ],
)
def test_bad_observations_and_kernels_are_named(change, cause):
    with pytest.raises(hisrd.InputError, match=cause):
        hisrd.probability(**field(np.eye(2)) | change, upper=1)
