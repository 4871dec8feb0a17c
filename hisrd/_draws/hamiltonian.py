"""Moves that leave the law within the polytope unchanged: exact Hamiltonian paths (Pakman and Paninski,
2014).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics import cost_model
from .._numerics.laws import Law, StudentT
from .._standard_form.polytope import Polytope
from .bounces import travel

# A path that needs more bounces is not taken. That is as fair backwards as forwards, so the law is kept.
_MAX_BOUNCES = 10**6
# The rows' products are stored up to this many rows, which is the limit on any covariance.
_MAX_GRAM = 12_000
# A product with a single vector costs about this many times as much for each entry as one with many.
_ONE_VECTOR = 4
# Metropolis steps of these widths move the log of the scale. Some of them suit any set.
_SCALE_STEPS = np.geomspace(2.0, 0.02, 8)
# The durations vary by this share, so that no path can be periodic.
_JITTER = 0.3


class Batch(NamedTuple):
    """Points x = z / inverse_scale within the polytope."""

    z: np.ndarray  # (n, rank)
    inverse_scale: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.z / self.inverse_scale[:, None]


def _metropolis(
    law: Law, inverse_scale: np.ndarray, log_ratio: Callable[..., np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Steps in the logarithm of each scale. `log_ratio(new, old)` is the gain in its log likelihood."""
    log_prior = law.log_inverse_scale_density(np.log(inverse_scale))
    for width in _SCALE_STEPS:
        trial = inverse_scale * np.exp(width * rng.standard_normal(len(inverse_scale)))
        trial_prior = law.log_inverse_scale_density(np.log(trial))
        gain = trial_prior - log_prior + log_ratio(trial, inverse_scale)
        taken = rng.exponential(size=len(trial)) > -gain
        inverse_scale = np.where(taken, trial, inverse_scale)
        log_prior = np.where(taken, trial_prior, log_prior)
    return inverse_scale


def _inverse_scale_given_x(
    law: Law, x: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    rank, squares = x.shape[1], np.einsum("nk,nk->n", x, x)
    if isinstance(law, StudentT):
        return np.sqrt(rng.chisquare(law.df + rank, len(squares)) / (law.df + squares))

    # Under the Laplace law its square is generalised inverse Gaussian, which SciPy draws too slowly.
    def log_ratio(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return rank * np.log(new / old) - 0.5 * squares * (new**2 - old**2)

    return _metropolis(law, start, log_ratio, rng)


class Mover:
    def __init__(self, polytope: Polytope) -> None:
        self._polytope, rows = polytope, polytope.rows
        self._gram = rows @ rows.T if len(rows) <= _MAX_GRAM else np.empty((0, 0))
        self.move_cost = 2 * (cost_model.PRODUCT * rows.size + cost_model.NORMAL * polytope.rank)
        self.bounce_cost = cost_model.BOUNCE + (
            1.0 if len(self._gram) else _ONE_VECTOR * cost_model.PRODUCT * polytope.rank
        ) * len(rows)

    def clearance(self, batch: Batch) -> float:
        """From the first point to its nearest face, which is about the time between two bounces."""
        polytope, inverse_scale = self._polytope, batch.inverse_scale[0]
        values = polytope.rows @ batch.z[0]
        slack = np.minimum(values - inverse_scale * polytope.lower, inverse_scale * polytope.upper - values)
        return float(np.abs(slack).min(initial=np.inf))

    def _rescaled(self, batch: Batch, rng: np.random.Generator) -> Batch:
        """Move the scale given x, and then given z: where one is slow the other is quick (Yu and Meng,
        2011)."""
        polytope, x = self._polytope, batch.x
        inverse_scale = _inverse_scale_given_x(polytope.law, x, batch.inverse_scale, rng)
        z = x * inverse_scale[:, None]
        values = z @ polytope.rows.T

        def log_ratio(new: np.ndarray, _: np.ndarray) -> np.ndarray:
            holds = (new[:, None] * polytope.lower <= values) & (values <= new[:, None] * polytope.upper)
            return np.where(holds.all(axis=1), 0.0, -np.inf)

        return Batch(z, _metropolis(polytope.law, inverse_scale, log_ratio, rng))

    def moved(self, batch: Batch, duration: float, rng: np.random.Generator) -> tuple[Batch, int]:
        """After one path for each point, of about this duration; and the bounces of them all."""
        polytope, rows = self._polytope, self._polytope.rows
        z, inverse_scale = self._rescaled(batch, rng) if polytope.law.n_scales else batch
        velocity = rng.standard_normal(z.shape)
        values, speeds = np.split(np.vstack([z, velocity]) @ rows.T, 2)
        kicks, times = np.zeros(values.shape), duration * rng.uniform(1 - _JITTER, 1 + _JITTER, len(z))
        bounces = np.array(
            [
                travel(rows, self._gram, polytope.lower, polytope.upper, *path, _MAX_BOUNCES)
                for path in zip(inverse_scale, values, speeds, kicks, times, strict=True)
            ],
            int,
        )
        arrived = z * np.cos(times)[:, None] + velocity * np.sin(times)[:, None] + kicks @ rows
        return Batch(np.where(bounces[:, None] < _MAX_BOUNCES, arrived, z), inverse_scale), int(bounces.sum())
