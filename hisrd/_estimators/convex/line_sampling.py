"""A small probability under a convex constraint: sample around the most likely point of the set.

Lines run parallel to the way from the mean to that point, and their masses are exact (line sampling:
Koutsourelakis, Pradlwarter and Schuëller, 2004). The other coordinates come from a Gaussian, which starts
as the law tilted by a quadratic model of the constraint there, and is then fitted to the weighted lines (the
cross-entropy method: Rubinstein, 1999).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, special

from ..._numerics.compiling import clock
from ..._numerics.laws import Gaussian, log_interval
from ..._numerics.normal import to_normal
from ..._numerics.tracing import double_precision
from ..protocol import Estimator
from ..result import scale_for
from .chords import ConvexEvent

# The penalty grows tenfold every second round. These rounds allow a slope 1e8 times smaller on the boundary
# than at the mean.
_MAX_ROUNDS = 40
# The search ends once the point is within this distance of the set, in standard deviations.
_CLOSE_ENOUGH = 1e-6
# The tilts that are tried. Their steps of 2 % are far finer than the later fit needs.
_TILTS = np.geomspace(1e-20, 1e20, 4001)
# Past this many coordinates the Hessian would take too long, and the constraint is taken as flat.
_MAX_HESSIAN = 2000
# The proposal is fitted in at most this many rounds, which is merely safe.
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
# This share of the lines is drawn from the law, which bounds the weights (Hesterberg, 1995).
_DEFENSIVE = 0.05
# Its scores of the scale have this deviation. Under the Laplace law, a small set around the mean has its mass
# spread over all scales down to its own size, which the law's own scores seldom reach.
_DEFENSIVE_SCORE_SD = 4.0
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


class _Quadratic(NamedTuple):
    """A model of the constraint around a point z."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def _tilted_law(model: _Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a factor of the standard normal law times exp(−t · model).

    t is such that the model's mean is zero, as in a saddlepoint approximation (Daniels, 1954). A small set
    then gets its own centre and shape, and a half-space its nearest point.
    """
    curvatures, axes = np.linalg.eigh(model.hessian)
    curvatures = np.maximum(curvatures, 0.0)
    point = model.point @ axes
    gradient = model.gradient @ axes
    tilts = _TILTS[:, None]
    variances = 1 / (1 + tilts * curvatures)
    steps = -(point + tilts * gradient) * variances
    means = model.value + steps @ gradient + (steps**2 + variances) @ curvatures / 2
    best = int(np.abs(means).argmin())
    return axes @ (point + steps[best]), axes * np.sqrt(variances[best])


def _nearest_point(event: ConvexEvent) -> _Quadratic:
    """By the method of multipliers. The model is of the constraints' sum, weighted by those multipliers."""

    def excess(z: jax.Array) -> jax.Array:
        return jnp.maximum(event.excesses(event.mean + event.factor @ z), -1e30)

    def lagrangian(z: jax.Array, multipliers: jax.Array, penalty: float) -> jax.Array:
        return z @ z / 2 + jnp.sum(jnp.maximum(multipliers + penalty * excess(z), 0.0) ** 2) / (2 * penalty)

    with clock.stopped(), double_precision():
        objective, at = jax.jit(jax.value_and_grad(lagrangian)), jax.jit(excess)
        z = 1e-3 * np.random.default_rng(0).standard_normal(event.rank)  # A norm has no slope at its centre.
        multipliers = np.zeros(len(at(z)))
        worst = jax.jit(jax.value_and_grad(lambda z: jnp.max(excess(z))))
        slope = float(np.linalg.norm(worst(z)[1]))
        penalty = 1 / slope**2 if 0 < slope < math.inf else 1.0
        for number in range(_MAX_ROUNDS):
            before = z
            z = optimize.minimize(objective, z, (multipliers, penalty), jac=True, method="L-BFGS-B").x
            multipliers = np.maximum(multipliers + penalty * np.asarray(at(z)), 0.0)
            violation, normal = worst(z)
            if max(violation / (np.linalg.norm(normal) + 1e-300), np.linalg.norm(z - before)) < _CLOSE_ENOUGH:
                break
            penalty *= 10 if number % 2 else 1
        if not multipliers.any():  # The mean is in the set.
            multipliers[np.argmax(at(z))] = 1.0

        def weighted(z: jax.Array) -> jax.Array:
            return jnp.dot(multipliers, excess(z))

        value, gradient = jax.jit(jax.value_and_grad(weighted))(z)
        too_large = event.rank > _MAX_HESSIAN
        hessian = np.zeros((event.rank, event.rank)) if too_large else jax.jit(jax.hessian(weighted))(z)
        slopes = (np.nan_to_num(np.asarray(one), posinf=0.0, neginf=0.0) for one in (gradient, hessian))
        return _Quadratic(z, float(value), *slopes)


