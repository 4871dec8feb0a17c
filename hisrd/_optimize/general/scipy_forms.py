"""The objective, bounds and constraints of `minimize`, in any of the forms that SciPy takes."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from ..._errors import InputError
from ..._inputs.arrays import bounds
from ..._numerics.tracing import tracing
from ..solver.one_stage import HUGE
from ..solver.sqp import Constraints, Smooth, remembered
from .jacobian import OfDesign, jacobian_of, values_of

# An unbounded objective is followed no further than this, in value or in any variable, lest slopes overflow.
# It is well past the size at which a search counts as having run off.
_FARTHEST = HUGE**2


def checked_objective(objective: Callable[[Any], Any], start: np.ndarray) -> Smooth:
    with tracing("objective", objective):
        if (shape := jax.eval_shape(lambda x: jnp.asarray(objective(x)), start).shape) not in ((), (1,)):
            raise InputError("objective", f"must return one number, not an array of shape {shape}")
        compiled = jax.jit(jax.value_and_grad(lambda x: jnp.asarray(objective(x), float).reshape(())))
        if not all(np.isfinite(part).all() for part in compiled(start)):
            raise InputError("start", "the objective or its gradient is not finite there")

    def at(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.array, compiled(x))
        is_finite = -_FARTHEST < value < np.inf and np.isfinite(gradient).all() and abs(x).max() < _FARTHEST
        return (float(value), gradient) if is_finite else (np.nan, np.zeros(len(x)))

    return remembered(at)


def checked_bounds(given: Any, size: int) -> optimize.Bounds:
    if given is None:
        given = optimize.Bounds()
    elif not isinstance(given, optimize.Bounds):
        try:
            pairs = [
                (-np.inf if low is None else low, np.inf if high is None else high) for low, high in given
            ]
            given = optimize.Bounds(*np.array(pairs, float).T)
        except (TypeError, ValueError):
            raise InputError(
                "bounds", "must be SciPy's Bounds, or a pair (low, high) for each variable"
            ) from None
    try:
        return optimize.Bounds(*bounds(np.squeeze(given.lb), np.squeeze(given.ub), size))
    except InputError as error:
        raise InputError("bounds", error.cause) from None


def _smooth(function: OfDesign, jacobian: OfDesign) -> Smooth:
    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, matrix = values_of(function, x), jacobian(x.copy())
        dense = matrix.toarray() if sparse.issparse(matrix) else matrix
        return values, np.array(dense, float).reshape(-1, len(x))

    return remembered(at)


def _as_range(given: Any, size: int) -> tuple[OfDesign, Any, Any, Any]:
    """The function, what was given for its Jacobian, and its two limits."""
    if isinstance(given, optimize.LinearConstraint):
        if given.A.shape[1] != size:
            raise InputError("constraints", f"a matrix has {given.A.shape[1]} columns, for {size} variables")
        return lambda x: given.A @ x, lambda _: given.A, given.lb, given.ub
    if isinstance(given, optimize.NonlinearConstraint):
        return given.fun, given.jac, given.lb, given.ub
    if isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and callable(given.get("fun")):
        extra = given.get("args", ())
        jacobian = (lambda x: given["jac"](x, *extra)) if callable(given.get("jac")) else None
        return lambda x: given["fun"](x, *extra), jacobian, 0.0, 0.0 if given["type"] == "eq" else np.inf
    raise InputError(
        "constraints", "each must be a LinearConstraint, a NonlinearConstraint or SciPy's dictionary"
    )


def _rows(function: Smooth, rows: np.ndarray, sign: float, level: np.ndarray) -> Smooth:
    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = function(x)
        # Without a finite derivative a row counts as violated, so that the search steps back.
        values = np.where(np.isfinite(jacobian).all(axis=1), values, np.nan)
        return sign * (values[rows] - level[rows]), sign * jacobian[rows]

    return at


def checked_constraints(
    given: Any, box: optimize.Bounds, start: np.ndarray
) -> tuple[Constraints, list[Smooth]]:
    """Also returns the functions that need not be linear, whose Jacobians could be wrong."""
    inequalities, equalities, nonlinear = [], [], []
    for one in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        values, jacobian, low, high = _as_range(one, len(start))
        function = _smooth(values, jacobian if callable(jacobian) else jacobian_of(values, start, box))
        if not all(np.isfinite(part).all() for part in function(start)):
            raise InputError("start", "a constraint or its Jacobian is not finite there")
        try:
            low, high = bounds(np.squeeze(low), np.squeeze(high), len(function(start)[0]))
        except InputError as error:
            raise InputError("constraints", f"a limit {error.cause}") from None
        if not isinstance(one, optimize.LinearConstraint):
            nonlinear.append(function)
        if (low == high).any():
            equalities.append(_rows(function, low == high, 1.0, low))
        for sign, level in ((1.0, low), (-1.0, high)):
            if (rows := np.isfinite(level) & (low < high)).any():
                inequalities.append(_rows(function, rows, sign, level))
    return Constraints(inequalities, equalities), nonlinear
