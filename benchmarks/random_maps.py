"""Random fields for which every box has an exact probability, and so every band and excursion function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .cases import chain_precision
from .random_cases import chain_log_probability, one_factor

# The margins of a one-factor model take this many values, since its exact answer is a sum over those.
_STEPS = 12
# A wave's probability is a mean over this many phases, which is good to 1e-8.
_PHASES = 2**14


class KnownField(NamedTuple):
    """A field of mean 0 and variance 1."""

    arguments: dict[str, Any]
    margins: np.ndarray  # how far each point lies from a level
    inside: Callable[[np.ndarray, np.ndarray], float]  # the probability of lying between these bounds


def _margins(rng: np.random.Generator, d: int) -> np.ndarray:
    """Smooth hills, often ragged. The highest is from 2 to 7 deviations above the level."""
    hills = np.sin(np.arange(d) / d * rng.uniform(2, 30) + rng.uniform(0, 7))
    ragged = rng.choice([0.0, 0.3]) * rng.uniform(-1, 0, d)
    return rng.uniform(2, 7) + rng.uniform(1.5, 4) * (hills - hills.max()) + ragged


def _one_factor(rng: np.random.Generator) -> KnownField:
    d = round(3 * 400 ** rng.random())
    few_loadings = rng.choice([1, 1, -1], 3) * np.sqrt(1 - 10 ** rng.uniform(-2, -0.02, 3))
    loadings = rng.choice(few_loadings, d)
    laws: list[dict[str, Any]] = [{}, {}, {"df": float(rng.choice([1, 3, 10]))}, {"law": "laplace"}]
    law = laws[rng.integers(len(laws))]

    def inside(lower: np.ndarray, upper: np.ndarray) -> float:
        rows = np.column_stack([loadings, lower, upper])[np.isfinite(upper)]
        kinds, counts = np.unique(rows, axis=0, return_counts=True)
        return math.exp(one_factor(kinds, counts, matrix=False, **law).log_inside)

    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return KnownField({"cov": cov} | law, rng.choice(_margins(rng, _STEPS), d), inside)


def _chain(rng: np.random.Generator, d: int, given: Callable[[float], dict[str, Any]]) -> KnownField:
    rho = 1 - 10 ** rng.uniform(-2, -0.1)

    def inside(lower: np.ndarray, upper: np.ndarray) -> float:
        return math.exp(chain_log_probability(rho, lower, upper))

    # The exact answer is quick where the bounds repeat, as they do if rounded.
    return KnownField(given(rho), _margins(rng, d).round(1), inside)


def _dense_chain(rng: np.random.Generator) -> KnownField:
    d = round(3 * 400 ** rng.random())
    return _chain(rng, d, lambda rho: {"cov": linalg.toeplitz(rho ** np.arange(d))})


def _large_chain(rng: np.random.Generator) -> KnownField:
    d = round(2000 * 4 ** rng.random())
    if rng.random() < 0.5:
        return _chain(rng, d, lambda rho: {"precision": chain_precision(d, rho)})
    grid = {"kernel": "exponential", "points": (np.arange(d),)}
    return _chain(rng, d, lambda rho: grid | {"length_scale": -1 / math.log(rho)})


def _wave(rng: np.random.Generator) -> KnownField:
    """A sine wave of random amplitude and phase. It has rank 2."""
    d = round(3 * 300 ** rng.random())
    angles = np.linspace(0, rng.uniform(1, 20), d)

    def inside(lower: np.ndarray, upper: np.ndarray) -> float:
        phases = (np.arange(_PHASES) + 0.5) * 2 * np.pi / _PHASES
        slopes = np.cos(phases[:, None] - angles)
        ends = lower / slopes, upper / slopes
        least, most = np.maximum(np.minimum(*ends).max(axis=1), 0), np.maximum(*ends).min(axis=1)
        return float(np.mean((most > least) * (np.exp(-(least**2) / 2) - np.exp(-(most**2) / 2))))

    return KnownField({"factor": np.column_stack([np.cos(angles), np.sin(angles)])}, _margins(rng, d), inside)


KINDS = {"one factor": _one_factor, "chain": _dense_chain, "large chain": _large_chain, "wave": _wave}


def random_map(number: int) -> tuple[str, KnownField]:
    kind = list(KINDS)[number % len(KINDS)]
    return kind, KINDS[kind](np.random.default_rng((26, number)))
