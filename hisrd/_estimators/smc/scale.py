"""The random scale of the t and Laplace laws. Each run of the particles has one, drawn where it matters."""

from collections.abc import Callable

import numpy as np

from ..._numerics.laws import Law
from .block_tridiagonal import NotPositive
from .sites import Sites

# The height of a scale is the log of its density times the probability given it. This far below the peak,
# 1e-8 of it, the search ends.
_NEGLIGIBLE = 18.0
# Scales up to this far below the peak carry nearly all the mass, and get sites.
_MATTERS = 6.0
# Next to the peak, the heights of neighbouring scales differ by at most this, so that a broken line fits
# them.
_MAX_RISE_AT_PEAK = 1.0
# Elsewhere they differ by at most this.
_MAX_RISE = 3.0
# The logs of neighbouring scales differ by at most this, so that no peak hides between them.
_MAX_SPACING = 1.0
# The first step in the log of the scale is about the width of the laws' own scale.
_FIRST_STEP = 0.25
# The log of a scale stays within this limit, so that its square is a float.
_FARTHEST = 300.0
# The search ends after this many scales, which is merely safe.
_MAX_SCALES = 60
# The heights are multiplied by this, which makes the proposal a little wider than the approximation.
_FLATTENING = 0.85
# The proposal is constant on this many cells between neighbouring scales. Its weights then vary by a few
# percent in each.
_CELLS = 32


def _next_scale(logs: np.ndarray, log_densities: np.ndarray, heights: np.ndarray) -> float | None:
    """Walk outwards until the height is negligible on both sides; then halve the intervals that matter."""
    peak, top = int(heights.argmax()), heights.max()
    # Under the Laplace law a second peak can follow, for as long as the set gains by larger inverse scales.
    gains = len(logs) > 1 and np.diff(heights - log_densities)[-1] > 0
    most_beyond = {0: heights[0], -1: log_densities[-1] if gains else heights[-1]}
    for end, sign in sorted(((0, -1), (-1, 1)), key=lambda pair: -heights[pair[0]]):
        if top - most_beyond[end] < _NEGLIGIBLE and abs(logs[end]) < _FARTHEST:
            return logs[end] + sign * max(_FIRST_STEP, abs(logs[end]) / 2)
    intervals = np.arange(len(logs) - 1)
    allowed = np.where((intervals == peak) | (intervals == peak - 1), _MAX_RISE_AT_PEAK, _MAX_RISE)
    higher = np.maximum(heights[1:], heights[:-1])
    coarse = (np.abs(np.diff(heights)) > allowed) | (np.diff(logs) > _MAX_SPACING)
    coarse &= higher > top - _MATTERS
    at = int(np.where(coarse, higher, -np.inf).argmax())
    return (logs[at] + logs[at + 1]) / 2 if coarse.any() else None


class ScaleProposal:
    """`fitted(inverse_scale, start)` gives the sites for one scale. `sites` has them where the scale is
    likely.
    """

    def __init__(self, law: Law, fitted: Callable[[float, Sites | None], Sites]) -> None:
        self._law, known = law, {0.0: fitted(1.0, None)}
        while True:
            logs = np.array(sorted(known))
            log_densities = law.log_inverse_scale_density(logs)
            heights = log_densities + [known[at].log_probability for at in logs]
            if not np.isfinite(heights).all():  # The sites have diverged, as they do for an empty set.
                raise NotPositive
            if len(logs) == _MAX_SCALES or (new := _next_scale(logs, log_densities, heights)) is None:
                break
            known[new] = fitted(np.exp(new), known[logs[np.abs(logs - new).argmin()]])
        self.sites = {float(at): known[at] for at in logs[heights > heights.max() - _MATTERS]}
        self.log_probability = float(heights.max())  # This is only rough.

        self._edges = np.interp(np.arange((len(logs) - 1) * _CELLS + 1) / _CELLS, np.arange(len(logs)), logs)
        relative = np.interp((self._edges[1:] + self._edges[:-1]) / 2, logs, heights - heights.max())
        masses = np.exp(_FLATTENING * relative) * np.diff(self._edges)
        self._cumulative = np.append(0.0, np.cumsum(masses)) / masses.sum()

    def draw(self, u: float) -> tuple[float, float]:
        """The log of a scale, and its log weight."""
        cell = int(np.searchsorted(self._cumulative, u)) - 1
        mass, width = (float(edges[cell + 1] - edges[cell]) for edges in (self._cumulative, self._edges))
        at = self._edges[cell] + width * (u - self._cumulative[cell]) / mass
        return float(at), float(self._law.log_inverse_scale_density(at) + np.log(width / mass))
