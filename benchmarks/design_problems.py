"""Control problems for `solve_control`, as its arguments."""

from typing import Any

import numpy as np
from scipy import sparse

from hisrd_experiments.problems.poisson import Poisson


def _laplacian(n: int) -> sparse.sparray:
    """Minus the second derivative on n interior nodes of the unit interval."""
    steps = sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)
    return (n + 1) ** 2 * (steps.T @ steps)


def _nodes(n: int) -> np.ndarray:
    return (np.indices((n, n)).reshape(2, -1) + 1) / (n + 1)


def heated_rod(n: int = 60, steps: int = 50) -> dict[str, Any]:
    """Three heaters keep a rod near 1 and below 1.05, against a random wall temperature (implicit Euler)."""
    x, t, in_time = np.arange(1, n + 1) / (n + 1), np.arange(1, steps + 1) / steps, sparse.eye_array(steps)
    derivative = steps * (in_time - sparse.eye_array(steps, k=-1))
    heaters = np.exp(-((np.subtract.outer(x, [0.25, 0.5, 0.75]) / 0.08) ** 2))
    return {
        "A": sparse.kronsum(0.1 * _laplacian(n), derivative),
        "B": sparse.kron(in_time, -0.1 * (n + 1) ** 2 * np.eye(n, 1)),
        "C": sparse.kron(in_time, -heaters),
        "cov": 0.09 * np.exp(-np.abs(np.subtract.outer(t, t)) / 0.2),
        "target": 1.0,
        "upper": 1.05,
        "alpha": 1e-4,
        "state_mass": 1 / (steps * (n + 1)),
        "control_mass": 1 / steps,
        "p": 0.9,
    }


def white_noise(n: int) -> dict[str, Any]:
    """Poisson's equation on the square, with white noise in its source."""
    identity, area = sparse.eye_array(n * n), (n + 1.0) ** -2
    return {
        "A": sparse.kronsum(_laplacian(n), _laplacian(n)),
        "B": (n + 1) / 2 * identity,
        "C": -identity,
        "target": 0.3 * np.sin(np.pi * _nodes(n)).prod(axis=0),
        "upper": 0.3,
        "alpha": 1e-5,
        "state_mass": area,
        "control_mass": area,
        "p": 0.9,
    }


def plume(p: float, n: int = 48) -> dict[str, Any]:
    """The least pumping at nine wells that keeps the plume of twelve leaks below a limit downstream."""
    x, y = _nodes(n)[:, :, None]
    leaks = np.exp(-((x - 0.15) ** 2 + (y - np.linspace(0.2, 0.8, 12)) ** 2) / 0.004)
    wells = np.exp(-((x - 0.45) ** 2 + (y - np.linspace(0.1, 0.9, 9)) ** 2) / 0.006)
    upwind = (n + 1) * (sparse.eye_array(n) - sparse.eye_array(n, k=-1))
    return {
        "A": sparse.kronsum(0.02 * _laplacian(n), 0.02 * _laplacian(n) + upwind),
        "B": -leaks,
        "C": wells,
        "source": 5 * leaks.sum(axis=1),
        "upper": np.where(x[:, 0] > 0.7, 0.5, np.inf),
        "target": 0.0,
        "state_mass": 0.0,
        "alpha": 1.0,
        "control_lower": 0.0,
        "p": p,
    }


def paper(n: int, p: float, stretch: float = 1.0) -> dict[str, Any]:
    """The paper's problem. With its target stretched five times, that lies past the bound at many quiet
    nodes.
    """
    given = Poisson(n).control_problem()
    return given | {"target": stretch * given["target"], "lower": -0.3, "upper": 0.3, "p": p}
