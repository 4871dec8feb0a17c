"""The derivative of the logarithm of a small probability, as a mean over particles in the set.

d log φ = E[dm / m | inside], where m is the mass that a line through the particle has in the set.
"""

from collections.abc import Iterator

import numpy as np

from ..._numerics.laws import Gaussian
from ..._numerics.normal import interval_moments
from ..._numerics.sequences import sequence
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope, Sensitivity
from ..hybrid.derivative import LinesThrough
from ..protocol import Derivative, Part, Points
from ..result import INSIDE, Estimate, exp
from . import Population, SequentialMonteCarlo, sequential_monte_carlo
from .precision_prior import PrecisionPrior

# If a row has a larger precision given the others, few particles lie near enough to its faces.
_MAX_PRECISION = 1e4
# The particles that are differentiated together have about this many values, which is 8 MB.
_ENTRIES_AT_ONCE = 2**20
# However large the field, there are this many of them.
_MIN_AT_ONCE = 8
# The particles of one run keep at most this many values, which is 256 MB.
_MAX_HISTORY = 2**25
# A run with its derivative costs about as much as this many plain ones.
_PASSES = 6
# A derivative changes much with the law's random scale. So a replicate has at least this many runs, at
# stratified scales. Against a single run, that cut the error by a factor of 5 to 10.
_MIN_SCALES = 8
# The runs are made smaller for that, down to this many particles, which keeps the time about the same.
_MIN_PARTICLES = 32


def _has_wide_conditionals(estimator: object) -> bool:
    prior = getattr(estimator, "prior", None)
    return isinstance(prior, PrecisionPrior) and prior.diagonal.max() < _MAX_PRECISION


def _along_each_row(
    polytope: Polytope | Box, prior: PrecisionPrior, population: Population, wrt_rows: bool
) -> Sensitivity:
    """The paper's derivative on the lines that move one row alone, so that a particle serves every face."""
    order, d = prior.order, len(prior.order)
    bounds = population.inverse_scale * np.array([polytope.lower, polytope.upper])[:, order, None]
    sd = 1 / np.sqrt(prior.diagonal)[:, None]
    grad_bounds = np.zeros((2, d))
    moves = np.zeros(d)
    mixed = np.zeros((d, d) if wrt_rows else 0)
    count, weights = max(_MIN_AT_ONCE, _ENTRIES_AT_ONCE // d), population.weights / len(population.weights)
    for start in range(0, len(weights), count):
        x = population.values[:, start : start + count]
        # It is that of each row's law given the others.
        ends = (bounds - x) / sd + sd * prior.precision.times(x)
        densities = np.exp(Gaussian().log_density(ends) - interval_moments(*ends)[0])
        densities *= np.array([-1, 1])[:, None, None] * weights[start : start + count] / sd
        grad_bounds += densities.sum(axis=2)
        if wrt_rows:
            moves += (densities * np.where(np.isfinite(bounds), bounds - x, 0.0)).sum(axis=(0, 2))
            mixed += densities.sum(axis=0) @ x.T
    lower, upper = population.inverse_scale * grad_bounds[:, np.argsort(order)]
    if not wrt_rows:
        return Sensitivity(lower, upper, None)
    assert isinstance(polytope, Polytope)
    # A row's derivative is minus the integral of z over its faces, and z = rowsᵀ · precision · x there.
    pulled = prior.precision.times(polytope.rows[order])
    rows = -mixed @ pulled - moves[:, None] * pulled
    return Sensitivity(lower, upper, rows[np.argsort(order)])


def particle_source(
    polytope: Polytope, seed: int, max_set_up: float = np.inf
) -> tuple[SequentialMonteCarlo, LinesThrough] | None:
    """Particles in the coordinates that lines through them need. None if they cannot be set up."""
    lines = LinesThrough(polytope, seed)
    source = sequential_monte_carlo(lines.turned, max_set_up)
    return (source, lines) if source else None


def derivative_in_polytope(
    polytope: Polytope, found: Estimate, wrt_rows: bool, work: float, seed: int
) -> Derivative | None:
    """`work` is that of one replicate. None if the particles cannot be set up."""
    if _has_wide_conditionals(found.estimator):
        return derivative_from_particles(found.estimator, None, wrt_rows, work, seed)
    if not (made := particle_source(polytope, seed)):
        return None
    if isinstance(found.estimator, SequentialMonteCarlo):
        made[0].particles = found.estimator.particles
    return derivative_from_particles(*made, wrt_rows, work, seed)


def derivative_in_box(box: Box, found: Estimate, work: float, seed: int) -> Derivative:
    """For a large field. A run must keep its whole history here, which limits its particles."""
    source = found.estimator.resized(0.0, _MAX_HISTORY / box.field.size, np.inf)

    def at_bounded_points(everywhere: Sensitivity) -> Sensitivity:
        return Sensitivity(everywhere.lower[box.index], everywhere.upper[box.index], None)

    return derivative_from_particles(source, None, False, work, seed)._replace(finish=at_bounded_points)


def derivative_from_particles(
    source: SequentialMonteCarlo, lines: LinesThrough | None, wrt_rows: bool, work: float, seed: int
) -> Derivative:
    """A part is one run. Its weight is its estimate of the probability, in units of exp(source.log_guess)."""
    runs = max(1, int(work / (_PASSES * source.cost)))
    if source.samples_the_scale and runs < _MIN_SCALES:
        particles = max(source.particles * runs / _MIN_SCALES, _MIN_PARTICLES)
        runs, source = _MIN_SCALES, source.resized(0.0, particles, np.inf)

    def one_run(at_scale: float, run_seed: float) -> Part:
        population = source.population(at_scale, run_seed, for_gradient=True)
        weight, n = exp(population.log_estimate - source.log_guess), len(population.weights)
        if lines is None or _has_wide_conditionals(source):
            assert isinstance(source.prior, PrecisionPrior)
            found = _along_each_row(source.polytope, source.prior, population, wrt_rows).times(weight)
        else:
            filler = np.random.default_rng((int(run_seed * 2**53), 1)).standard_normal((lines.turned.rank, n))
            z, inverse_scale = source.coordinates(population, filler), np.full(n, population.inverse_scale)
            found = lines.derivative(
                Points(z, inverse_scale, weight * population.weights / n), INSIDE, wrt_rows
            )
        return weight, found

    def parts(number: int) -> Iterator[Part]:
        return (one_run(*pair) for pair in sequence("sobol", 2, (seed, 2, number))(0, runs).T.tolist())

    return Derivative(parts, lines.turned_back) if lines else Derivative(parts)
