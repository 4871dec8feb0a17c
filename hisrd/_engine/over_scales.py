"""The noncentral law, as an integral of Gaussian problems over the random scale.

For X = mean + (Z + δ) / s, the event is s (lower − mean) ≤ Z + δ ≤ s (upper − mean). Its probability is
smooth in the normal score of s, so the trapezoidal rule in that score converges exponentially (Trefethen and
Weideman, 2014). The rule's error is the integrand's Fourier transform at one period a step. A lower
frequency, at which the transform is larger, stands in for that.
"""

import math
from dataclasses import replace

import numpy as np

from .._estimators.result import INSIDE, Estimate, from_both_sides
from .._numerics.laws import Gaussian, Law
from .._standard_form.box import LargeField
from .._standard_form.polytope import Field
from .goal import DIGITS, Goal
from .without_matrix import estimate_of

# The error is judged by a wave that turns by this angle from node to node. At a half turn the nodes would see
# only one of its two phases, and could miss a steep rise.
_FREQUENCY = 0.75 * math.pi
# The nodes start this far apart, where that estimate of the error is 2e-5 for the normal density itself.
_FIRST_STEP = 0.5
# They are brought closer until this, which resolves a noncentrality of a hundred.
_MIN_STEP = 2.0**-7
# At first they reach this far, beyond which lies 2e-9.
_FIRST_REACH = 6.0
# They reach at most this far, where the normal tail ends in floats.
_MAX_SCORE = 37.0
# What lies beyond the last node may be this share of the target error.
_TAIL_SHARE = 0.05
# Sampling may take this share of the target error. The rule then has about as much left, in quadrature.
_SAMPLING_SHARE = 0.7
# The first look at a node has this error.
_FIRST_TOL = 0.01
# However small the budget, a node gets this many samples.
_MIN_NODE_SAMPLES = 256
# The nodes are refined, extended or sampled again at most this many times, which is merely safe.
_MAX_PASSES = 40
# A node's probability is surely within this many standard errors of its estimate.
_SURE = 5


def _ceilings(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The most that the probability can be at each node, and further from its peak.

    It is log-concave in s (Prékopa, 1973), so once it has surely fallen it cannot rise again.
    """
    least, most = values - _SURE * errors, values + _SURE * errors
    peak = int(least.argmax())
    fallen = np.where(most < least[peak], most, 1.0)
    leftwards, rightwards = np.minimum.accumulate(fallen[peak::-1]), np.minimum.accumulate(fallen[peak:])
    return np.append(leftwards[:0:-1], rightwards)


def over_scales(
    event: Field | LargeField, shift: np.ndarray, law: Law, goal: Goal, sampler: str, seed: int
) -> Estimate:
    """`event` is Gaussian, and `shift` is δ for each of its rows."""
    seeds, known = np.random.default_rng(seed), dict[float, Estimate]()

    def at(score: float, tol: float) -> Estimate:
        if score not in known or (known[score].error > tol and not goal.late):
            s = float(law.inverse_scale_at(np.array([score]))[0])
            given = replace(
                event, mean=shift, lower=s * (event.lower - event.mean), upper=s * (event.upper - event.mean)
            )
            aim = replace(goal, tol=min(tol, _FIRST_TOL), rtol=None, max_work=goal.max_work / len(scores))
            aim = replace(aim, max_samples=max(goal.max_samples / len(scores), _MIN_NODE_SAMPLES))
            known[score] = estimate_of(given, aim, sampler, int(seeds.integers(2**62)))[0]
        return known[score]

    step, reach, target = _FIRST_STEP, _FIRST_REACH, math.inf
    for _ in range(_MAX_PASSES):
        scores = step * np.arange(-round(reach / step), round(reach / step) + 1)
        weights = step * Gaussian().density(scores)
        nodes = [
            at(*pair)
            for pair in zip(scores.tolist(), _SAMPLING_SHARE * target / np.sqrt(weights), strict=True)
        ]
        sides = np.array([(one.inside, one.outside) for one in nodes])
        errors = np.array([one.error for one in nodes])
        ceilings = _ceilings(sides[:, INSIDE], errors)
        errors = np.minimum(errors, ceilings)
        inside, outside = weights @ sides
        sampling = math.hypot(*weights * errors)
        at_the_ends = ceilings[0] + ceilings[-1] if inside < outside else 2.0
        beyond = float(at_the_ends * Gaussian().tail(np.array(reach)))
        # The size of a wave in the integrand has the same noise as the sum itself.
        wave = (weights * np.exp(1j * _FREQUENCY * scores / step)) @ sides[:, int(outside < inside)]
        rule = max(abs(wave) - 2 * sampling, 0.0)
        was_aimed, target = target < math.inf, goal.target(min(inside, outside))
        error = math.hypot(sampling, rule) + beyond
        if beyond > _TAIL_SHARE * min(target, DIGITS * min(inside, outside)) and reach < _MAX_SCORE:
            reach, target = min(reach + 2, _MAX_SCORE), math.inf
        elif goal.late or error <= target or not target:
            break
        elif rule > (1 - _SAMPLING_SHARE) * target and step > _MIN_STEP:
            step /= 2
        elif was_aimed and sampling > 2 * target:  # The budgets have ended.
            break
    heaviest = nodes[int(np.argmax(weights * errors))]
    found = from_both_sides(inside, outside, error, f"{heaviest.method} over the scale")
    caveat = heaviest.caveat if sampling > _TAIL_SHARE * target else ""
    return replace(found, n=sum(one.n for one in known.values()), caveat=caveat)
