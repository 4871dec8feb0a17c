"""From the arguments of a fixed-sample call, with leading axes from `vmap`, to log values and gradients."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning, InputError
from .._numerics.laws import Law
from .._problem.event import checked_problem
from .boxes import Boxes, solve_boxes
from .choice import sampled_log_value
from .plain_lines import Plan
from .tilted import MAX_VARIABLES

_VECTORS = {"mean": 0.0, "lower": -np.inf, "upper": np.inf}
# Values that no check objects to. Matrices of ones are of rank 1, and so are factored at once.
_HARMLESS = {"mean": 1e100, "lower": -np.inf, "upper": np.inf, "entry_error": 0.0}
# A call warns if a problem has this many times fewer effective samples than are aimed at.
# Between a tenth and a half of that aim, a quarter of the logarithms tried were off by 0.3 or more.
_ROUGH = 2
# The text never changes, so that Python shows it once and not at each step of an optimiser.
_FEW_SAMPLES = (
    "few samples carry the estimate, so it may be far too small. Raise N, or check the value with "
    "`probabilities`. At a stray step of an optimiser or a sampler this does no harm."
)
# The matrices that are solved together have this many entries, which is 16 MB.
_NUMBERS_AT_ONCE = 2**21


def check_constants(constants: dict[str, Any], shapes: dict[str, tuple[int, ...]], law: Law) -> None:
    """Raise any error that does not come from the values of the traced arguments, which have these shapes."""
    harmless: dict[str, Any] = {
        name: np.full(shape, _HARMLESS.get(name, 1.0)) for name, shape in shapes.items()
    }
    checked_problem(law, **constants, **harmless)


def _is_plain(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "fiu" and not np.ma.is_masked(value)
    except ValueError:  # The array is ragged.
        return False


def _broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Most arrays have their shape already, and NumPy's own function would add a tenth to a small call."""
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _uncrossed(given: dict[str, Any]) -> dict[str, Any]:
    """Bounds that cross leave no room, as equal ones do."""
    lower, upper = (np.ravel(given[side]) for side in ("lower", "upper"))
    if lower[0] is None or upper[0] is None or len({len(lower), len(upper)} - {1}) > 1:
        return given
    return given | {"lower": np.minimum(lower, upper).squeeze()}


