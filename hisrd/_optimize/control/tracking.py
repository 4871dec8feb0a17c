"""The deterministic part of a control problem: the state equation and the tracking objective."""

from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._errors import InputError
from ..solver.search import Search


class Tracking:
    """J(u) = ½ |ȳ − target|² + ½ α |u|² in the two mass matrices, where A ȳ + C u = source.

    One sparse factorisation serves every solve, and no Hessian is ever formed.
    """

    def __init__(
        self, A: Any, C: Any, source: np.ndarray, target: np.ndarray, alpha: float,
        state_mass: Any, control_mass: Any, box: tuple[np.ndarray, np.ndarray], search: Search,
    ) -> None:  # fmt: skip
        self.search = search
        symmetric_pattern = not ((A != 0) != (A.T != 0)).nnz
        try:
            self.lu = splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A" if symmetric_pattern else "COLAMD")
        except RuntimeError:
            raise InputError("A", "is singular; are its boundary conditions applied?") from None
        pivots = (
            np.abs(self.lu.U.diagonal()) / abs(A).max(axis=0).toarray().ravel()[np.argsort(self.lu.perm_c)]
        )
        if pivots.min() < 1e-12:
            raise InputError("A", "is singular to rounding; are its boundary conditions applied?")
        self._C, self._source, self._target, self._alpha = C, source, target, alpha
        self._state_mass, self._control_mass, self.box = state_mass, control_mass, box
        self.boxed = bool(np.isfinite(box).any())
        self.node_weight = float(state_mass.diagonal().mean() or control_mass.diagonal().mean())
        # In the norm of the lumped mass, the Hessian is α plus a compact operator on every grid.
        self._scale = np.sqrt(alpha * control_mass.diagonal())

    def state(self, u: np.ndarray) -> np.ndarray:
        return self.lu.solve(self._source - self._C @ u)

    def inner(self, controls: np.ndarray, states: np.ndarray, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The objective's inner product of (controls, states), by columns, with (u, y)."""
        return states.T @ (self._state_mass @ y) + self._alpha * controls.T @ (self._control_mass @ u)

    def slopes(self, controls: np.ndarray, states: np.ndarray, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.inner(controls, states, u, y - self._target)

    def cost(self, u: np.ndarray, y: np.ndarray) -> float:
        return 0.5 * float(self.slopes(u, y - self._target, u, y))

    def _pulled_back(self, u: np.ndarray, by_state: np.ndarray) -> np.ndarray:
        self.search.checkpoint()
        return self._alpha * (self._control_mass @ u) - self._C.T @ self.lu.solve(by_state, trans="T")

    def best_response(
        self, reward: np.ndarray, u: np.ndarray, boxed: bool = True, stiffness: Any = None
    ) -> tuple[np.ndarray, bool]:
        """argmin J − reward · ȳ, starting from u, and whether it was found.

        `stiffness` adds ½ Σ stiffness · (the change of ȳ)².
        """
        scale, anchor = self._scale, self.state(u)
        stiffness = sparse.csr_array((len(anchor),) * 2) if stiffness is None else stiffness

        def value_and_gradient(v: np.ndarray) -> tuple[float, np.ndarray]:
            control = v / scale
            y = self.state(control)
            pull = stiffness @ (y - anchor)
            gradient = self._pulled_back(control, self._state_mass @ (y - self._target) - reward + pull)
            return self.cost(control, y) - reward @ y + 0.5 * pull @ (y - anchor), gradient / scale

        value, gradient = value_and_gradient(u * scale)
        if not (boxed and self.boxed):

            def curvature(v: np.ndarray) -> np.ndarray:
                response = self.lu.solve(-(self._C @ (v / scale)))
                return (
                    self._pulled_back(v / scale, self._state_mass @ response + stiffness @ response) / scale
                )

            hessian = LinearOperator((len(u), len(u)), curvature, dtype=float)
            step, failed = cg(hessian, -gradient, rtol=1e-6, maxiter=5000)
            return u + step / scale, not failed

        size = float(np.sqrt(self.cost(u, anchor)) or np.linalg.norm(gradient) or 1.0)

        def normalised(w: np.ndarray) -> tuple[float, np.ndarray]:
            here, slope = value_and_gradient(w * size)
            return (here - value) / size**2, slope / size

        found = optimize.minimize(
            normalised, u * scale / size, jac=True, method="L-BFGS-B",
            bounds=optimize.Bounds(*(limit * scale / size for limit in self.box)),
            options={"ftol": 1e-9, "gtol": 0.0, "maxiter": 5000},
        )  # fmt: skip
        return np.clip(found.x * size / scale, *self.box), found.status != 1
