"""Problems whose answers are known without hisrd: by closed forms or one-dimensional quadrature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special, stats
from scipy.spatial.distance import cdist

from hisrd_experiments.problems import poisson, regression

from .random_cases import law_of_squares

# This is the deviation of `spde_precision(256)`, from its eigenvalues.
SPDE_SD = 1.42669082


class Case(NamedTuple):
    arguments: dict[str, Any]
    inside: float = math.nan  # NaN if unknown
    outside: float = math.nan
    error: float = 0.0  # of those two

    def miss(self, result: Any) -> float:
        """On the smaller side, which has the digits."""
        if self.outside < 0.5:
            return float(self.outside - result.complement)
        return float(result.probability - self.inside)


def known(inside: float, error: float = 0.0, **arguments: Any) -> Case:
    return Case(arguments, inside, 1 - inside, error)


def one_factor(
    loadings: np.ndarray, lower: Any, upper: Any, df: float | None = None, law: str | None = None
) -> Case:
    """X = loadings · z + noise, with unit variances: independent once z and the scale are given."""
    own = np.sqrt(1 - loadings**2)
    # The integrand is no narrower than a normal density of this width, so with half of it as the step the
    # trapezoidal rule is exact to rounding.
    width = (1 + np.sum((loadings / own) ** 2)) ** -0.5
    z = np.linspace(-14, 14, min(math.ceil(28 / (width / 2)), 2800) + 1)[:, None]
    weights = stats.norm.pdf(z[:, 0]) * (z[1, 0] - z[0, 0])
    rows, counts = np.unique(
        np.column_stack(np.broadcast_arrays(loadings, own, lower, upper)), axis=0, return_counts=True
    )

    def given(inverse_scale: float) -> np.ndarray:
        low, high = ((inverse_scale * rows[:, side] - rows[:, 0] * z) / rows[:, 1] for side in (2, 3))
        near, far = np.maximum(low, -high), np.maximum(high, -low)
        risk, chance = special.ndtr(low) + special.ndtr(-high), special.ndtr(-near) - special.ndtr(-far)
        with np.errstate(divide="ignore"):
            logs = np.where(risk < 0.5, np.log1p(-np.minimum(risk, 1)), np.log(chance)) @ counts
        return np.array([weights @ np.exp(logs), weights @ -np.expm1(logs)])

    extra = {name: value for name, value in (("df", df), ("law", law)) if value}
    if extra:  # The same rule converges exponentially in the logarithm of the squared inverse scale.
        logs, step = np.linspace(-40, 6 if df else 25, 260, retstep=True)
        squares = np.exp(logs)
        density = law_of_squares(extra).pdf(squares)
        found = (density * squares * step) @ np.array([given(one) for one in np.sqrt(squares)])
    else:
        found = given(1.0)
    cov = np.outer(loadings, loadings) + np.diag(own**2)
    return Case({"cov": cov, "lower": lower, "upper": upper} | extra, found[0], found[1], 1e-12 * found.min())


def equicorrelated(d: int, rho: float, lower: float = -np.inf, upper: float = np.inf, **law: Any) -> Case:
    return one_factor(np.full(d, math.sqrt(rho)), lower, upper, **law)


def _markov(steps: int, rho: float, sd: float, first_sd: float, low: float, high: float) -> float:
    """P(all in [low, high]) for x ← ρ x + sd · noise, by Gauss–Legendre on the transition density."""
    x, w = special.roots_legendre(int(4 * (high - low) / sd) + 40)
    x, w = (low + high) / 2 + (high - low) / 2 * x, (high - low) / 2 * w
    transition, density = stats.norm.pdf(x[:, None], rho * x, sd) * w, stats.norm.pdf(x, 0, first_sd)
    for _ in range(steps - 1):
        density = transition @ density
    return float(w @ density)


def autoregressive(d: int, rho: float, lower: float, upper: float) -> Case:
    inside = _markov(d, rho, math.sqrt(1 - rho**2), 1.0, max(lower, -9), min(upper, 9))
    return known(
        inside, cov=rho ** np.abs(np.subtract.outer(np.arange(d), np.arange(d))), lower=lower, upper=upper
    )


def random_walk(d: int, lower: float) -> Case:
    steps = np.arange(1.0, d + 1)
    inside = _markov(d, 1.0, 1.0, 1.0, lower, 8 * math.sqrt(d))
    return known(inside, cov=np.minimum.outer(steps, steps), lower=lower)


def sinusoid(points: int, level: float) -> Case:
    """A wave of random amplitude and phase, in three independent copies: rank 6, and far more rows."""
    angles = 2 * np.pi * np.arange(points) / points
    # The set is a regular polygon.
    outside = 2 * points * float(special.owens_t(level, math.tan(np.pi / points)))
    factor = np.kron(np.eye(3), np.column_stack([np.cos(angles), np.sin(angles)]))
    return Case({"factor": factor, "upper": level}, (1 - outside) ** 3, -math.expm1(3 * math.log1p(-outside)))


def two_regions(level: float) -> Case:
    """Two independent blocks of equal risk. Missing one of them halves the answer."""
    first, second = equicorrelated(60, 0.999, upper=level), equicorrelated(4, 0.5, upper=level + 0.22)
    cov = np.block(
        [[first.arguments["cov"], np.zeros((60, 4))], [np.zeros((4, 60)), second.arguments["cov"]]]
    )
    outside = first.outside + second.outside - first.outside * second.outside
    return Case({"cov": cov, "upper": np.repeat([level, level + 0.22], [60, 4])}, 1 - outside, outside)


def rescaled(case: Case, decades: float) -> Case:
    cov = case.arguments["cov"]
    scale = np.logspace(-decades / 2, decades / 2, len(cov))
    limits = {name: case.arguments[name] * scale for name in ("lower", "upper")}
    return case._replace(arguments={"cov": cov * np.outer(scale, scale)} | limits)


def dense(d: int, upper: float) -> Case:
    """A correlation matrix with no structure, and so no known answer."""
    root = np.random.default_rng(d).standard_normal((d, d + 2))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return Case({"cov": root @ root.T, "upper": upper})


def matern(side: int, upper: float) -> Case:
    """Matérn 3/2 on a grid over the unit square, with length scale 0.2. Its answer is not known."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    r = math.sqrt(3) * cdist(points, points) / 0.2
    return Case({"cov": (1 + r) * np.exp(-r), "upper": upper})


