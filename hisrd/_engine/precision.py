"""When a run may be made in single precision."""

from .._estimators.protocol import SMALL, Estimator
from .._problem.standard_form import Faces
from .goal import Goal
from .run import Run

# A face at b standard deviations moves by about 1e-7 of that, which changes its risk by b² times as much.
_ROUNDING = 2e-7  # times 1 + b², relative to the smaller of the two probabilities
_ROUNDINGS_IN_TARGET = 20  # that the target must hold
_LONG, _MANY = 1e8, 20_000  # the work, or the samples, from which the twin's set-up pays


def faster_twin(estimator: Estimator, pilot: Run, faces: Faces, goal: Goal, work: float) -> Estimator:
    """In single precision, with its rounding in its error; or else unchanged. A thin set could not bear
    it."""
    found = pilot.estimate()
    rounding = _ROUNDING * (1 - 2 * found.log_smaller)
    ample = found.value and found.inside > SMALL and not faces.law.mixing and not found.log_scale
    if (
        work < min(_LONG, _MANY * estimator.cost)
        or not ample
        or goal.target(found.smaller) < _ROUNDINGS_IN_TARGET * rounding * found.smaller
    ):
        return estimator
    if estimator.rounding > _ROUNDING or not (twin := estimator.in_single_precision()):
        return estimator
    twin.rounding = rounding
    return twin
