"""The boundary for a field that is given by a kernel and points, and perhaps by observations."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._fields.correlation import Implicit
from .._fields.grid import MAX_TORUS, GridField, NoEmbedding
from .._fields.kernels import Kernel, on_the_globe
from .._fields.kriged_field import KrigedField
from .._fields.kriging import MAX_OBSERVATIONS, Kriging, Observations
from .._fields.low_rank import thin_factor
from .._fields.observed_torus import at_steps
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION, check_points, vector
from .._inputs.axes import Grid
from .._inputs.coordinates import (
    Units,
    checked_length_scales,
    checked_points,
    latitude_first,
    note_on_units,
    notes_on_names,
    notes_on_scale,
)
from .._inputs.labels import Labels
from .event import labels_of
from .field_call import FieldCall, blaming, large_problem
from .problem import Problem

# If the torus needs more than this many times the points of a grid, a matrix is the better form.
_MAX_PADDING = 64
# Kriging can leave this share of the prior's variance as the error of an entry, some hundred roundings.
_CANCELLATION = 1e-13
# Central differences of a kernel with this relative step have about ten digits.
_STEP = 1e-5
# Observations whose mean square is this many times what the kernel expects get a note.
_UNLIKELY = 10.0


def _input_names(labels: Labels) -> tuple[Any, ...]:
    return tuple(axis.dimension for axis in labels.grid.axes) if labels.grid else labels.names("input") or ()


def _prior_mean(labels: Labels) -> np.ndarray:
    given = labels.values.get("mean")
    if given is not None and np.size(given) != 1:
        raise InputError(
            "mean", "must be one number beside `observations`, since it also holds at their sites"
        )
    return vector("mean", 0.0 if given is None else given, 1)


def _checked_observations(labels: Labels, units: Units) -> Observations:
    given = labels.values["observations"]
    if not (isinstance(given, tuple) and len(given) in (2, 3)):
        raise InputError("observations", "must be a tuple (sites, values) or (sites, values, noise)")
    prior = _prior_mean(labels)
    names = _input_names(labels)
    parts = dict(zip(("sites", "values", "noise"), (*given, 0.0), strict=False))
    axes = {"points": ("input",), "sites": ("site", "input"), "values": ("site",), "noise": ("site",)}
    try:
        own = Labels(
            parts | {"points": dict.fromkeys(names, 0.0) if names and None not in names else None}, axes
        )
        with own.in_errors():
            sites = checked_points("sites", own.values["sites"], units)[0]
            if sites.shape[1] != len(units) or len(sites) > MAX_OBSERVATIONS:
                limits = f"at most {MAX_OBSERVATIONS:,} rows, and a column for each of {len(units)} inputs"
                raise InputError("sites", f"has shape {sites.shape}, but needs {limits}")
            values, noise = (vector(name, own.values[name], len(sites)) for name in ("values", "noise"))
        if noise.min() < 0:
            raise InputError("noise", f"is a standard deviation, so it cannot be {noise.min():g}")
        exact = np.column_stack([sites, values])[noise == 0]
        if not labels.values.get("nugget") and len(np.unique(exact, axis=0)) > len(
            np.unique(exact[:, :-1], axis=0)
        ):
            raise InputError("noise", "cannot be 0 where the same site has different values")
    except InputError as error:
        raise InputError("observations", str(error)) from None
    labels.notes += own.notes
    return Observations(sites, values - prior, noise)


def _checked_kernel(labels: Labels, points: np.ndarray, units: Units, grid: Grid | None) -> Kernel:
    """With notes on whatever suggests that the length scale and the points are in different units."""
    given = labels.values
    if given.get("geographic") and np.size(given["length_scale"]) != 1:
        raise InputError("length_scale", "must be one number of km beside `geographic`")
    lengths, assumed_units = checked_length_scales(given.get("length_scale"), units)
    kernel = Kernel(
        given["kernel"], lengths, given.get("sigma"), given.get("nugget"), given.get("smoothness")
    )
    labels.add_note(kernel.hint and f"kernel: {kernel.hint}")
    for unit in sorted(assumed_units):
        labels.add_note(note_on_units(unit), warn=unit != "D")
    if isinstance(given["kernel"], str):  # Any other has a scale of its own.
        labels.add_note("length_scale: not given, so it is 1" * (given.get("length_scale") is None))
        steps = np.abs([axis.step for axis in grid.axes]) / lengths if grid else None
        labels.notes += notes_on_scale(points / lengths, None if steps is None else float(steps.min()))
    if not given.get("geographic"):
        labels.notes += notes_on_names(_input_names(labels))
    return kernel


def _moments(kernel: Kernel, points: np.ndarray, seen: Observations | None) -> tuple[np.ndarray, np.ndarray]:
    """The change of the mean, and the covariance."""
    return Kriging(kernel, seen).moments(points) if seen else (np.zeros(len(points)), kernel.matrix(points))


def _derivatives(
    kernel: Kernel, points: np.ndarray, seen: Observations | None, has_one_length: bool, name: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Of the mean and of the covariance, by each entry of this parameter."""
    attribute = "lengths" if name == "length_scale" else name
    value = np.asarray(getattr(kernel, attribute))
    if not value.all():
        raise InputError(
            "gradient", "that by `nugget` needs a positive one, since the probability has a kink at 0"
        )
    found = []
    for direction in [1.0] if has_one_length or not value.ndim else np.eye(len(value)):
        step = _STEP * value * direction
        ahead, behind = (
            _moments(kernel.changed(**{attribute: value + sign * step}), points, seen) for sign in (1, -1)
        )
        found.append(((ahead[0] - behind[0]) / (2 * step.max()), (ahead[1] - behind[1]) / (2 * step.max())))
    return found


