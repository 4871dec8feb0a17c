"""A small probability under a convex constraint: sample around the most likely point of the set.

Lines run parallel to the way from the mean to that point, and their masses are exact (line sampling:
Koutsourelakis, Pradlwarter and Schuëller, 2004). The other coordinates come from a Gaussian, which starts
as the law tilted by a quadratic model of the constraint there, and is then fitted to the weighted lines (the
cross-entropy method: Rubinstein, 1999).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._numerics.laws import Gaussian, log_interval
from ..._numerics.normal import to_normal
from ..protocol import Estimator
from ..result import scale_for
from .chords import ConvexEvent
from .quadratic_model import boundary_model, tilted_law

# The proposal is fitted in at most this many rounds. Three times as many were seen to gain nothing.
_MAX_FITS = 12
# Each round has this many lines, so that a share of a few percent is still enough for a fit.
_FIT_SAMPLES = 4096
# A fit rests on at least this many effective lines, which give a mean to a tenth of a deviation.
_MIN_EFFECTIVE = 100
# The rounds end once this share of the lines is effective. A perfect proposal would only halve the work.
_AMPLE_EFFECTIVE = 0.5
# The variances are raised by this share, over the root of their number, since a narrow proposal has wild
# weights.
_WIDENING = 0.25
# This share of the lines is drawn across from the law, which bounds the weights (Hesterberg, 1995).
_DEFENSIVE = 0.05
# Those lines, and as many of the others, have scores of the scale with this deviation. Under the Laplace law,
# a small set around the mean has its mass spread over all scales down to its own size, which the law's own
# scores seldom reach.
_DEFENSIVE_SCORE_SD = 4.0
# The set's width in z grows as one of these powers of the inverse scale: 0 for a far paraboloid, and 1 for a
# small set.
_GROWTHS = (0.0, 0.5, 1.0)
# The set is taken to grow or shrink by at most this factor, which keeps its square a float.
_MAX_STRETCH = 1e100
# A proposal that misses the set is halved at most this many times, to a hundred-millionth.
_MAX_HALVINGS = 27
# The weights' tail is judged on this many rounds of fresh lines, which gives its index to about 0.05.
_JUDGED_ROUNDS = 4
# The tail is this share of those lines.
_TAIL_SHARE = 0.01
# With a larger index, no affordable run has an error bar to trust. R's loo package has the same limit.
_MAX_TAIL_INDEX = 0.7
# These powers of the weights are tried in turn, until enough lines count.
_TEMPERING = (1.0, 0.5, 0.25, 0.1, 0.0)
# A fitted change counts once its square is this many times its variance, which is two standard errors.
_STANDS_OUT = 4
# The normal score of the law's scale is sought from here, where the normal tail ends in floats.
_LOWEST_SCORE = -37
# It is sought up to here, where one minus that tail has no digits left.
_HIGHEST_SCORE = 8
# So many scores lie a tenth apart.
_SCORES = 451
# Convexity is checked at a point of each line, at most this many deviations past the set's distance.
_FARTHEST_CHECK = 10
# That point lies this far past the most likely one, so that it is clear of the boundary.
_PAST_THE_POINT = 0.1


def _log_ratio(y: np.ndarray, centre: np.ndarray | float, sd: np.ndarray | float) -> np.ndarray:
    """Of the density of independent normal coordinates to the standard normal one, for each column of y."""
    return np.asarray((0.5 * (y**2 - ((y - centre) / sd) ** 2) - np.log(sd)).sum(axis=0))


def _tail_index(log_values: np.ndarray) -> float:
    """Hill's estimate. The values have moments below the order 1 / index."""
    threshold, *tail = np.sort(log_values)[-int(_TAIL_SHARE * len(log_values)) :]
    return float(np.mean(tail) - threshold) if threshold > -np.inf else math.inf


class _Normal(NamedTuple):
    """Independent coordinates, as (coordinates, 1), or with a column for each line."""

    centre: np.ndarray
    sd: np.ndarray

    def stretched(self, factor: np.ndarray) -> "_Normal":
        """If this is the standard normal law given a set, that given the set times the factor."""
        from_set = np.maximum(self.sd**-2 - 1, 0.0)  # This is the precision that the set adds.
        widening = (1 + from_set) / (1 + from_set / factor**2)
        return _Normal(self.centre * widening / factor, self.sd * np.sqrt(widening))

    def refitted(self, standard: np.ndarray, weights: np.ndarray) -> "_Normal":
        """To these standardised draws. Each coordinate's own change counts as far as it stands out."""
        if not len(standard):
            return self
        shifts = (standard @ weights)[:, None]
        log_widths = np.log((standard - shifts) ** 2 @ weights + 1e-300)[:, None] / 2

        def denoised(changes: np.ndarray, noise: float) -> np.ndarray:
            return changes * np.maximum(1 - _STANDS_OUT * noise / (changes**2 + 1e-300), 0.0)

        noise, common = float(weights @ weights), float(np.median(log_widths))
        log_change = (
            common + denoised(log_widths - common, noise / 2) + _WIDENING / math.sqrt(len(standard)) / 2
        )
        return _Normal(self.centre + self.sd * denoised(shifts, noise), self.sd * np.exp(log_change))


class _Lines(NamedTuple):
    scores: np.ndarray  # These are the normal scores of the law's scale, with no row if it has none.
    across: np.ndarray
    log_values: np.ndarray


