"""Plan a reservoir's releases for the most profit, while its level stays within limits at all hours.

The inflow is random, so each hour's level is the start plus a sum of correlated normal terms.
"""

import jax.numpy as jnp
import numpy as np

import hisrd

LOWEST, START, HIGHEST = 2.0, 12.0, 22.0


def model(hours: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """The prices, and the covariance of the levels. The mean inflow is 1 in each hour."""
    t = np.arange(hours)
    prices = 30 + 15 * np.sin(2 * np.pi * t / 24 - 2) + 3 * np.cos(t)
    inflows = 0.09 * 24 / hours * 0.7 ** np.abs(t[:, None] - t)
    return prices, np.tri(hours) @ inflows @ np.tri(hours).T


def plan(p: float, hours: int = 24, start: float = 0.0) -> hisrd.Solution:
    prices, cov = model(hours)
    return hisrd.minimize(
        objective=lambda releases: -prices @ releases,
        event=lambda releases: {
            "mean": START + jnp.cumsum(1 - releases),
            "cov": cov,
            "lower": LOWEST,
            "upper": HIGHEST,
        },
        p=p,
        start=np.full(hours, start),
        bounds=[(0, 2.5)] * hours,
        seed=0,
    )


if __name__ == "__main__":
    for p in (0.5, 0.9, 0.99):
        best = plan(p)
        print(
            f"p = {p}: profit {-best.objective:.1f}; 0.1 points more of p would cost {best.price / 1000:.2f}"
        )
