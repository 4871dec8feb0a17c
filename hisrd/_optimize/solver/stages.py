"""From any start to the optimum on a sample, through ever sharper versions of the quantile constraint.

Each stage starts from the solution of the last, as in an interior point method. A face is measured in its own
deviation, but in no less than a floor.

The scales and the draws suit the noise at the start of a stage. If the design changes the noise by much, the
stage is repeated with new ones. It is also repeated, with smaller scales, if the set turns out to be thin.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..._estimators.result import Estimate
from ..._numerics.laws import Gaussian, Law
from ..._standard_form.box import LargeField
from ..._standard_form.polytope import Field
from .certify import Aim, Step, score_of
from .floor import Floor
from .noise import Linear, draw_noise
from .quantile import Quantile, QuantileModel
from .search import Search


class _Stage(NamedTuple):
    softness: float
    width: float
    share_of_draws: float
    accuracy: float  # of the constraint and of the objective, in units of the scale


# The first stage has plain draws. The later ones draw anew, near the faces that the last one found to matter.
# The last has the least softness that its solver can follow.
_FIRST = _Stage(softness=0.3, width=0.2, share_of_draws=1 / 8, accuracy=0.03)
_SECOND = _Stage(softness=0.1, width=0.1, share_of_draws=1 / 4, accuracy=0.01)
_LAST = _Stage(softness=0.0, width=0.1, share_of_draws=1.0, accuracy=0.001)
# Plain draws resolve no smaller risk than this, so the first stage allows at least as much.
_MIN_PLAIN_RISK = 0.01
# Below this probability too few draws would lie inside the bounds, so there are more than N of them.
_SMALL_P = 1 / 32
# There are at most this many times more, which is enough for a probability of 0.001.
_MAX_GROWTH = 32
# The draws of all rows take at most this many numbers, 270 MB, unless that leaves too few draws.
_MAX_VALUES = 2**26
# However many rows there are, the last stage has this many draws, if N allows.
_MIN_DRAWS = 2048
# No stage has fewer draws than this.
_MIN_STAGE_DRAWS = 32
# A face on the floor has less noise than the smoothing assumes. It keeps this many widths clear of its bound.
_FLOOR_MARGIN = 4.0
# A stage is repeated if the rows of the factor have changed by this share of their length.
_MAX_FACTOR_CHANGE = 0.3
# That happens at most this many times, which is enough for the noise to halve through twelve orders of
# magnitude.
_MAX_REDRAWS = 40
# A set is thin if it loses half of its probability within this many scales, which the smoothing would blur.
# Twice this left so few draws near the quantile that some designs of 40 variables cost over 1 % more.
_THIN = 0.07
# The scales are then divided by this, as often as it takes.
_SHARPENING = 2.0
# They stay above this share of their first size.
_MIN_SHARPENED = 1e-3
# The rows on the floor decide the quantile if they have this share of its gradient.
_MOSTLY = 0.5
# If fresh samples miss the aim by more than this in Φ⁻¹(φ), the optimiser has found a hole in its own.
_FAR_OFF = 0.15
# They can only correct it at a design that has this share of the aim's probability, and of its complement.
_COMPARABLE = 0.03


class Solver(Protocol):
    """Minimises its objective under one version of the constraint."""

    factor_moves: bool
    min_softness: float

    def field(self, x: np.ndarray) -> Field | LargeField:
        """The whole event at the design x."""

    def linear(self, x: np.ndarray) -> Linear: ...

    def responses(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """How far each row moves in an ordinary step of the design; see `Floor`."""

    def quantile(self, x: np.ndarray, model: QuantileModel) -> Quantile: ...

    def solve(self, x: np.ndarray, model: QuantileModel, accuracy: float, tolerance: float) -> Step:
        """`accuracy` is for the objective, and `tolerance` for the constraint."""


def _tail_unit(law: Law, outside: float) -> float:
    """How much more slowly than the normal one this law's tail falls, where the faces will lie."""
    tail = np.array([min(outside, 0.5) / 2])
    return float(
        (law.mills_ratio(law.inverse_tail(tail)) / Gaussian().mills_ratio(Gaussian().inverse_tail(tail)))[0]
    )


