"""Random problems with exact answers, all in logarithms and computed without hisrd."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

MOST_VARIABLES, LEAST_LOG = 2000, -2100.0
# The t and Laplace laws get at most this many variables, since their set-up takes ten times as long.
_MOST_WITH_A_SCALE = 300
# An exact derivative is a difference with at most this step, a hundredth of the narrowest interval.
_STEP = 1e-5
# The step changes the logarithm by at most this.
_MAX_CHANGE = 1e-4
# That difference is good to this share of itself.
_DIFFERENCE_ERROR = 1e-4


class Known(NamedTuple):
    arguments: dict[str, Any]
    log_inside: float
    log_outside: float = math.nan  # if 1 − inside has lost its digits
    # This gives the same problem, with "lower", "upper" or "cov" moved by a small step.
    moved: Callable[[str, float], "Known"] | None = None

    @property
    def log_complement(self) -> float:
        return math.log(-math.expm1(self.log_inside)) if math.isnan(self.log_outside) else self.log_outside

    def score(self, result: Any) -> Any:
        """The miss on the smaller side, in standard errors. The exact answers are good to 1e-7."""
        gap = np.where(
            result.log_probability <= result.log_complement,
            self.log_inside - result.log_probability,
            self.log_complement - result.log_complement,
        )
        return -np.expm1(np.minimum(gap, 700.0)) / np.hypot(result.log_stderr, 1e-7)

    def gradient_score(self, result: Any, by: str, of: str = "") -> float:
        """The miss of a directional derivative, in standard errors. By default, of the smaller logarithm.

        The exact one is a difference of second order. It steps into the set, since under the Laplace law the
        probability can leap as a bound passes the mean.
        """
        assert self.moved
        side = "log_probability" if self.log_inside <= self.log_complement else "log_complement"
        sign = 1 if by == "lower" else -1
        with np.errstate(invalid="ignore"):  # An infinite bound stays where it is.
            change = np.nan_to_num(self.moved(by, sign * _STEP).arguments[by] - self.arguments[by])
        direction = change / (sign * _STEP)
        step = sign * min(_STEP, _MAX_CHANGE / max(abs(result.gradient_sum(by, direction, side)[0]), 1.0))
        logs = [
            one.log_inside if side == "log_probability" else one.log_complement
            for one in (self, self.moved(by, step), self.moved(by, 2 * step))
        ]
        exact = np.dot([-3, 4, -1], logs) / (2 * step)
        found, error = np.divide(result.gradient_sum(by, direction, of or side), self._rate(of, side))
        return float((found - exact) / math.hypot(error, _DIFFERENCE_ERROR * max(abs(exact), 1.0)))

    def _rate(self, of: str, side: str) -> float:
        """The derivative of one quantity by the logarithm of the smaller side."""
        smaller = math.exp(min(self.log_inside, self.log_complement))
        if of == "probability":
            return smaller if side == "log_probability" else -smaller
        return 1.0 if of in ("", side) else -smaller / (1 - smaller)


def log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    near, far = special.log_ndtr(-np.maximum(low, -high)), special.log_ndtr(-np.maximum(high, -low))
    return near + np.log1p(-np.exp(far - near) * (1 - 1e-16))


def log_integral(log_integrand: Callable[[np.ndarray], np.ndarray], low: float, high: float, n: int) -> float:
    """The trapezoidal rule, narrowed until the integrand fills it. It then converges exponentially."""
    while True:
        x, step = np.linspace(low, high, n, retstep=True)
        values = log_integrand(x)
        matters = np.flatnonzero(values > values.max() - 30)
        if matters[-1] - matters[0] > n / 2:
            return float(special.logsumexp(values) + math.log(step))
        low, high = x[matters[0]] - step, x[matters[-1]] + step


def chain_log_probability(rho: float, lower: np.ndarray, upper: np.ndarray) -> float:
    """Unit variances and the lag-one correlation rho, by the transfer operator on Gauss–Legendre nodes."""
    sd, legendre = math.sqrt(1 - rho**2), cache(special.roots_legendre)

    def rule(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = legendre(8 * math.ceil((high - low) / sd / 4) + 24)
        return (low + high + (high - low) * nodes) / 2, (high - low) / 2 * weights

    @lru_cache(maxsize=1)  # Bounds are often the same from step to step.
    def transition(before: tuple[float, float], after: tuple[float, float]) -> np.ndarray:
        x, weights = rule(*after)
        steps = np.subtract.outer(x / sd, rho * rule(*before)[0] / sd)
        # An exponential that underflows is many times slower, so the exponent stops short of that.
        return (weights / sd / math.sqrt(2 * math.pi))[:, None] * np.exp(np.maximum(-0.5 * steps**2, -600.0))

    intervals = list(zip(np.maximum(lower, -9.0), np.minimum(upper, 9.0), strict=True))
    x, weights = rule(*intervals[0])
    masses, total = weights * stats.norm.pdf(x), 0.0
    for before, after in pairwise(intervals):
        total += math.log(masses.sum())
        masses = transition(before, after) @ (masses / masses.sum())
    return total + math.log(masses.sum())


def chain(rho: float, lower: np.ndarray, upper: np.ndarray) -> Known:
    def moved(by: str, step: float) -> Known:
        return chain(
            rho + step * (by == "cov"), lower + step * (by == "lower"), upper + step * (by == "upper")
        )

    given = {"cov": linalg.toeplitz(rho ** np.arange(len(lower))), "lower": lower, "upper": upper}
    return Known(given, chain_log_probability(rho, lower, upper), moved=moved)


def law_of_squares(law: dict[str, Any]) -> Any:
    """The distribution of the inverse scale's square, under the t or the Laplace law."""
    return stats.gamma(law["df"] / 2, scale=2 / law["df"]) if "df" in law else stats.invgamma(1)