@dataclass(eq=False)
class SampledBatch:
    """One call. `shapes` has those of the traced arguments, for one problem.

    A mistake in a constant or in a shape is the program's, and raises an error. A mistake in a traced value
    gives NaN, so that a sampler or a line search can step back from it.

    It is callable because JAX's caches hold callables weakly. They would keep any other object, and so the
    constants of each function that was ever traced.
    """

    constants: dict[str, Any]
    shapes: dict[str, tuple[int, ...]]
    law: Law
    plan: Plan
    logarithm: bool
    _checked: bool = False

    def check_constants(self) -> None:
        if not self._checked:
            check_constants(self.constants, self.shapes, self.law)
            self._checked = True

    def result_shapes(self, arrays: Sequence[Any], names: tuple[str, ...]) -> list[tuple[int, ...]]:
        """The shapes of the values, and then of their gradients by `names`."""
        pairs = zip(arrays, self.shapes.values(), strict=True)
        leading = np.broadcast_shapes(*(array.shape[: array.ndim - len(inner)] for array, inner in pairs))
        return [leading, *(leading + self.shapes[name] for name in names)]

    def __call__(self, arrays: list[np.ndarray], names: tuple[str, ...], dtype: Any) -> list[np.ndarray]:
        """The values, and then their gradients by `names`."""
        shapes = self.result_shapes(arrays, names)
        count = math.prod(shapes[0])
        flat = {
            name: _broadcast(array, shapes[0] + inner).reshape(count, *inner)
            for array, (name, inner) in zip(arrays, self.shapes.items(), strict=True)
        }
        found = [np.full((count, *shape), np.nan) for shape in [(), *(self.shapes[name] for name in names)]]
        effective = np.zeros(count)
        done = self._fill_plain_boxes(flat, names, found, effective)
        if not np.isfinite(found[0][done]).all():
            self.check_constants()
        for at in np.flatnonzero(~done).tolist():
            try:
                effective[at], *one = self._alone({name: array[at] for name, array in flat.items()}, names)
            except InputError:
                if not arrays:
                    raise
                self.check_constants()
                one = [np.nan] * len(found)
            for whole, part in zip(found, one, strict=True):
                whole[at] = part
        for gradient in found[1:]:
            gradient[np.isnan(found[0])], gradient[found[0] == -np.inf] = np.nan, 0.0
        # A rough probability is a small one, and an optimiser that traces it needs none of its digits.
        digits_matter = self.logarithm or not arrays
        if digits_matter and (effective[~np.isnan(found[0])] < self.plan.enough_effective / _ROUGH).any():
            warnings.warn(_FEW_SAMPLES, ConvergenceWarning, stacklevel=4)
        if not self.logarithm:
            values = np.exp(found[0])
            found = [values, *((gradient.T * values).T for gradient in found[1:])]
        with np.errstate(over="ignore"):  # A logarithm can be past the range of single precision.
            return [array.reshape(shape).astype(dtype) for array, shape in zip(found, shapes, strict=True)]

    def _alone(self, arrays: dict[str, np.ndarray], names: tuple[str, ...]) -> list[Any]:
        """One problem's effective samples, its log value, and the gradients of that."""
        arguments = self.constants | arrays
        bounds_move = "lower" in arrays or "upper" in arrays
        problem = checked_problem(self.law, **(_uncrossed(arguments) if bounds_move else arguments))
        problem.warn_of_rounding()
        value, effective, derivative = sampled_log_value(problem.dense, self.plan)
        gradients = problem.gradients(derivative, names)
        sizes = {name: math.prod(self.shapes[name]) for name in names}
        return [
            effective,
            value,
            *(gradients[n].reshape(self.shapes[n]) if sizes[n] > 1 else gradients[n].sum() for n in names),
        ]

    def _plain_boxes(self, flat: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray] | None:
        """The arguments with a row for each problem, if they need none of the general checks and repairs."""
        given = {
            name: value
            for name, value in self.constants.items()
            if value is not None and name != "entry_error"
        }
        spread = {"cov", "factor"} & {*given, *flat}
        if self.plan.K or len(spread) != 1 or {"A", "sd"} & {*given, *flat}:
            return None
        if not all(map(_is_plain, given.values())):
            return None
        rows = {name: np.asarray(value)[None] for name, value in (_VECTORS | given).items()} | flat
        name = spread.pop()
        matrix = rows[name]
        d = matrix.shape[1] if matrix.ndim == 3 else 0
        if not 0 < d <= MAX_VARIABLES or (name == "cov" and matrix.shape[2] != d):
            return None
        if any(rows[vector].shape[1:] not in ((), (d,)) for vector in _VECTORS):
            return None
        found = {
            vector: _broadcast(rows[vector].reshape(len(rows[vector]), -1), (count, d)) for vector in _VECTORS
        }
        return found | {name: _broadcast(matrix, (count, *matrix.shape[1:]))}

    def _fill_plain_boxes(
        self,
        flat: dict[str, np.ndarray],
        names: tuple[str, ...],
        found: list[np.ndarray],
        effective: np.ndarray,
    ) -> np.ndarray:
        """Solve together all that `solve_boxes` can take. Returns which are done."""
        count = len(found[0])
        done = np.zeros(count, bool)
        if not count or not (given := self._plain_boxes(flat, count)):
            return done
        step = max(_NUMBERS_AT_ONCE // given["cov" if "cov" in given else "factor"][0].size, 1)
        for some in (slice(first, first + step) for first in range(0, count, step)):
            boxes = Boxes(**{name: np.asarray(array[some], float) for name, array in given.items()})
            solved = solve_boxes(boxes, self.law, self.plan, bool(names))
            found[0][some], effective[some], done[some] = solved.value, solved.effective, solved.done
            for name, whole in zip(names, found[1:], strict=True):
                whole[some] = (
                    solved.gradients[name] if self.shapes[name] else solved.gradients[name].sum(axis=1)
                )
        # An indefinite covariance can be one that the general checks repair.
        return done & ~np.isnan(found[0]) if "cov" in given else done
