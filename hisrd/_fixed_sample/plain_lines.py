"""An estimate from a fixed sample, as a smooth function of the problem, with its exact derivative.

An optimiser needs the factor to move continuously with the covariance. Eigenvectors and pivots do
not: they flip and swap. So any factor is first turned to a canonical one, which depends only on the
covariance: orthogonalise a fixed random sketch, then take one power step, so that the leading columns
come close to the KL modes. Rows fade out of this as their risk vanishes.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy import linalg

from .._estimators.hybrid.estimator import Hybrid
from .._numerics.sequences import Seed, chunks, sequence
from .._numerics.threads import in_parallel, serial_blas
from .._standard_form.polytope import Field, Polytope, Sensitivity

# A row with a smaller share of the largest risk is left out. The estimate cannot jump by more than that.
_NEGLIGIBLE_RISK = 1e-12
# Rows with more risk than this count alike, so that small moves of the mean leave the frame still.
_FULL_WEIGHT = 1e-4
# A mode with a smaller share of the largest deviation is the rounding of a covariance.
_NEGLIGIBLE_MODE = 1e-7
# A task has this many samples. It must not change, since pseudo-random samples depend on it.
_CHUNK = 1024
# So many effective samples give an error of 10 % or less.
_ENOUGH = 100
# A short sample is content with this share of effective ones.
_ENOUGH_SHARE = 0.25


@dataclass(frozen=True)
class Plan:
    N: int
    sampler: str
    seed: Seed
    K: int | None = None
    both: bool = True

    @property
    def enough_effective(self) -> float:
        """With this many effective samples from one method, no other is tried."""
        return min(_ENOUGH, _ENOUGH_SHARE * self.N)


def fixed_sample_mean(estimator: Hybrid, plan: Plan, wrt_rows: bool) -> tuple[float, Sensitivity]:
    draw = sequence(plan.sampler, estimator.dimension, plan.seed)
    parts = in_parallel(
        lambda chunk: estimator.with_derivative(draw(*chunk), wrt_rows), chunks(0, plan.N, _CHUNK)
    )
    value, derivative = reduce(lambda a, b: (a[0] + b[0], a[1].plus(b[1])), parts)
    return value / plan.N, derivative.times(1 / plan.N)


def sampled_value(given: Field, plan: Plan) -> tuple[float, Sensitivity]:
    """The estimate, and its derivative by the field's bounds and factor."""
    polytope = given.polytope()
    if given.impossible or not polytope.risks.max(initial=0.0) > 1e-280:
        flat = np.zeros(len(given.mean))
        return float(not given.impossible), Sensitivity(flat, flat, np.zeros(given.factor.shape))
    with serial_blas():
        polytope = polytope.subset(polytope.risks > _NEGLIGIBLE_RISK * polytope.risks.max())
        frame = CanonicalFrame(polytope, len(given.mean))
        # With no remainder, a mean on the boundary would have no derivative.
        K = min(plan.K or 10, max(1, frame.polytope.rank - 1))
        value, derivative = fixed_sample_mean(Hybrid(frame.polytope, K, both=plan.both), plan, wrt_rows=True)
        return value, given.pull_back(polytope.index, frame.pull_back(derivative))


def _orthogonalize(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Q, R = np.linalg.qr(matrix)
    signs = np.where(R.diagonal() < 0, -1.0, 1.0)
    return Q * signs, R * signs[:, None]


@lru_cache(maxsize=2)
def _sketch(length: int, columns: int) -> np.ndarray:
    """Orthonormal, or the frame would turn fast and its derivative would add noise to the gradient."""
    return _orthogonalize(np.random.default_rng(0).standard_normal((columns, length)).T)[0]


def _orthogonalize_adjoint(Q: np.ndarray, R: np.ndarray, grad_Q: np.ndarray) -> np.ndarray:
    turn = Q.T @ grad_Q
    return Q @ linalg.solve_triangular(R, np.tril(turn - turn.T, -1).T, check_finite=False).T


class CanonicalFrame:
    def __init__(self, polytope: Polytope, length: int) -> None:
        self._given = polytope
        self._weights = np.sqrt(polytope.risks / (polytope.risks + _FULL_WEIGHT))[:, None]
        span, R, _ = linalg.qr((self._weights * polytope.rows).T, mode="economic", pivoting=True)
        self._span = span[:, np.abs(R.diagonal()) > _NEGLIGIBLE_MODE * abs(R[0, 0])]
        self._start = polytope.rows @ self._span
        # Indexed by the field's rows, so that a row keeps its numbers when others come and go.
        self._sketch = _sketch(length, self._span.shape[1])[polytope.index]
        self._first = _orthogonalize((self._weights * self._start).T @ self._sketch)
        self._sketched = self._start @ self._first[0]
        weighted = self._weights * self._sketched
        self._second = _orthogonalize(weighted.T @ weighted)
        self.polytope = polytope.with_rows(self._sketched @ self._second[0])

    def pull_back(self, canonical: Sensitivity) -> Sensitivity:
        """Retrace the steps of the constructor, last first."""
        assert canonical.rows is not None
        given, weights = self._given, self._weights
        grad_gram = _orthogonalize_adjoint(*self._second, self._sketched.T @ canonical.rows)
        grad_weighted = weights * self._sketched @ (grad_gram + grad_gram.T)
        grad_sketched = canonical.rows @ self._second[0].T + weights * grad_weighted
        grad_weights = np.einsum("ij,ij->i", grad_weighted, self._sketched)

        grad_weighted = self._sketch @ _orthogonalize_adjoint(*self._first, self._start.T @ grad_sketched).T
        grad_rows = (grad_sketched @ self._first[0].T + weights * grad_weighted) @ self._span.T
        grad_weights += np.einsum("ij,ij->i", grad_weighted, self._start)

        grad_risk = grad_weights * _FULL_WEIGHT / (2 * weights[:, 0] * (given.risks + _FULL_WEIGHT) ** 2)
        grad_lower = canonical.lower + grad_risk * given.law.density(given.lower)
        grad_upper = canonical.upper - grad_risk * given.law.density(given.upper)
        # The rows were normalised, so scaling one together with its bounds must change nothing.
        lower, upper = (np.where(np.isfinite(bound), bound, 0.0) for bound in (given.lower, given.upper))
        grad_scale = np.einsum("ij,ij->i", grad_rows, given.rows) + grad_lower * lower + grad_upper * upper
        return Sensitivity(grad_lower, grad_upper, grad_rows - grad_scale[:, None] * given.rows)
