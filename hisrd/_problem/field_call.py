"""What all forms of a field share: when one becomes a matrix, and how it becomes a `Problem`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._fields.correlation import FEW_POINTS, Implicit
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION, vector
from .._inputs.labels import Labels
from .._numerics.laws import Law
from .._standard_form.box import LargeField
from .event import checked_bounds, checked_problem
from .problem import Problem


def check_fits_matrix(option: str, size: int) -> None:
    if size > MAX_COVARIANCE_DIMENSION:
        raise InputError(
            option,
            f"needs the covariance as a matrix, so it is limited to {MAX_COVARIANCE_DIMENSION:,} points, "
            f"and this field has {size:,}",
        )


@dataclass(frozen=True)
class FieldCall:
    law: Law
    dense_for: str
    level_is: str

    def needs_matrix(self, size: int) -> bool:
        if self.dense_for:
            check_fits_matrix(self.dense_for, size)
        return size <= FEW_POINTS or bool(self.dense_for)

    def dense(self, labels: Labels, **spread: Any) -> Problem:
        rest: dict[str, Any] = {
            name: labels.values.get(name) for name in ("mean", "lower", "upper", "A", "level")
        }
        problem = checked_problem(self.law, level_is=self.level_is, **rest | spread)
        return replace(problem, labels=labels)

    def limits(self, labels: Labels, size: int) -> tuple[np.ndarray, ...]:
        """The mean and the two bounds, which are checked before the field is paid for."""
        mean = labels.values.get("mean")
        lower, upper = checked_bounds(labels, size, self.level_is)
        return vector("mean", 0.0 if mean is None else mean, size), lower, upper


def large_problem(
    correlation: Implicit, limits: tuple[np.ndarray, ...], labels: Labels, shape: tuple[int, ...]
) -> Problem:
    mean, lower, upper = limits
    return Problem(LargeField(mean, correlation.sd, correlation, lower, upper), mean, labels, shape)


@contextmanager
def blaming(argument: str, hint: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.argument not in ("cov", argument):
            raise
        cause = f"its covariance is {error.cause}" if error.argument == "cov" else error.cause
        raise InputError(argument, f"{cause}. Note that {hint}" if hint else cause) from None
