"""The user's `event(x)`: checked at each design that is certified, and traced for the optimiser."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import InputError
from ..._fields.traced_factor import traced_factor
from ..._fixed_sample.primitive import unlabelled
from ..._inputs.arrays import check_some_bound
from ..._numerics.laws import choose_law
from ..._numerics.tracing import is_traced, tracing
from ..._problem.any_field import FIELD_ARGUMENTS, checked_field
from ..._problem.event import process_arguments
from ..._problem.problem import Problem
from ..._standard_form.polytope import Field

_OF_SPREAD = {"cov", "factor", "sd", "process"}
_MAY_MOVE = {*_OF_SPREAD, "mean", "A", "lower", "upper"}
_PLAIN = (jax.Array, np.ndarray, float, int)
_KNOWN = {*FIELD_ARGUMENTS, "df", "law"} - {"level", "noncentrality"}


class DesignEvent:
    """Use it under `jax.enable_x64`. `factor` is that of the bounded rows, or None if it depends on the
    design.
    """

    def __init__(self, event: Callable[[Any], Any], start: np.ndarray) -> None:
        self._event, self._moves = event, set[str]()

        def note_what_moves(x: jax.Array) -> jax.Array:
            self._moves = {name for name, value in self._arguments(x).items() if is_traced(value)}
            return x

        with tracing("event", event):
            jax.jvp(note_what_moves, (start,), (start,))
        for name in sorted(self._moves - _MAY_MOVE):
            raise InputError("event", f"its `{name}` cannot depend on the design")
        given = self._arguments(jnp.asarray(start))
        if "observations" in given:
            raise InputError(
                "event", "cannot have `observations`; give the `mean` and `cov` that follow from them"
            )
        check_some_bound(given.get("lower"), given.get("upper"))
        self.law = choose_law(given.get("law"), given.get("df"))
        self._at_start = self._problem(start)
        self._at_start.warn_of_rounding()
        self.notes = self._at_start.notes()
        field = self._at_start.dense
        if not np.isfinite([field.lower, field.upper]).any():
            raise InputError("event", "has no finite bound")
        self.factor = None if self._moves & {*_OF_SPREAD, "A"} else field.factor
        if (
            self.factor is not None
            and not field.sd[np.isfinite([field.lower, field.upper]).any(axis=0)].any()
        ):
            raise InputError("event", "has no bounded entry that is random, so there is no chance constraint")

    def _arguments(self, x: Any) -> dict[str, Any]:
        given = self._event(x)
        if not isinstance(given, Mapping):
            raise InputError("event", f"must return a dictionary of arguments, not {type(given).__name__}")
        for name in sorted(given.keys() - _KNOWN):
            raise InputError(
                "event", f"has `{name}`, but can only describe the field, its law and its bounds"
            )
        return {name: value for name, value in given.items() if value is not None}

    def _without_law(self, x: Any) -> dict[str, Any]:
        return {name: value for name, value in self._arguments(x).items() if name not in ("df", "law")}

    def _problem(self, x: np.ndarray) -> Problem:
        given = self._without_law(jnp.asarray(x))
        if self._moves & {"lower", "upper"} and all(
            isinstance(given.get(side), _PLAIN) for side in ("lower", "upper")
        ):
            # Bounds that cross leave no room, as equal ones do.
            given["lower"] = np.minimum(given["lower"], given["upper"])
        return checked_field(self.law, given, dense_for="event")

    def field(self, x: np.ndarray) -> Field:
        return self._problem(x).dense

    def _rows(self, x: jax.Array) -> tuple[Any, Any, Any, Any]:
        """The mean, the factor if it moves, and the two bounds."""
        given = self._without_law(x)
        if "process" in given:
            given |= process_arguments(given.pop("process"), given)
        values = unlabelled(given)
        arrays = {
            name: jnp.asarray(values[name], float) for name in _MAY_MOVE if values.get(name) is not None
        }
        mean, factor = jnp.broadcast_to(jnp.ravel(arrays.get("mean", 0.0)), len(self._at_start.mean)), None
        if self.factor is None:
            factor = traced_factor(arrays)[0] if self._moves & _OF_SPREAD else self._at_start.root.factor
        if "A" in arrays:
            A = jnp.atleast_2d(arrays["A"])
            mean, factor = A @ mean, None if factor is None else A @ factor
        lower, upper = (
            jnp.broadcast_to(jnp.ravel(arrays.get(name, default)), len(mean))
            for name, default in (("lower", -np.inf), ("upper", np.inf))
        )
        return mean, factor, lower, upper

    def moving(self, x: jax.Array) -> tuple[Any, Any]:
        with tracing("event", self._event):
            mean, factor, lower, upper = self._rows(x)
        return jnp.stack([mean - lower, upper - mean]), factor