class AroundLikeliestPoint(Estimator):
    """The proposal is normal for the score of the law's scale, and given that for z across the lines."""

    name = "line-sampling"
    weight_bound = math.inf  # The defensive share gives one, but far above the value.

    def __init__(self, event: ConvexEvent) -> None:
        self._event, law = event, event.law
        self.dimension, self.cost = law.n_scales + event.rank, event.cost
        model, self._distance = boundary_model(event)
        point, (centre, root) = model.point, tilted_law(model)
        axes = linalg.qr(point[:, None], check_finite=False)[0]
        axes[:, 0] *= -1 if axes[:, 0] @ point < 0 else 1
        turn, widths, _ = np.linalg.svd(axes[:, 1:].T @ root, full_matrices=False)
        axes[:, 1:] = axes[:, 1:] @ turn
        self._factor = event.factor @ axes

        scores = np.linspace(_LOWEST_SCORE, _HIGHEST_SCORE, _SCORES)
        height = special.log_ndtr(-self._distance * law.inverse_scale_at(scores)) - scores**2 / 2
        self._score = _Normal(np.full((law.n_scales, 1), scores[height.argmax()]), np.ones((law.n_scales, 1)))
        # This is the proposal across the lines at the centre of the scores.
        self._across = _Normal(
            self._inverse_scale(self._score.centre) * (centre @ axes[:, 1:])[:, None], widths[:, None]
        )
        self._growth = _GROWTHS[-1]
        log_guess, is_even = self._fit()
        self.log_scale = scale_for(log_guess)
        if not is_even and self._has_heavy_tail():
            self.caveat = "the samples fit the set badly, so the value may be far too small"

    def _inverse_scale(self, scores: np.ndarray) -> np.ndarray:
        if not len(scores):
            return np.ones(scores.shape[1])
        return self._event.law.inverse_scale_at(scores[0].clip(_LOWEST_SCORE, -_LOWEST_SCORE))

    def _across_at(self, scores: np.ndarray, growth: float) -> _Normal:
        if not len(scores):  # All lines then share one column.
            return self._across
        ratio = self._inverse_scale(scores) / self._inverse_scale(self._score.centre)
        return self._across.stretched(ratio.clip(1 / _MAX_STRETCH, _MAX_STRETCH) ** growth)

    def _lines(self, uniforms: np.ndarray) -> _Lines:
        n_scales, choice = self._event.law.n_scales, uniforms[-1]
        first, rest = np.split(to_normal(uniforms[:-1]), [n_scales])
        fitted = self._score.centre + self._score.sd * first
        scores = np.where(choice < 2 * _DEFENSIVE, _DEFENSIVE_SCORE_SD * first, fitted)
        given_scale = self._across_at(scores, self._growth)
        across = np.where(choice < _DEFENSIVE, rest, given_scale.centre + given_scale.sd * rest)
        log_wide = math.log(_DEFENSIVE) + _log_ratio(scores, 0.0, _DEFENSIVE_SCORE_SD)
        log_narrow = math.log1p(-2 * _DEFENSIVE) + _log_ratio(scores, *self._score)
        log_weights = -np.logaddexp(
            log_wide, np.logaddexp(log_wide, log_narrow) + _log_ratio(across, *given_scale)
        )

        inverse_scale, far = self._inverse_scale(scores), 0.0 if n_scales else self._distance
        on_line = np.minimum(self._distance * inverse_scale, far + _FARTHEST_CHECK) + _PAST_THE_POINT
        entry, exit = self._event.chords(self._factor, np.vstack([on_line, across]), inverse_scale, 1, far)
        meets, log_masses = entry < exit, np.full(len(entry), -np.inf)
        log_masses[meets] = log_interval(Gaussian(), entry[meets], exit[meets])[0]
        return _Lines(scores, across, log_weights + log_masses)

    def _has_heavy_tail(self) -> bool:
        """A proposal that covers only a part of the set can have a small spread, but not a light tail."""
        uniforms = np.random.default_rng(1).random
        rounds = [
            self._lines(uniforms((self.dimension, _FIT_SAMPLES))).log_values for _ in range(_JUDGED_ROUNDS)
        ]
        return _tail_index(np.concatenate(rounds)) > _MAX_TAIL_INDEX

    def _fit(self) -> tuple[float, bool]:
        """Returns a first estimate of the log probability, and whether the weights came out even."""
        rng = np.random.default_rng(0)
        guess, fits, halvings = 0.0, 0, 0
        while fits < _MAX_FITS and halvings < _MAX_HALVINGS:
            lines = self._lines(rng.random((self.dimension, _FIT_SAMPLES)))
            logs = lines.log_values
            if np.isfinite(logs).sum() < _MIN_EFFECTIVE:  # The set keeps closer to the model's line.
                self._across = _Normal(self._across.centre / 2, self._across.sd / 2)
                halvings += 1
                continue
            guess, fits = float(special.logsumexp(logs) - math.log(len(logs))), fits + 1
            for power in _TEMPERING:
                weights = special.softmax(
                    np.where(np.isfinite(logs), power * np.maximum(logs, -1e300), -np.inf)
                )
                if (effective := 1 / (weights @ weights)) >= _MIN_EFFECTIVE:
                    break
            if (power == 1 and effective > _AMPLE_EFFECTIVE * len(logs)) or self.dimension == 1:
                return guess, True
            self._refit(lines, weights)
        return guess, False

    def _refit(self, lines: _Lines, weights: np.ndarray) -> None:
        given_scale = self._across_at(lines.scores, self._growth)
        score = self._score.refitted((lines.scores - self._score.centre) / self._score.sd, weights)
        at_new_centre = self._across_at(score.centre, self._growth)
        self._across = at_new_centre.refitted((lines.across - given_scale.centre) / given_scale.sd, weights)
        self._score = score

        def log_likelihood(growth: float) -> float:
            return float(weights @ _log_ratio(lines.across, *self._across_at(lines.scores, growth)))

        self._growth = max(_GROWTHS, key=log_likelihood)

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = np.exp(np.minimum(self._lines(uniforms).log_values - self.log_scale, 700.0))
        return inside, 1 - inside
