"""A checked call on a field that is never a matrix, and the way back to its arguments."""

from dataclasses import dataclass

import numpy as np

from .labels import Labels, Names
from .large import LargeField
from .standard_form import Sensitivity


@dataclass(frozen=True)
class LargeProblem:
    """It stands in for a `Problem`."""

    field: LargeField
    labels: Labels
    shape: tuple[int, ...]
    noise_floor = 0.0

    @property
    def names(self) -> Names | None:
        return self.labels.names("variable")

    row_names = names

    def notes(self, event: object = None) -> tuple[str, ...]:
        return self.labels.notes

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self.shape)

    by_row = by_variable

    def gradients(self, by_field: Sensitivity, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        found = {"mean": -by_field.lower - by_field.upper, "lower": by_field.lower, "upper": by_field.upper}
        return {name: self.by_variable(found[name]) for name in names}

    def sizes_of_terms(
        self, lower: np.ndarray, upper: np.ndarray, names: tuple[str, ...]
    ) -> dict[str, np.ndarray]:
        found = {"mean": np.hypot(lower, upper), "lower": lower, "upper": upper}
        return {name: self.by_variable(found[name]) for name in names}
