"""All that the command line uses of the library's inside. It imports no other private module."""

from pathlib import Path
from types import ModuleType
from typing import Any

from ._engine.goal import checked_goal
from ._engine.watch import COMPILING, Interrupted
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
from ._inputs.frames import gradient_columns
from ._inputs.labels import Labels
from ._numerics.compiling import clock
from ._numerics.normal import fill_quantiles
from ._numerics.threads import thread_count
from ._problem.event import labels_of
from ._problem.problem import KERNEL_PARAMETERS


def survey_fitting() -> ModuleType:
    """Imported on use, since it loads SciPy's statistics and optimisers."""
    from ._optimize.regression import survey

    return survey


def cache_folder() -> str | None:
    """Under which the compiled code is kept; None if it cannot be."""
    kernel: Any = fill_quantiles
    folder = kernel.stats.cache_path
    return folder and str(
        Path(folder).parent.parent if folder.endswith("__pycache__") else Path(folder).parent
    )
