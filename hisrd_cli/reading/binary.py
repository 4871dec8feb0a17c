"""NumPy and MATLAB files. Shapes are checked before any data is read, and nothing is unpickled."""

import zipfile
import zlib
from contextlib import suppress
from typing import IO, Any

import numpy as np

from .source import FileFault, Source
from .workbook import replace_by_sheet

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which could run code; use numpy.save",
    (b"MATLAB 7.3", b"\x89HDF"): "is an HDF5 file; in MATLAB, save it with -v7",
    (b"RDX", b"X\n\0\0"): "is an R data file; use write.csv",
    (b"\xd0\xcf\x11\xe0",): "is a spreadsheet of the old kind; save it as .xlsx or CSV",
}


def _members(source: Source) -> list[str]:
    with suppress(zipfile.BadZipFile), source.open() as handle:
        return zipfile.ZipFile(handle).namelist()
    return []


def is_binary(source: Source, role: str) -> bool:
    """A workbook is not: it is replaced here by the text of its sheet for this role."""
    for magic, cause in _REFUSED.items():
        if source.start.startswith(magic):
            raise source.fault(cause)
    if source.start.startswith(b"PK\x03\x04"):
        members = _members(source)
        if "content.xml" in members:
            raise source.fault("is an OpenDocument file; save it as .xlsx or CSV")
        if "[Content_Types].xml" in members:
            replace_by_sheet(source, role)
    version_4 = source.path.suffix.lower() == ".mat" and source.start[2:4] == source.start[6:8] == b"\0\0"
    return version_4 or source.start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB 5"))


def read_binary(source: Source, role: str) -> Any:
    """Of several arrays, the one named after the colon, or else the one named `role`."""
    try:
        with source.open() as handle:
            if source.start.startswith(b"\x93NUMPY"):
                return _npy(source, handle)
            return (_npz if source.start.startswith(b"PK") else _mat)(source, handle, role)
    except FileFault:
        raise
    except (OSError, ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise source.fault(f"is damaged ({error})") from None


def _npy(source: Source, handle: IO[bytes]) -> np.ndarray:
    old = np.lib.format.read_magic(handle) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        handle
    )
    if dtype.hasobject:
        raise source.fault("holds pickled objects, which could run code; save an array of numbers")
    if dtype.kind not in "fiub":
        raise source.fault(f"holds {dtype}, not real numbers")
    source.check_size(shape)
    handle.seek(0)
    return np.lib.format.read_array(handle, allow_pickle=False)


def _npz(source: Source, handle: IO[bytes], role: str) -> Any:
    with zipfile.ZipFile(handle) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not {"format", "shape", "data"} <= set(names):
            with archive.open(source.chosen(names, role) + ".npy") as member:
                return _npy(source, member)
        with archive.open("shape.npy") as member:
            source.check_size(tuple(_npy(source, member).tolist()), sparse=True)
    from scipy import sparse

    handle.seek(0)
    matrix = sparse.load_npz(handle)
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # An index out of range would crash what follows.
    return source.as_wanted(matrix)


def _mat(source: Source, handle: IO[bytes], role: str) -> Any:
    from scipy import io, sparse

    try:
        listed = io.whosmat(handle)
        shapes = {
            name: shape for name, shape, kind in listed if kind not in ("char", "cell", "struct", "object")
        }
        name = source.chosen(shapes, role)
        source.check_size(shapes[name], sparse=(name, shapes[name], "sparse") in listed)
        array = io.loadmat(handle, variable_names=[name], spmatrix=False)[name]
    except io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return source.as_wanted(array) if sparse.issparse(array) else array
