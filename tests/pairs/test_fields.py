"""Each verb with each form of field: the same problem has the same answer, however it is given.

To add a verb or a form, add a row to VERBS or to FORMS. The field has the exponential kernel on a grid.
"""

import inspect
from functools import cache, cached_property

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist
from tinygp import GaussianProcess, kernels, transforms

import hisrd

# The last two are past the size up to which a field becomes a matrix.
SHAPES = {"line": (9,), "square": (3, 3), "long line": (1521,), "large square": (39, 39)}
SMALL, LINES, SQUARES = ("line", "square"), ("line", "long line"), ("square", "large square")
SIGMA = 1.5


class Base:
    """Nothing in it is symmetric, so that any wrong order changes the answer."""

    def __init__(self, shape):
        self.shape, self.size = shape, int(np.prod(shape))
        self.axes = tuple(np.arange(n) + 10.0 for n in shape)
        self.lengths = np.array([3.0, 1.0])[: len(shape)]
        self.points = np.indices(shape).reshape(len(shape), -1).T + 10.0
        self.mean = 6 * np.linspace(0, 1, self.size) ** 2
        self.bound = self.mean + SIGMA * np.log(self.size) ** 0.6 * np.linspace(0.9, 1.5, self.size)
        self.names = [f"1.{k}" for k in range(1, self.size + 1)]  # "1.1" and "1.10" are among the long ones
        self.kernel = {"kernel": "exponential", "sigma": SIGMA, "length_scale": self.lengths}
        self.vectors = {"mean": self.mean, "bound": self.bound}
        self.rasters = {name: vector.reshape(shape) for name, vector in self.vectors.items()}

    @cached_property
    def cov(self):
        return SIGMA**2 * np.exp(-cdist(self.points / self.lengths, self.points / self.lengths))

    def series(self, index):
        """The mean in its order, and the bound in another."""
        return {"mean": pd.Series(self.mean, index), "bound": pd.Series(self.bound, index)[::-1]}

    def tables(self, make):
        """The mean as it is, and the bound transposed and backwards."""
        return {"mean": make(self.rasters["mean"]), "bound": make(self.rasters["bound"])[::-1].T}


def tinygp_kernel(b):
    return SIGMA**2 * transforms.Linear(1 / b.lengths, kernels.Exp(distance=kernels.L2Distance()))


def process(b):
    with jax.enable_x64(True):
        return {"process": GaussianProcess(tinygp_kernel(b), b.points, mean_value=b.mean), "bound": b.bound}


def sparse_inverse(b):
    inverse = np.linalg.inv(b.cov)
    return sparse.csr_array(inverse * (np.abs(inverse) > 1e-10))


def dates(b, step="D"):
    return pd.date_range("2024-01-01", periods=b.shape[0], freq=step)


def on_grid(b, **more):
    return b.kernel | {"points": b.axes} | b.rasters | more


def by_names(b):
    return pd.DataFrame(b.cov, b.names, b.names)


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def named_points(b):
    return pd.DataFrame(b.points, b.names, ["x", "depth"])


def xarray_of(b, **coordinates):
    return lambda values: xr.DataArray(values, coordinates, ("x", "y"))