def _as_matrix(
    call: FieldCall, labels: Labels, kernel: Kernel, points: np.ndarray, seen: Observations | None
) -> Problem:
    change, cov = _moments(kernel, points, seen)
    spread: dict[str, Any] = {"cov": cov}
    if seen:
        spread["mean"] = change + _prior_mean(labels)
        spread["entry_error"] = _CANCELLATION * float(kernel.variances(points).max())
    derivatives = cache(partial(_derivatives, kernel, points, seen, bool(labels.values.get("geographic"))))
    return replace(
        call.dense(labels, **spread),
        shape=labels.grid.shape if labels.grid else None,
        kernel_derivatives=derivatives,
    )


def _on_grid(kernel: Kernel, grid: Grid, stationary: bool) -> Implicit | None:
    """None if it cannot be embedded, but is small enough for a matrix."""
    may_be_dense = grid.size <= MAX_COVARIANCE_DIMENSION
    try:
        if not stationary:
            raise NoEmbedding(
                "kernel", f"must be stationary on a grid of more than {MAX_COVARIANCE_DIMENSION:,} points"
            )
        largest = min(_MAX_PADDING * grid.size, MAX_TORUS) if may_be_dense else MAX_TORUS
        return GridField(at_steps(kernel, grid), grid.shape, largest)
    except NoEmbedding:
        if may_be_dense:
            return None
        raise


def _problem(
    call: FieldCall,
    labels: Labels,
    kernel: Kernel,
    points: np.ndarray,
    grid: Grid | None,
    seen: Observations | None,
) -> Problem:
    if call.needs_matrix(len(points)) or not (grid or seen):
        return _as_matrix(call, labels, kernel, points, seen)
    mean, lower, upper = call.limits(labels, len(points))
    stationary = bool(grid and kernel.is_stationary(points, grid.shape))
    labels.notes += kernel.notes
    shape = labels.grid.shape if labels.grid else (len(points),)
    if seen:
        kriged = KrigedField(Kriging(kernel, seen), points, grid if stationary else None)
        return large_problem(kriged, (mean + kriged.mean_change, lower, upper), labels, shape)
    assert grid
    if stationary and (factor := thin_factor(kernel, points)) is not None:
        return replace(call.dense(labels, factor=factor), shape=shape)
    if field := _on_grid(kernel, grid, stationary):
        return large_problem(field, (mean, lower, upper), labels, shape)
    return _as_matrix(call, labels, kernel, points, seen)


def from_kernel(call: FieldCall, given: dict[str, Any]) -> Problem:
    if given.get("points") is None:
        raise InputError("points", "is needed with `kernel`: an array of points, or a tuple of a grid's axes")
    labels = labels_of(**given)
    grid = labels.grid
    with labels.in_errors():
        if grid:
            points, units = grid.coordinates(), [axis.unit for axis in grid.axes]
        else:
            points, units = checked_points("points", labels.values["points"])
        check_points("points", len(points))
        seen = None if given.get("observations") is None else _checked_observations(labels, units)
        if given.get("geographic"):  # On the globe, a grid's points are no longer evenly spaced.
            names = _input_names(labels)
            seen = seen and seen._replace(
                sites=on_the_globe(latitude_first("observations", seen.sites, names))
            )
            points, units, grid = on_the_globe(latitude_first("points", points, names)), [""] * 3, None
        if not (grid or seen) and len(points) > MAX_COVARIANCE_DIMENSION:
            raise InputError(
                "points",
                f"{len(points):,} scattered points are past the limit of {MAX_COVARIANCE_DIMENSION:,}. "
                "If they lie on a grid in a plane, give its axes, and mask the rest with infinite bounds",
            )
        kernel = _checked_kernel(labels, points, units, grid)
        if seen and np.mean(seen.residuals**2 / (kernel.variances(seen.sites) + seen.noise**2)) > _UNLIKELY:
            labels.add_note(
                "observations: lie far from `mean`, for this `sigma`; are both as you meant?", warn=True
            )
        with blaming("kernel", kernel.hint):
            return _problem(call, labels, kernel, points, grid, seen)
