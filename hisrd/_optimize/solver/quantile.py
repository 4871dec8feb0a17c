"""The chance constraint as a quantile, which unlike the probability is never flat.

For one draw, let G = max over the faces j of (noise_j − slack_j) / scale_j. Then φ ≥ p just if the p-quantile
Q of G is at most 0, for any positive scales. On a weighted sample, Q is made smooth in two ways (compare
Peña-Ordieres, Luedtke and Wächter, 2020):

    G = τ log Σ_j exp(excess_j / τ),        mean of weight · Φ((G − Q) / h) = 1 − p.

A draw's faces have the shares π = softmax(excess / τ), and the draws have the weights ω ∝ weight · Φ′((G − Q)
/ h). By the excesses, Q then has the gradient g = Σ ω π. Its Hessian is taken to be

    Σ ω (diag π − π πᵀ) / τ + κ (Σ ω π πᵀ − g gᵀ).

The first term is exact. The second stands for the change of ω, with κ the mean distance of the faces under g.
Both are positive semidefinite.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, special

from ..._numerics import simd
from ..._numerics.compiling import kernel
from ..._numerics.maximum import larger
from .noise import Noise

# A face is left out if it lies this many τ below the largest excess in every draw. Its share is then 1e-7.
_NEGLIGIBLE = 16.0
# No exponent is taken below this, so that no share is a denormal number.
_MIN_EXPONENT = -40.0
# A draw with a smaller share of the largest ω adds nothing that the derivatives could show.
_MIN_WEIGHT = 1e-5
# κ stays within these limits, which are the distances at which p = 0.84 and p = 1 − 1e-9 put one face.
_DISTANCES = (1.0, 6.0)
# The diagonal of the Hessian is raised by this share, or rounding in single precision could make it
# indefinite.
_RIDGE = 1e-5
# The quantile is sought up to this many h beyond the draws, where the normal tail is below 1e-300.
_REACH = 38.0


@kernel
def _largest_excess(
    values: np.ndarray, rows: np.ndarray, gains: np.ndarray, slacks: np.ndarray
) -> np.ndarray:
    top = np.full(values.shape[1], -np.inf)
    for j in range(len(rows)):
        noise, gain, slack = values[rows[j]], gains[j], slacks[j]
        for i in range(len(top)):
            top[i] = larger(top[i], gain * noise[i] - slack)
    return top


@kernel
def _exponents(
    values: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    slacks: np.ndarray,
    top: np.ndarray,
    kept: np.ndarray,
    out: np.ndarray,
) -> None:
    """Mark the faces that matter in some draw, and fill the first rows of `out` with their excesses below the
    top.
    """
    count = 0
    for j in range(len(rows)):
        noise, gain, slack, target = values[rows[j]], gains[j], slacks[j], out[count]
        matters = 0
        for i in range(len(top)):
            exponent = gain * noise[i] - slack - top[i]
            target[i] = exponent if exponent > _MIN_EXPONENT else _MIN_EXPONENT
            matters += exponent > -_NEGLIGIBLE
        kept[j] = matters > 0
        count += kept[j]


@kernel
def _fill_tails(values: np.ndarray, level: float, width: float, out: np.ndarray) -> None:
    """Φ((value − level) / width) for each value."""
    for i in range(len(values)):
        out[i] = simd.tail((level - values[i]) / width)


def _surplus(level: float, values: np.ndarray, weights: np.ndarray, width: float, outside: float) -> float:
    """The smoothed mass above the level, less that which is allowed."""
    tails = np.empty(len(values))
    _fill_tails(values, level, width, tails)
    return float(weights @ tails) / len(values) - outside


@dataclass(frozen=True)
class Quantile:
    """Q at one design. Its derivatives are computed when they are asked for."""

    model: "QuantileModel"
    value: float
    top: np.ndarray  # each draw's largest excess
    distances: np.ndarray  # (G − Q) / h
    side: np.ndarray  # of the faces that matter
    row: np.ndarray
    slack: np.ndarray
    terms: np.ndarray  # (those faces, draws): exp((excess − top) / τ)

    def hard(self, outside: float) -> float:
        """The quantile of the true maximum that leaves this mass above it."""
        return self.model.quantile_of(self.top, outside)

    @property
    def depth(self) -> float:
        """How far the bounds would move in, in scales, before half of the probability is lost."""
        inside, weights = 1 - self.model.outside, self.model.noise.weights
        half, whole = np.quantile(self.top, [inside / 2, inside], weights=weights, method="inverted_cdf")
        return float(whole - half)

    @property
    def residual(self) -> float:
        """The constraint is that this is at most 0."""
        model = self.model
        value = self.hard(model.outside) if model.soft_gap is None else self.value - model.soft_gap
        return value - model.level

    @cached_property
    def _near(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The draws that lie near the quantile, their weights ω, and their shares π."""
        weights = special.softmax(np.log(self.model.noise.weights) - 0.5 * self.distances**2)
        draws = np.flatnonzero(weights > _MIN_WEIGHT * weights.max())
        shares = self.terms.take(draws, axis=1)
        shares /= shares.sum(axis=0)
        return draws, (weights[draws] / weights[draws].sum()).astype(np.float32), shares

    @cached_property
    def _g(self) -> np.ndarray:
        _, weights, shares = self._near
        return (shares @ weights).astype(float)

    @cached_property
    def _speeds(self) -> sparse.csr_array:
        """How each face's excess follows the mean of each row."""
        entries = (2.0 * self.side - 1) / self.model.scale[self.row]
        return sparse.csr_array(
            (entries, self.row, np.arange(len(self.row) + 1)), (len(self.row), len(self.model.scale))
        )

    @cached_property
    def shares(self) -> np.ndarray:
        """g, as (2, rows). It adds up to 1."""
        shares = np.zeros((2, len(self.model.scale)))
        shares[self.side, self.row] = self._g
        return shares

    @property
    def grad_slack(self) -> np.ndarray:
        return -self.shares / self.model.scale

    def grad_factor(self) -> np.ndarray:
        (draws, weights, shares), points = self._near, self.model.noise.points
        assert points is not None
        return self._speeds.T @ (shares @ (weights * points[:, draws]).T).astype(float)

    def hessian_diagonal(self) -> np.ndarray:
        """The term diag g / τ of the Hessian by the mean."""
        return self.shares.sum(axis=0) / self.model.scale**2 / self.model.softness

    def hessian_times(self, moves: np.ndarray) -> np.ndarray:
        """For moves (rows, k) of the mean."""
        (_, weights, shares), g, softness = self._near, self._g[:, None], self.model.softness
        kappa = float(np.clip(self._g @ self.slack, *_DISTANCES))
        # A common change of all excesses has no curvature. Taking it out first keeps single precision from
        # cancelling.
        changes = self._speeds @ moves
        changes -= g.T @ changes
        mixed = shares @ (weights[:, None] * (shares.T @ changes.astype(np.float32)))
        return self._speeds.T @ ((1 + _RIDGE) * g * changes / softness + (kappa - 1 / softness) * mixed)


