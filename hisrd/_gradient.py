"""The gradient that goes with the automatic estimate.

The paper's formula differentiates the ends of chords. Two things can make it confidently wrong, and
both are avoided here. A face parallel to every ray is never an end, so the subspace gets a share of
every row. A rare event is never met, so lines are then drawn through importance samples: a point
with weight w on a line of mass m contributes w · dm / m.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ._choice import SMALL, conditioning_is_affordable
from ._estimate import Estimate
from ._estimators import Points
from ._estimators.conditioning import Conditioning, triangularize
from ._estimators.hybrid import Hybrid
from ._estimators.mixture import FailureMixture
from ._machine import in_parallel
from ._normal import to_normal
from ._polytope import Polytope, Sensitivity
from ._rays import differentiate, intersect, masses
from ._rotation import Rotation, risk_axes
from ._run import REPLICATES, Goal, chunk_size
from ._sampling import chunks, sequence

_LEADING, _RANDOM = 4, 4  # axes of the subspace: principal ones, and random ones that reach every row
_LEAST_WORK = 1e8  # a value can need so few samples that as many would leave the gradient rough
_SHARE_OF_VALUE = 0.5


def _subspace(polytope: Polytope, seed: int) -> tuple[Rotation, int]:
    """K is below the rank, since with no remainder a mean on the boundary would have no derivative."""
    rank = polytope.rank
    K = max(1, min(_LEADING + _RANDOM, min(polytope.rows.shape) - 1))
    principal = risk_axes(polytope)
    leading = principal[:, : max(K - _RANDOM, 0)]
    draws = np.random.default_rng((seed, 4)).standard_normal((16, rank, K - leading.shape[1]))
    options = [np.linalg.qr(np.hstack([leading, draw]))[0] for draw in draws]
    probe = polytope.rows[:: 1 + len(polytope.rows) // 512]
    axes = max(options, key=lambda axes: np.square(probe @ axes).sum(axis=1).min())
    return Rotation(np.hstack([axes, principal[:, leading.shape[1] :]])[:, :rank]), K


def _point_source(turned: Polytope, found: Estimate) -> tuple[int, Callable[[np.ndarray], Points], int | None]:
    """Its dimension, the source, and the side (0 inside, 1 outside) to which its points are confined."""
    law, rank = turned.law, turned.rank
    if 0 < found.outside < SMALL / 10 and turned.risks.any():
        mixture = FailureMixture(turned)
        return mixture.dimension, mixture.points, 1
    if found.inside < SMALL and conditioning_is_affordable(turned):
        plain = Conditioning(turned, triangularize(turned))
        source = plain.tilted() or plain
        split = source.dimension
        return split + rank, lambda u: source.points(u[:split], to_normal(u[split:])), 0
    return law.mixing + rank, lambda u: Points(to_normal(u[law.mixing :]), law.shrink(u[0]), np.ones(1)), None


def replicates(
    polytope: Polytope, found: Estimate, by_rows: bool, goal: Goal, sampler: str, seed: int
) -> Iterator[Sensitivity]:
    """Independent estimates of the derivative, one at a time: each can be as large as the factor."""
    rotation, K = _subspace(polytope, seed)
    turned = polytope.with_rows(rotation.of_rows(polytope.rows))
    hybrid = Hybrid(turned, K, both=True)
    dimension, source, side = _point_source(turned, found)
    n = min(max(_SHARE_OF_VALUE * found.work, _LEAST_WORK) / hybrid.cost, goal.max_samples)
    points = 2 ** int(np.log2(max(n / REPLICATES, 16)))

    def replicate(number: int) -> Sensitivity:
        draw = sequence(sampler, dimension, (seed, 2, number))
        total, used = None, 0
        for start, count in chunks(0, points, chunk_size(hybrid, 1)):
            z, shrink, weights = source(draw(start, count))
            lines = hybrid.lines(z, shrink)
            chords = intersect(lines, turned)
            if side is not None:
                mass = masses(chords.entry, chords.exit, K, both=True)[side]
                weights = np.divide(weights, mass, out=np.zeros(count), where=mass > 1e-300)
            part = differentiate(lines, chords, K, True, weights, by_rows)
            total, used = part if total is None else total.plus(part), used + count
            if goal.late:
                break
        assert total is not None
        lower, upper, rows = total.times(1 / used)
        return Sensitivity(lower, upper, None if rows is None else rotation.back(rows))

    at_once = 2 if by_rows and polytope.rows.size > 1e6 else REPLICATES
    for first in range(0, REPLICATES, at_once):
        yield from in_parallel(replicate, range(first, first + at_once))
