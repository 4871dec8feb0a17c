"""How often does ± 2 stderr cover the truth, for the critical value of a band and for excursion functions?"""

import math

import numpy as np

import hisrd

from .random_calibration import PATIENCE, Trial
from .random_maps import random_map

MAPS = 400
# A band has one of these levels.
_LEVELS = (0.01, 0.5, 0.9, 0.95, 0.99, 0.9999)
# The exact answers are good to this.
_EXACT_TO = 1e-7


def band_trial(number: int) -> Trial:
    """The exact probability of the band that was found is held against its level."""
    kind, field = random_map(number)
    rng, d = np.random.default_rng(number), len(field.margins)
    p, side = float(rng.choice(_LEVELS)), str(rng.choice(["both", "upper"]))
    found = hisrd.band(p=p, side=side, **field.arguments, rtol=0.01, max_time=PATIENCE, seed=number)
    upper = np.full(d, found.critical_value)
    attained = field.inside(-upper if side == "both" else np.full(d, -np.inf), upper)
    score = (attained - p) / math.hypot(found.stderr, _EXACT_TO)
    return Trial(number, kind, found.converged, score, math.log(min(p, 1 - p)))


def excursion_trial(number: int) -> Trial:
    """The function is judged at one point, up to which 0.001 to 10 points are expected to fall short."""
    kind, field = random_map(number)
    found = hisrd.excursions(level=0, mean=field.margins, **field.arguments, max_time=PATIENCE, seed=number)
    order = np.argsort(-field.margins, kind="stable")
    expected = 10 ** np.random.default_rng(number).uniform(-3, 1)
    region = order[: np.searchsorted(np.cumsum(1 - found.marginal[order]), expected) + 1]
    upper = np.full(len(order), np.inf)
    upper[region] = field.margins[region]
    exact, last = field.inside(np.full(len(order), -np.inf), upper), region[-1]
    score = (found.function[last] - exact) / math.hypot(found.stderr[last], _EXACT_TO)
    return Trial(number, kind, found.converged, score, math.log(max(min(exact, 1 - exact), _EXACT_TO)))
