"""What the compiled loops write for each problem."""

from typing import NamedTuple

import numpy as np

METHODS = ("exact", "conditioning", "tilting", "worst-face")
EXACT, CONDITIONING, TILTING, WORST_FACE, UNSOLVED = 0, 1, 2, 3, -1
LEAST_GAP = 1e-9  # of a correlation from ±1, for the methods that divide by it
ROUNDING = 1e-9  # relative, of the functions in SIMD lanes


class Answers(NamedTuple):
    """For each problem, on one side: `value` and `spread` are in units of exp(log_unit)."""

    is_complement: np.ndarray
    value: np.ndarray
    spread: np.ndarray
    log_unit: np.ndarray
    n: np.ndarray
    method: np.ndarray
    converged: np.ndarray
