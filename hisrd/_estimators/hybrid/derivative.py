"""The paper's derivative on lines through weighted points, which can lie in a rare event.

A face parallel to every ray is never the end of a chord, so the subspace gets a share of every row. A point
with weight w on a line of mass m contributes w · dm / m.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._numerics.rays import Chords, Lines, log_chi_tail
from ..._numerics.sequences import Seed
from ..._standard_form.polytope import Polytope, Sensitivity
from ..._standard_form.rotation import reaching_subspace
from ..protocol import Derivative, Part, Points, SeededEstimator
from ..result import OUTSIDE
from .estimator import Hybrid, differentiate


def _log_masses(chords: Chords, K: int, side: int) -> np.ndarray:
    """Of one side, on whole lines. Infinite where there is none, so that such a line adds nothing."""
    entry, exit = chords.entry, chords.exit
    tails = log_chi_tail(np.abs([entry, exit]), K) - np.log(2)
    spans_origin, both = (entry <= 0) & (exit > 0), np.logaddexp(*tails)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = tails.max(axis=0) + np.log(-np.expm1(-np.abs(tails[0] - tails[1])))
        if side == OUTSIDE:
            found = np.where(spans_origin, both, np.log1p(-np.exp(between)))
        else:
            found = np.where(spans_origin, np.log(-np.expm1(both)), between)
    return np.where(np.isfinite(found), found, np.inf)


class LinesThrough:
    """`turned` is the polytope in the coordinates in which the points are to be given."""

    def __init__(self, polytope: Polytope, seed: int) -> None:
        self.rotation, K = reaching_subspace(polytope, seed)
        self.turned = polytope.with_rows(self.rotation.of_rows(polytope.rows))
        self.hybrid = Hybrid(self.turned, K, both=True)

    def derivative(self, points: Points, side: int | None, wrt_rows: bool) -> Sensitivity:
        """The sum over the points, which are confined to `side` if that is given."""
        lines, chords = self.hybrid.trace(points.z, points.inverse_scale)
        log_unit = None if side is None else _log_masses(chords, self.hybrid.K, side)
        return differentiate(lines, chords, self.hybrid.K, True, points.weights, wrt_rows, log_unit)

    def turned_back(self, found: Sensitivity) -> Sensitivity:
        return found if found.rows is None else found._replace(rows=self.rotation.back(found.rows))


def derivative_on_lines(
    trace: Callable[[Seed], tuple[Lines, Chords]], K: int, priced_as: SeededEstimator, work: float, seed: int
) -> Derivative:
    """By the bounds of a large field, on the lines of plain samples. `work` is that of one replicate."""

    def parts(number: int) -> Iterator[Part]:
        for sample in range(max(int(work / priced_as.cost), 1)):
            lines, chords = trace((seed, 2, number, sample))
            yield priced_as.particles, differentiate(lines, chords, K, True, 1.0, False)

    return Derivative(parts, bytes=priced_as.bytes)
