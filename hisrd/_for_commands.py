"""All that the command line uses of the library's inside. It imports no other private module."""

from typing import Any

from ._engine.goal import checked_goal
from ._engine.watch import Interrupted
from ._errors import InputWarning, check_choice, check_level
from ._inputs.arrays import MAX_COVARIANCE_DIMENSION, MAX_ENTRIES, check_points, check_size, vector
from ._inputs.labels import Labels
from ._numerics.threads import thread_count
from ._problem.event import labels_of


def free_posterior(*arguments: Any) -> tuple[dict[str, Any], dict[str, Any], bool]:
    """Imported on use, since it loads JAX."""
    from ._optimize.regression.free_fit import free_posterior

    return free_posterior(*arguments)
