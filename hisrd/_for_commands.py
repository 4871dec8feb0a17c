"""All that the command line uses of the library's inside. It imports no other private module."""

from types import ModuleType

from ._engine.goal import checked_goal
from ._engine.watch import Interrupted
from ._errors import InputWarning, check_choice, check_level
from ._fields.kernels import EARTH_RADIUS
from ._inputs.arrays import (
    MAX_COVARIANCE_DIMENSION,
    MAX_ENTRIES,
    MAX_POINTS,
    check_points,
    check_size,
    vector,
)
from ._inputs.coordinates import latitude_at, latitude_first, notes_on_names
from ._inputs.labels import Labels
from ._numerics.threads import thread_count
from ._problem.event import labels_of
from ._problem.problem import KERNEL_PARAMETERS


def survey_fitting() -> ModuleType:
    """Imported on use, since it loads SciPy's statistics and optimisers."""
    from ._optimize.regression import survey

    return survey
