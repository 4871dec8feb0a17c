"""From repeats to table entries and their standard errors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .batches import Tables

# This is a value and its standard error.
Measured = tuple[Any, Any]
_GROUPS = 100


def jackknife(statistic: Callable[..., Any], *samples: np.ndarray) -> Measured:
    """A statistic of the repeats (the first axis), with the error found by leaving out groups of them.

    Whatever correlation shared random numbers cause is thereby accounted for.
    """
    groups = min(len(samples[0]), _GROUPS)
    group = np.arange(len(samples[0])) % groups
    without = np.array([statistic(*(sample[group != g] for sample in samples)) for g in range(groups)])
    return statistic(*samples), np.sqrt((groups - 1) * without.var(axis=0))


def mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=0)


def root_mean(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(squares.mean(axis=0))


def log(values: Any) -> np.ndarray:
    """NaN where there is no logarithm."""
    return np.log(np.where(values > 0, values, np.nan))


def typical_ratio(top: np.ndarray, bottom: np.ndarray) -> float:
    """The geometric mean of the ratios; NaN if there are none."""
    return float(np.exp(np.mean(log(top) - log(bottom)))) if np.size(top) else np.nan


def rmse_ratio(top: np.ndarray, bottom: np.ndarray) -> Measured:
    """The typical ratio of two RMSEs, from squared errors on the same repeats."""
    return jackknife(lambda a, b: typical_ratio(root_mean(a), root_mean(b)), top, bottom)


def log_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Of the least-squares line through (log x, log y); NaN with fewer than three points."""
    if len(x) < 3:
        return np.nan
    centred = np.log(x) - np.log(x).mean()
    return float(centred @ log(y) / (centred @ centred))


def log_spaced(steps: Sequence[int], least: int, most: int) -> list[int]:
    """Those of `steps` (which run from 10 to 99) in every decade, and `most` itself."""
    values = {step * 10**decade // 10 for decade in range(10) for step in steps}
    return sorted({value for value in values if least <= value < most} | {most})


def with_errors(name: str, index: dict[str, Any], columns: Sequence[str], measured: Measured) -> Tables:
    """A table and its twin of standard errors, from arrays of shape (columns, rows)."""
    return {
        table: pd.DataFrame(index | dict(zip(columns, values, strict=True)))
        for table, values in zip((name, f"{name}_stderr"), measured, strict=True)
    }


def summary(quantities: dict[str, Measured]) -> pd.DataFrame:
    rows = [(name, float(value), float(error)) for name, (value, error) in quantities.items()]
    return pd.DataFrame(rows, columns=["quantity", "value", "stderr"])
