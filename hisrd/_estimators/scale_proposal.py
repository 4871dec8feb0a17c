"""Draws of the random scale of a t or Laplace law, from wherever it matters to a convex set.

Let s be the inverse scale, and g(s) the log probability given s. By Prékopa's (1973) theorem g is concave. So
between two knots g lies above their chord, and below the extensions of the neighbouring chords (Gilks, 1992).
The proposal is the law's density times that upper envelope, and knots are added until the envelope is tight.
No peak can hide under it, although the Laplace law can have several: a set that barely holds the mean is
unlikely at an ordinary scale, but certain at a tiny one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.laws import Law

# The first knots in log s lie this far on either side of 0, which is about the width of the laws' own scale.
_FIRST_STEP = 0.25
# The knots reach out until the log density has fallen by this much, to 1e-9 of its peak.
_NEGLIGIBLE = 21.0
# Where the approximation fails, the log density must have fallen by this much, to 1e-6 of its peak.
_NEGLIGIBLE_AT_A_CUT = 14.0
# At most this share of the proposal's mass may lie between the two envelopes.
_MAX_SLACK = 0.25
# The search fails at this many knots. They resolve the peak of a t law with a df of 1e17.
_MAX_KNOTS = 72
# The proposal is constant on this many cells between neighbouring knots. Its weights then vary by a few
# percent in each.
_CELLS = 32
# A log probability is at most 0, so an approximation above this has failed.
_MAX_VALUE = 1.0
# The bounds are scaled as if log s were within this limit, which keeps 0 · ∞ out of them.
FARTHEST = 300.0


class Scales(NamedTuple):
    inverse_scale: np.ndarray
    log_weights: np.ndarray
    knot: np.ndarray  # This is the index of the knot whose tangent bounds g there.


def inverse_scale_from_log(log_inverse_scale: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(log_inverse_scale, -FARTHEST, FARTHEST))


class _Envelope(NamedTuple):
    """All are (intervals, cells)."""

    starts: np.ndarray
    widths: np.ndarray
    log_above: np.ndarray  # These two bound the density of log s times the probability given s.
    log_below: np.ndarray
    from_right: np.ndarray  # This says which neighbouring chord gives the bound.

    def shares(self, power: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells' masses under both envelopes times s to this power, as shares of the upper total."""
        logs = np.array([self.log_above, self.log_below]) + power * self.starts
        above, below = np.exp(logs - logs[0].max()) * self.widths
        return above / above.sum(), below / above.sum()


@np.errstate(all="ignore")  # A chord to a knot without a value is NaN, and bounds nothing.
def _envelope(law: Law, knots: np.ndarray, values: np.ndarray) -> _Envelope:
    edges = knots[:-1, None] + np.diff(knots)[:, None] * np.arange(_CELLS + 1) / _CELLS
    s, at_knots = inverse_scale_from_log(edges), inverse_scale_from_log(knots)
    slopes = np.diff(values) / np.maximum(np.diff(at_knots), np.finfo(float).tiny)
    slopes = np.concatenate([[np.nan], slopes, [np.nan]])[:, None]
    past_left, past_right = s - at_knots[:-1, None], s - at_knots[1:, None]
    chord = values[:-1, None] + slopes[1:-1] * past_left
    left = values[:-1, None] + slopes[:-2] * past_left
    right = values[1:, None] + slopes[2:] * past_right
    # The values are approximations, which need not be concave. An extension below the chord counts as above.
    left, right = (np.fmax(extension, 2 * chord - extension) for extension in (left, right))
    above = np.fmax(np.fmin(np.fmin(left, right), 0.0), chord)
    above[np.isnan(values[:-1]) & np.isnan(values[1:])] = -np.inf
    density = law.log_inverse_scale_density(edges)
    above, below = density + above, density + np.fmax(chord, -np.inf)
    return _Envelope(
        edges[:, :-1],
        np.diff(edges),
        np.maximum(above[:, :-1], above[:, 1:]),
        np.minimum(below[:, :-1], below[:, 1:]),
        (np.isnan(left) | (right < left))[:, 1:],
    )


