"""The slope of the probability that turns the optimiser's multiplier into a price."""

import math
from dataclasses import replace

import numpy as np

from ..._engine.automatic import estimate
from ..._engine.goal import Goal
from ..._estimators.result import exp
from ..._gradients.error_bars import mean_and_error
from ..._gradients.schemes import replicates
from ..._numerics.threads import serial_blas
from ..._standard_form.polytope import Field

# The slope is found to this relative error. The multiplier is no more accurate.
_RTOL = 0.02
# One round of replicates mostly reaches that. This many rounds reach it from an error of 16 %.
_MAX_ROUNDS = 64


def slope(event: Field, scale: np.ndarray, goal: Goal, seed: int) -> float:
    """How fast the probability rises as every bound moves out by its scale."""
    goal = replace(goal, tol=None, rtol=_RTOL)
    found, faces = estimate(event, goal, "sobol", seed)
    steps = scale[faces.index] / event.sd[faces.index]
    parts = []
    for own_seed in np.random.default_rng(seed).integers(2**61, size=_MAX_ROUNDS).tolist():
        with serial_blas():
            sampled = replicates(faces, found, False, goal, "sobol", own_seed)
            for weight, one in sampled.estimates:
                parts.append((weight, {"slope": exp(sampled.log_unit) * ((one.upper - one.lower) @ steps)}))
        means, errors, _ = mean_and_error(parts)
        if errors["slope"] <= _RTOL * means["slope"] or goal.late:
            break
    return float(means["slope"]) or math.inf
