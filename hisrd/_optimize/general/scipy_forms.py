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
from ..solver.sqp import Constraints, Smooth, remembered

# Central differences of this relative step have about ten digits.
_STEP = 6e-6


def checked_objective(objective: Callable[[Any], Any], start: np.ndarray) -> Smooth:
    with tracing("objective", objective):
        if (shape := jax.eval_shape(lambda x: jnp.asarray(objective(x)), start).shape) not in ((), (1,)):
            raise InputError("objective", f"must return one number, not an array of shape {shape}")
        compiled = jax.jit(jax.value_and_grad(lambda x: jnp.asarray(objective(x), float).reshape(())))
        if not all(np.isfinite(part).all() for part in compiled(start)):
            raise InputError("start", "the objective or its gradient is not finite there")

    def at(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.array, compiled(x))
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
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


def _with_jacobian(function: Callable[[np.ndarray], Any], jacobian: Any, box: optimize.Bounds) -> Smooth:
    """Without a function for it, the Jacobian comes from differences within the bounds."""

    def values(x: np.ndarray) -> np.ndarray:
        return np.array(function(x.copy()), float).ravel()

    def difference(x: np.ndarray, k: int) -> np.ndarray:
        step = _STEP * max(abs(x[k]), min(box.ub[k] - box.lb[k], 1.0)) * np.eye(1, len(x), k)[0]
        low, high = np.maximum(x - step, box.lb), np.minimum(x + step, box.ub)
        return (values(high) - values(low)) / (high[k] - low[k] or 1.0)

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not callable(jacobian):
            return values(x), np.column_stack([difference(x, k) for k in range(len(x))])
        matrix = jacobian(x.copy())
        return values(x), np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, float).reshape(
            -1, len(x)
        )

    return remembered(at)


def _has_own_jacobian(given: Any) -> bool:
    return callable(given.get("jac") if isinstance(given, Mapping) else getattr(given, "jac", None))


def _as_range(given: Any, box: optimize.Bounds) -> tuple[Smooth, Any, Any]:
    if isinstance(given, optimize.LinearConstraint):
        if given.A.shape[1] != len(box.lb):
            raise InputError(
                "constraints", f"a matrix has {given.A.shape[1]} columns, for {len(box.lb)} variables"
            )
        return _with_jacobian(lambda x: given.A @ x, lambda _: given.A, box), given.lb, given.ub
    if isinstance(given, optimize.NonlinearConstraint):
        return _with_jacobian(given.fun, given.jac, box), given.lb, given.ub
    if isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and callable(given.get("fun")):
        extra = given.get("args", ())
        jacobian = given.get("jac") and (lambda x: given["jac"](x, *extra))
        function = _with_jacobian(lambda x: given["fun"](x, *extra), jacobian, box)
        return function, 0.0, 0.0 if given["type"] == "eq" else np.inf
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
    """Also returns the functions whose Jacobians the user wrote."""
    inequalities, equalities, with_own_jacobian = [], [], []
    for one in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        function, low, high = _as_range(one, box)
        if not all(np.isfinite(part).all() for part in function(start)):
            raise InputError("start", "a constraint or its Jacobian is not finite there")
        try:
            low, high = bounds(np.squeeze(low), np.squeeze(high), len(function(start)[0]))
        except InputError as error:
            raise InputError("constraints", f"a limit {error.cause}") from None
        if _has_own_jacobian(one):
            with_own_jacobian.append(function)
        if (low == high).any():
            equalities.append(_rows(function, low == high, 1.0, low))
        for sign, level in ((1.0, low), (-1.0, high)):
            if (rows := np.isfinite(level) & (low < high)).any():
                inequalities.append(_rows(function, rows, sign, level))
    return Constraints(inequalities, equalities), with_own_jacobian