class Stages:
    """A problem for `certify`. `model` is the latest version of the constraint."""

    def __init__(self, solver: Solver, N: int, seed: int, search: Search) -> None:
        self._solver, self._N, self._seed, self._search = solver, N, seed, search
        self.field = solver.field
        self.model: QuantileModel
        self._shares: np.ndarray | None = None
        self._floor: Floor
        self._samples = 0
        self._redraws = 0
        self._sharpened = 1.0  # the share of their first size that the scales still have
        self._was_feasible = True  # in the latest round
        self._has_fallen_short = False  # in any round
        # While the best probability is sought, the quantile is to fall this far below 0, on any sample.
        self._shortfall = 0.0

    def _most_draws(self, event: Linear, outside: float) -> float:
        growth = _SMALL_P / np.clip(1 - outside, _SMALL_P / _MAX_GROWTH, _SMALL_P)
        numbers_per_draw = max(event.factor.shape) if self._solver.factor_moves else len(event.sd)
        return min(growth * self._N, max(_MAX_VALUES // numbers_per_draw, _MIN_DRAWS))

    def _draw(self, x: np.ndarray, stage: _Stage, outside: float) -> None:
        event = self._solver.linear(x)
        if not self._samples:
            self._floor = Floor(event, partial(self._solver.responses, x))
        N = max(int(stage.share_of_draws * self._most_draws(event, outside)), _MIN_STAGE_DRAWS)
        self._samples += 1
        seed, keep_points = (self._seed, self._samples), self._solver.factor_moves
        noise = draw_noise(event, N, self._shares, outside, keep_points, seed, self._search)
        softness = max(stage.softness, self._solver.min_softness)
        level = softness if stage is _FIRST else -self._shortfall
        self.model = QuantileModel(noise, noise.unit, noise.unit, outside, softness, stage.width, level)

    def _rescale(self, x: np.ndarray, stage: _Stage) -> np.ndarray:
        """Set the model's scales. Returns how far each row is on the floor, from 0 to 1."""
        event = self._solver.linear(x)
        unit = self._sharpened * _tail_unit(event.law, self.model.outside)
        scale = np.maximum(unit * event.sd, self._floor.values)
        floored = 1 - unit * event.sd / scale
        # The first stage relaxes those faces, or a high floor could leave no room between two bounds.
        margin = -floored if stage is _FIRST else _FLOOR_MARGIN * stage.width * floored
        self.model = replace(self.model, scale=scale, margin=margin)
        return floored

    def _factor_change(self, start: np.ndarray, end: np.ndarray, shares: np.ndarray) -> float:
        """The relative change of the factor's rows, as a mean over the faces that matter."""
        if not self._solver.factor_moves:
            return 0.0
        before, after = self._solver.linear(start), self._solver.linear(end)
        unit = _tail_unit(after.law, self.model.outside)
        sizes = np.maximum(np.maximum(before.sd, after.sd), self._floor.values / unit)
        changes = np.linalg.norm(np.asarray(after.factor) - np.asarray(before.factor), axis=1)
        return float(shares.sum(axis=0) @ (changes / sizes))

    def _sharpen(self, here: Quantile, floored_shares: np.ndarray) -> bool:
        """Shrink the scales, if the set is thin. Returns whether they have shrunk."""
        # Measured in the floor, any set looks thin.
        is_thin = floored_shares.sum() < _MOSTLY and here.depth < _THIN
        if not is_thin or self._sharpened < _MIN_SHARPENED:
            return False
        self._sharpened /= _SHARPENING
        return True

    def _solve(self, x: np.ndarray, stage: _Stage, tolerance: float) -> Step:
        linear, iterations = self._solver.linear, 0
        while True:
            self._search.restart(x)
            floored = self._rescale(x, stage)
            if stage is _LAST:
                self.model = self.model.smoothed_at(self._solver.quantile(x, self.model))
            step = self._solver.solve(x, self.model, stage.accuracy, tolerance)
            start, x, iterations = x, step.x, iterations + step.iterations
            if not step.converged and self._floor.rise(linear(start), linear(x), self.model.scale):
                continue
            here = self._solver.quantile(x, self.model)
            self._shares = here.shares
            is_stale = self._factor_change(start, x, self._shares) > _MAX_FACTOR_CHANGE
            if is_stale and self._redraws < _MAX_REDRAWS:
                # On too large a scale the smoothing alone breaks the constraint, and the search has then
                # removed all the noise that it could. Half of that step is taken back.
                x = x if step.feasible else (start + x) / 2
                self._redraws += 1
                self._draw(x, stage, self.model.outside)
                continue
            binds = step.multiplier > 0 or not step.feasible
            floored_shares = self._shares.sum(axis=0) * floored
            if binds and self._floor.fall(linear(x).sd, floored_shares, stage is _LAST):
                continue
            if stage is _FIRST or not self._sharpen(here, floored_shares):
                return step._replace(iterations=iterations)

    def _from_start(self, x: np.ndarray, outside: float, tolerance: float) -> Step:
        iterations = 0
        for stage in (_FIRST, _SECOND, _LAST):
            self._draw(x, stage, max(outside, _MIN_PLAIN_RISK) if stage is _FIRST else outside)
            step = self._solve(x, stage, tolerance if stage is _LAST else stage.accuracy)
            x, iterations = step.x, iterations + step.iterations
            if stage is _FIRST:
                self._floor.fit_to(self._solver.linear(x))
        return step._replace(iterations=iterations)

    def _corrected(self, x: np.ndarray, fresh: Estimate, aim: Aim, tolerance: float) -> Step:
        """The true quantile at the fresh probability is 0. What the sample has there is its error."""
        self._shortfall = 0.0
        if self._was_feasible and abs(score_of(fresh.inside) - score_of(aim.p)) > _FAR_OFF:
            self._draw(x, _LAST, 1 - aim.p)
        self._rescale(x, _LAST)
        here, outside, level = self._solver.quantile(x, self.model), 1 - aim.p, 0.0
        if fresh.inside > _COMPARABLE * aim.p and fresh.outside > _COMPARABLE * outside:
            level = here.hard(fresh.outside)
        if self._has_fallen_short and fresh.outside > outside:
            # The best probability is found by lowering the quantile at that probability.
            self._shortfall = here.hard(outside) - level
            outside = min(fresh.outside, 1 - _COMPARABLE * aim.p)
            level = here.hard(outside) - self._shortfall
        self.model = replace(self.model, outside=outside, level=level)
        return self._solve(x, _LAST, tolerance)

    def improve(self, x: np.ndarray, fresh: Estimate | None, aim: Aim) -> Step:
        # The density of G is at least about the smaller side, so this is well within the check's tolerance.
        tolerance = aim.tol / min(aim.p, 1 - aim.p) / 10
        step = (
            self._corrected(x, fresh, aim, tolerance) if fresh else self._from_start(x, 1 - aim.p, tolerance)
        )
        self._was_feasible = step.feasible
        self._has_fallen_short |= not step.feasible
        return step
