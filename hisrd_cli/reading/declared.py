"""Text formats whose header declares what the numbers mean: Matrix Market, and Octave's own."""

import io
import re
from collections.abc import Callable

import numpy as np

from hisrd._for_commands import MAX_ENTRIES

from .source import Source
from .text import decoded

_NUMBERS = re.compile(r"(\s*[-+]?(\d+\.?\d*|\.\d+|inf)(e[-+]?\d+)?(\s+|$))*+", re.IGNORECASE)
_OCTAVE_VARIABLE = re.compile(r"^[#%] name: (\S+)\s+[#%] type: (?:global )?(.*\S)\s*\n", re.MULTILINE)


def declared_format(source: Source) -> Callable[[Source, str], np.ndarray] | None:
    with decoded(source) as handle:
        top = handle.read(4096)
    if re.match(r"\W*%+\s*MatrixMarket", top, re.IGNORECASE):
        return _matrix_market
    return _octave if _OCTAVE_VARIABLE.search(top) else None


def _check_count(source: Source, lines: list[str]) -> None:
    """SciPy fills a symmetric array that is cut short with zeros. `lines` has the header, the size and the
    rest."""
    kind, size = lines[0].split(), [float(n) for n in lines[1].split()] if len(lines) > 1 else []
    if len(size) != (3 if "coordinate" in kind else 2):
        raise source.fault("is not valid Matrix Market (its line of sizes is missing or incomplete)")
    if "coordinate" in kind:
        entries = size[2]
    elif "general" in kind:
        entries = size[0] * size[1]
    else:
        entries = size[0] * (size[0] + (-1 if "skew-symmetric" in kind else 1)) / 2
    each = 2 * ("coordinate" in kind) + (0 if "pattern" in kind else 2 if "complex" in kind else 1)
    if len(lines) - 2 != entries:
        raise source.fault(
            f"is not valid Matrix Market: it declares {entries:,.0f} entries, but has {len(lines) - 2:,}"
        )
    if odd := next((line for line in lines[2:] if line.count(" ") + 1 != each), ""):
        raise source.fault(f"is not valid Matrix Market: the entry {odd[:40]!r} needs {each} numbers")


def _matrix_market(source: Source, role: str) -> np.ndarray:
    from scipy import io as formats
    from scipy import sparse

    with decoded(source) as handle:
        lines = (
            (number, " ".join(line.strip("\ufeff\x1a").split())) for number, line in enumerate(handle, 1)
        )
        kept = ["%%MatrixMarket " + next(line for _, line in lines if line).lower().partition("market")[2]]
        for number, line in lines:
            if line and not line.startswith("%"):
                if not _NUMBERS.fullmatch(line):  # SciPy would read 0,5 or 5D-1 up to the odd letter
                    raise source.fault(f"line {number} is not plain numbers: {line[:40]!r}")
                kept.append(line.replace("+", ""))
                if len(kept) == 2:
                    shape = tuple(int(min(abs(float(size)), MAX_ENTRIES + 1)) for size in line.split()[:2])
                    source.check_size(shape, "coordinate" in kept[0])
    if "integer" in kept[0] or "double" in kept[0]:
        kept[0] = re.sub("integer|double", "real", kept[0])
    _check_count(source, kept)
    try:
        matrix = formats.mmread(io.BytesIO("\n".join([*kept, ""]).encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise source.fault(f"is not valid Matrix Market ({error})") from None
    if not sparse.issparse(matrix):
        return matrix
    if "general" not in kept[0] and matrix.tocsr().nnz < matrix.nnz:
        raise source.fault("is declared symmetric, but lists an entry twice or in both triangles")
    return source.as_wanted(matrix)


def _octave(source: Source, role: str) -> np.ndarray:
    from scipy import sparse

    with decoded(source) as handle:
        _, *parts = _OCTAVE_VARIABLE.split(handle.read())
    variables = {
        name: (kind.removeprefix("float "), text)
        for name, kind, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        if "string" not in kind
    }
    kind, text = variables[source.chosen(variables, role)]
    nested = any("struct" in other or other == "cell" for other, _ in variables.values())
    sizes = dict(re.findall(r"^[#%] (\w+): (\d+)\s*$", text, re.MULTILINE))
    if nested or "ndims" in sizes or kind not in ("scalar", "matrix", "diagonal matrix", "sparse matrix"):
        raise source.fault(f"holds Octave's {'struct or cell' if nested else kind}; save it with -v7")
    shape = int(sizes.get("rows", 1)), int(sizes.get("columns", 1))
    source.check_size(shape, sparse=kind == "sparse matrix")
    try:
        values = np.array(re.sub(r"^[#%].*", "", text, flags=re.MULTILINE).split(), float)
        if kind == "diagonal matrix":
            matrix = np.zeros(shape)
            np.fill_diagonal(matrix, values.reshape(min(shape)))
        elif kind == "sparse matrix":
            rows, columns, entries = values.reshape(int(sizes["nnz"]), 3).T
            places = rows.astype(int) - 1, columns.astype(int) - 1
            matrix = source.as_wanted(sparse.coo_array((entries, places), shape))
        else:
            matrix = values.reshape(shape)
    except (ValueError, KeyError):
        raise source.fault(
            f"its numbers are not the {shape[0]} × {shape[1]} {kind} that it declares"
        ) from None
    return matrix