@dataclass(frozen=True)
class QuantileModel:
    """The constraint is that the true maximum's quantile is at most `level`. With a `soft_gap`, that quantile
    is taken to lie so far below Q, which makes the constraint smooth.
    """

    noise: Noise
    scale: np.ndarray  # (rows,)
    margin: np.ndarray  # (rows,): taken off each slack, in units of the scale
    outside: float  # 1 − p
    softness: float  # τ
    width: float  # h
    level: float = 0.0
    soft_gap: float | None = None

    def smoothed_at(self, quantile: Quantile) -> "QuantileModel":
        return replace(self, soft_gap=quantile.value - quantile.hard(self.outside))

    def quantile_of(self, values: np.ndarray, outside: float) -> float:
        # The last term keeps the bracket open where the values have no digits left for h.
        reach = _REACH * self.width + 1e-12 * np.abs(values).max()
        low, high = values.min() - reach, values.max() + reach
        # SciPy leaves its function in a reference cycle, so a closure would keep the draws in memory.
        arguments = values, self.noise.weights, self.width, outside
        return float(optimize.brentq(_surplus, low, high, arguments, xtol=1e-10, maxiter=999))

    def at(self, slack: np.ndarray) -> Quantile:
        """For the slacks (2, rows), in the user's units. Raises FloatingPointError if it is not finite."""
        slack, gain = slack / self.scale - self.margin, self.noise.unit / self.scale
        # Measured from the nearest face, the excesses keep their digits however far away that is.
        nearest, reach = slack.min(), self.noise.reach * gain
        slack -= nearest
        side, row = np.nonzero(slack - reach < (slack + reach).min() + _NEGLIGIBLE * self.softness)
        slack, gain = slack[side, row], (2.0 * side - 1) * gain[row]
        top = _largest_excess(self.noise.values, row, gain, slack)
        kept, terms = np.empty(len(row), bool), np.empty((len(row), len(top)), np.float32)
        tau = self.softness
        _exponents(self.noise.values, row, gain / tau, slack / tau, top / tau, kept, terms)
        terms = terms[: kept.sum()]
        np.exp(terms, out=terms)
        soft_top = top + tau * np.log(terms.sum(axis=0, dtype=float))
        if not np.isfinite(soft_top).all():
            raise FloatingPointError
        value = self.quantile_of(soft_top, self.outside)
        distances = (soft_top - value) / self.width
        faces = side[kept], row[kept], slack[kept] + nearest
        return Quantile(self, value - nearest, top - nearest, distances, *faces, terms)
