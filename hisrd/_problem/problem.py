"""A checked call: its field, and the way from results in standard form back to its arguments."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import InputWarning
from .._fields.covariance import Factorization, covariance_gradient
from .._inputs.labels import Labels, Names
from .._standard_form.box import LargeField
from .._standard_form.polytope import Field, Sensitivity
from .rounding_effect import largest_effect

# A variance counts as known if it is this many times the error of the entries, which makes it good to 1 %.
_NOISE_MARGIN = 100
# A bound that lies further away than this many deviations has a risk of 1e-12, whatever the exact variance.
_NEAR = 7
KERNEL_PARAMETERS = ("length_scale", "sigma", "nugget")
_NO_FACTOR = Factorization(np.empty((0, 0)))


def _size_of_sum(terms: np.ndarray) -> float:
    """Each row of a matrix belongs to one face, whose missed samples count once."""
    return float(np.linalg.norm(np.abs(terms).reshape(len(terms), -1).max(axis=1)))


@dataclass(frozen=True)
class Problem:
    """A large field has no `root`, and none of the arguments that would need one."""

    field: Field | LargeField  # that the bounds apply to
    mean: np.ndarray
    labels: Labels
    shape: tuple[int, ...] | None = None  # of the grid that the variables lie on
    root: Factorization = _NO_FACTOR  # of the vector before A is applied
    A: np.ndarray | None = None
    sd: np.ndarray | None = None  # that came with a correlation matrix
    has_variances: bool = False  # whether `cov` was a vector
    # From the name of a kernel's parameter to the derivatives of the mean and the covariance by each of its
    # entries.
    kernel_derivatives: Callable[[str], list[tuple[np.ndarray, np.ndarray]]] | None = None

    @property
    def dense(self) -> Field:
        """The field, for the callers that have asked for a matrix."""
        assert isinstance(self.field, Field)
        return self.field

    def shaped_as_variables(self, values: np.ndarray) -> np.ndarray:
        """With its last axis, which runs over the variables, in the grid's shape."""
        return values.reshape(*values.shape[:-1], *self.shape) if self.shape else values

    def shaped_as_rows(self, values: np.ndarray) -> np.ndarray:
        return self.shaped_as_variables(values) if self.A is None else values

    @property
    def names(self) -> Names | None:
        return self.labels.names("variable")

    @property
    def row_names(self) -> Names | None:
        return self.names if self.A is None else self.labels.names("row")

    @property
    def noise_floor(self) -> np.ndarray | float:
        """Variances of the field below this are no more than the errors in the covariance's entries."""
        squares = np.ones(len(self.mean)) if self.sd is None else self.sd**2
        return _NOISE_MARGIN * self.root.noise * (squares if self.A is None else self.A**2 @ squares)

    def is_swamped(self, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether a variance that is mere rounding lies near a bound. The last axis runs over the rows."""
        variance, slack = self.field.sd**2, np.minimum(np.abs(mean - lower), np.abs(upper - mean))
        is_near = slack < _NEAR * np.sqrt(variance + self.noise_floor / _NOISE_MARGIN)
        return np.asarray(((variance < self.noise_floor) & is_near).any(axis=-1))

    def notes(self, event: Field | LargeField | None = None) -> tuple[str, ...]:
        """What was assumed or repaired; with the event, also what the rounding of `cov` can do to it."""
        notes = self.labels.notes + self.root.notes
        if not self.root.rounding or not isinstance(event, Field):
            return notes
        scale, polytope = np.linalg.norm(self.root.factor, axis=1), event.polytope()
        reach = scale if self.A is None else np.abs(self.A) @ scale
        widths = np.sqrt(self.root.rounding) * reach[polytope.index] / event.sd[polytope.index]
        correlations = self.sd is not None or np.allclose(scale, 1.0, rtol=1e-9)
        effect = largest_effect(polytope, widths, exact_variances=correlations and self.A is None)
        cost = f"; rounding and repair can move the probability by {effect:.2g} at most, beyond stderr"
        return (*notes[:-1], notes[-1] + cost)

    def note_on_sd(self) -> tuple[str, ...]:
        """For the results that show the deviations."""
        errors = self.field.correlation.sd_error if isinstance(self.field, LargeField) else None
        if errors is None:
            return ()
        return (f"sd is estimated from draws, with a standard error of up to {errors.max():.1%}",)

    def warn_of_rounding(self) -> None:
        """For the calls whose results have no notes."""
        if self.root.rounding:
            warnings.warn(self.root.notes[-1], InputWarning, stacklevel=3)

    def _with_kernel_parameters(
        self, found: dict[str, np.ndarray], names: tuple[str, ...], total: Callable[[np.ndarray], float]
    ) -> dict[str, np.ndarray]:
        """The chain rule, with `total` as its sum. Only the given names are returned."""
        for name in set(names) & set(KERNEL_PARAMETERS):
            assert self.kernel_derivatives
            changes = self.kernel_derivatives(name)
            terms = [total(found["mean"].ravel() * mean) + total(found["cov"] * cov) for mean, cov in changes]
            found[name] = np.array(terms if name == "length_scale" else terms[0])
        return {name: found[name] for name in names}

    def gradients(self, grad_field: Sensitivity, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        grad_mean, grad_factor = -grad_field.lower - grad_field.upper, grad_field.rows
        A, factor = self.A, self.root.factor
        found = {"mean": self.shaped_as_variables(grad_mean if A is None else A.T @ grad_mean)}
        found |= {
            "lower": self.shaped_as_rows(grad_field.lower),
            "upper": self.shaped_as_rows(grad_field.upper),
        }
        if grad_factor is not None:
            if "A" in names:
                found["A"] = np.outer(grad_mean, self.mean) + grad_factor @ factor.T
            found["factor"] = grad_factor if A is None else A.T @ grad_factor
            if "sd" in names and self.sd is not None:
                found["sd"] = np.einsum("ij,ij->i", found["factor"], factor) / np.maximum(self.sd, 1e-300)
            if set(names) & {"cov", *KERNEL_PARAMETERS}:
                grad_cov = covariance_gradient(factor, found["factor"])
                if self.sd is not None:
                    grad_cov *= np.outer(self.sd, self.sd)
                found["cov"] = grad_cov.diagonal().copy() if self.has_variances else grad_cov
        return self._with_kernel_parameters(found, names, np.sum)

    def sizes_of_terms(
        self, lower: np.ndarray, upper: np.ndarray, names: tuple[str, ...]
    ) -> dict[str, np.ndarray]:
        """The typical size of what derivatives by the bounds of these sizes would add to each gradient.

        On a face, the standard normal point has its bound's distance along the row, and size 1 across it.
        """
        field, A, factor = self.field, self.A, self.root.factor
        both = np.hypot(lower, upper)

        def of_variables(of_rows: np.ndarray) -> np.ndarray:
            return of_rows if A is None else np.hypot.reduce(A * of_rows[:, None], axis=0)

        found = {
            "mean": self.shaped_as_variables(of_variables(both)),
            "lower": self.shaped_as_rows(lower),
            "upper": self.shaped_as_rows(upper),
        }
        if set(names) - set(found):
            slacks = np.array([field.lower, field.upper]) - field.mean
            distances = np.nan_to_num(slacks / np.where(field.sd > 0, field.sd, 1.0), posinf=0, neginf=0)
            reaching = np.hypot(*(np.hypot(1, distances) * [lower, upper]))
            sd, moved = np.linalg.norm(factor, axis=1), of_variables(reaching)
            found["factor"] = np.broadcast_to(of_variables(both)[:, None], factor.shape)
            found["sd"] = moved * sd / (1.0 if self.sd is None else np.maximum(self.sd, 1e-300))
            if "A" in names:
                found["A"] = np.hypot(np.outer(both, self.mean), np.outer(reaching, sd))
            if set(names) & {"cov", *KERNEL_PARAMETERS}:
                half = np.outer(moved, np.divide(0.5, sd, out=np.zeros(len(sd)), where=sd > 0))
                grad_cov = np.hypot(half, half.T) * (1.0 if self.sd is None else np.outer(self.sd, self.sd))
                found["cov"] = grad_cov.diagonal().copy() if self.has_variances else grad_cov
        return self._with_kernel_parameters(found, names, _size_of_sum)
