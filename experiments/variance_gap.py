"""W_MC(c) − W_K(c): the variance that K-dimensional SRD saves over Monte Carlo along one direction."""

import numpy as np
import pandas as pd
from scipy import integrate, special

QUANTILES = (0.05, 0.5, 0.95)


def variance_gap(c: float, rank: int, K: int) -> float:
    """E[F (1 − F)], where F is the χ_K mass up to c / √τ and τ ~ Beta(rank / 2, (K − rank) / 2)."""

    def at(tau: float) -> float:
        x = c**2 / (2 * max(tau, 1e-300))
        return float(special.gammainc(K / 2, x) * special.gammaincc(K / 2, x))

    if rank == K:
        return at(1.0)
    shape = rank / 2, (K - rank) / 2
    # Integrate over the quantile of τ. For large K all the mass is where c / √τ is within a few units of √K.
    radii = np.maximum(np.sqrt(K) + np.array([7.0, 2.0, 0.0, -2.0, -7.0]), c)
    breaks = np.unique(np.round(special.betainc(*shape, (c / radii) ** 2), 12))
    return integrate.quad(lambda v: at(special.betaincinv(*shape, v)), 0, 1, points=breaks, epsabs=1e-9)[0]


def table(ranks: list[int], Ks: list[int]) -> pd.DataFrame:
    """For exit radii c at three quantiles of the χ law of each rank."""
    rows = [
        (rank, quantile, c, K, variance_gap(c, rank, K))
        for rank in ranks
        for quantile in QUANTILES
        for c in [float(np.sqrt(2 * special.gammaincinv(rank / 2, quantile)))]
        for K in sorted({rank, *(K for K in Ks if rank < K)})
    ]
    return pd.DataFrame(rows, columns=["r", "quantile", "c", "k", "gap"])