# Each form has the shapes that it is tried on, and its arguments. "bound" stands for `upper` or `level`.
FORMS = {
    "cov": ((*SMALL, "large square"), lambda b: {"cov": b.cov} | b.vectors),
    "cov and sd": (SMALL, lambda b: {"cov": b.cov / SIGMA**2, "sd": SIGMA} | b.vectors),
    "cov in other units": (
        SMALL,
        lambda b: {"cov": 1e12 * b.cov, "mean": 1e6 * b.mean, "bound": 1e6 * b.bound, "unit": 1e6},
    ),
    "cov by names": (SMALL, lambda b: {"cov": shuffled(by_names(b).T).T} | b.series(b.names)),
    "cov and dictionaries": (
        SMALL,
        lambda b: {"cov": by_names(b)} | {k: shuffled(v).to_dict() for k, v in b.series(b.names).items()},
    ),
    "factor": (SMALL, lambda b: {"factor": np.linalg.cholesky(b.cov)} | b.vectors),
    "operator": (
        ("line", "large square"),
        lambda b: {"factor": aslinearoperator(np.linalg.cholesky(b.cov))} | b.vectors,
    ),
    "A by names": (
        SMALL,
        lambda b: (
            {"cov": by_names(b), "A": pd.DataFrame(np.eye(b.size), b.names, b.names).iloc[:, ::-1]}
            | b.series(b.names)
        ),
    ),
    "process": (SMALL, process),
    "precision": (LINES, lambda b: {"precision": sparse_inverse(b)} | b.series(b.names)),
    "precision by names": (
        SMALL,
        lambda b: {"precision": pd.DataFrame(np.linalg.inv(b.cov), b.names, b.names)} | b.series(b.names),
    ),
    "scattered points": (SMALL, lambda b: b.kernel | {"points": b.points} | b.vectors),
    "scattered points and length scales by names": (
        ("square",),
        lambda b: (
            b.kernel | {"points": named_points(b), "length_scale": {"depth": 1, "x": 3}} | b.series(b.names)
        ),
    ),
    "scattered dates and depths": (
        ("square",),
        lambda b: (
            b.kernel
            | {"points": named_points(b).assign(x=np.repeat(dates(b, "6h"), 3))}
            | {"length_scale": [pd.Timedelta(hours=18), 1]}
            | b.vectors
        ),
    ),
    "a tinygp kernel": (
        tuple(SHAPES),
        lambda b: {"kernel": tinygp_kernel(b), "points": b.axes} | b.rasters,
    ),
    "a kernel that indexes its input": (
        LINES,
        lambda b: on_grid(b, kernel=transforms.Subspace(0, kernels.Exp())),
    ),
    "a kernel of unknown form": (
        ("long line",),
        lambda b: on_grid(b, kernel=kernels.Custom(lambda x, y: jax.numpy.exp(-abs(x - y)))),
    ),
    "a Matérn kernel by its smoothness": (
        tuple(SHAPES),
        lambda b: on_grid(b, kernel="matern", smoothness=0.5 + 1e-9),
    ),
    "places on the equator": (
        ("line",),
        lambda b: (
            b.kernel
            | b.vectors
            | {"points": pd.DataFrame({"lon": np.degrees(b.axes[0] / 6371), "lat": 0}), "geographic": True}
        ),
    ),
    "a grid and flat vectors": (SQUARES, lambda b: on_grid(b, **b.vectors)),
    "a grid and named vectors": (tuple(SHAPES), lambda b: on_grid(b, **b.series(b.names))),
    "a grid and its coordinates": (
        LINES,
        lambda b: on_grid(b, bound=pd.Series(b.bound, b.axes[0])[::-1]),
    ),
    "a grid and a stacked Series": (
        SQUARES,
        lambda b: on_grid(b, bound=pd.DataFrame(b.rasters["bound"], *b.axes)[::-1].stack()),
    ),
    "a grid and named tables": (
        SQUARES,
        lambda b: on_grid(b, **b.tables(lambda v: pd.DataFrame(v, b.names[: len(v)], b.names[-len(v) :]))),
    ),
    "a grid and xarray": (
        SQUARES,
        lambda b: on_grid(b, **b.tables(xarray_of(b, x=b.axes[0], y=b.axes[1]))),
    ),
    "a grid and xarray with other coordinates": (
        SQUARES,
        lambda b: on_grid(b, **b.tables(xarray_of(b, x=b.axes[0] + 0.5, y=b.axes[1] + 0.5))),
    ),
    "a grid with named axes": (
        SQUARES,
        lambda b: on_grid(
            b,
            points=(pd.Index(b.axes[0], name="x"), pd.Index(b.axes[1], name="y")),
            length_scale=pd.Series({"y": 1.0, "x": 3.0}),
            mean=xarray_of(b)(b.rasters["mean"]).T,
        ),
    ),
    "dates and a duration": (
        LINES,
        lambda b: on_grid(b, points=(dates(b, "h"),), length_scale=np.timedelta64(180, "m")),
    ),
    "dates in days, and values by date": (
        LINES,
        lambda b: on_grid(b, points=(dates(b),), bound=pd.Series(b.bound, dates(b))[::-1]),
    ),
    "durations with a time zone's labels": (
        LINES,
        lambda b: on_grid(
            b,
            points=(dates(b) - dates(b)[0],),
            length_scale=pd.Timedelta(days=3),
            **b.series(dates(b).tz_localize("UTC")),
        ),
    ),
}


def trend(values):
    """A summary that depends on the order of the entries."""
    return np.mean(np.ravel(values) * np.linspace(0, 1, np.size(values)))