def gp_posterior(
    kernel: Callable[[np.ndarray, np.ndarray], np.ndarray],
    sites: np.ndarray,
    values: np.ndarray,
    noise_variance: float,
    points: np.ndarray,
    prior_mean: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance at the points, by the textbook's formulas."""
    cross = kernel(sites, points)
    weights = np.linalg.solve(kernel(sites, sites) + noise_variance * np.eye(len(sites)), cross)
    return prior_mean + (values - prior_mean) @ weights, kernel(points, points) - cross.T @ weights


def gp_example(lower: float = -0.12) -> Case:
    """This and `control_example` have their answers from an independent prototype."""
    mean, cov = regression.posterior()
    answers = {
        -0.12: (0.023110, 6e-6),
        -0.2: (5.833e-5, 5.8e-8),
        -0.25: (3.906e-7, 3.9e-10),
        -0.35: (9.30e-13, 1e-15),
    }
    outside, error = answers[lower]
    return Case({"mean": mean, "cov": cov, "lower": lower}, 1 - outside, outside, error)


def control_example() -> Case:
    mean, factor = poisson.Poisson().nominal_state()
    return known(0.64894, 2e-5, mean=mean, factor=factor, lower=-0.3, upper=0.3)


def lattice(side: int) -> np.ndarray:
    """(side², 2) whole coordinates, row by row."""
    return np.indices((side, side), float).reshape(2, -1).T


def spatial_field(side: int) -> np.ndarray:
    """The standard test field: Matérn 3/2 with range 0.1 on the unit square, and a nugget."""
    r = cdist(lattice(side), lattice(side)) / side / 0.1
    return (1 + r) * np.exp(-r) + (0.01 if side <= 30 else 0.03) * np.eye(side**2)


def matern_grid(side: int) -> dict[str, Any]:
    """(1 + r) exp(−r) with r = distance / 0.05, on the unit square."""
    return {
        "kernel": "matern32",
        "points": (np.arange(side) / side,) * 2,
        "length_scale": 0.05 * math.sqrt(3),
    }


def spde_precision(side: int) -> sparse.csr_array:
    """(0.04 I + L)², with L the periodic five-point Laplacian."""
    steps = sparse.eye_array(side) - sparse.eye_array(side, k=1) - sparse.eye_array(side, k=1 - side)
    root = 0.04 * sparse.eye_array(side**2) + sparse.kronsum(steps.T @ steps, steps.T @ steps)
    return sparse.csr_array(root @ root)


def chain_precision(d: int, rho: float) -> sparse.csr_array:
    """Unit variances, and the lag-one correlation rho."""
    diagonal = np.full(d, 1 + rho**2)
    diagonal[[0, -1]] = 1.0
    beside = np.full(d - 1, -rho)
    return sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]).tocsr() / (1 - rho**2)
