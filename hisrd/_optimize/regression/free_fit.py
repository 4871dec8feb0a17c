"""The user's observations, checked and standardised, and their GP of maximum likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, check_choice, check_positive
from ..._fields.kriging import MAX_OBSERVATIONS
from ..._inputs.arrays import MAX_COVARIANCE_DIMENSION, bounds, vector
from ..._inputs.coordinates import checked_points
from ..._inputs.labels import Labels, Names
from ..solver.derivative_check import failure_of, has_wrong_derivative
from ..solver.search import Search
from .models import KERNELS, OwnModel, StandardModel
from .posterior import Posterior

_AXES = {
    "x": ("site", "input"),
    "y": ("site",),
    "points": ("point", "input"),
    "lower": ("point",),
    "upper": ("point",),
}
# By default a residual may be this many times the free fit's largest, which leaves the bound some room.
_RESIDUAL_ALLOWANCE = 1.5
# It may always be this share of the data's spread, since a fit without noise has no residuals to go by.
_MIN_TOLERANCE = 0.02


class Data(NamedTuple):
    """In the model's units."""

    form: StandardModel | OwnModel
    y: np.ndarray
    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    names: Names | None  # of the points


def checked_data(
    kernel: str, noise: float | None, model: Callable[[Any], Any] | None, start: Any, **given: Any
) -> Data:
    """`given` holds x, y and points, and any bounds."""
    check_positive("noise", noise or None)
    check_choice("kernel", kernel, tuple(KERNELS))
    if (model is None) != (start is None) or (model is None and given["x"] is None):
        raise InputError("model", "give either `x`, or both `model` and `start`")
    labels = Labels(given, _AXES)
    given = labels.values
    with labels.in_errors():
        y = vector("y", given["y"], int(np.size(given["y"])))
        sites, units = checked_points("x", given["x"]) if model is None else (np.empty(0), None)
        points, _ = checked_points("points", given["points"], units)
        low, high = bounds(given.get("lower"), given.get("upper"), len(points))
    for name, count, least, most in (
        ("y", len(y), 3, MAX_OBSERVATIONS),
        ("points", len(points), 1, MAX_COVARIANCE_DIMENSION),
    ):
        if not least <= count <= most:
            raise InputError(name, f"has {count:,} rows; {least} to {most:,} are possible")

    form: StandardModel | OwnModel
    if model is not None:
        form, points = OwnModel(model, start), points.reshape(np.shape(given["points"])).copy()
    elif sites.shape == (len(y), points.shape[1]):
        form = StandardModel(kernel, sites, y, noise)
        points = form.scaled(points)
    else:
        raise InputError("x", f"has shape {sites.shape}; y and points call for {len(y), points.shape[1]}")
    y, low, high = ((values - form.level) / form.unit for values in (y, low, high))
    return Data(form, y, points, low, high, labels.names("point"))


def fit_freely(data: Data, fit_tolerance: float | None, search: Search) -> tuple[Posterior, np.ndarray, str]:
    """The problem with its fit tolerance set, the parameters, and any reason to doubt them."""
    form = data.form
    problem = Posterior(form.build, data.y, data.points, (data.lower, data.upper), form.bounds, search)
    problem.fit_tolerance = np.inf if fit_tolerance is None else fit_tolerance / form.unit
    failure = None
    search.best = form.starts()[0]
    with search.stoppable():
        search.begin("fitting without the bounds")
        search.best, settled = problem.fit_freely(form.starts())
        units = np.ones(len(search.best))
        if isinstance(form, OwnModel) and has_wrong_derivative(problem.cost, search.best, units, form.bounds):
            failure = failure_of("the model")
        else:
            failure = "" if settled else "the likelihood is still rising"
    free = search.best
    if fit_tolerance is None:
        largest = problem.largest_residual(free)
        problem.fit_tolerance = max(_RESIDUAL_ALLOWANCE * largest, _MIN_TOLERANCE * data.y.std())
    return problem, free, search.reason if failure is None else failure
