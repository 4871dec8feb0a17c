"""Closed forms: an interval, a product of intervals for independent variables, and a Gaussian polygon.

The polygon's complement is a sum over its edges of differences of Owen's (1956) T function.
"""

import math

import numpy as np
from scipy import special

from ..._numerics.laws import log_interval
from ..._standard_form.polytope import Polytope
from ..result import (
    CERTAIN,
    IMPOSSIBLE,
    INSIDE,
    OUTSIDE,
    Estimate,
    from_both_sides,
    from_logarithm,
    scale_for,
)

# A polygon's time grows with the square of its edges, and past this many it is no quicker than sampling.
_MAX_EDGES = 64
# This relative error is allowed for the special functions, with a margin of a hundred.
_ROUNDING = 1e-13
# Two faces that meet at a smaller angle have a vertex with fewer than ten digits.
_CLEAR_SINE = 1e-6
# A vertex is off by this share of its distance, divided by the sine between its faces. That is a few
# roundings.
_VERTEX_ROUNDING = 1e-15
# An angle below this is the rounding of parallel faces.
_PARALLEL_SINE = 1e-14
# A face this close to another, or to the origin, cannot be told from it.
_COINCIDENT = 1e-9
# A sum of terms is kept if it is this many times their rounding, and so has four digits.
_MIN_ROUNDINGS = 1e4


def closed_form(polytope: Polytope) -> Estimate | None:
    rows = polytope.rows
    if not len(rows):
        return CERTAIN
    if polytope.rank == 1 or len(rows) == 1:
        return _interval(polytope)
    if polytope.law.n_scales:
        return None
    if np.count_nonzero(rows) == len(rows) and np.count_nonzero(rows, axis=0).max() == 1:
        return _independent(polytope)
    return _polygon(polytope) if polytope.rank == 2 and len(rows) <= _MAX_EDGES else None


def _interval(polytope: Polytope) -> Estimate:
    up = polytope.rows @ polytope.rows[0] > 0
    low = np.where(up, polytope.lower, -polytope.upper).max(keepdims=True)
    high = np.where(up, polytope.upper, -polytope.lower).min(keepdims=True)
    if low >= high:
        return IMPOSSIBLE
    return _independent(Polytope(np.ones((1, 1)), low, high, polytope.law, polytope.index[:1]))


def _independent(polytope: Polytope) -> Estimate:
    log_chances, errors = log_interval(polytope.law, polytope.lower, polytope.upper)
    log_inside = float(log_chances.sum())
    if log_inside < -math.log(2):
        return from_logarithm(INSIDE, log_inside, _ROUNDING + float(errors.sum()))
    if scale_for(polytope.log_total_risk):  # Two failures at once are beyond the last digit.
        return from_logarithm(
            OUTSIDE, polytope.log_total_risk, _ROUNDING * (1 - polytope.log_total_risk / 100)
        )
    outside = -math.expm1(np.log1p(-polytope.risks).sum())
    return Estimate(OUTSIDE, outside, _ROUNDING * outside)


def _doubtful_mass(level: float, along: float, cosecant: float) -> float:
    """The mass behind the stretch of an edge on which rounding may have put its vertex."""
    if math.isinf(along):
        return 0.0
    error = _VERTEX_ROUNDING * math.hypot(level, along) * cosecant
    distance = max(math.hypot(level, along), _COINCIDENT)
    angle = (error / distance) * (abs(level) / distance)
    return angle / (2 * math.pi) * math.exp(-0.5 * distance * distance)


def _polygon(polytope: Polytope) -> Estimate | None:
    """SRD in the plane: the mass behind an edge is a difference of Owen's T (1956)."""
    faces = [
        (sign * x, sign * y, sign * level)
        for (x, y), low, high in zip(
            polytope.rows.tolist(), polytope.lower.tolist(), polytope.upper.tolist(), strict=True
        )
        for sign, level in ((-1.0, low), (1.0, high))
        if math.isfinite(level)
    ]
    edges, blur = [], 0.0
    for i, (x, y, level) in enumerate(faces):
        # A vertex is a place along the edge, from its closest point to the origin, and the cosecant there.
        start, end = (-math.inf, 0.0), (math.inf, 0.0)
        for j, (x2, y2, level2) in enumerate(faces):
            sine, slack = x * y2 - y * x2, level2 - level * (x * x2 + y * y2)
            if abs(sine) > _CLEAR_SINE:
                vertex = slack / sine, 1 / abs(sine)
                start, end = (start, min(end, vertex)) if sine > 0 else (max(start, vertex), end)
            elif abs(sine) > _PARALLEL_SINE or (j != i and abs(slack) < _COINCIDENT):
                return None  # Two faces nearly coincide, and their vertex is lost in rounding.
            elif j != i and slack < 0:
                end = (-math.inf, 0.0)
        if start[0] < end[0]:
            edges.append((level, start[0], end[0]))
            blur += _doubtful_mass(level, *start) + _doubtful_mass(level, *end)
    if not edges:
        return IMPOSSIBLE
    levels, starts, ends = np.array(edges).T
    distance = np.maximum(np.abs(levels), 1e-200)
    terms = special.owens_t(distance, np.array([starts, ends]) / distance)
    behind = terms[1] - terms[0]
    rounding = _ROUNDING * float(np.abs(terms).sum()) + blur + 1e-300
    nearest = min(level for _, _, level in faces)
    if min(abs(level) for _, _, level in faces) < _COINCIDENT:
        return None if levels.any() or len(edges) != 2 else _wedge(faces)
    total = float(np.sign(levels) @ behind)
    inside, outside = (1 - total, total) if nearest > 0 else (-total, 1 + total)
    has_digits = min(inside, outside) > _MIN_ROUNDINGS * rounding
    return from_both_sides(inside, outside, rounding) if has_digits else None


def _wedge(faces: list[tuple[float, float, float]]) -> Estimate | None:
    """Two faces through the origin: the angle between them."""
    if len(faces) != 2:
        return None
    (x, y, _), (x2, y2, _) = faces
    inside = math.atan2(abs(x * y2 - y * x2), -(x * x2 + y * y2)) / (2 * math.pi)
    return from_both_sides(inside, 1 - inside, 1e-15)
