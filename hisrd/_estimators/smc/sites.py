"""Expectation propagation (Minka, 2001; for boxes Cunningham, Hennig and Lacoste-Julien, 2011).

It replaces each row's bounds by a Gaussian site exp(nu · x − tau · x² / 2). The particles' estimate is
unbiased for any sites, so these need only be roughly right.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numerics.normal import interval_moments

_FIRST_STEP, _LEAST_STEP, _MOST_STEP = 0.5, 0.1, 0.9  # all sites move at once, by this share of the way
_SETTLED_ROW = 0.03  # the worst mismatch of a row's moments, in its standard deviations
_SETTLED_LOG = 0.1  # the change of the log probability in a whole step
KEPT_SHARED, KEPT_ALONE = 0.35, 1.0  # of a site's precision, when it guides particles
LARGEST_TAU = 1e10  # dividing a tighter site out again would leave no digits


class Sites(NamedTuple):
    tau: np.ndarray
    nu: np.ndarray
    log_probability: float = 0.0  # as the approximation has it
    mean: np.ndarray | float = 0.0  # of the rows, under the prior times the sites
    variance: np.ndarray | float = 1.0

    def loosened(self) -> "Sites":
        """With the same mean and a wider law, to guide particles.

        Where many sites share the work, the true law has far heavier tails than the Gaussian with its
        moments, and so would the weights. This cuts their variance by 3 to 50 times on fields and chains.
        """
        kept = KEPT_SHARED + (KEPT_ALONE - KEPT_SHARED) * np.minimum(self.tau * self.variance, 1.0)
        return self._replace(tau=kept * self.tau, nu=self.nu - (1 - kept) * self.tau * self.mean)


class Marginals(NamedTuple):
    """Of the prior times the sites."""

    mean: np.ndarray
    variance: np.ndarray
    log_mass: float  # of that product, with each site scaled to 1 at the mean


def flat_sites(rows: int) -> Sites:
    return Sites(np.zeros(rows), np.zeros(rows))


def propagate(
    marginals: Callable[[Sites], Marginals], lower: np.ndarray, upper: np.ndarray, sites: Sites, sweeps: int
) -> Sites:
    """The sites that `marginals` was last called with. The rows have unit variance under the prior."""
    step, last_move = _FIRST_STEP, np.zeros((2, len(lower)))
    for sweep in range(sweeps):
        mean, variance, log_mass = marginals(sites)
        slope = sites.nu - sites.tau * mean
        # The cavity is a row's law under all sites but its own.
        cavity = 1 / np.clip(1 / variance - sites.tau, 1.0, 1e30)
        sd, centre = np.sqrt(cavity), mean - cavity * slope
        log_masses, shift, share = interval_moments((lower - centre) / sd, (upper - centre) / sd)
        own_mass = 0.5 * np.log(variance / cavity) - 0.5 * cavity * slope**2
        before, log_probability = sites.log_probability, log_mass + float(np.sum(log_masses - own_mass))
        sites = Sites(sites.tau, sites.nu, log_probability, mean, variance)

        variances = np.maximum([cavity * share, variance], 1 / LARGEST_TAU)
        move = np.array(
            [(centre + sd * shift - mean) / np.sqrt(variance), np.log(variances[0] / variances[1]) / 2]
        )
        # A shift of the whole field shows little in any one row, but it does show in the probability.
        settled = (
            np.abs(move).max() < _SETTLED_ROW and abs(sites.log_probability - before) < _SETTLED_LOG * step
        )
        if settled or sweep + 1 == sweeps or not np.isfinite(move).all():
            break
        swings = np.vdot(move, last_move) < -0.5 * np.linalg.norm(move) * np.linalg.norm(last_move)
        step, last_move = (max(step * 0.7, _LEAST_STEP) if swings else min(step * 1.2, _MOST_STEP)), move
        tau = np.clip((1 / share - 1) / cavity, 0.0, LARGEST_TAU)
        nu = tau * (centre + sd * shift) + shift / sd
        sites = Sites(
            sites.tau + step * (tau - sites.tau), sites.nu + step * (nu - sites.nu), sites.log_probability
        )
    return sites
