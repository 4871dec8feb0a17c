"""The gradient that goes with the automatic estimate.

The paper's formula differentiates the ends of chords. Two things can make it confidently wrong, and
both are avoided here. A face parallel to every ray is never an end, so the subspace gets a share of
every row. A rare event is never met, so lines are then drawn through importance samples: a point
with weight w on a line of mass m contributes w · dm / m.

Where sequential conditioning is smooth, its own derivative is far more accurate, and is used instead.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ._choice import SMALL, conditioning_is_affordable
from ._estimate import Estimate
from ._estimators import Estimator, Points
from ._estimators.conditioning import Conditioning
from ._estimators.hybrid import Hybrid
from ._estimators.mixture import FailureMixture
from ._estimators.triangle import may_be_smooth, riskiest_first
from ._machine import in_parallel
from ._normal import to_normal
from ._polytope import Polytope, Sensitivity
from ._rays import differentiate, intersect, masses
from ._rotation import Rotation, risk_axes
from ._run import REPLICATES, Goal, chunk_size
from ._sampling import chunks, sequence

_LEADING, _RANDOM = 4, 4  # axes of the subspace: principal ones, and random ones that reach every row
_LEAST_WORK = 4e7  # a value can need so few samples that as many would leave the gradient rough
_SHARE_OF_VALUE = 0.3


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


def _rare_failure(polytope: Polytope, found: Estimate) -> bool:
    return found.outside < SMALL / 10 and polytope.total_risk > 0


def _conditioning(polytope: Polytope, found: Estimate) -> Conditioning:
    plain = Conditioning(polytope, riskiest_first(polytope))
    return (found.inside < SMALL and plain.tilted()) or plain


def _point_source(
    turned: Polytope, found: Estimate
) -> tuple[int, Callable[[np.ndarray], Points], int | None]:
    """Its dimension, the source, and the side (0 inside, 1 outside) to which its points are confined."""
    law, rank = turned.law, turned.rank
    if _rare_failure(turned, found):
        mixture = FailureMixture(turned)
        return mixture.dimension, mixture.points, 1
    if found.inside < SMALL and conditioning_is_affordable(turned):
        source = _conditioning(turned, found)
        split = source.dimension
        return split + rank, lambda u: source.points(u[:split], to_normal(u[split:])), 0
    return law.mixing + rank, lambda u: Points(to_normal(u[law.mixing :]), law.shrink(u[0]), np.ones(1)), None


class _Scheme(NamedTuple):
    priced_as: Estimator
    dimension: int
    derivative: Callable[[np.ndarray], Sensitivity]  # uniforms → the sum over samples
    turn_back: Callable[[np.ndarray], np.ndarray]


def _scheme(polytope: Polytope, found: Estimate, by_rows: bool, seed: int) -> _Scheme:
    if may_be_smooth(polytope) and (len(polytope.rows) == 1 or not _rare_failure(polytope, found)):
        smooth = _conditioning(polytope, found)
        if smooth.triangle.smooth:
            return _Scheme(
                smooth, smooth.dimension, lambda u: smooth.with_derivative(u, by_rows)[1], np.asarray
            )

    rotation, K = _subspace(polytope, seed)
    turned = polytope.with_rows(rotation.of_rows(polytope.rows))
    hybrid = Hybrid(turned, K, both=True)
    dimension, source, side = _point_source(turned, found)

    def derivative(uniforms: np.ndarray) -> Sensitivity:
        z, shrink, weights = source(uniforms)
        lines = hybrid.lines(z, shrink)
        chords = intersect(lines, turned)
        if side is not None:
            mass = masses(chords.entry, chords.exit, K, both=True)[side]
            weights = np.divide(weights, mass, out=np.zeros(len(mass)), where=mass > 1e-300)
        return differentiate(lines, chords, K, True, weights, by_rows)

    return _Scheme(hybrid, dimension, derivative, rotation.back)


def replicates(
    polytope: Polytope, found: Estimate, by_rows: bool, goal: Goal, sampler: str, seed: int
) -> Iterator[Sensitivity]:
    """Independent estimates of the derivative, one at a time: each can be as large as the factor."""
    scheme = _scheme(polytope, found, by_rows, seed)
    n = min(max(_SHARE_OF_VALUE * found.work, _LEAST_WORK) / scheme.priced_as.cost, goal.max_samples)
    points = 2 ** int(np.log2(max(n / REPLICATES, 16)))

    def replicate(number: int) -> Sensitivity:
        draw = sequence(sampler, scheme.dimension, (seed, 2, number))
        total, used = None, 0
        for start, count in chunks(0, points, chunk_size(scheme.priced_as, 1)):
            part = scheme.derivative(draw(start, count))
            total, used = part if total is None else total.plus(part), used + count
            if goal.late:
                break
        assert total is not None
        lower, upper, rows = total.times(1 / used)
        return Sensitivity(lower, upper, None if rows is None else scheme.turn_back(rows))

    at_once = 2 if by_rows and polytope.rows.size > 1e6 else REPLICATES
    for first in range(0, REPLICATES, at_once):
        yield from in_parallel(replicate, range(first, first + at_once))