def one_factor(kinds: np.ndarray, counts: np.ndarray, matrix: bool = True, **law: Any) -> Known:
    """Each kind of variable is a loading, a lower and an upper bound. Without `matrix`, the answer alone.

    Inverse scales are followed up to 3e6, which serves the Laplace law for bounds of 1e-5 or more.
    """
    loadings, lower, upper = kinds.T
    own = np.sqrt(1 - loadings**2)

    def given(inverse_scale: float, outside: bool) -> float:
        def log_integrand(z: np.ndarray) -> np.ndarray:
            low, high = ((inverse_scale * bound - loadings * z[:, None]) / own for bound in (lower, upper))
            logs = log_mass(low, high) @ counts
            if outside:
                risks = np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high))
                rare = special.logsumexp(risks, b=counts, axis=1)
                logs = np.where(rare < -20, rare, np.log(-np.expm1(np.minimum(logs, -1e-300))))
            return logs + stats.norm.logpdf(z)

        reach = 12 + inverse_scale * 10 * np.abs(kinds[:, 1:][np.isfinite(kinds[:, 1:])]).max()
        return log_integral(log_integrand, -reach, reach, 2001 if outside or not law else 301)

    def over_scales(logs: np.ndarray) -> np.ndarray:
        squares = law_of_squares(law)
        return squares.logpdf(np.exp(logs)) + logs + [given(math.exp(at / 2), False) for at in logs]

    def moved(by: str, step: float) -> Known:
        return one_factor(kinds + step * (np.array(["cov", "lower", "upper"]) == by), counts, **law)

    log_inside = log_integral(over_scales, -30, 30, 161) if law else given(1.0, False)
    log_outside = given(1.0, True) if log_inside > -1e-3 and not law else math.nan
    if not matrix:
        return Known({}, log_inside, log_outside)
    loadings, lower, upper = np.repeat(kinds, counts, axis=0).T
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return Known({"cov": cov, "lower": lower, "upper": upper} | law, log_inside, log_outside, moved)


def exchangeable(d: int, rho: float, lower: float, upper: float, **law: Any) -> Known:
    return one_factor(np.array([[math.sqrt(rho), lower, upper]]), np.array([d]), **law)


def independent(parts: list[Known]) -> Known:
    """All these Gaussian boxes at once, with no correlation between them."""

    def moved(by: str, step: float) -> Known:
        return independent([part.moved(by, step) for part in parts if part.moved])

    cov = linalg.block_diag(*(part.arguments["cov"] for part in parts))
    bounds = {side: np.concatenate([part.arguments[side] for part in parts]) for side in ("lower", "upper")}
    return Known({"cov": cov} | bounds, sum(part.log_inside for part in parts), moved=moved)