@np.errstate(over="ignore")  # A density far below the floats is 0.
def _further_out(law: Law, knots: np.ndarray, values: np.ndarray) -> list[float]:
    """A knot beyond each end at which the mass may go on. A gradient weights that mass by s."""
    has_value = ~np.isnan(values)
    if not has_value.any():  # The bounds are too far away, or the set is empty.
        return [2 * knots[0]] if knots[0] > -FARTHEST else []
    density = law.log_inverse_scale_density(knots)
    heights = density + values
    # While the set gains by a larger s, it may yet become certain.
    last = density[-1] if values[-1] > values[-2] else heights[-1]
    goes_left = np.nanmax(heights) - heights[has_value][0] < _NEGLIGIBLE
    goes_left &= has_value[0] or knots[0] > -FARTHEST
    goes_right = np.nanmax(heights + knots) - (last + knots[-1]) < _NEGLIGIBLE and knots[-1] < FARTHEST
    return (2 * knots[[0, -1]])[[goes_left, goes_right]].tolist()


def _between(envelope: _Envelope, knots: np.ndarray) -> list[float]:
    """The middles of the intervals with the most slack, for a value or a gradient, unless all is tight."""
    loose = np.zeros(len(knots) - 1, bool)
    for power in (0, 1):
        above, below = envelope.shares(power)
        slack = (above - below).sum(axis=1)
        loose |= (slack.sum() > _MAX_SLACK) & (slack > slack.max() / 2)
    return ((knots[:-1] + knots[1:]) / 2)[loose].tolist()


def _is_cut_short(envelope: _Envelope, values: np.ndarray) -> bool:
    """Whether mass may lie at the knots without a value, beyond which the proposal draws nothing."""
    has_value = ~np.isnan(values)
    at_first = envelope.log_above[~has_value[:-1] & has_value[1:], 0]
    at_last = envelope.log_above[has_value[:-1] & ~has_value[1:], -1]
    return bool((np.append(at_first, at_last) > envelope.log_above.max() - _NEGLIGIBLE_AT_A_CUT).any())


class ScaleProposal:
    """`values` are those of g at the `knots` in log s, with NaN where the set is out of reach."""

    def __init__(self, law: Law, knots: np.ndarray, values: np.ndarray, envelope: _Envelope) -> None:
        self._law, self.knots, self.values, self._envelope = law, knots, values, envelope
        for_value, below = envelope.shares(0)
        weighted = envelope.shares(1)[0]
        self.slack = 1 - float(below.sum())  # This share of the proposal's mass lies between the envelopes.
        self._cumulative = {
            for_gradient: np.append(0.0, shares.cumsum())
            for for_gradient, shares in ((False, for_value), (True, (for_value + weighted) / 2))
        }
        top = np.unravel_index(for_value.argmax(), for_value.shape)
        # This is the mass under the upper envelope. No weight times exp(g) is larger.
        self.log_mass = float(envelope.log_above[top] + np.log(envelope.widths[top] / for_value[top]))

    def draw(self, uniforms: np.ndarray, for_gradient: bool = False) -> Scales:
        """A derivative by a bound is proportional to s, so half of its draws are too."""
        envelope, cumulative = self._envelope, self._cumulative[for_gradient]
        levels = np.maximum(uniforms * cumulative[-1], np.finfo(float).tiny)
        cell = np.searchsorted(cumulative, levels) - 1
        stretch = envelope.widths.ravel()[cell] / (cumulative[cell + 1] - cumulative[cell])
        at = envelope.starts.ravel()[cell] + stretch * (levels - cumulative[cell])
        log_weights = self._law.log_inverse_scale_density(at) + np.log(stretch)
        return Scales(
            inverse_scale_from_log(at), log_weights, cell // _CELLS + envelope.from_right.ravel()[cell]
        )


def scale_proposal(law: Law, log_probability: Callable[[float], float]) -> ScaleProposal | None:
    """`log_probability` approximates g at a log of s. None if it fails too badly for a tight envelope."""
    known: dict[float, float] = {}
    new = [0.0, -_FIRST_STEP, _FIRST_STEP]
    while len(known) < _MAX_KNOTS and not known.keys() >= set(new):
        known |= {at: log_probability(at) for at in new}
        knots, values = np.array(sorted(known.items())).T
        values[~np.isfinite(values) | (values > _MAX_VALUE)] = np.nan
        # Where the approximation first fails as s grows, the bounds are too far for any later value to count.
        fails = np.isnan(values) & np.logical_or.accumulate(~np.isnan(values))
        values[np.logical_or.accumulate(fails)] = np.nan
        new = _further_out(law, knots, values)
        if not new and not np.isnan(values).all():
            envelope = _envelope(law, knots, values)
            new = _between(envelope, knots)
            if not new:
                is_whole = not _is_cut_short(envelope, values)
                return ScaleProposal(law, knots, values, envelope) if is_whole else None
    return None
