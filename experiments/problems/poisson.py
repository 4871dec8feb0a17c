"""The control example: −Δy = f + u on the unit square, with random Neumann data on the edge x₁ = 0.

Fields live on the n × n interior nodes, h = 1 / (n + 1), flattened with x₁ as the slow index.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

ALPHA = 1e-5


@dataclass(frozen=True)
class Poisson:
    """The discrete equation A y + B ξ + C u = f, with ξ = modes · z and z standard normal.

    The first-order scheme is the one that gives the paper's number: y₀ = y₁ + hξ, and the covariance
    of ξ is the inverse difference Laplacian. The second-order one puts unknowns on the edge itself,
    mirrors them in a ghost node, and uses the exact eigenvalues; it has n more nodes.
    """

    n: int = 64
    gamma: float = 4.0
    scheme: str = "first-order"

    @property
    def h(self) -> float:
        return 1 / (self.n + 1)

    @property
    def _on_edge(self) -> bool:
        return self.scheme == "second-order"

    @property
    def shape(self) -> tuple[int, int]:
        return self.n + self._on_edge, self.n

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        across, along = np.arange(1 - self._on_edge, self.n + 1), np.arange(1, self.n + 1)
        x1, x2 = np.meshgrid(across * self.h, along * self.h, indexing="ij")
        return x1.ravel(), x2.ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature weights: edge nodes own half a cell."""
        return np.where(self.nodes[0] == 0, 0.5, 1.0) * self.h**2

    @cached_property
    def A(self) -> Any:
        def second_difference(size: int) -> Any:
            return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tolil()

        across, along = map(second_difference, self.shape)
        if self._on_edge:
            across[0, 1] = -2.0
        else:
            across[0, 0] = 1.0
        return sparse.csc_array(sparse.kronsum(along, across)) / self.h**2

    @property
    def B(self) -> Any:
        return sparse.eye_array(len(self.weights), self.n, format="csc") * (-(1 + self._on_edge) / self.h)

    @property
    def C(self) -> Any:
        return -sparse.eye_array(len(self.weights), format="csc")

    @property
    def modes(self) -> np.ndarray:
        """(n, n): the KL modes √2 sin(kπx₂) of ξ, times their standard deviations."""
        k = np.arange(1, self.n + 1)
        frequency = k * np.pi if self._on_edge else 2 * np.sin(k * np.pi * self.h / 2) / self.h
        return np.sqrt(2 * self.gamma) * np.sin(np.pi * self.h * np.outer(k, k)) / frequency

    @property
    def target(self) -> np.ndarray:
        return 0.1 * np.cos(2 * np.pi * self.nodes[0]) * np.sin(2 * np.pi * self.nodes[1])

    @property
    def nominal_control(self) -> np.ndarray:
        return 0.2 * np.sin(2 * np.pi * self.nodes[0]) * np.cos(np.pi * self.nodes[1])

    def control_problem(self) -> dict[str, Any]:
        """The arguments of `solve_control` that the discretisation settles."""
        masses = {"state_mass": self.weights, "control_mass": self.weights}
        return {
            "A": self.A,
            "B": self.B,
            "C": self.C,
            "factor": self.modes,
            "target": self.target,
            "alpha": ALPHA,
        } | masses

    @cached_property
    def _lu(self) -> Any:
        return splu(self.A, permc_spec="MMD_AT_PLUS_A")

    def nominal_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the factor of the state under the nominal control."""
        return self._lu.solve(self.nominal_control), self._lu.solve(-self.B @ self.modes)

    def adjoint(self, by_state: np.ndarray) -> np.ndarray:
        """The L² gradient by the control, from the derivative by the mean state."""
        return self._lu.solve(by_state, trans="T") / self.weights