def polygons(rng: np.random.Generator, count: int, faces: int, distance: float, shift: float = 0.0) -> Known:
    """Independent planar polygons, rotated together. Each is an integral over the angle."""
    angles = (np.arange(2**16) + 0.5) * 2 * np.pi / 2**16
    blocks, levels, total = [], [], 0.0
    for _ in range(count):
        turns = (np.arange(faces) + rng.uniform(0, 0.45, faces)) * 2 * np.pi / faces + rng.uniform(0, 7)
        blocks.append(np.column_stack([np.cos(turns), np.sin(turns)]))
        own, centre = distance * rng.uniform(0.9, 1.1, faces), shift * rng.standard_normal(2)
        levels.append(own + blocks[-1] @ centre)
        # In polar coordinates about its centre, where the radial integral has a closed form.
        reach = 1 / (np.cos(angles[:, None] - turns) / own).max(axis=1)
        along = centre[0] * np.cos(angles) + centre[1] * np.sin(angles)
        radial = np.exp(-(along**2) / 2) - np.exp(-((along + reach) ** 2) / 2)
        radial -= along * math.sqrt(2 * np.pi) * np.exp(log_mass(along, along + reach))
        total += math.log(np.mean(radial * np.exp((along**2 - centre @ centre) / 2)))
    factor = linalg.block_diag(*blocks) @ np.linalg.qr(rng.standard_normal((2 * count, 2 * count)))[0]
    return Known({"factor": factor, "upper": np.concatenate(levels)}, total)


def log_cdf_from_transform(log_transform: Callable[[np.ndarray], np.ndarray], level: float) -> float:
    """log P(Y ≤ level) for a positive Y, from log E exp(−s Y).

    Bromwich's integral is taken along a hyperbola through its saddle point, where nothing cancels.
    """

    def log_integrand(s: np.ndarray) -> np.ndarray:
        return s * level + log_transform(s) - np.log(s)

    trials = np.geomspace(1, 1e6, 2001) / level
    saddle = trials[log_integrand(trials + 0j).real.argmin()]
    u, step = np.linspace(0, 8, 8001, retstep=True)
    s = saddle * (1 + 0.3 * (1 - np.cosh(u)) + 1j * np.sinh(u))
    logs = log_integrand(s)
    terms = (np.exp(logs - logs[0]) * saddle * (1j * np.cosh(u) - 0.3 * np.sinh(u))).imag
    return float(logs[0].real + math.log((terms.sum() - terms[0] / 2) * step / np.pi))


def simplex(sd: np.ndarray, size: float) -> Known:
    """Independent centred variables are positive, and add up to at most `size`."""

    def log_transform(s: np.ndarray) -> np.ndarray:
        return np.log(special.erfcx(s[:, None] * sd / math.sqrt(2)) / 2).sum(axis=1)

    A = np.vstack([np.eye(len(sd)), np.ones(len(sd))])
    return Known(
        {"cov": sd**2, "A": A, "lower": 0.0, "upper": size}, log_cdf_from_transform(log_transform, size)
    )


def ball(mean: np.ndarray, sd: np.ndarray, radius: float) -> Known:
    """Independent variables lie within `radius` of the origin."""

    def log_transform(s: np.ndarray) -> np.ndarray:
        widened = 1 + 2 * s[:, None] * sd**2
        return (-0.5 * np.log(widened) - s[:, None] * mean**2 / widened).sum(axis=1)

    given = {"mean": mean, "cov": sd**2, "constraint": lambda x: x @ x - radius**2}
    return Known(given, log_cdf_from_transform(log_transform, radius**2))


def random_bounds(rng: np.random.Generator, d: int) -> tuple[np.ndarray, np.ndarray]:
    level, ragged = rng.uniform(-1.5, 1.5), rng.choice([0.0, 0.1, 0.4]) * rng.uniform(-1, 1, d)
    infinite = np.full(d, np.inf)
    match rng.integers(5):
        case 0:  # likely
            return -infinite, ragged - special.ndtri(10 ** rng.uniform(-4, -0.3) / d)
        case 1:
            return level + ragged, infinite
        case 2:
            half = 10 ** rng.uniform(-1.5, 0.4) * rng.uniform(0.7, 1.3, d)
            return level + ragged - half, level + ragged + half
        case 3:  # signs, in runs
            above = np.cumsum(rng.random(d) < rng.uniform(0.02, 0.5)) % 2 == 0
            return np.where(above, ragged, -np.inf), np.where(above, np.inf, ragged)
    censored = rng.random(d) < 0.6
    return np.where(censored, -np.inf, level + ragged - 1), level + ragged + 0.5


