"""The boundary for the verbs that take a field in any form: also by precision, or by kernel and points.

A small field becomes a covariance matrix, and so does one whose options need that. A smooth kernel
becomes a thin factor. The others stay implicit.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._fields.correlation import Implicit
from .._fields.grid import MAX_TORUS, GridField, NoEmbedding
from .._fields.kernels import Kernel
from .._fields.linear_operator import Operator, OperatorField, is_operator
from .._fields.low_rank import thin_factor
from .._fields.sparse_precision import PrecisionField, as_sparse
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION, check_size, vector
from .._inputs.axes import Grid
from .._inputs.coordinates import (
    Units,
    checked_length_scales,
    checked_points,
    note_on_units,
    notes_on_names,
    notes_on_scale,
)
from .._inputs.labels import Labels
from .._numerics.laws import Law
from .._standard_form.box import FEW_POINTS, LargeField, is_thin
from .event import checked_bounds, checked_problem, labels_of
from .problem import Problem

_SPREADS = ("cov", "factor", "process", "precision", "kernel")
_OF_KERNEL = ("points", "length_scale", "sigma", "nugget")
FIELD_ARGUMENTS = (*_SPREADS, *_OF_KERNEL, "mean", "sd", "A", "lower", "upper", "level")
# The inverse of a precision matrix can be off by this share of the largest variance.
_SOLVER_ERROR = 1e-10
# If the torus needs more than this many times the points of a grid, a matrix is the better form.
_MAX_PADDING = 64


def field_arguments(call: dict[str, Any]) -> dict[str, Any]:
    """Of all the arguments of a verb, those that describe the field and its bounds."""
    return {name: call[name] for name in FIELD_ARGUMENTS if name in call}


def checked_field(
    law: Law, given: dict[str, Any], dense_for: str = "", level_is: str = "", exact_sd: bool = False
) -> Problem:
    """`given` holds the arguments of the field and its bounds. `dense_for` names an option that needs a
    matrix.

    Without `exact_sd`, the deviations of a large operator are estimated.
    """
    chosen = [name for name in _SPREADS if given.get(name) is not None]
    if not chosen or (len(chosen) > 1 and chosen[-1] != "process"):  # a process has its own message
        raise InputError(
            [*chosen, "cov"][0], "give exactly one of `cov`, `factor`, `process`, `precision` and `kernel`"
        )
    for name in _OF_KERNEL if given.get("kernel") is None else ():
        if given.get(name) is not None:
            raise InputError(name, "goes with `kernel`")
    plain = {name: value for name, value in given.items() if name not in ("precision", "kernel", *_OF_KERNEL)}
    has_operator = chosen == ["factor"] and is_operator(given["factor"])
    if chosen[-1] not in ("precision", "kernel") and not has_operator:
        return checked_problem(law, level_is=level_is, **plain)
    if given.get("sd") is not None:
        raise InputError("sd", f"goes with a correlation matrix as `cov`, not with `{chosen[0]}`")
    if law.n_scales:
        dense_for = "df" if hasattr(law, "df") else "law"
    dense_for = "A" if given.get("A") is not None else dense_for
    call = _Call(law, dense_for, level_is)
    if has_operator:
        return _from_operator(call, given, exact_sd)
    return _from_precision(call, given) if chosen == ["precision"] else _from_kernel(call, given)


@dataclass(frozen=True)
class _Call:
    law: Law
    dense_for: str
    level_is: str

    def needs_matrix(self, size: int) -> bool:
        if self.dense_for and size > MAX_COVARIANCE_DIMENSION:
            raise InputError(
                self.dense_for,
                f"needs the covariance as a matrix, so it is limited to {MAX_COVARIANCE_DIMENSION:,} points, "
                f"and this field has {size:,}",
            )
        return size <= FEW_POINTS or bool(self.dense_for)

    def dense(self, labels: Labels, **spread: Any) -> Problem:
        rest: dict[str, Any] = {
            name: labels.values.get(name) for name in ("mean", "lower", "upper", "A", "level")
        }
        problem = checked_problem(self.law, level_is=self.level_is, **spread, **rest)
        return replace(problem, labels=labels)

    def limits(self, labels: Labels, size: int) -> tuple[np.ndarray, ...]:
        """The mean and the two bounds, which are checked before the field is paid for."""
        mean = labels.values.get("mean")
        lower, upper = checked_bounds(labels, size, self.level_is)
        return vector("mean", 0.0 if mean is None else mean, size), lower, upper


def _large(
    correlation: Implicit, limits: tuple[np.ndarray, ...], labels: Labels, shape: tuple[int, ...]
) -> Problem:
    mean, lower, upper = limits
    return Problem(LargeField(mean, correlation.sd, correlation, lower, upper), mean, labels, shape)


@contextmanager
def _blaming(argument: str, hint: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.argument not in ("cov", argument):
            raise
        cause = f"its covariance is {error.cause}" if error.argument == "cov" else error.cause
        raise InputError(argument, f"{cause}. Note that {hint}" if hint else cause) from None


def _from_operator(call: _Call, given: dict[str, Any], exact_sd: bool) -> Problem:
    operator, labels = Operator(given["factor"]), labels_of(**given | {"factor": None})
    size, rank = operator.shape
    with labels.in_errors():
        if is_thin(operator.shape) or call.dense_for:
            check_size(call.dense_for or "factor", operator.shape)
            if rank > size:
                operator.check_adjoint()
            return call.dense(labels, factor=operator.matrix())
        limits = call.limits(labels, size)
        operator.check_adjoint()
        return _large(OperatorField(operator, exact_sd), limits, labels, (size,))


def _from_precision(call: _Call, given: dict[str, Any]) -> Problem:
    labels = labels_of(**given)
    with labels.in_errors(), _blaming("precision"):
        precision = as_sparse(labels.values["precision"])
        size = precision.shape[0]
        limits = None if call.needs_matrix(size) else call.limits(labels, size)
        field = PrecisionField(precision)
        labels.notes += field.notes
        if limits:
            return _large(field, limits, labels, (size,))
        cov = field.block(np.arange(size)) * field.sd * field.sd[:, None]
        return call.dense(
            labels, cov=(cov + cov.T) / 2, entry_error=_SOLVER_ERROR * float(field.sd.max()) ** 2
        )


def _from_kernel(call: _Call, given: dict[str, Any]) -> Problem:
    if given.get("points") is None:
        raise InputError("points", "is needed with `kernel`: an array of points, or a tuple of a grid's axes")
    labels = labels_of(**given)
    grid = labels.grid
    with labels.in_errors():
        if grid:
            points, units = grid.coordinates(), [axis.unit for axis in grid.axes]
        else:
            points, units = checked_points("points", labels.values["points"])
        if not grid and len(points) > MAX_COVARIANCE_DIMENSION:
            raise InputError(
                "points",
                f"{len(points):,} scattered points are past the limit of {MAX_COVARIANCE_DIMENSION:,}. "
                "If they lie on a grid, give its axes, and mask the rest with infinite bounds",
            )
        kernel = _checked_kernel(labels, points, units)
        with _blaming("kernel", kernel.hint):
            if grid and not call.needs_matrix(grid.size):
                limits = call.limits(labels, grid.size)
                stationary = kernel.is_stationary(points, grid.shape)
                labels.notes += kernel.notes
                if stationary and (factor := thin_factor(kernel, points)) is not None:
                    return replace(call.dense(labels, factor=factor), shape=grid.shape)
                if field := _on_grid(kernel, grid, stationary):
                    return _large(field, limits, labels, grid.shape)
            return replace(call.dense(labels, cov=kernel.matrix(points)), shape=grid.shape if grid else None)


def _checked_kernel(labels: Labels, points: np.ndarray, units: Units) -> Kernel:
    """With notes on whatever suggests that the length scale and the points are in different units."""
    given, grid = labels.values, labels.grid
    lengths, assumed_units = checked_length_scales(given.get("length_scale"), units)
    kernel = Kernel(given["kernel"], lengths, given.get("sigma"), given.get("nugget"))
    labels.add_note(kernel.hint and f"kernel: {kernel.hint}")
    for unit in sorted(assumed_units):
        labels.add_note(note_on_units(unit), warn=unit != "D")
    if isinstance(given["kernel"], str):  # any other has a scale of its own
        labels.add_note("length_scale: not given, so it is 1" * (given.get("length_scale") is None))
        steps = np.abs([axis.step for axis in grid.axes]) / lengths if grid else None
        labels.notes += notes_on_scale(points / lengths, None if steps is None else float(steps.min()))
    labels.notes += notes_on_names(
        [axis.dimension for axis in grid.axes] if grid else labels.names("input") or ()
    )
    return kernel


def _on_grid(kernel: Kernel, grid: Grid, stationary: bool) -> Implicit | None:
    """None if it cannot be embedded, but is small enough for a matrix."""
    may_be_dense = grid.size <= MAX_COVARIANCE_DIMENSION
    try:
        if not stationary:
            raise NoEmbedding(
                "kernel", f"must be stationary on a grid of more than {MAX_COVARIANCE_DIMENSION:,} points"
            )
        return GridField(
            lambda lags: kernel.at_lags(
                [axis.step * along for axis, along in zip(grid.axes, lags, strict=True)]
            ),
            grid.shape,
            min(_MAX_PADDING * grid.size, MAX_TORUS) if may_be_dense else MAX_TORUS,
        )
    except NoEmbedding:
        if may_be_dense:
            return None
        raise
