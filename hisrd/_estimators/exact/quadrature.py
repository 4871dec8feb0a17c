"""Nested Gauss–Legendre rules for a few well-conditioned Gaussian variables.

With a Cholesky factor, φ is an iterated integral in which each coordinate's limits depend on the earlier ones
(Genz, 1992). The innermost one is a difference of two normal tails.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ..._standard_form.polytope import Polytope
from ..result import Estimate, from_both_sides

# Each variable has 3e-12 of its mass further out than this.
_REACH = 7.0
# With more nodes in all, a few milliseconds, sampling is as quick.
_MAX_NODES = 150_000
# A rule with more nodes would take longer to compute than to use.
_MAX_ON_ONE_AXIS = 400
# With more variables, even the coarsest rule would have too many nodes.
_MAX_VARIABLES = 4
# An axis has this many nodes more than the width of its features calls for, which is merely safe.
_MIN_NODES = 4
# This covers the mass beyond the reach, over all variables.
_LEFT_OUT = 2e-11

_legendre = lru_cache(maxsize=256)(special.roots_legendre)


def _integral(triangle: np.ndarray, lower: np.ndarray, upper: np.ndarray, counts: list[int]) -> float:
    centres, weights = np.zeros((len(lower), 1)), np.ones(1)
    for k, count in enumerate([*counts, 0]):
        low, high = ((bound[k] - centres[0]) / triangle[k, k] for bound in (lower, upper))
        if count:
            low, high = low.clip(-_REACH, _REACH)[:, None], high.clip(-_REACH, _REACH)[:, None]
            x, w = _legendre(count)
            y = (low + high) / 2 + (high - low) / 2 * x
            weights = (
                weights[:, None] * (high - low) / math.sqrt(8 * math.pi) * w * np.exp(-0.5 * y * y)
            ).ravel()
            centres = (centres[1:, :, None] + triangle[k + 1 :, k, None, None] * y).reshape(-1, y.size)
    return float(weights @ (special.ndtr(high) - special.ndtr(low)))


def quadrature(polytope: Polytope) -> Estimate | None:
    """None if it would take too many nodes.

    Nodes lie no further apart than the narrowest feature of the integrand is wide, so the coarser of
    the two rules has already converged, and their difference cannot be small by accident.
    """
    M = len(polytope.rows)
    if polytope.law.n_scales or not 3 <= M <= min(polytope.rank, _MAX_VARIABLES):
        return None
    try:
        triangle = np.linalg.cholesky(polytope.rows @ polytope.rows.T)
    except np.linalg.LinAlgError:
        return None
    # Moving coordinate k shifts the later rows as far as moving their own coordinates by its inverse column.
    widths = 1 / np.linalg.norm(np.linalg.inv(triangle) * triangle.diagonal(), axis=0)[:-1]
    spans = np.minimum((polytope.upper - polytope.lower) / triangle.diagonal(), 2 * _REACH)[:-1]
    spans[0] = np.ptp(np.clip([polytope.lower[0], polytope.upper[0]], -_REACH, _REACH))
    needed = _MIN_NODES + np.pi / 2 * spans / widths
    if needed.max() > _MAX_ON_ONE_AXIS or needed.prod() * (1 + 1.25 ** (M - 1)) > _MAX_NODES:
        return None
    coarse, fine = (
        _integral(triangle, polytope.lower, polytope.upper, [step * math.ceil(n / 4) for n in needed])
        for step in (4, 5)
    )
    return from_both_sides(fine, 1 - fine, abs(fine - coarse) + _LEFT_OUT, "quadrature")
