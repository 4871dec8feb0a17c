"""A kernel's field given observations, by simple kriging.

With the observations' covariance L Lᵀ, let W = L⁻¹ K(sites, points). The field then has the mean
prior + Wᵀ L⁻¹ (values − prior), and the covariance K − Wᵀ W.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._errors import InputError
from .._numerics.sequences import chunks
from .kernels import Kernel

# The observations' covariance is factored whole, which takes seconds at this many.
MAX_OBSERVATIONS = 5000
# Each observation has at least this share of its variance as noise, which keeps the factorisation alive.
_JITTER = 1e-10
# Means and deviations are found for this many pairs of a site and a point at once, which is 16 MB.
_ENTRIES_AT_ONCE = 2**21


class Observations(NamedTuple):
    sites: np.ndarray
    residuals: np.ndarray  # the values less the prior mean
    noise: np.ndarray  # standard deviations


class Kriging:
    def __init__(self, kernel: Kernel, observations: Observations) -> None:
        self.kernel, self.sites = kernel, observations.sites
        self.site_cov = kernel.matrix(self.sites)
        self.site_cov.flat[:: len(self.sites) + 1] += (
            observations.noise**2 + _JITTER * self.site_cov.diagonal()
        )
        try:
            self.root = linalg.cholesky(self.site_cov, lower=True)
        except linalg.LinAlgError:
            raise InputError("kernel", "is not positive definite at the sites") from None
        self.whitened_residuals = self.whitened(observations.residuals)

    def whitened(self, at_sites: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, at_sites, lower=True, check_finite=False)

    def weights(self, points: np.ndarray) -> np.ndarray:
        """W"""
        return self.whitened(self.kernel.between(self.sites, points))

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the mean, and the covariance."""
        weights, cov = self.weights(points), self.kernel.matrix(points)
        cov -= weights.T @ weights
        return self.whitened_residuals @ weights, cov

    def marginals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the mean, and the deviations."""
        change, sd = np.empty((2, len(points)))
        for start, count in chunks(0, len(points), max(_ENTRIES_AT_ONCE // len(self.sites), 1)):
            some = slice(start, start + count)
            weights, prior = self.weights(points[some]), self.kernel.variances(points[some])
            change[some] = self.whitened_residuals @ weights
            sd[some] = np.sqrt(
                np.maximum(prior - np.square(weights).sum(axis=0), np.finfo(float).eps * prior)
            )
        return change, sd
