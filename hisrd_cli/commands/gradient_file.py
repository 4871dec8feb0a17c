"""The file that `probability --gradient` writes."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hisrd
from hisrd import InputError
from hisrd._for_commands import KERNEL_PARAMETERS, check_choice, gradient_columns
from hisrd_output.files import check_writable

from .job import inert

VECTORS = ("mean", "lower", "upper")
_MATRICES = ("cov", "factor", "A")
_SEPARATORS = {".csv": ",", ".txt": " "}


def check_gradient_file(path: Path, wrt: list[str], options: dict[str, Any]) -> None:
    possible = [*VECTORS, *(name for name in ("sd", *_MATRICES) if options[name] is not None)]
    for name in wrt:
        check_choice("wrt", name, (*possible, *(KERNEL_PARAMETERS if options["kernel"] else ())))
    kinds = (".npz", ".mat", *(() if set(wrt) & set(_MATRICES) else _SEPARATORS))
    if path.suffix not in kinds or path.is_dir():
        raise InputError("gradient", f"for these gradients, name a file that ends in {' or '.join(kinds)}")
    check_writable("gradient", path.parent)


def _arrays(result: hisrd.Result) -> dict[str, Any]:
    """Each derivative of the probability is there twice: as NAME, which programs rely on, and as by_NAME."""
    columns = gradient_columns(result, result.gradient)
    repeated = {name: columns[name] for name in columns if name.startswith("by_")}
    # Programs also rely on the order of the columns, so the repeats come last.
    return {name.removeprefix("by_"): values for name, values in columns.items()} | repeated


def gradient_file(result: hisrd.Result, names: dict[str, list[str]], kind: str) -> bytes:
    """`names` holds those of the variables and of the rows, as far as there are any."""
    arrays, content = _arrays(result), io.BytesIO()
    if kind == ".npz":
        np.savez(content, **arrays, **names)  # type: ignore[arg-type]
    elif kind == ".mat":
        from scipy.io import savemat

        savemat(content, arrays | {key: np.array(names[key], object) for key in names}, oned_as="column")
    else:
        columns = {key.removesuffix("s"): list(map(inert, value)) for key, value in names.items()} | arrays
        table = pd.DataFrame({name: pd.Series(np.ravel(values)) for name, values in columns.items()})
        table.to_csv(content, sep=_SEPARATORS[kind], index=False, na_rep="nan", lineterminator="\n")
    return content.getvalue()
