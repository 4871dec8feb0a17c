"""The gradient that goes with the automatic estimate.

One row has a closed form, and so do two Gaussian ones. Rough and large fields move each draw onto every face.
For a few variables, the derivative of sequential conditioning is the most accurate. Otherwise it is the
paper's, on lines through plain samples or, for a rare event, through importance samples or particles.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._engine.goal import REPLICATES, Goal
from .._engine.run import chunk_size
from .._estimators.conditioning.estimator import Conditioning
from .._estimators.conditioning.triangle import in_given_order, is_affordable, may_be_smooth, riskiest_first
from .._estimators.exact.derivative import exact_derivative, has_closed_form
from .._estimators.hybrid.derivative import LinesThrough
from .._estimators.hybrid.on_large_fields import LargeLines
from .._estimators.hybrid.on_operators import OperatorHybrid
from .._estimators.importance import ImportanceSampling
from .._estimators.protocol import SMALL, Derivative, Estimator, Part, Points
from .._estimators.result import IMPOSSIBLE, INSIDE, OUTSIDE, Estimate, scale_for
from .._estimators.smc import SequentialMonteCarlo
from .._estimators.smc.derivative import derivative_in_box, derivative_in_polytope
from .._estimators.worst_face.derivative import derivative_on_faces
from .._estimators.worst_face.estimator import is_rough
from .._numerics.laws import inverse_scale_for_gradient
from .._numerics.normal import to_normal
from .._numerics.sequences import chunks, sequence
from .._standard_form.box import Box
from .._standard_form.polytope import Polytope, Sensitivity
from .driver import replicated

# A value can need so few samples that as many would leave the gradient rough. So it gets at least this much
# work.
_MIN_WORK = 2.5e7
# Past this many rows, the triangle of sequential conditioning takes too long to set up.
_CONDITIONED_ROWS = 2048
# Many rows are only differentiated by conditioning if each has this conditional deviation, since their noise
# adds up.
_AMPLE_DEVIATION = 0.2
# The derivative of sequential conditioning is budgeted at this many times the cost of its value.
_REVERSE_SWEEP = 10.0
# Past this rank, tilted conditioning is no source of points in a small set.
_MAX_TILTED_RANK = 256
# From this many rows, moving a draw onto each face beats the derivative of conditioning.
_MANY_FACES = 20
# Below this complement, a gradient from importance samples was measured to be the more accurate.
_RARE = 0.005
# A random scale puts the failures into fewer of the plain draws, so there that holds below this complement.
_RARE_WITH_SCALE = 0.05
# However tight the budget, a replicate has this many samples.
_MIN_POINTS = 16
# A gradient gets this share of the value's work, so that asking for it does not double the time.
_SHARE_OF_VALUE = 0.3


class Replicates(NamedTuple):
    """Independent estimates of the derivative, one at a time, since each can be as large as the factor."""

    estimates: Iterator[Part]  # each is a weight and a mean
    log_unit: float = 0.0
    of_logarithm: bool = False  # if so, they do not share the error of the value, which is their unit
    n_points: float = np.inf  # in all, if they are quasi-random points of equal weight


def _rare_failure(polytope: Polytope, found: Estimate) -> bool:
    limit = _RARE_WITH_SCALE if polytope.law.n_scales else _RARE
    return found.outside < limit and polytope.log_total_risk > -np.inf


def _conditioning(polytope: Polytope, found: Estimate) -> Conditioning:
    plain = Conditioning(polytope, riskiest_first(polytope))
    tilted = plain.tilted() if found.inside < SMALL else None
    return tilted if tilted and not tilted.log_scale else plain


def _point_source(
    turned: Polytope, found: Estimate
) -> tuple[int, Callable[[np.ndarray], Points], int | None]:
    """Its dimension, the source, and the side to which its points are confined."""
    law, rank = turned.law, turned.rank
    if _rare_failure(turned, found):
        sampler_of_failures = ImportanceSampling(turned)
        return sampler_of_failures.dimension, sampler_of_failures.points, OUTSIDE
    if found.inside < SMALL and is_affordable(turned):
        source = _conditioning(turned, found)
        split = source.dimension
        return split + rank, lambda u: source.points(u[:split], to_normal(u[split:])), INSIDE

    def plain(u: np.ndarray) -> Points:
        return Points(to_normal(u[law.n_scales :]), *inverse_scale_for_gradient(law, u[0]))

    return law.n_scales + rank, plain, None


class _Scheme(NamedTuple):
    priced_as: Estimator
    dimension: int
    derivative: Callable[[np.ndarray], Sensitivity]  # uniforms → the sum over samples
    turn_back: Callable[[Sensitivity], Sensitivity]
    passes: float = 1.0


def _smooth_conditioning(polytope: Polytope, found: Estimate) -> Conditioning | None:
    M = len(polytope.rows)
    if found.log_scale or scale_for(polytope.log_total_risk) or _rare_failure(polytope, found):
        return None
    if may_be_smooth(polytope):
        small = _conditioning(polytope, found)
        return small if small.triangle.smooth else None
    if min(polytope.rank, _CONDITIONED_ROWS) < M or found.inside < SMALL:
        return None
    triangle = in_given_order(polytope)  # For many rows, ordering them would cost as much as the value.
    return Conditioning(polytope, triangle) if triangle.rows.diagonal().min() > _AMPLE_DEVIATION else None


def _scheme(polytope: Polytope, found: Estimate, wrt_rows: bool, seed: int) -> _Scheme:
    if smooth := _smooth_conditioning(polytope, found):
        return _Scheme(
            smooth,
            smooth.dimension,
            lambda u: smooth.derivative(u, wrt_rows),
            lambda found: found,
            _REVERSE_SWEEP,
        )

    lines = LinesThrough(polytope, seed)
    dimension, source, side = _point_source(lines.turned, found)
    return _Scheme(
        lines.hybrid, dimension, lambda u: lines.derivative(source(u), side, wrt_rows), lines.turned_back
    )


def _needs_particles(polytope: Polytope, found: Estimate) -> bool:
    if found.inside >= SMALL or not found.value:
        return False
    return (
        bool(found.log_scale)
        or isinstance(found.estimator, SequentialMonteCarlo)
        or polytope.rank > _MAX_TILTED_RANK
    )


def _suits_faces(polytope: Polytope, found: Estimate) -> bool:
    return len(polytope.rows) >= _MANY_FACES and found.inside >= SMALL and is_rough(polytope)


def _on_points(scheme: _Scheme, points: int, sampler: str, seed: int) -> Derivative:
    def parts(number: int) -> Iterator[Part]:
        draw = sequence(sampler, scheme.dimension, (seed, 2, number))
        for start, count in chunks(0, points, chunk_size(scheme.priced_as, 1)):
            yield count, scheme.derivative(draw(start, count))

    return Derivative(parts, scheme.turn_back)


def _without_samples(faces: Polytope | Box, found: Estimate, wrt_rows: bool) -> Replicates | None:
    """Two equal replicates stand for an exact derivative."""
    if found is IMPOSSIBLE or not len(faces.index) or (isinstance(faces, Box) and faces.is_out_of_reach):
        return Replicates(iter([(1.0, faces.no_derivative(wrt_rows))] * 2))
    if isinstance(faces, Polytope) and has_closed_form(faces):
        log_unit = scale_for(found.log_smaller if found.value else 0.0)
        return Replicates(iter([(1.0, exact_derivative(faces, log_unit))] * 2), log_unit)
    return None


def replicates(
    faces: Polytope | Box, found: Estimate, wrt_rows: bool, goal: Goal, sampler: str, seed: int
) -> Replicates:
    if exact := _without_samples(faces, found, wrt_rows):
        return exact
    work = max(_SHARE_OF_VALUE * found.work, _MIN_WORK) / REPLICATES
    max_samples, log_risk = goal.max_samples / REPLICATES, scale_for(faces.log_total_risk)
    entries = faces.rows.size if wrt_rows and isinstance(faces, Polytope) else len(faces.index)

    def of_probability(derivative: Derivative, log_unit: float) -> Replicates:
        return Replicates(replicated(derivative, entries, goal), log_unit)

    def of_logarithm(derivative: Derivative) -> Replicates:
        return Replicates(replicated(derivative, entries, goal), found.log_smaller, of_logarithm=True)

    if isinstance(faces, Box) and faces.field.argument == "factor":
        lines = found.estimator if isinstance(found.estimator, OperatorHybrid) else OperatorHybrid(faces)
        return of_probability(lines.derivative(work, seed), 0.0)
    if isinstance(found.estimator, LargeLines) and found.estimator.meets_every_face:
        return of_probability(found.estimator.derivative(work, seed), 0.0)
    if isinstance(faces, Box) and isinstance(found.estimator, SequentialMonteCarlo):
        return of_logarithm(derivative_in_box(faces, found, work, seed))
    if (isinstance(faces, Box) or _suits_faces(faces, found)) and (
        derivative := derivative_on_faces(faces, found, wrt_rows, log_risk, work, max_samples, sampler, seed)
    ):
        return of_probability(derivative, log_risk)
    assert isinstance(faces, Polytope)
    if _needs_particles(faces, found) and (
        derivative := derivative_in_polytope(faces, found, wrt_rows, work, seed)
    ):
        return of_logarithm(derivative)
    scheme = _scheme(faces, found, wrt_rows, seed)
    affordable = min(work / (scheme.passes * scheme.priced_as.cost), max_samples)
    points = 2 ** int(np.log2(max(affordable, _MIN_POINTS)))
    estimates = replicated(_on_points(scheme, points, sampler, seed), entries, goal)
    log_unit = log_risk if _rare_failure(faces, found) else 0.0
    return Replicates(estimates, log_unit, n_points=points * REPLICATES)