def _log_ratio(y: np.ndarray, centre: np.ndarray | float, sd: np.ndarray) -> np.ndarray:
    """Of the density of independent normal coordinates to the standard normal one, for each column of y."""
    return np.asarray(0.5 * (y**2 - ((y - centre) / sd) ** 2).sum(axis=0) - np.log(sd).sum())


class AroundLikeliestPoint(Estimator):
    """The proposal is for y: the normal score of the law's scale if it has one, and z across the lines."""

    name = "line-sampling"
    weight_bound = math.inf  # The defensive share gives one, but far above the value.

    def __init__(self, event: ConvexEvent) -> None:
        self._event, law = event, event.law
        self.dimension, self.cost = law.n_scales + event.rank, event.cost
        model = _nearest_point(event)
        point, (centre, root) = model.point, _tilted_law(model)
        self._distance = float(np.linalg.norm(point))
        axes = linalg.qr(point[:, None], check_finite=False)[0]
        axes[:, 0] *= -1 if axes[:, 0] @ point < 0 else 1
        turn, across, _ = np.linalg.svd(axes[:, 1:].T @ root, full_matrices=False)
        axes[:, 1:] = axes[:, 1:] @ turn
        self._factor = event.factor @ axes

        scores = np.linspace(_LOWEST_SCORE, _HIGHEST_SCORE, _SCORES)
        height = special.log_ndtr(-self._distance * law.inverse_scale_at(scores)) - scores**2 / 2
        score = scores[[height.argmax()]]
        self._centre = np.append(score[: law.n_scales], law.inverse_scale_at(score) * (centre @ axes[:, 1:]))
        self._sd = np.append(np.ones(law.n_scales), across)
        self.log_scale = scale_for(self._fit())

    def _log_values(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lines' y, and their log contributions."""
        law, centre, sd = self._event.law, self._centre[:, None], self._sd[:, None]
        normal = to_normal(uniforms[:-1])
        wide = np.where(np.arange(len(normal)) < law.n_scales, _DEFENSIVE_SCORE_SD, 1.0)[:, None]
        y = np.where(uniforms[-1] < _DEFENSIVE, wide * normal, centre + sd * normal)
        log_weights = -np.logaddexp(
            math.log(_DEFENSIVE) + _log_ratio(y, 0.0, wide),
            math.log1p(-_DEFENSIVE) + _log_ratio(y, centre, sd),
        )
        inverse_scale = law.inverse_scale_at(
            np.clip(y[0], _LOWEST_SCORE, -_LOWEST_SCORE) if law.n_scales else uniforms[-1]
        )
        far = 0.0 if law.n_scales else self._distance
        on_line = np.minimum(self._distance * inverse_scale, far + _FARTHEST_CHECK) + _PAST_THE_POINT
        z = np.vstack([on_line, y[law.n_scales :]])
        entry, exit = self._event.chords(self._factor, z, inverse_scale, 1, far)
        meets, log_masses = entry < exit, np.full(len(entry), -np.inf)
        log_masses[meets] = log_interval(Gaussian(), entry[meets], exit[meets])[0]
        return y, log_weights + log_masses

    def _fit(self) -> float:
        """Returns a first estimate of the log probability."""
        rng = np.random.default_rng(0)
        n_scales = self._event.law.n_scales
        guess = 0.0
        for _ in range(_MAX_FITS if len(self._sd) else 1):
            y, logs = self._log_values(rng.random((self.dimension, _FIT_SAMPLES)))
            if np.isfinite(logs).sum() < _MIN_EFFECTIVE:  # The set is narrower than its curvature showed.
                self._sd[n_scales:] /= 2
                continue
            guess = float(special.logsumexp(logs) - math.log(len(logs)))
            for power in _TEMPERING:
                weights = special.softmax(
                    np.where(np.isfinite(logs), power * np.maximum(logs, -1e300), -np.inf)
                )
                if (effective := 1 / (weights @ weights)) >= _MIN_EFFECTIVE:
                    break
            if (power == 1 and effective > _AMPLE_EFFECTIVE * len(logs)) or not len(y):
                break
            self._refit(y, weights, effective)
        return guess

    def _refit(self, y: np.ndarray, weights: np.ndarray, effective: float) -> None:
        """Each coordinate's own change counts only as far as it stands out from the noise."""
        standard = (y - self._centre[:, None]) / self._sd[:, None]
        shifts = standard @ weights
        log_widths = np.log((standard - shifts[:, None]) ** 2 @ weights + 1e-300) / 2

        def denoised(changes: np.ndarray, noise: float) -> np.ndarray:
            return changes * np.maximum(1 - _STANDS_OUT * noise / (changes**2 + 1e-300), 0.0)

        common = float(np.median(log_widths))
        self._centre += self._sd * denoised(shifts, 1 / effective)
        self._sd *= np.exp(
            common + denoised(log_widths - common, 0.5 / effective) + _WIDENING / math.sqrt(len(y)) / 2
        )

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = np.exp(np.minimum(self._log_values(uniforms)[1] - self.log_scale, 700.0))
        return inside, 1 - inside
