"""The derivative of the logarithm of a small probability, as a mean over particles in the set.

d log φ = E[dm / m | inside], where m is the mass that a line through the particle has in the set.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._numerics.laws import Gaussian
from ..._numerics.normal import interval_moments
from ..._numerics.sequences import sequence
from ..._standard_form.box import Box
from ..._standard_form.polytope import Polytope, Sensitivity
from ..hybrid.derivative import usual_terms
from ..hybrid.within_set import LinesFromCentre
from ..protocol import Derivative, Part, Points, Terms
from ..result import Estimate, exp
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
# This many particles count as one, for what they could miss, since resampling gives them common ancestors.
_RELATED = 4
# The set's centre is the mean of this many runs. One run's particles can have a single ancestor.
_TRIAL_RUNS = 4
# At most this many are tried for that, which is as many as the derivative itself is sure to have.
_MAX_TRIAL_RUNS = 16


def _along_each_row(
    polytope: Polytope | Box,
    prior: PrecisionPrior,
    wrt_rows: bool,
    population: Population,
    rng: np.random.Generator,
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
        x = population._replace(steps=population.steps[:, start : start + count]).values(rng)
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


def _terms_along_rows(faces: Polytope | Box, prior: PrecisionPrior) -> np.ndarray:
    """A row's share in its own lines is its deviation given the others."""
    return usual_terms(faces, prior.diagonal[np.argsort(prior.order), None] ** -0.5)


def _points(source: SequentialMonteCarlo, population: Population, rng: np.random.Generator) -> Points:
    z, n = source.coordinates(population, rng), len(population.weights)
    return Points(z, np.full(n, population.inverse_scale), population.weights / n)


def _trial(source: SequentialMonteCarlo) -> Points | None:
    """The particles of a few runs that did not die out. None if there are no such runs."""
    rng, alive = np.random.default_rng(0), list[Points]()
    for at_scale, seed in rng.random((_MAX_TRIAL_RUNS, 2)):
        population = source.population(at_scale, seed, for_gradient=True)
        if population.weights.any():
            alive.append(_points(source, population, rng))
        if len(alive) == _TRIAL_RUNS:
            break
    return Points(*map(np.hstack, zip(*alive, strict=True))) if alive else None


def derivative_in_polytope(
    polytope: Polytope, found: Estimate, wrt_rows: bool, work: float, seed: int
) -> Derivative | None:
    """`work` is that of one replicate. None if the particles cannot be set up, or all die out."""
    known = found.estimator if isinstance(found.estimator, SequentialMonteCarlo) else None
    # The value may have been sampled in fewer coordinates, which only a derivative by the rows would notice.
    if known and (known.rank == polytope.rank or not wrt_rows):
        return derivative_from_particles(known, wrt_rows, found.log_smaller, work, seed)
    if not (source := sequential_monte_carlo(polytope)):
        return None
    if known:
        source.particles = known.particles
    return derivative_from_particles(source, wrt_rows, found.log_smaller, work, seed)


def derivative_in_box(box: Box, found: Estimate, work: float, seed: int) -> Derivative:
    """For a large field. A run must keep its whole history here, which limits its particles."""
    source = found.estimator.resized(0.0, _MAX_HISTORY / box.field.size, np.inf)
    terms = _terms_along_rows(source.polytope, source.prior)[:, box.index]

    def mean_over(population: Population, rng: np.random.Generator) -> Sensitivity:
        everywhere = _along_each_row(source.polytope, source.prior, False, population, rng)
        return Sensitivity(everywhere.lower[box.index], everywhere.upper[box.index], None)

    log_guess = found.log_smaller if found.value else source.log_guess
    return _over_runs(source, mean_over, lambda _: terms, log_guess, work, seed)


def derivative_from_particles(
    source: SequentialMonteCarlo, wrt_rows: bool, log_guess: float, work: float, seed: int
) -> Derivative | None:
    """On the lines that suit the prior. None if they need a centre, and no run finds one."""
    faces, prior = source.polytope, source.prior
    assert isinstance(faces, Polytope)
    if isinstance(prior, PrecisionPrior) and prior.diagonal.max() < _MAX_PRECISION:
        mean_over = partial(_along_each_row, faces, prior, wrt_rows)
        return _over_runs(source, mean_over, lambda _: _terms_along_rows(faces, prior), log_guess, work, seed)
    if not (trial := _trial(source)):
        return None
    lines = LinesFromCentre(faces, trial)

    def from_centre(population: Population, rng: np.random.Generator) -> Sensitivity:
        return lines.derivative(_points(source, population, rng), wrt_rows)

    return _over_runs(source, from_centre, lines.terms, log_guess, work, seed)


def _over_runs(
    source: SequentialMonteCarlo,
    mean_over: Callable[[Population, np.random.Generator], Sensitivity],
    terms: Terms,
    log_guess: float,
    work: float,
    seed: int,
) -> Derivative:
    """A part is one run. Its weight is its estimate of the probability, in units of exp(log_guess)."""
    runs = max(1, int(work / (_PASSES * source.cost)))
    if source.samples_the_scale and runs < _MIN_SCALES:
        particles = max(source.particles * runs / _MIN_SCALES, _MIN_PARTICLES)
        runs, source = _MIN_SCALES, source.resized(0.0, particles, np.inf)

    def one_run(at_scale: float, run_seed: float) -> Part:
        population = source.population(at_scale, run_seed, for_gradient=True)
        weight = exp(population.log_estimate - log_guess)
        rng = np.random.default_rng((int(run_seed * 2**53), 1))
        return weight, mean_over(population, rng).times(weight)

    def parts(number: int) -> Iterator[Part]:
        return (one_run(*pair) for pair in sequence("sobol", 2, (seed, 2, number))(0, runs).T.tolist())

    return Derivative(parts, terms=lambda sizes: terms(sizes) * _RELATED / source.particles)
