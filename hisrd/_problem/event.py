"""The boundary: check the user's arguments once and turn them into a `Field`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, InputWarning
from .._numerics.laws import Law
from .arrays import bounds, check_size, matrix, vector
from .covariance import Factorization, covariance_gradient, factorize
from .labels import Labels, Names
from .rounding import largest_effect
from .standard_form import Field, Sensitivity

_UNIT_DIAGONAL = 1e-5  # what a correlation matrix in single precision can be off by


@dataclass(frozen=True)
class Problem:
    """A checked call: the field that the bounds apply to, and the way back to the arguments."""

    field: Field
    mean: np.ndarray
    root: Factorization  # of the vector before A is applied
    A: np.ndarray | None
    sd: np.ndarray | None  # that came with a correlation matrix
    by_variances: bool  # whether `cov` was a vector
    labels: Labels
    shape: tuple[int, ...] | None = None  # of the grid that the variables lie on

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        """With its last axis, which runs over the variables, in the grid's shape."""
        return values.reshape(*values.shape[:-1], *self.shape) if self.shape else values

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return self.by_variable(values) if self.A is None else values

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
        return 100 * self.root.noise * (squares if self.A is None else self.A**2 @ squares)

    def notes(self, event: Field | None = None) -> tuple[str, ...]:
        """What was assumed or repaired; with the event, also what the rounding of `cov` can do to it."""
        notes = self.labels.notes + self.root.notes
        if not self.root.rounding or event is None:
            return notes
        scale, polytope = np.linalg.norm(self.root.factor, axis=1), event.polytope()
        reach = scale if self.A is None else np.abs(self.A) @ scale
        widths = np.sqrt(self.root.rounding) * reach[polytope.index] / event.sd[polytope.index]
        correlations = self.sd is not None or np.allclose(scale, 1.0, rtol=1e-9)
        effect = largest_effect(polytope, widths, exact_variances=correlations and self.A is None)
        cost = f"; rounding and repair can move the probability by {effect:.2g} at most, beyond stderr"
        return (*notes[:-1], notes[-1] + cost)

    def warn_of_rounding(self) -> None:
        """For the calls whose results have no notes."""
        if self.root.rounding:
            warnings.warn(self.root.notes[-1], InputWarning, stacklevel=3)

    def gradients(self, by_field: Sensitivity, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        by_mean, by_factor = -by_field.lower - by_field.upper, by_field.rows
        A, factor = self.A, self.root.factor
        found = {"mean": self.by_variable(by_mean if A is None else A.T @ by_mean)}
        found |= {"lower": self.by_row(by_field.lower), "upper": self.by_row(by_field.upper)}
        if by_factor is not None:
            if "A" in names:
                found["A"] = np.outer(by_mean, self.mean) + by_factor @ factor.T
            found["factor"] = by_factor if A is None else A.T @ by_factor
            if "sd" in names and self.sd is not None:
                found["sd"] = np.einsum("ij,ij->i", found["factor"], factor) / np.maximum(self.sd, 1e-300)
            if "cov" in names:
                by_cov = covariance_gradient(factor, found["factor"])
                if self.sd is not None:
                    by_cov *= np.outer(self.sd, self.sd)
                found["cov"] = by_cov.diagonal().copy() if self.by_variances else by_cov
        return {name: found[name] for name in names}

    def sizes_of_terms(
        self, lower: np.ndarray, upper: np.ndarray, names: tuple[str, ...]
    ) -> dict[str, np.ndarray]:
        """The typical size of what derivatives by the bounds of these sizes would add to each gradient.

        On a face, the standard normal point has its bound's distance along the row, and size 1 across it.
        """
        field, A, factor = self.field, self.A, self.root.factor
        scale = np.where(field.sd > 0, field.sd, 1.0)
        distances = np.nan_to_num(
            (np.array([field.lower, field.upper]) - field.mean) / scale, posinf=0, neginf=0
        )
        both, reaching = np.hypot(lower, upper), np.hypot(*(np.hypot(1, distances) * [lower, upper]))

        def of_variables(of_rows: np.ndarray) -> np.ndarray:
            return of_rows if A is None else np.hypot.reduce(A * of_rows[:, None], axis=0)

        found = {
            "mean": self.by_variable(of_variables(both)),
            "lower": self.by_row(lower),
            "upper": self.by_row(upper),
        }
        if set(names) - set(found):
            sd, moved = np.linalg.norm(factor, axis=1), of_variables(reaching)
            found["factor"] = np.broadcast_to(of_variables(both)[:, None], factor.shape)
            found["sd"] = moved * sd / (1.0 if self.sd is None else np.maximum(self.sd, 1e-300))
            if "A" in names:
                found["A"] = np.hypot(np.outer(both, self.mean), np.outer(reaching, sd))
            if "cov" in names:
                half = np.outer(moved, np.divide(0.5, sd, out=np.zeros(len(sd)), where=sd > 0))
                by_cov = np.hypot(half, half.T) * (1.0 if self.sd is None else np.outer(self.sd, self.sd))
                found["cov"] = by_cov.diagonal().copy() if self.by_variances else by_cov
        return {name: found[name] for name in names}


def labels_of(**given: Any) -> Labels:
    """Of an event's arguments. Each axis takes the order of the first of these that names it."""
    rows = "variable" if given.get("A") is None else "row"
    axes = {
        "cov": ("variable", "variable"),
        "factor": ("variable", None),
        "precision": ("variable", "variable"),
        "points": ("variable", None),
        "sd": ("variable",),
        "mean": ("variable",),
        "A": (rows, "variable"),
        "lower": (rows,),
        "upper": (rows,),
        "level": (rows,),
    }
    return Labels(given, axes)


def check_one_spread(cov: Any, factor: Any, sd: Any = None) -> None:
    if (cov is None) == (factor is None):
        raise InputError("cov", "give exactly one of `cov`, `factor` and `process`")
    if sd is not None and cov is None:
        raise InputError("sd", "goes with a correlation matrix as `cov`, not with `factor`")


def checked_problem(
    law: Law, *, process: Any = None, entry_error: float = 0.0, level_is: str = "", **given: Any
) -> Problem:
    """`given` holds any of mean, cov, factor, sd, lower, upper and A; or a level, which is the bound
    `level_is`."""
    if process is not None:
        given |= process_arguments(process, given)
        entry_error = given.pop("entry_error")
    labels = labels_of(**given)
    try:
        with labels.in_errors():
            return _checked(law, labels, float(entry_error), level_is)
    except InputError as error:
        if process is None or error.argument != "cov":
            raise
        raise InputError("process", f"its covariance is {error.cause}; build it in float64") from None


def process_arguments(process: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `checked_problem` that stand for a tinygp process."""
    if any(given.get(name) is not None for name in ("mean", "cov", "factor", "sd")):
        raise InputError(
            "process", "brings its own mean and covariance; give no `mean`, `cov`, `factor` or `sd`"
        )
    from .process import moments_of

    return moments_of(process)._asdict()


def _covariance(cov: Any) -> np.ndarray:
    """A vector holds the variances of independent variables."""
    square = matrix("cov", cov)
    if square.shape[0] == square.shape[1]:
        return square
    if np.ndim(cov) != 1:
        raise InputError("cov", f"must be square, or a vector of variances, but has shape {square.shape}")
    check_size("cov", (len(square), len(square)))
    return np.diag(square[:, 0])


def _deviations(sd: Any, correlations: np.ndarray) -> np.ndarray:
    sd, diagonal = vector("sd", sd, len(correlations)), correlations.diagonal()
    if sd.min() < 0:
        raise InputError("sd", f"entry {sd.argmin() + 1} is {sd.min():g}, but none can be negative")
    if abs(diagonal[i := int(np.abs(diagonal - 1).argmax())] - 1) > _UNIT_DIAGONAL:
        raise InputError(
            "cov", f"beside `sd` it must hold correlations, but row {i + 1} has the variance {diagonal[i]:g}"
        )
    return sd


def checked_bounds(labels: Labels, count: int, level_is: str) -> tuple[np.ndarray, np.ndarray]:
    limits = dict(labels.values)
    if level_is:
        limits[level_is] = vector("level", limits["level"], count, infinite=True)
    return bounds(limits.get("lower"), limits.get("upper"), count)


def _checked(law: Law, labels: Labels, entry_error: float, level_is: str) -> Problem:
    mean, cov, factor, sd, A = map(labels.values.get, ("mean", "cov", "factor", "sd", "A"))
    check_one_spread(cov, factor, sd)
    spread = matrix("factor", factor) if cov is None else _covariance(cov)
    d = len(spread)
    centre = vector("mean", 0.0 if mean is None else mean, d)
    if sd is not None:
        sd = _deviations(sd, spread)
    if A is not None:
        A = matrix("A", A).T if np.ndim(A) == 1 else matrix("A", A)
        if A.shape[1] != d:
            raise InputError("A", f"has {A.shape[1]} columns, but the random vector has {d} entries")
        check_size("A", (len(A), spread.shape[1]))
    low, high = checked_bounds(labels, d if A is None else len(A), level_is)

    root = Factorization(spread) if cov is None else factorize(spread, entry_error)
    if sd is not None:
        root = root._replace(factor=root.factor * sd[:, None])
    field = Field(centre, root.factor, low, high, law)
    if A is not None:
        rows = A @ root.factor
        # A row that cancels to rounding is a constant, such as the sum of a vector with a fixed sum.
        rows[np.abs(rows).max(axis=1, initial=0.0) <= 1e-14 * (np.abs(A) @ field.sd)] = 0.0
        field = Field(A @ centre, rows, low, high, law)
    problem = Problem(field, centre, root, A, sd, cov is not None and np.ndim(cov) == 1, labels)
    if root.noise:  # variances at the level of the entries' errors are harmless only far from the bounds
        slack = np.minimum(np.abs(field.mean - low), np.abs(high - field.mean))
        if (
            (field.sd**2 < problem.noise_floor)
            & (slack < 7 * np.sqrt(field.sd**2 + problem.noise_floor / 100))
        ).any():
            raise InputError("cov", root.fault)
    return problem
