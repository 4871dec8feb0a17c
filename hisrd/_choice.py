"""Choose the estimator that will reach the goal soonest, from pilot samples that are then dropped."""

import math
from collections.abc import Callable, Iterator
from functools import cache

from ._estimators import Estimator
from ._estimators.conditioning import Conditioning
from ._estimators.hybrid import Hybrid
from ._estimators.mixture import FailureMixture
from ._estimators.smoothing import smoothing
from ._estimators.triangle import riskiest_first
from ._polytope import Polytope
from ._rotation import aligned
from ._run import REPLICATES, Goal, Run

DIGITS = 0.01  # the relative error worth having even where `tol` does not ask for it
SMALL = 0.05  # a probability, or a complement, below which importance sampling may win
_LOW_RANK = 32
_ELIMINATION_LIMIT = 3e10  # rows · rank², about half a minute


def _pilot_points(cost: float, goal: Goal) -> int:
    points = 64 if cost < 1e5 else 16
    return max(2, int(min(points, goal.max_samples // REPLICATES)))


def conditioning_is_affordable(polytope: Polytope) -> bool:
    return len(polytope.rows) * polytope.rank**2 <= _ELIMINATION_LIMIT


def _candidates(
    polytope: Polytope, pilots: list[Run], least_work: Callable[[], float]
) -> Iterator[Estimator]:
    """The likely winners first. `pilots` grows as they are tried, and decides what else is worth it."""
    M, rank = polytope.rows.shape
    total_risk = polytope.total_risk

    def conditioned() -> Iterator[Estimator]:
        plain = Conditioning(polytope, riskiest_first(polytope))
        yield plain
        if best_estimate(pilots).inside < 2 * SMALL and (tilted := plain.tilted()):
            if tilted.ceiling < SMALL:  # untilted weights are then heavy-tailed, and their spread deceives
                pilots.pop()
            yield tilted

    if total_risk < 1e-3:
        yield FailureMixture(polytope)
    square_and_small = rank <= 4 * _LOW_RANK and 2 * rank >= M
    if square_and_small:
        yield from conditioned()
    if square_and_small and rank == M and (smooth := smoothing(polytope)):
        yield smooth
    turned = aligned(polytope)
    for K in sorted({min(K, turned.rank) for K in (1, 2, 4, 8, 16)}):
        yield Hybrid(turned, K, both=True)
    if total_risk >= 1e-3 and best_estimate(pilots).outside < 4 * SMALL:
        yield FailureMixture(turned)
    if square_and_small:
        return
    # These two need a factorisation of their own, which must be small beside the work that is left.
    if rank == M and conditioning_is_affordable(polytope) and least_work() > 2 * M**3:
        yield from filter(None, [smoothing(polytope)])
    small = best_estimate(pilots).inside < 4 * SMALL
    if conditioning_is_affordable(polytope) and (small or (8 * rank > M and least_work() > 5 * M * rank**2)):
        yield from conditioned()


def best_estimate(pilots: list[Run]) -> Run:
    return min(pilots, key=Run.error)


def race(polytope: Polytope, goal: Goal, sampler: str, seed: int) -> list[Run]:
    """The pilots, the best first.

    They are ranked by the work that their full error bar needs, hidden mass included. The smallest
    variance alone would favour an estimator that has not seen a failure region.
    """
    pilots: list[Run] = []

    smaller = 0.0

    def work(pilot: Run) -> float:
        return forecast(pilot, pilot.points, smaller)

    @cache
    def forecast(pilot: Run, _: int, smaller: float) -> float:
        target = min(goal.target(smaller), DIGITS * smaller)
        points = pilot.points_for(target)
        # Between two sample sizes on offer, the error that is left over still counts.
        spare = min(1.0, pilot.error(points * REPLICATES) / target) if target else pilot.error()
        return points * REPLICATES * pilot.estimator.cost * max(spare, 0.7 if target else 0.0)

    def least_work() -> float:
        return min(map(work, pilots))

    spent = 0.0
    for number, estimator in enumerate(_candidates(polytope, pilots, least_work)):
        pilot = Run(estimator, sampler, (seed, 1, number))
        pilot.extend(_pilot_points(estimator.cost, goal), goal)
        pilots.append(pilot)
        smaller = best_estimate(pilots).smaller
        spent += pilot.n * estimator.cost
        if estimator.name == "conditioning" and pilot.inside < SMALL:
            continue  # its tilted form comes next
        if goal.late or least_work() < 1.2e7 + 3 * pilot.n * estimator.cost:
            break  # looking further would cost more than it could save

    # Pilots are noisy, and quasi-random points gain unevenly: let close rivals run on.
    rivals = sorted(pilots, key=work)
    while not goal.late:
        affordable = min(work(rivals[0]), goal.max_work, goal.max_samples * rivals[0].estimator.cost)
        close = [pilot for pilot in rivals[:4] if work(pilot) < 5 * work(rivals[0])]
        extra = sum(3 * pilot.n * pilot.estimator.cost for pilot in close)
        if len(close) < 2 or not math.isfinite(extra) or spent + extra > 0.15 * affordable:
            break
        for pilot in close:
            pilot.extend(4 * pilot.points, goal)
        spent, smaller = spent + extra, best_estimate(pilots).smaller
        rivals = sorted(close, key=work)
    return rivals + [pilot for pilot in pilots if pilot not in rivals]
