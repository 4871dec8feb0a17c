"""Table 1 and the posterior plots: kernel parameters of the GP example under a joint lower bound.

The objective is all but flat in log σₙ while σₙ is small, and the paper's optima lie on that plateau.
Table 1 is therefore solved with σₙ kept there. A second table lets σₙ grow until the data-fit constraint
stops it, which lowers J a little further.
"""

import copy
import warnings
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import optimize, special

from hisrd import ConvergenceWarning
from hisrd._for_paper import Plan, serial_blas
from hisrd._for_paper.optimisation import (
    Certifier,
    Outcome,
    Posterior,
    Search,
    double_precision,
    pointwise_optima,
)

from .batches import Arrays, Compute, Position, Tables, directly
from .problems import regression
from .problems.bounded_gp import PaperFit
from .settings import OptimizeGP, Unsolved
from .statistics import with_errors

COLUMNS = ("l", "sigma", "sigma_n", "J", "probability")
_DRAWN = 10
_LOG_RANGE = (-12.0, 3.0)
# This is the largest log σₙ for Table 1.
_PLATEAU = regression.REFERENCE_PARAMETERS[2] + 1


@lru_cache(maxsize=1)
def _problem(settings: OptimizeGP, bound: float) -> tuple[Posterior, np.ndarray]:
    """The problem, and its optimum without the bound. The search starts at u₀."""
    x, y = regression.observations(settings.sites_seed)
    problem = Posterior(
        lambda u: regression.prior(u, x),
        y,
        np.linspace(0, 1, settings.grid),
        (np.full(settings.grid, bound), np.full(settings.grid, np.inf)),
        optimize.Bounds(np.full(3, _LOG_RANGE[0]), [_LOG_RANGE[1], _LOG_RANGE[1], _PLATEAU]),
    )
    problem.fit_tolerance = settings.fit_tolerance
    free, settled = problem.fit_freely([regression.REFERENCE_PARAMETERS])
    if not settled:
        raise Unsolved("unconverged: the likelihood is still rising")
    return problem, free


@lru_cache(maxsize=1)
def _start(settings: OptimizeGP, bound: float) -> np.ndarray:
    problem, free = _problem(settings, bound)
    return pointwise_optima(problem, free, settings.p)[0]


def optimum(settings: OptimizeGP, position: Position) -> Arrays:
    """For (index of the bound, repeat): rows without the bound, with it, and in repeat 0 with σₙ set free."""
    bound, p = settings.lower[position[0]], settings.p
    seed = int(np.random.default_rng((settings.seed, 50, *position)).integers(2**62))
    tol = min(0.01 / np.sqrt(settings.N), 0.01 * min(p, 1 - p))

    def solved(problem: Posterior, start: np.ndarray, interior: bool) -> Outcome:
        fit = PaperFit(problem, Plan(settings.N, "halton", seed, settings.K, both=False), interior)
        found = Certifier(fit, p, tol, seed, Search()).from_start(start)
        if found.status != "optimal":
            raise Unsolved(f"lower bound {bound:g}: {found.message}")
        return found

    with double_precision(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        problem, free = _problem(settings, bound)
        outcomes = [solved(problem, _start(settings, bound), interior=True)]
        if position[1] == 0:
            uncapped, (length, sigma, _) = copy.copy(problem), outcomes[0].x
            uncapped.bounds = optimize.Bounds(*(np.full(3, end) for end in _LOG_RANGE))
            # The residuals are about (σₙ / σ)² times the data, which are of order 1.
            noise = np.clip(sigma + np.log(0.9 * settings.fit_tolerance) / 2, *_LOG_RANGE)
            # A barrier would push σₙ back.
            outcomes.append(solved(uncapped, np.array([length, sigma, noise]), interior=False))
        designs = [(free, 1.0), *((found.x, found.fresh.inside) for found in outcomes)]
        rows = [[*np.exp(u), problem.cost(u)[0], probability] for u, probability in designs]
    return {"rows": np.array(rows), "stderr": np.array(outcomes[0].fresh.error)}


def _posterior(settings: OptimizeGP, bound: float, parameters: np.ndarray) -> pd.DataFrame:
    mean, cov = regression.posterior(settings.grid, settings.sites_seed, np.log(parameters))
    factor = regression.kl_factor(cov)
    width = special.ndtri(0.95) * np.linalg.norm(factor, axis=1)
    paths = (
        mean
        + np.random.default_rng((settings.seed, 51)).standard_normal((factor.shape[1], _DRAWN)).T @ factor.T
    )
    curves = {"x": np.linspace(0, 1, settings.grid), "mean": mean, "q05": mean - width, "q95": mean + width}
    return pd.DataFrame({"lower": bound} | curves | {f"sample{i}": path for i, path in enumerate(paths, 1)})


def run(settings: OptimizeGP, compute: Compute = directly) -> Tables:
    """The table shows the first repeat. The others, on other samples, give its uncertainty."""
    shape = len(settings.lower), settings.repeats
    found = compute(optimum, settings, list(np.ndindex(shape)))
    bounded = np.array([part["rows"][1] for part in found]).reshape(*shape, len(COLUMNS))
    rows = np.vstack([found[0]["rows"][0], bounded[:, 0]])
    errors = np.vstack([np.zeros(len(COLUMNS)), bounded.std(axis=1, ddof=1)])
    firsts = found[:: settings.repeats]
    errors[1:, -1] = [part["stderr"] for part in firsts]
    x, y = regression.observations(settings.sites_seed)
    with serial_blas():
        curves = [
            _posterior(settings, bound, row[:3]) for bound, row in zip(settings.lower, rows[1:], strict=True)
        ]
    return {
        **with_errors(
            "kernel_parameters", {"lower": [-np.inf, *settings.lower]}, COLUMNS, (rows.T, errors.T)
        ),
        "kernel_parameters_with_noise": pd.DataFrame(
            [[bound, *part["rows"][2]] for bound, part in zip(settings.lower, firsts, strict=True)],
            columns=["lower", *COLUMNS],
        ),
        "gp_posterior": pd.concat(curves),
        "gp_observations": pd.DataFrame({"x": x, "y": y}),
    }
