"""How often does ± 2 stderr cover the truth, on problems that nobody picked?"""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

import hisrd

from .random_cases import (
    KINDS,
    MOST_VARIABLES,
    Known,
    random_clustered,
    random_problem,
    random_rough,
    random_scaled,
    random_volume,
)
from .random_cells import random_cell
from .random_convex import random_convex
from .random_crowded import random_crowded
from .random_fields import MOST_POINTS, random_field
from .random_groups import random_groups

PROBLEMS = 1200
# The problems from this number on are rough ones, which the others seldom are.
_FIRST_ROUGH = 1000
VOLUMES = 100
CLUSTERED = 400
SCALED = 400
CELLS = 600
CROWDED = 600
CONVEX = 350
GROUPS = 1200
FIELDS = 300
IN_BATCHES = 1000
GRADIENTS = 600
# From this many variables, 5 % is asked for and not 2 %.
_MANY = 500
# A problem gets this many seconds.
PATIENCE = 60.0
# A convex constraint gets fewer, since those that take longer seldom converge at all.
_CONVEX_PATIENCE = 10.0
# A result has the gradients of these.
_DIFFERENTIATED = ("probability", "log_probability", "log_complement")
# Below this logarithm, all of them but that of the smaller side can underflow.
_LEAST_PLAIN_LOG = -600.0
# These kinds of problem have exact derivatives. The first three are among those of `random_problem`.
_DIFFERENTIABLE: dict[str, Callable[[int], Known]] = {
    "chains": lambda number: random_problem(len(KINDS) * number, 300)[1],
    "one factor": lambda number: random_problem(len(KINDS) * number + 1, 300)[1],
    "shuffled blocks": lambda number: random_problem(len(KINDS) * number + 2, 300)[1],
    "rough chains": random_rough,
    "clusters": random_clustered,
    "unusual scales": random_scaled,
}


class Trial(NamedTuple):
    number: int
    method: str
    converged: bool
    score: float
    log_smaller: float


def trial(number: int, most_variables: int = MOST_VARIABLES) -> Trial:
    if number < _FIRST_ROUGH:
        _, known = random_problem(number, most_variables)
        d = len(known.arguments["cov" if "cov" in known.arguments else "factor"])
        rtol = 0.02 if d < _MANY else 0.05
    else:
        known, rtol = random_rough(number), 0.001
    return _solved(number, known, rtol)


def volume_trial(number: int) -> Trial:
    kind, known = random_volume(number)
    return _solved(number, known, 0.02, kind)


def clustered_trial(number: int) -> Trial:
    return _solved(number, random_clustered(number), 0.02)


def scaled_trial(number: int) -> Trial:
    return _solved(number, random_scaled(number), 0.02)


def cell_trial(number: int) -> Trial:
    return _solved(number, random_cell(number), 0.02)


def crowded_trial(number: int) -> Trial:
    kind, known = random_crowded(number)
    return _solved(number, known, 0.02)._replace(method=kind)


def convex_trial(number: int) -> Trial:
    kind, known = random_convex(number)
    return _solved(number, known, 0.02, patience=_CONVEX_PATIENCE)._replace(method=kind)


def field_trial(number: int, most_points: int = MOST_POINTS) -> Trial:
    kind, known = random_field(number, most_points)
    return _solved(number, known, 0.02, kind)


def gradient_trial(number: int) -> Trial:
    """A derivative by a bound or by the correlations, for each kind of problem in turn."""
    own, kind = divmod(number, len(_DIFFERENTIABLE))
    name, make = list(_DIFFERENTIABLE.items())[kind]
    known = make(own)
    correlations = ["cov"] if np.triu(known.arguments["cov"], 1).any() else []
    return _differentiated(number, name, known, correlations)


def field_gradient_trial(number: int, most_points: int = MOST_POINTS) -> Trial:
    return _differentiated(number, *random_field(number, most_points), [])


def group_trial(number: int) -> Trial:
    return _differentiated(number, *random_groups(number), [])


def batch_trial(number: int) -> Trial:
    """A problem of up to 40 variables, as a batch of one."""
    _, known = random_problem(number, 40)
    given = dict(known.arguments)
    if "factor" in given:
        given["cov"] = given["factor"] @ given.pop("factor").T
    if "A" in given:
        given["cov"] = given["A"] @ given["cov"] @ given.pop("A").T
    result = hisrd.probabilities(**given, rtol=0.01, seed=number)
    return _judged(number, result.method.item().partition("(")[0], known, result)


def _solved(number: int, known: Known, rtol: float, kind: str = "", patience: float = PATIENCE) -> Trial:
    """With a `kind`, the table has a row for each kind of problem and method."""
    result = hisrd.probability(**known.arguments, rtol=rtol, max_time=patience, seed=number)
    method = result.method.partition("(")[0]
    return _judged(number, f"{kind}, {method}" if kind else method, known, result)


def _differentiated(number: int, kind: str, known: Known, others: list[str]) -> Trial:
    """The derivative is by one of the bounds, or of these other arguments."""
    bounded = [side for side in ("lower", "upper") if np.isfinite(known.arguments.get(side, np.inf)).any()]
    rng = np.random.default_rng(number)
    by = str(rng.choice(bounded + others))
    result = hisrd.probability(**known.arguments, gradient=by, rtol=0.02, max_time=PATIENCE, seed=number)
    judged = _judged(number, kind, known, result)
    of = str(rng.choice(_DIFFERENTIATED)) if judged.log_smaller > _LEAST_PLAIN_LOG else ""
    return judged._replace(score=known.gradient_score(result, by, of))


def _judged(number: int, method: str, known: Known, result: Any) -> Trial:
    smaller = float(min(result.log_probability, result.log_complement))
    return Trial(number, method, bool(result.converged), float(known.score(result)), smaller)


def summary(trials: Iterable[Trial], heading: str) -> str:
    groups: dict[str, list[Trial]] = defaultdict(list)
    for one in trials:
        groups[one.method].append(one)
        groups["all"].append(one)
    rows = []
    for method, group in sorted(groups.items(), key=lambda item: -len(item[1])):
        converged, figures = [one for one in group if one.converged], ("", "", "", "")
        if converged:
            scores = np.abs([one.score for one in converged])
            figures = (
                f"{np.mean(scores <= 2):.1%}",
                f"{np.sqrt(np.mean(scores**2)):.2f}",
                f"{scores.max():.1f}",
                f"{min(one.log_smaller for one in converged):.0f}",
            )
        rows.append((method, len(group), len(group) - len(converged), *figures))
    headers = heading, "chosen", "unconverged", "covered", "RMS miss / stderr", "worst", "least logarithm"
    return tabulate(rows, headers, "github", disable_numparse=True)


def table(run: Callable[[int], Trial] = trial, count: int = PROBLEMS, heading: str = "method") -> str:
    trials = []
    for number in range(count):
        trials.append(run(number))
        if not trials[-1].converged or abs(trials[-1].score) > 4:
            print(trials[-1], file=sys.stderr)
    return summary(trials, heading)
