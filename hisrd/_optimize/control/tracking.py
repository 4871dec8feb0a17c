"""The deterministic part of a control problem: the state equation, the objective, and their Newton systems.

    J(u) = ½ |ȳ − target|² + ½ α |u|²,    where A ȳ + C u = source.

With S = −A⁻¹ C, a Newton step solves (α M_u + diag d + Sᵀ (M_y + H) S) step = right side. The diagonal d
comes from the limits on u, and H from the chance constraint.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._errors import InputError
from ..solver.search import Search

# A smaller pivot, relative to its column, is the rounding of a singular matrix.
_MIN_PIVOT = 1e-12
# The rows need only be of a like order of magnitude, for which this many sweeps are ample.
_BALANCING_SWEEPS = 20
# Up to this many controls, the Newton system is a dense matrix.
_MAX_DENSE_CONTROLS = 500
# The responses S must then also fit in 200 MB.
_MAX_DENSE_ENTRIES = 2.5e7
# An inexact Newton step to this relative residual converges nearly as fast as an exact one.
_CG_TOLERANCE = 1e-3
# Any number of iterations gives a direction of descent, so they can be cut off here.
_MAX_CG_ITERATIONS = 200
# The preconditioner is factored anew once a solve takes more iterations, which then cost as much as that.
_STALE_AFTER = 25
# The diagonal of H overstates it, since neighbours move together. This share of it suited the test problems.
_DIAGONAL_SHARE = 0.3


class Curvature(NamedTuple):
    """The matrix H, by its products with (nodes, k) arrays and by a bound on its diagonal."""

    times: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray


def equation_weights(A: Any) -> np.ndarray:
    """Powers of two that equilibrate the rows (Sinkhorn and Knopp, 1967). Without them, the equations' units
    would choose the pivots, and could make a sound matrix look singular.
    """
    sizes, columns = abs(A), np.ones(A.shape[1])
    for _ in range(_BALANCING_SWEEPS):
        rows = _reciprocals(sizes @ columns)
        columns = _reciprocals(sizes.T @ rows)
    return 2 ** np.round(np.log2(rows))


def _reciprocals(sums: np.ndarray) -> np.ndarray:
    """An empty row or column is left for the factorisation to report."""
    return 1 / np.where(sums > 0, sums, 1.0)


def factored(A: Any) -> Any:
    symmetric_pattern = not ((A != 0) != (A.T != 0)).nnz
    try:
        lu = splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A" if symmetric_pattern else "COLAMD")
    except RuntimeError:
        raise InputError("A", "is singular; are its boundary conditions applied?") from None
    column_sizes = abs(A).max(axis=0).toarray().ravel()[np.argsort(lu.perm_c)]
    if (np.abs(lu.U.diagonal()) < _MIN_PIVOT * column_sizes).any():
        raise InputError("A", "is singular to rounding; are its boundary conditions applied?")
    return lu


class Tracking:
    """`control_mass` is α M_u. One sparse factorisation serves every solve with A."""

    def __init__(
        self,
        A: Any,
        C: Any,
        source: np.ndarray,
        target: np.ndarray,
        state_mass: Any,
        control_mass: Any,
        search: Search,
    ) -> None:
        self.lu = factored(A)
        self._A, self._C, self._search = A, C, search
        self._source, self._target = source, target
        self.state_mass, self.control_mass = state_mass, control_mass
        self._preconditioner: Callable[[np.ndarray], np.ndarray] | None = None

    def state(self, u: np.ndarray) -> np.ndarray:
        return self.lu.solve(self._source - self._C @ u)

    def response(self, steps: np.ndarray) -> np.ndarray:
        """S · steps"""
        return -self.lu.solve(self._C @ steps)

    def pulled_back(self, grad_state: np.ndarray) -> np.ndarray:
        """Sᵀ · grad_state"""
        return -(self._C.T @ self.lu.solve(grad_state, trans="T"))

    def cost(self, u: np.ndarray, y: np.ndarray) -> float:
        miss = y - self._target
        return 0.5 * float(miss @ (self.state_mass @ miss) + u @ (self.control_mass @ u))

    def gradient(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.control_mass @ u + self.pulled_back(self.state_mass @ (y - self._target))

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        """S, and the Hessian of J."""
        responses = -self.lu.solve(self._C.toarray())
        return responses, self.control_mass.toarray() + responses.T @ (self.state_mass @ responses)

    def _solve_densely(
        self, diagonal: np.ndarray, curvature: Curvature | None, right: np.ndarray
    ) -> np.ndarray:
        responses, hessian = self._dense
        hessian = (
            hessian + np.diag(diagonal) + (responses.T @ curvature.times(responses) if curvature else 0.0)
        )
        # Rounding can leave small eigenvalues negative, and a Cholesky factor would fail on them.
        scale = 1 / np.sqrt(np.abs(hessian.diagonal()))[:, None]
        values, vectors = linalg.eigh(scale * hessian * scale.T)
        values = np.maximum(np.abs(values), np.finfo(float).eps * values[-1])[:, None]
        return scale * (vectors @ (vectors.T @ (scale * right) / values))

    def _factor_preconditioner(
        self, diagonal: np.ndarray, curvature: Curvature | None
    ) -> Callable[..., np.ndarray]:
        """The inverse of R + Sᵀ D S, for diagonal parts R and D of the system, by the KKT conditions."""
        inverse, n = 1 / (self.control_mass.diagonal() + diagonal), len(self._source)
        stiffness = self.state_mass + sparse.diags_array(
            _DIAGONAL_SHARE * curvature.diagonal if curvature else np.zeros(n)
        )
        C = self._C  # A closure over `self` would make a reference cycle.
        coupling = C @ sparse.diags_array(inverse) @ C.T
        system = sparse.block_array([[self._A, -coupling], [stiffness, self._A.T]], format="csc")
        lu = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

        def solve(right: np.ndarray) -> np.ndarray:
            adjoint = lu.solve(np.append(-(C @ (inverse * right)), np.zeros(n)))[n:]
            return inverse * (right - C.T @ adjoint)

        return solve

    def _solve_iteratively(
        self, diagonal: np.ndarray, curvature: Curvature | None, right: np.ndarray
    ) -> np.ndarray:
        shape = (len(right), len(right))

        def times(step: np.ndarray) -> np.ndarray:
            self._search.checkpoint()
            moved = self.response(step)
            pull = self.state_mass @ moved + (curvature.times(moved[:, None])[:, 0] if curvature else 0.0)
            return self.control_mass @ step + diagonal * step + self.pulled_back(pull)

        system, steps, limit = LinearOperator(shape, times, dtype=float), np.zeros(right.shape), _STALE_AFTER
        for column, step in zip(right.T, steps.T, strict=True):
            while True:
                if not self._preconditioner:
                    self._preconditioner, limit = (
                        self._factor_preconditioner(diagonal, curvature),
                        _MAX_CG_ITERATIONS,
                    )
                inverse = LinearOperator(shape, self._preconditioner, dtype=float)
                step[:], failed = cg(system, column, step, rtol=_CG_TOLERANCE, maxiter=limit, M=inverse)
                if not failed or limit == _MAX_CG_ITERATIONS:
                    break
                self._preconditioner = None
        return steps

    def newton_steps(
        self, diagonal: np.ndarray, curvature: Curvature | None, right: np.ndarray
    ) -> np.ndarray:
        """For each column of `right`."""
        nodes, controls = self._C.shape
        if controls <= _MAX_DENSE_CONTROLS and nodes * controls <= _MAX_DENSE_ENTRIES:
            return self._solve_densely(diagonal, curvature, right)
        return self._solve_iteratively(diagonal, curvature, right)
