"""Equal bounds as conditions: the law of the other coordinates, given that some rows have exact values.

The equalities E x = b fix the part of the spherical x in the span of their rows, at x₀ = E⁺ b. The rest is
spherical again. Under the Gaussian law it is unchanged. Under the t law it gains a degree of freedom for each
condition, and the scale √((df + |x₀|²) / (df + their number)) (Kotz and Nadarajah, 2004).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._errors import InputError
from .._numerics.laws import Laplace, StudentT
from .._standard_form.polytope import Field

# Unit rows count as dependent if they are so to within this, which is what the factor of a covariance is good
# to.
_DEPENDENT = 1e-7
# An error names at most this many rows.
_MAX_NAMED = 8


class Conditioned(NamedTuple):
    """x = centre + basis · y, for the spherical y of `event`. Rows that became constants have no bounds."""

    event: Field
    centre: np.ndarray
    basis: np.ndarray


def _refuse(rows: np.ndarray, cause: str) -> InputError:
    named = ", ".join(f"entry {row + 1}" for row in rows[:_MAX_NAMED]) + ", …" * (len(rows) > _MAX_NAMED)
    return InputError("lower", f"{cause}: {named}")


def given_equalities(event: Field) -> Conditioned:
    equal = np.flatnonzero((event.lower == event.upper) & (event.sd > 0))
    if isinstance(event.law, Laplace):
        raise _refuse(equal, "equal bounds need the Gaussian or the t law")
    rows, levels = (
        event.factor[equal] / event.sd[equal, None],
        (event.lower - event.mean)[equal] / event.sd[equal],
    )
    if not np.isfinite(levels).all():
        raise _refuse(equal[~np.isfinite(levels)], "equal bounds must be finite")
    left, sizes, right = linalg.svd(rows)
    rank = np.count_nonzero(sizes > _DEPENDENT)
    centre, basis = right[:rank].T @ (levels @ left[:, :rank] / sizes[:rank]), right[rank:].T
    allowed = _DEPENDENT * (1 + np.linalg.norm(centre))
    if (misses := np.abs(rows @ centre - levels) > allowed).any():
        raise _refuse(equal[misses], "these equalities contradict each other")
    mean, factor, law = event.mean + event.factor @ centre, event.factor @ basis, event.law
    settled = (np.linalg.norm(factor, axis=1) <= _DEPENDENT * event.sd) & (event.sd > 0)
    if isinstance(law, StudentT):
        scale = math.sqrt((law.df + centre @ centre) / (law.df + rank))
        basis, factor, law = scale * basis, scale * factor, StudentT(law.df + rank)

    excess = np.maximum(event.lower - mean, mean - event.upper)
    if (broken := settled & (excess > allowed * event.sd)).any():
        raise _refuse(np.flatnonzero(broken), "the equalities put these outside their bounds")
    lower, upper = np.where(settled, -np.inf, event.lower), np.where(settled, np.inf, event.upper)
    return Conditioned(Field(mean, factor, lower, upper, law), centre, basis)
