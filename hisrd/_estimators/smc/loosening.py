"""Sites with the same mean and a wider law, to guide particles or lines.

Where many sites share the work, the true law has far heavier tails than the Gaussian with its moments. A
guide that is too narrow never visits them, and gives too small a value with a small error bar.

The tails are longest where the prior alone presses a row against its bound. Along that row's correlations
C_j, its neighbours then leave their bounds with it, and the law falls off as slowly as the prior does. In
that direction the sites add the precision Σ_i tau_i C_ij², which is held to a share of the tail's own.

The two helpers take arrays in Python, and single rows in a kernel.
"""

from typing import Any

import numpy as np

from ..._numerics.compiling import helper
from ..._numerics.normal import interval_moments
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope
from .sites import Sites

# A site that shares its work with many others keeps at most this share of its precision, and one that works
# alone can keep all. On rough fields and chains that cuts the variance by 3 to 50 times.
_KEPT_SHARED = 0.35
# For particles, a narrow row with room behind its face keeps this share, since its tail is exponential.
# With all of it, simplices lost 0.3 % of their probability, and had up to 40 times the variance.
_KEPT_WITH_ROOM = 0.5
# The sites may add this many times the precision of the tail. On 60 problems the variance was least from 0.25
# to 0.4, and from about 1 on the particles missed some percent of the probability.
_MAX_ADDED_PRECISION = 0.3
# A row is free if its slack has this share of its tail's length. Expectation propagation gives 0.9 or more.
_FREE_SLACK = 0.8
# A row's far bound leaves its tail whole if it is this many of the tail's lengths away.
_TAIL_LENGTHS = 4
# A slack is cut to this size, so that an infinite one can be multiplied by zero.
_LARGE = 1e300
# This many random signs give a sum of squares to 25 %.
_PROBES = 32


def _added_precision(faces: Polytope | Box, tau: np.ndarray) -> np.ndarray:
    """Σ_i tau_i C_ij² for each j, from random signs (Hutchinson, 1990), so that C is never formed."""
    probes = np.sqrt(tau) * np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(tau)))
    if isinstance(faces, Polytope):
        products = (probes @ faces.rows) @ faces.rows.T
    else:
        products = np.array([faces.field.times(probe) for probe in probes])
    return np.mean(products**2, axis=0)


@helper
def tail_freedom(mean: Any, lower: Any, upper: Any) -> Any:
    """From 0 to 1: how far a row's tail is the prior's, and is not cut off by other faces.

    The prior pulls a row towards zero with the force of its mean, so its tail has the length 1 / |mean|. A
    row with less slack than that is held in, as in a small polytope, which a wider guide would miss.
    """
    outwards = np.copysign(1.0, mean)
    to_lower, to_upper = outwards * (lower - mean), outwards * (upper - mean)
    slack, room = -np.minimum(to_lower, to_upper), np.maximum(to_lower, to_upper)
    is_pressed = np.isfinite(slack)
    length = np.minimum(is_pressed * np.minimum(slack, _LARGE) / _FREE_SLACK, room / _TAIL_LENGTHS)
    return np.minimum(np.abs(mean) * np.maximum(length, 0.0), 1.0) ** 2  # The square measured best.


@helper
def kept_share(own_work: Any, freedom: Any, added: Any, tail_variance: Any) -> Any:
    """Of a site's precision. `own_work` is that precision times the row's variance under all sites."""
    usual = _KEPT_SHARED + (1 - _KEPT_SHARED) * np.minimum(own_work, 1.0)
    excess = np.maximum(usual * added * tail_variance / _MAX_ADDED_PRECISION, 1.0)
    return usual * (1 - freedom + freedom / excess)


def loosened(sites: Sites, faces: Polytope | Box, order: np.ndarray, inverse_scale: float) -> Sites:
    """`order` lists the rows of the faces as the sites have them."""
    mean = np.asarray(sites.mean)
    lower, upper = inverse_scale * faces.lower[order], inverse_scale * faces.upper[order]
    freedom = tail_freedom(mean, lower, upper)
    added = _added_precision(faces, (freedom * sites.tau)[np.argsort(order)])[order]
    tail_variance = interval_moments(np.abs(mean), np.full(len(mean), np.inf))[2]
    kept = kept_share(sites.tau * sites.variance, freedom, added, tail_variance)
    has_room = np.maximum(upper - mean, mean - lower) > _TAIL_LENGTHS * np.sqrt(sites.variance)
    # A row that is nearly as wide as its prior has the prior's tail, and its site may keep more.
    kept = np.where(has_room, np.minimum(kept, _KEPT_WITH_ROOM + sites.variance), kept)
    return sites._replace(tau=kept * sites.tau, nu=sites.nu - (1 - kept) * sites.tau * mean)
