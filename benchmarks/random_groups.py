"""Independent groups of unlike variables, and the derivative by the bounds of one group alone.

The samples tend to crowd around one group. What they say of the other tests the allowance for missed faces.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import aslinearoperator

from .random_cases import Known, law_of_squares, one_factor

# A polygon's probability is a mean over this many angles between a face's normal and its corner.
_ANGLES = 400
# The sum over the scale takes these values of log s².
_NODES = np.linspace(-30, 14, 881)
# With this many independent variables, an operator does not become a matrix.
_MANY = 2000


class Group(NamedTuple):
    """Independent copies of these rows, which all have the upper bound `level`."""

    rows: np.ndarray
    log_inside: Callable[[float], float]  # of one copy, by its level
    level: float
    copies: int


def wave(points: int, level: float, count: int = 1) -> Group:
    """One period of a sine with random phase and amplitude. Its set is a regular polygon."""
    turns = np.arange(points) * 2 * np.pi / points
    secants = 1 / np.cos((np.arange(_ANGLES) + 0.5) / _ANGLES * np.pi / points)

    def log_inside(level: float) -> float:
        exponents = -0.5 * (level * secants) ** 2
        return math.log1p(-np.exp(exponents).mean()) if level > 1 else math.log(-np.expm1(exponents).mean())

    return Group(np.column_stack([np.cos(turns), np.sin(turns)]), log_inside, level, count)


def singles(level: float, count: int, repeats: int = 1) -> Group:
    return Group(np.ones((repeats, 1)), special.log_ndtr, level, count)


def cluster(size: int, loading: float, level: float, count: int = 1) -> Group:
    def log_inside(level: float) -> float:
        known = one_factor(np.array([[loading, -np.inf, level]]), np.array([size]), matrix=False)
        return known.log_inside if math.isnan(known.log_outside) else math.log1p(-math.exp(known.log_outside))

    own = math.sqrt(1 - loading**2) * np.eye(size)
    return Group(np.column_stack([np.full(size, loading), own]), log_inside, level, count)


def together(groups: list[Group], as_operator: bool = False, **law: Any) -> Known:
    """Only the last group's bounds are moved for a derivative."""

    def given(inverse_scale: float) -> float:
        return sum(group.copies * group.log_inside(inverse_scale * group.level) for group in groups)

    def moved(by: str, step: float) -> Known:
        return together(
            [*groups[:-1], groups[-1]._replace(level=groups[-1].level + step)], as_operator, **law
        )

    log_inside = given(1.0)
    if law:
        weights = special.log_softmax(law_of_squares(law).logpdf(np.exp(_NODES)) + _NODES)
        log_inside = special.logsumexp(weights + [given(math.exp(at / 2)) for at in _NODES])
    factor = sparse.block_diag(
        [sparse.kron(sparse.eye_array(group.copies), group.rows) for group in groups], "csr"
    )
    upper = np.concatenate([np.full(group.copies * len(group.rows), group.level) for group in groups])
    arguments = {"factor": aslinearoperator(factor) if as_operator else factor.toarray(), "upper": upper}
    return Known(arguments | law, log_inside, moved=moved)


def _random_group(rng: np.random.Generator, shape: str, size: int, count: int, log_risk: float) -> Group:
    """All its copies together fail with about this probability."""
    log_risk -= math.log(count)
    if shape == "wave":
        return wave(size, math.sqrt(-2 * log_risk), count)
    if shape == "singles":
        return singles(-special.ndtri_exp(log_risk), count, rng.choice([1, 1, 3]))
    size, own = min(size, 300), 10 ** rng.uniform(-3, -0.5)
    return cluster(size, math.sqrt(1 - own), -special.ndtri_exp(log_risk - own * math.log(size)), count)


KINDS = ("likely", "random scale", "small", "operator")


def random_groups(number: int) -> tuple[str, Known]:
    """A crowd of up to 6,000 rows, and a group that fails up to 400 times less often."""
    rng, kind = np.random.default_rng((30, number)), KINDS[number % len(KINDS)]
    laws: list[dict[str, Any]] = [{"df": 4.0}, {"df": 20.0}, {"law": "laplace"}]
    law = laws[rng.integers(len(laws))] if kind == "random scale" else {}
    shapes = ["wave"] if law else ["wave", "cluster"]  # A cluster's exact answer is too slow for each scale.
    log_risk = -0.5 * (60 if kind == "operator" else 18) ** rng.random()
    size, count = round(20 * 100 ** rng.random()), round(3 ** rng.random())
    crowd = _random_group(rng, rng.choice(shapes), size, count, log_risk)
    shape = "singles" if kind == "operator" else rng.choice([*shapes, "singles"])
    count = _MANY if kind == "operator" else round((600 if shape == "singles" else 20) ** rng.random())
    other = _random_group(rng, shape, round(20 * 3 ** rng.random()), count, log_risk - rng.uniform(0, 6))
    if kind == "small":
        crowd = crowd._replace(
            level=10 ** rng.uniform(-2, -0.5) if crowd.rows.shape[1] == 2 else rng.uniform(-4, -1)
        )
    groups = [crowd, other] if rng.random() < 0.7 else [other, crowd]
    return kind, together(groups, kind == "operator", **law)
