"""When a run may be made in single precision."""

from .._estimators.protocol import SMALL, Estimator
from .._standard_form.polytope import Faces
from .goal import Goal
from .run import Run

# A face at b standard deviations moves by about 1e-7 of that, which changes its risk by b² times as much. So
# this, times 1 + b², is allowed for as a relative error.
_ROUNDING = 2e-7
# The target must be this many times that allowance, which then adds next to nothing in quadrature.
_ROUNDINGS_IN_TARGET = 20
# The set-up for single precision pays from this much work, a tenth of a second.
_MIN_WORK = 1e8
# Where samples are cheap so is the set-up, and it pays from this many samples.
_MIN_SAMPLES = 20_000


def in_fastest_precision(
    estimator: Estimator, pilot: Run, faces: Faces, goal: Goal, work: float
) -> Estimator:
    """In single precision, with its rounding in its error; or else unchanged. A thin set could not bear
    it."""
    found = pilot.estimate()
    rounding = _ROUNDING * (1 - 2 * found.log_smaller)
    ample = found.value and found.inside > SMALL and not faces.law.n_scales and not found.log_scale
    if (
        work < min(_MIN_WORK, _MIN_SAMPLES * estimator.cost)
        or not ample
        or goal.target(found.smaller) < _ROUNDINGS_IN_TARGET * rounding * found.smaller
    ):
        return estimator
    if estimator.rounding > _ROUNDING or not (changed := estimator.in_single_precision()):
        return estimator
    changed.rounding = rounding
    return changed
