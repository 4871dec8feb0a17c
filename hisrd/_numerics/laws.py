"""Elliptical laws as scale mixtures: x = z / s, with z standard normal and a random inverse scale s > 0.

Under the t law, df · s² is χ² with df degrees of freedom. Under the Laplace law, 1 / s² is exponential (Kotz,
Kozubowski and Podgórski, 2001). So lower ≤ A x ≤ upper reads s · lower ≤ A z ≤ s · upper, and every estimator
works on z. The subspace and the remainder of hiSRD share s by construction.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from .._errors import InputError, check_choice, check_positive
from .normal import LOG_ROOT_2PI

LAWS = ("gaussian", "t", "laplace")
_ROOT_2 = math.sqrt(2)
# This keeps 0 · ∞ out of the scaled bounds, and 0 out of logarithms.
_TINY = 1e-300
# So many terms give every digit of a t tail that is too small for a float.
_SERIES_TERMS = 8
# Newton's method has every digit of a far quantile after so many steps.
_NEWTON_STEPS = 5
# In an interval with less than this share of its tail, the two tails would cancel to under twelve digits.
_THIN = 1e-4
# Smaller tails are not inverted directly, which leaves a wide margin to the end of the floats.
_LOG_MIN_INVERTED = -100.0
# From here Stirling's series for log Γ is good to 3e-12, and the terms that it replaces would cancel to less.
_STIRLING = 1000


@dataclass(frozen=True)
class Gaussian:
    n_scales: ClassVar[int] = 0  # uniform coordinates that `inverse_scale` takes
    mean_inverse_scale: ClassVar[float] = 1.0

    def tail(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(-x)

    def density(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * np.minimum(np.abs(x), 100.0) ** 2) / math.sqrt(2 * math.pi)

    def inverse_tail(self, q: np.ndarray) -> np.ndarray:
        return -special.ndtri(q)

    def log_tail(self, x: np.ndarray) -> np.ndarray:
        return special.log_ndtr(-x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -0.5 * np.minimum(np.abs(x), 1e150) ** 2 - LOG_ROOT_2PI

    def log_inverse_scale_density(self, log_inverse_scale: np.ndarray) -> np.ndarray:
        """The log density of log s."""
        raise NotImplementedError("the Gaussian law has no random scale")

    def mills_ratio(self, x: np.ndarray) -> np.ndarray:
        """The tail over the density, for x > 0."""
        return math.sqrt(math.pi / 2) * special.erfcx(x / _ROOT_2)

    def planar_tail(self, radius: np.ndarray) -> np.ndarray:
        """The probability that two coordinates together lie beyond this radius."""
        return np.exp(-0.5 * radius**2)

    def inverse_scale(self, u: np.ndarray) -> np.ndarray:
        return np.ones(len(u))

    def inverse_scale_at(self, score: np.ndarray) -> np.ndarray:
        """`inverse_scale` at Φ(score), with its digits kept in both tails."""
        return np.ones(len(score))

    def inverse_scale_given(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Draw `inverse_scale` given that one unit-scale coordinate equals x; u is (2 · n_scales, n)."""
        return np.ones(len(x))


