"""Sites with the same mean and a wider law, to guide particles.

Where many sites share the work, the true law has far heavier tails than the Gaussian with its moments. A
guide that is too narrow never visits them, and gives too small a value with a small error bar.

The tails are longest where the prior alone presses a row against its bound. Along that row's correlations
C_j, its neighbours then leave their bounds with it, and the law falls off as slowly as the prior does. In
that direction the sites add the precision Σ_i tau_i C_ij², which is held to a share of the tail's own.
"""

import numpy as np

from ..._numerics.normal import interval_moments
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope
from .sites import Sites

# A site that shares its work with many others keeps at most this share of its precision, and one that works
# alone can keep all. On rough fields and chains that cuts the variance by 3 to 50 times.
KEPT_SHARED = 0.35
# The sites may add this many times the precision of the tail. On 60 problems the variance was least from 0.25
# to 0.4, and from about 1 on the particles missed some percent of the probability.
_MAX_ADDED_PRECISION = 0.3
# A row is free if its slack has this share of its tail's length. Expectation propagation gives 0.9 or more.
_FREE_SLACK = 0.8
# A row's far bound leaves its tail whole if it is this many of the tail's lengths away.
_TAIL_LENGTHS = 4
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


def _freedom(mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """From 0 to 1: how far each row's tail is the prior's, and is not cut off by other faces.

    The prior pulls a row towards zero with the force of its mean, so its tail has the length 1 / |mean|. A
    row with less slack than that is held in, as in a small polytope, which a wider guide would miss.
    """
    slack = np.where(mean > 0, mean - lower, upper - mean)
    room = np.where(mean > 0, upper - mean, mean - lower)
    length = np.minimum(np.where(np.isfinite(slack), slack / _FREE_SLACK, 0.0), room / _TAIL_LENGTHS)
    return np.clip(np.abs(mean) * length, 0.0, 1.0) ** 2  # The square measured best for small polytopes.


def loosened(sites: Sites, faces: Polytope | Box, order: np.ndarray, inverse_scale: float) -> Sites:
    """`order` lists the rows of the faces as the sites have them."""
    mean = np.asarray(sites.mean)
    usual = KEPT_SHARED + (1 - KEPT_SHARED) * np.minimum(sites.tau * sites.variance, 1.0)
    freedom = _freedom(mean, inverse_scale * faces.lower[order], inverse_scale * faces.upper[order])
    added = _added_precision(faces, (freedom * sites.tau)[np.argsort(order)])[order]
    tail_variance = interval_moments(np.abs(mean), np.full(len(mean), np.inf))[2]
    excess = np.maximum(usual * added * tail_variance / _MAX_ADDED_PRECISION, 1.0)
    kept = usual * (1 - freedom + freedom / excess)
    return sites._replace(tau=kept * sites.tau, nu=sites.nu - (1 - kept) * sites.tau * mean)
