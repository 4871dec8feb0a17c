"""Small probabilities in many dimensions: sequential Monte Carlo, guided by expectation propagation."""

from .estimator import (
    Population,
    SequentialMonteCarlo,
    for_large_field,
    large_offer,
    offers,
    sequential_monte_carlo,
)

__all__ = [
    "Population",
    "SequentialMonteCarlo",
    "for_large_field",
    "large_offer",
    "offers",
    "sequential_monte_carlo",
]
