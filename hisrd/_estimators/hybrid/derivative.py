"""The paper's derivative on lines through weighted points, which can be rare failures.

A face parallel to every ray is never the end of a chord, so the subspace gets a share of every row. A point
with weight w on a line of mass m contributes w · dm / m.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._numerics.rays import Chords, Lines, chi_density, log_chi_tail
from ..._numerics.sequences import Seed
from ..._standard_form.polytope import Faces, Polytope, Sensitivity
from ..._standard_form.rotation import reaching_subspace
from ..protocol import MAX_DISTANCE, Derivative, Part, Points, SeededEstimator
from .estimator import Hybrid, differentiate

# A row's share in the subspace counts as at least this, which keeps its term finite.
_LEAST_SHARE = 1e-12
# The large terms come from remainders that bring a face nearer. The usual one does so by this many deviations
# more than the mean on that face.
_NEARER = 2.0


def _log_masses_outside(chords: Chords, K: int) -> np.ndarray:
    """On whole lines. Infinite where there is none, so that such a line adds nothing."""
    entry, exit = chords.entry, chords.exit
    tails = log_chi_tail(np.abs([entry, exit]), K) - np.log(2)
    spans_origin = (entry <= 0) & (exit > 0)
    found = np.where(spans_origin, np.logaddexp(*tails), np.log1p(-np.abs(np.subtract(*np.exp(tails)))))
    return np.where(np.isfinite(found), found, np.inf)


def usual_terms(faces: Faces, lead: np.ndarray, through_failure: bool = False) -> np.ndarray:
    """What a line of weight 1 adds if it ends at a typical point of a face, as (2, rows).

    A face with a small share in the lines' subspace is met seldom, and then adds much. A random scale can
    bring any face close, so its distance then counts for nothing.
    """
    K, shares = lead.shape[1], np.maximum(np.linalg.norm(lead, axis=1), _LEAST_SHARE)
    levels = np.nan_to_num(np.abs([faces.lower, faces.upper]), posinf=0.0) * (not faces.law.n_scales)
    spread = np.sqrt(np.maximum(1 - shares**2, 0.0))
    along = np.maximum(np.minimum(levels, MAX_DISTANCE) * shares - _NEARER * spread, 0.0)
    radius, slope = np.sqrt(along**2 + K - 1), shares * np.sqrt((along**2 + 1) / (along**2 + K))
    return chi_density(radius, K, log_chi_tail(radius, K) if through_failure else np.log(2)) / slope


class LinesThrough:
    """`turned` is the polytope in the coordinates in which the points are to be given."""

    def __init__(self, polytope: Polytope, seed: int) -> None:
        self.rotation, K = reaching_subspace(polytope, seed)
        self.turned = polytope.with_rows(self.rotation.of_rows(polytope.rows))
        self.hybrid = Hybrid(self.turned, K, both=True)

    def derivative(self, points: Points, are_failures: bool, wrt_rows: bool) -> Sensitivity:
        """The sum over the points."""
        lines, chords = self.hybrid.trace(points.z, points.inverse_scale)
        log_unit = _log_masses_outside(chords, self.hybrid.K) if are_failures else None
        return differentiate(lines, chords, self.hybrid.K, True, points.weights, wrt_rows, log_unit)

    def terms(self, sizes: np.ndarray, failure_weights: np.ndarray | None) -> np.ndarray:
        """As `Terms`, for plain points or for failures that usually have these weights at each row.

        A term is also at least one point's share of the total, since quasi-random points hide its size.
        """
        lead = self.turned.rows[:, : self.hybrid.K]
        usual = usual_terms(self.turned, lead, failure_weights is not None)
        return np.maximum(usual if failure_weights is None else failure_weights * usual, sizes.sum())

    def turned_back(self, found: Sensitivity) -> Sensitivity:
        return found if found.rows is None else found._replace(rows=self.rotation.back(found.rows))


def derivative_on_lines(
    trace: Callable[[Seed], tuple[Lines, Chords]],
    faces: Faces,
    lead: np.ndarray,
    priced_as: SeededEstimator,
    work: float,
    seed: int,
) -> Derivative:
    """By the bounds of a large field, on the lines of plain samples. `work` is that of one replicate."""

    def parts(number: int) -> Iterator[Part]:
        for sample in range(max(int(work / priced_as.cost), 1)):
            lines, chords = trace((seed, 2, number, sample))
            yield priced_as.particles, differentiate(lines, chords, lead.shape[1], True, 1.0, False)

    return Derivative(parts, bytes=priced_as.bytes, terms=lambda _: usual_terms(faces, lead))
