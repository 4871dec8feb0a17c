"""Results as pandas tables."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .names import Names

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(columns: Mapping[str, Any], names: Names | None) -> "DataFrame":
    """The arrays have one shape. Without names for their entries, the index holds their positions."""
    import pandas as pd

    shape = np.shape(next(iter(columns.values()), ()))
    index: Any = None
    if names and len(names) == np.prod(shape):
        index = pd.Index(list(names))
    elif len(shape) > 1:
        index = pd.MultiIndex.from_product([range(length) for length in shape])
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def frame_of(result: Any, fields: str, names: Names | None) -> "DataFrame":
    return frame({name: getattr(result, name) for name in fields.split()}, names)


def gradient_columns(result: Any, wanted: Container[str]) -> dict[str, np.ndarray]:
    """The gradients by these arguments and their errors, under the names that they have in tables."""
    columns: dict[str, np.ndarray] = {}
    for of in ("", "log_", "log_complement_"):
        errors = getattr(result, f"{of}gradient_stderr")
        for name, values in getattr(result, f"{of}gradient").items():
            if name in wanted:
                columns |= {f"{of}by_{name}": values, f"{of}by_{name}_stderr": errors[name]}
    return columns