@dataclass(frozen=True)
class StudentT:
    df: float
    n_scales: ClassVar[int] = 1

    @property
    def mean_inverse_scale(self) -> float:
        return float(special.poch(self.df / 2, 0.5)) / math.sqrt(self.df / 2)

    def tail(self, x: np.ndarray) -> np.ndarray:
        return special.stdtr(self.df, -x)

    def density(self, x: np.ndarray) -> np.ndarray:
        kernel = np.exp(-(self.df + 1) / 2 * np.log1p(np.minimum(np.abs(x), 1e150) ** 2 / self.df))
        return kernel / (math.sqrt(self.df) * special.beta(0.5, self.df / 2))

    def inverse_tail(self, q: np.ndarray) -> np.ndarray:
        return -special.stdtrit(self.df, q)

    def log_tail(self, x: np.ndarray) -> np.ndarray:
        tail = self.tail(x)
        found, deep = np.log(np.maximum(tail, _TINY)), tail < _TINY
        far = np.minimum(x[deep], 1e300)
        # The incomplete beta function's series, which is the density times Mills's ratio and converges at
        # once here.
        term, series = np.ones(len(far)), np.ones(len(far))
        for k in range(_SERIES_TERMS):
            term *= -(self.df / far / far) * (k + 0.5) / (self.df / 2 + 1 + k)
            series += term
        found[deep] = self.log_density(far) + np.log(series * (far / self.df + 1 / far))
        return np.where(x == np.inf, -np.inf, found)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        size = np.abs(x) / math.sqrt(self.df)
        kernel = np.log1p(np.minimum(size, 1e100) ** 2) + 2 * np.log(np.maximum(size / 1e100, 1.0))
        return -(self.df + 1) / 2 * kernel - 0.5 * math.log(self.df) - special.betaln(0.5, self.df / 2)

    def mills_ratio(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.log_tail(x) - self.log_density(x))

    def log_inverse_scale_density(self, log_inverse_scale: np.ndarray) -> np.ndarray:
        shape = self.df / 2
        if shape < _STIRLING:
            constant = shape * (math.log(shape) - 1) - math.lgamma(shape)
        else:
            constant = 0.5 * math.log(shape) - LOG_ROOT_2PI - 1 / (12 * shape)
        return math.log(2) + constant + shape * (2 * log_inverse_scale - np.expm1(2 * log_inverse_scale))

    def planar_tail(self, radius: np.ndarray) -> np.ndarray:
        return np.exp(-self.df / 2 * np.log1p(radius**2 / self.df))

    def inverse_scale(self, u: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * special.gammaincinv(self.df / 2, u) / self.df + _TINY)

    def inverse_scale_at(self, score: np.ndarray) -> np.ndarray:
        shape, tail = self.df / 2, special.ndtr(-np.abs(score))
        gamma = np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        return np.sqrt(gamma / shape + _TINY)

    def inverse_scale_given(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        chi = np.sqrt(2 * special.gammaincinv((self.df + 1) / 2, u[0]))
        return chi / np.hypot(math.sqrt(self.df), x) + _TINY


@dataclass(frozen=True)
class Laplace:
    """The symmetric multivariate Laplace law: 1 / s² is exponential, and the variance is 1."""

    n_scales: ClassVar[int] = 1
    mean_inverse_scale: ClassVar[float] = math.sqrt(math.pi)

    def tail(self, x: np.ndarray) -> np.ndarray:
        half = 0.5 * np.exp(-_ROOT_2 * np.abs(x))
        return np.where(x >= 0, half, 1 - half)

    def density(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-_ROOT_2 * np.abs(x)) / _ROOT_2

    def inverse_tail(self, q: np.ndarray) -> np.ndarray:
        return np.sign(q - 0.5) * np.log(2 * np.maximum(np.minimum(q, 1 - q), _TINY)) / _ROOT_2

    def log_tail(self, x: np.ndarray) -> np.ndarray:
        return np.where(x >= 0, math.log(0.5) - _ROOT_2 * x, np.log1p(-self.tail(np.abs(x))))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -_ROOT_2 * np.abs(x) - math.log(_ROOT_2)

    def mills_ratio(self, x: np.ndarray) -> np.ndarray:
        return np.full(x.shape, 1 / _ROOT_2)

    def log_inverse_scale_density(self, log_inverse_scale: np.ndarray) -> np.ndarray:
        return math.log(2) - 2 * log_inverse_scale - np.exp(-2 * log_inverse_scale)

    def planar_tail(self, radius: np.ndarray) -> np.ndarray:
        x = _ROOT_2 * radius + _TINY
        return x * special.k1(x)

    def inverse_scale(self, u: np.ndarray) -> np.ndarray:
        return 1 / np.sqrt(_TINY - np.log(np.maximum(u, _TINY)))

    def inverse_scale_at(self, score: np.ndarray) -> np.ndarray:
        return 1 / np.sqrt(_TINY - special.log_ndtr(score))

    def inverse_scale_given(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        # s² is inverse Gaussian: choose between the two roots of its χ² transform
        # (Michael, Schucany and Haas, 1976).
        mode = np.abs(x) / _ROOT_2
        chi2 = special.ndtri(0.5 * u[0] + _TINY) ** 2 / 4
        root = mode + chi2 + np.sqrt(chi2 * (chi2 + 2 * mode))
        return 1 / np.sqrt(np.where(u[1] * (root + mode) <= root, root, mode**2 / root) + _TINY)


Law = Gaussian | StudentT | Laplace


def inverse_scale_for_gradient(law: Law, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws of s, and their weights.

    A derivative by a bound is proportional to s, which under the Laplace law has no variance. So that law's
    tail 1 / s² is drawn as one like 1 / s, by a smooth change of variable whose weights stay below π / 2.
    """
    if not isinstance(law, Laplace):
        return law.inverse_scale(u), np.ones(len(u))
    angle = np.pi / 2 * u
    return law.inverse_scale(np.sin(angle).clip(None, 1 - np.finfo(float).eps)), np.pi / 2 * np.cos(angle)


def further_out(law: Law, level: np.ndarray, log_share: np.ndarray) -> np.ndarray:
    """Where the tail is this share of that at a positive level, even if neither is a float."""
    x, wanted = level, law.log_tail(level) + log_share
    # This is Newton's method in log x, in which the log of every such tail is nearly straight.
    for _ in range(_NEWTON_STEPS):
        here = law.log_tail(x)
        x = x * np.exp((here - wanted) * law.mills_ratio(x) / x)
    return x


def quantiles_within(law: Law, low: float, high: float, levels: np.ndarray) -> np.ndarray:
    """Of one variable that is confined to an interval."""
    if high < -low:  # Upper tails keep their digits.
        return -quantiles_within(law, -high, -low, 1 - levels)
    log_near, log_far = law.log_tail(np.array([low, high]))
    log_shares = np.log1p(levels * np.expm1(log_far - log_near))
    if log_near > _LOG_MIN_INVERTED:
        found = law.inverse_tail(np.exp(log_near + log_shares))
    else:
        found = further_out(law, np.full(len(levels), low), log_shares)
    return np.clip(found, low, high)


def log_interval(law: Law, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log masses of intervals, and bounds on their errors."""
    near, far = np.maximum(low, -high), np.maximum(high, -low)
    log_near, log_far = law.log_tail(near), law.log_tail(far)
    share = -np.expm1(log_far - log_near)
    rounding = 1e-15 * (1 - log_near)
    found, error = log_near + np.log(np.maximum(share, _TINY)), rounding / np.maximum(share, _TINY)
    # In a thin one the two tails cancel, but the density is all but constant: Simpson's rule.
    thin = share < _THIN
    ends = near[thin], (near[thin] + far[thin]) / 2, far[thin]
    mean = special.logsumexp([law.log_density(x) for x in ends], axis=0, b=np.array([[1], [4], [1]]) / 6)
    width = np.maximum(ends[2] - ends[0], _TINY)
    found[thin], error[thin] = mean + np.log(width), 1e-9 + 1e-15 * np.abs(ends[2]) / width
    return found, error


def choose_law(law: str | None, df: float | None) -> Law:
    if law is not None:
        check_choice("law", law, LAWS)
    if df is None:
        if law == "t":
            raise InputError("df", "the t law needs its degrees of freedom")
        return Laplace() if law == "laplace" else Gaussian()
    if law not in (None, "t"):
        raise InputError("df", f"belongs to the t law, not to the {law} law")
    if df == math.inf:
        return Gaussian()
    check_positive("df", df)
    return StudentT(float(df))


def plain_draws(law: Law, factor: np.ndarray, rng: np.random.Generator, n: int) -> np.ndarray:
    """Of the centred field with this factor, as (points, n)."""
    return factor @ rng.standard_normal((factor.shape[1], n)) / law.inverse_scale(rng.random(n))