def probability(bound, unit=1.0, **given):
    found = hisrd.probability(**given, upper=bound, tol=3e-3, gradient="upper", seed=1)
    weights = np.linspace(0, unit, np.size(bound) if np.ndim(bound) else len(bound))
    return [
        (found.probability, found.stderr),
        found.gradient_sum("upper", weights.reshape(found.gradient["upper"].shape)),
    ]


def band(bound, unit=1.0, **given):
    found = hisrd.band(**given, tol=3e-3, p=0.8, seed=1)
    critical = (found.critical_value, found.critical_value_stderr)
    return [critical, (trend(found.sd) / unit, 0.0), (trend(found.p_values), trend(found.p_values_stderr))]


def excursions(bound, unit=1.0, **given):
    found = hisrd.excursions(**given, level=bound, side="below", tol=0.01, seed=1)
    return [(trend(found.function), trend(found.stderr)), (trend(found.marginal), 0.0)]


def noncentral(bound, unit=1.0, **given):
    found = hisrd.probability(**given, upper=bound, df=5, noncentrality=unit / 2, tol=3e-3, seed=1)
    return [(found.probability, found.stderr)]


def sample(bound, unit=1.0, **given):
    found = hisrd.sample(**given, upper=bound, n=100, seed=1)
    return [(trend(found.mean / unit), trend(found.mean_stderr) / unit)]


def probabilities(bound, unit=1.0, **given):
    found = hisrd.probabilities(**given, upper=bound, tol=1e-3, seed=1)
    return [(found.probability, found.stderr)]


def sampled_probability(bound, unit=1.0, **given):
    """Its error is below that of plain Monte Carlo."""
    with jax.enable_x64(True):
        return [(float(hisrd.sampled_probability(**given, upper=bound, seed=1)), 0.5 / np.sqrt(8192))]


def sampled_log_probability(bound, unit=1.0, **given):
    with jax.enable_x64(True):
        return [(np.exp(hisrd.sampled_log_probability(**given, upper=bound, seed=1)), 0.5 / np.sqrt(8192))]


# Each verb gives figures with their errors, and has the shapes that it is tried on.
VERBS = {
    probability: tuple(SHAPES),
    noncentral: SMALL,
    band: SMALL,
    excursions: tuple(SHAPES),
    sample: tuple(SHAPES),
    probabilities: SMALL,
    sampled_probability: SMALL,
    sampled_log_probability: SMALL,
}


@cache
def base(shape):
    return Base(SHAPES[shape])


@cache
def reference(verb, shape):
    plain = {"cov": base(shape).cov} | base(shape).vectors if shape in SMALL else on_grid(base(shape))
    return verb(**plain)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("form", "shape"), [(form, shape) for form, (shapes, _) in FORMS.items() for shape in shapes]
)
def test_another_form_gives_the_same_answer_or_is_not_taken(form, shape):
    given = FORMS[form][1](base(shape))
    for verb in (verb for verb, shapes in VERBS.items() if shape in shapes):
        taken = {
            "bound",
            "unit",
            *inspect.signature(getattr(hisrd, verb.__name__, hisrd.probability)).parameters,
        }
        if form == "operator" and verb.__name__.startswith("sampled"):
            with pytest.raises(hisrd.InputError, match="is an operator"):
                verb(**given)
        elif set(given) <= taken:
            for (value, error), (known, its_error) in zip(verb(**given), reference(verb, shape), strict=True):
                assert abs(value - known) <= 4 * np.hypot(error, its_error) + 1e-6, verb.__name__


@pytest.mark.parametrize("shape", ["line", "square", "large square"])
def test_observations_give_the_answer_of_their_kriged_mean_and_covariance(shape):
    b = base(shape)
    sites, values = b.points[[1, -2]] + 0.3, np.array([1.0, -2.0])
    cross, own = (SIGMA**2 * np.exp(-cdist(sites / b.lengths, to / b.lengths)) for to in (b.points, sites))
    weights = np.linalg.solve(own + 0.25 * np.eye(2), cross)
    matrix = {"mean": values @ weights, "cov": b.cov - cross.T @ weights, "bound": b.bound - b.mean}
    given = on_grid(b, observations=(sites, values, 0.5), mean=0.0, bound=matrix["bound"])
    for verb in (
        verb for verb in (probability, noncentral, band, excursions, sample) if shape in VERBS[verb]
    ):
        for (value, error), (known, its_error) in zip(verb(**given), verb(**matrix), strict=True):
            assert abs(value - known) <= 4 * np.hypot(error, its_error) + 1e-6, verb.__name__
