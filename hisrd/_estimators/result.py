"""A probability and its error, with their digits kept however close to 0 or 1 it lies."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

# These are the two sides of the boundary, as indices.
INSIDE, OUTSIDE = range(2)
# Smaller values get a scale. The squares of those above, and their spread, are still well within the floats.
_LOG_SCALED_BELOW = -200.0


def log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def exp(value: float) -> float:
    return math.exp(min(value, 700.0))


def scale_for(log_size: float) -> float:
    """The `log_scale` for values of about this size: none, until their squares are in danger of underflow."""
    return log_size if log_size < _LOG_SCALED_BELOW else 0.0


@dataclass(frozen=True)
class Estimate:
    """The smaller side has the probability `value`, with the error `spread`, both times exp(log_scale)."""

    side: int
    value: float
    spread: float
    log_scale: float = 0.0
    method: str = "exact"
    n: int = 0
    work: float = 0.0
    caveat: str = ""  # why the error bar cannot be vouched for
    estimator: Any = field(default=None, compare=False)  # whose set-up the gradient may use again
    log_bias: float = -math.inf  # a bound on what the faces that were dropped add, which is part of the error

    @property
    def smaller(self) -> float:
        return exp(self.log_smaller) if self.log_scale else self.value

    @property
    def inside(self) -> float:
        return self.smaller if self.side == INSIDE else 1 - self.smaller

    @property
    def outside(self) -> float:
        return self.smaller if self.side == OUTSIDE else 1 - self.smaller

    @property
    def error(self) -> float:
        """Zero only if there is none."""
        return max(exp(self.log_error), math.ulp(0.0)) if self.log_scale and self.spread else self.spread

    @property
    def log_smaller(self) -> float:
        return log(self.value) + self.log_scale

    @property
    def log_error(self) -> float:
        return log(self.spread) + self.log_scale

    @property
    def relative_error(self) -> float:
        """Also the standard error of `log_smaller`."""
        return self.spread / self.value if self.value else math.inf if self.spread else 0.0

    def log_of(self, side: int) -> float:
        return self.log_smaller if side == self.side else math.log1p(0.0 - self.smaller)

    def with_bias(self, log_bias: float) -> "Estimate":
        spread = self.spread + exp(log_bias - self.log_scale)
        return replace(self, spread=spread, log_bias=float(np.logaddexp(self.log_bias, log_bias)))


def from_both_sides(inside: float, outside: float, error: float, method: str = "exact") -> Estimate:
    side = OUTSIDE if outside < inside else INSIDE
    return Estimate(side, float(min(inside, outside)), float(error), method=method)


def from_logarithm(side: int, log_value: float, relative_error: float) -> Estimate:
    scale = scale_for(log_value)
    value = math.exp(log_value - scale)
    return Estimate(side, value, value * relative_error, scale)


# The inside has no mass.
IMPOSSIBLE = Estimate(INSIDE, 0.0, 0.0)
# The outside has none.
CERTAIN = Estimate(OUTSIDE, 0.0, 0.0)
