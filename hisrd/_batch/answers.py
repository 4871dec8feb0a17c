"""What the compiled loops write for each problem."""

from typing import NamedTuple

import numpy as np

METHODS = ("exact", "conditioning", "tilting", "worst-face")
# Kernels know a method by its position in that tuple.
EXACT, CONDITIONING, TILTING, WORST_FACE = range(len(METHODS))
# This marks a problem that still needs samples.
UNSOLVED = -1
# Some methods divide by a correlation's distance from ±1. They have seven digits left at this distance.
MIN_VARIOGRAM = 1e-9
# The vectorised functions are good to 1e-10, and ten times that is allowed for in a relative error.
ROUNDING = 1e-9


class Answers(NamedTuple):
    """For each problem, on one side: `value` and `spread` are in units of exp(log_unit)."""

    is_complement: np.ndarray
    value: np.ndarray
    spread: np.ndarray
    log_unit: np.ndarray
    n: np.ndarray
    method: np.ndarray
    converged: np.ndarray

    @classmethod
    def unsolved(cls, count: int) -> "Answers":
        kinds = {"is_complement": bool, "n": np.int64, "method": np.int8, "converged": bool}
        found = cls(*(np.zeros(count, kinds.get(name, float)) for name in cls._fields))
        found.method[:] = UNSOLVED
        return found