def _random_chain(rng: np.random.Generator, d: int) -> Known:
    return chain(rng.choice([1, 1, 1, -1]) * (1 - 10 ** rng.uniform(-1.7, -0.1)), *random_bounds(rng, d))


def _random_one_factor(rng: np.random.Generator, d: int, gaussian: bool = False) -> Known:
    count = min(d, int(rng.integers(1, 9)))
    loadings = rng.uniform(rng.choice([-0.95, 0.3]), 0.97, count)
    lower, upper = random_bounds(rng, count)
    laws: list[dict[str, Any]] = [{}, {}, {"df": float(rng.choice([3, 5, 30]))}, {"law": "laplace"}]
    law = laws[rng.integers(4)]
    if gaussian or d > _MOST_WITH_A_SCALE:
        law = {}
    if not (law or gaussian) and rng.random() < 0.3:
        # The complement then goes down to exp(−1800).
        lower, upper = np.full(count, -np.inf), 10 ** rng.uniform(0.6, 1.78) + 0.1 * rng.random(count)
    return one_factor(
        np.column_stack([loadings, lower, upper]), 1 + rng.multinomial(d - count, [1 / count] * count), **law
    )


def _random_blocks(rng: np.random.Generator, d: int) -> Known:
    """Independent chains and factor models, with their variables shuffled and in different units."""
    sizes = 1 + rng.multinomial(d - 2, rng.dirichlet(np.ones(2)))
    parts = [_random_chain(rng, n) if rng.random() < 0.6 else _random_one_factor(rng, n, True) for n in sizes]
    return _shuffled(independent(parts), rng.permutation(d), 10 ** rng.uniform(-3, 3, d))


def _shuffled(known: Known, order: np.ndarray, units: np.ndarray) -> Known:
    def moved(by: str, step: float) -> Known:
        assert known.moved
        return _shuffled(known.moved(by, step), order, units)

    cov = known.arguments["cov"][np.ix_(order, order)] * np.outer(units, units)
    bounds = {side: known.arguments[side][order] * units for side in ("lower", "upper")}
    return known._replace(arguments={"cov": cov} | bounds, moved=moved)


def _random_polygons(rng: np.random.Generator, d: int) -> Known:
    faces = int(rng.integers(4, 25))
    count = int(np.clip(d // faces, 2, 12))
    return polygons(rng, count, faces, 10 ** rng.uniform(-1.3, 0.55), rng.choice([0.0, 0.0, 0.5, 1.5]))


def _random_cone(rng: np.random.Generator, d: int) -> Known:
    laws: list[dict[str, Any]] = [{}, {"df": 4.0}, {"law": "laplace"}]
    law = laws[rng.integers(3)]
    match rng.integers(4):
        case 0:  # a random walk stays positive (Sparre Andersen)
            found = math.lgamma(2 * d + 1) - 2 * math.lgamma(d + 1) - d * math.log(4)
            return Known({"factor": np.tri(d), "lower": 0.0} | law, found)
        case 1:  # a bridge does
            steps = np.arange(1, d + 1)
            cov = np.minimum.outer(steps, steps) - np.outer(steps, steps) / (d + 1)
            return Known({"cov": cov, "lower": 0.0} | law, -math.log(d + 1))
    n = min(d + 1, 410)  # The event is that exchangeable variables are in order.
    given = {"cov": np.eye(n) + rng.uniform(0, 2), "A": np.diff(np.eye(n), axis=0), "lower": 0.0}
    return Known(given | law, -math.lgamma(n + 1))


def random_volume(number: int) -> tuple[str, Known]:
    """A simplex of up to 150 variables, or a small ball under a long and thin Gaussian of up to 12."""
    rng = np.random.default_rng((21, number))
    if number % 2:
        d = round(2 * 6 ** rng.random())
        sd = 10 ** rng.uniform(0, rng.uniform(0, 3), d)
        mean = rng.choice([0.0, 1.0, 3.0]) * sd * rng.standard_normal(d)
        return "ball", ball(mean, sd, sd.min() * 10 ** rng.uniform(-2, -0.3))
    d = round(3 * 50 ** rng.random())
    return "simplex", simplex(10 ** rng.uniform(0, rng.choice([0.0, 1.0]), d), 10 ** rng.uniform(-1, 0.7))


def random_rough(number: int) -> Known:
    """A chain of 100 to 600 weakly correlated variables, whose probability is ordinary."""
    rng = np.random.default_rng((22, number))
    d, ragged = round(100 * 6 ** rng.random()), rng.choice([0.0, 0.4])
    upper = ragged * rng.uniform(-1, 1, d) - special.ndtri(rng.uniform(0.1, 0.8) / d)
    lower = -upper - rng.uniform(0, 0.5) if rng.random() < 0.5 else np.full(d, -np.inf)
    return chain(rng.choice([1, 1, -1]) * rng.uniform(0.2, 0.9), lower, upper)


def random_clustered(number: int) -> Known:
    """Clusters of variables that are nearly the same, or a slow chain, with bounds up to 6 deviations out."""
    rng = np.random.default_rng((23, number))
    d, level = round(30 * 20 ** rng.random()), rng.uniform(-1, 6)
    upper = level + 10 ** rng.uniform(-0.3, 0.5) if rng.random() < 0.25 else np.inf
    if number % 4 == 0:
        return chain(1 - 10 ** rng.uniform(-3.5, -1.5), np.full(d, level), np.full(d, upper))

    def cluster(size: int, least_gap: float, **law: Any) -> Known:
        loadings = np.sqrt(1 - 10 ** rng.uniform(math.log10(least_gap), -1, 2))
        shift = rng.choice([0.0, 0.2]) * rng.uniform(-1, 1, 2)
        kinds = np.column_stack([loadings, level + shift, upper + shift])
        return one_factor(kinds, np.array([size // 2, size - size // 2]), **law)

    if number % 4 == 1:
        laws: list[dict[str, Any]] = [{"df": float(rng.choice([5, 30]))}, {"law": "laplace"}]
        # With a scale, the exact answer has too few nodes for tighter clusters.
        return cluster(min(d, _MOST_WITH_A_SCALE), 0.01, **laws[rng.integers(2)])
    count = 1 if number % 4 == 2 else round(2 * (d / 6) ** rng.random())
    return independent([cluster(d // count, 3e-4) for _ in range(count)])


def random_scaled(number: int) -> Known:
    """Under a t or Laplace law, bounds that are met only at an unusual scale: narrow, far or near ones."""
    rng = np.random.default_rng((24, number))
    laws: list[dict[str, Any]] = [{"df": float(rng.choice([1, 3, 10]))}, {"law": "laplace"}]
    d, loading = round(2 * 30 ** rng.random()), rng.choice([0.0, 0.3, 0.6, 0.9])
    small, far = 10 ** rng.uniform(-3, -0.3), rng.uniform(1, 10)
    bounds = [(-small, small), (0.0, small), (-small, np.inf), (far, np.inf), (far, far + small)]
    lower, upper = bounds[rng.integers(len(bounds))]
    return one_factor(np.array([[loading, lower, upper]]), np.array([d]), **laws[number % 2])


KINDS = {
    "chain": _random_chain,
    "one factor": _random_one_factor,
    "blocks": _random_blocks,
    "polygons": _random_polygons,
    "cone": _random_cone,
}


def random_problem(number: int, most_variables: int = MOST_VARIABLES) -> tuple[str, Known]:
    """Small problems are the most frequent, and every fiftieth is of the largest size."""
    rng, kind = np.random.default_rng((20, number)), list(KINDS)[number % len(KINDS)]
    d = most_variables if number % 250 < 5 else round(3 * (most_variables / 3) ** rng.random() ** 1.5)
    while True:
        known = KINDS[kind](rng, d)
        has_digits = known.log_inside < -1e-5 or not math.isnan(known.log_outside)
        if known.log_inside > LEAST_LOG and has_digits:
            return kind, known
