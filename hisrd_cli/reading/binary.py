"""NumPy and MATLAB files. Shapes are checked before any data is read, and nothing is unpickled."""

import zipfile
import zlib
from collections.abc import Collection
from typing import IO, Any

import numpy as np

from .source import FileFault, Source

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which could run code; use numpy.save",
    (b"MATLAB 7.3", b"\x89HDF"): "is an HDF5 file; in MATLAB, save it with -v7",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "is compressed, or an R data file; unpack it, or use write.csv",
    (b"\xd0\xcf\x11\xe0",): "is a spreadsheet; save it as CSV",
}


def is_binary(source: Source) -> bool:
    for magic, cause in _REFUSED.items():
        if source.start.startswith(magic):
            raise source.fault(cause)
    if source.start.startswith(b"PK") and source.path.suffix.lower() in (".xlsx", ".ods"):
        raise source.fault("is a spreadsheet; save it as CSV")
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


def _chosen(source: Source, names: Collection[str], role: str) -> str:
    if (wanted := source.key or role) in names:
        return wanted
    if len(names) == 1 and not source.key:
        return next(iter(names))
    if not names:
        raise source.fault("holds no array of numbers")
    raise source.fault(f"holds {', '.join(names)} but no {wanted}; choose one as {source.path}:NAME")


def _npz(source: Source, handle: IO[bytes], role: str) -> Any:
    with zipfile.ZipFile(handle) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not {"format", "shape", "data"} <= set(names):
            with archive.open(_chosen(source, names, role) + ".npy") as member:
                return _npy(source, member)
        with archive.open("shape.npy") as member:
            source.check_size(tuple(_npy(source, member).tolist()))
    from scipy import sparse

    handle.seek(0)
    return sparse.load_npz(handle).toarray()


def _mat(source: Source, handle: IO[bytes], role: str) -> Any:
    from scipy import io, sparse

    try:
        listed = io.whosmat(handle)
        shapes = {
            name: shape for name, shape, kind in listed if kind not in ("char", "cell", "struct", "object")
        }
        name = _chosen(source, shapes, role)
        source.check_size(shapes[name])
        array = io.loadmat(handle, variable_names=[name], spmatrix=False)[name]
    except io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return array.toarray() if sparse.issparse(array) else array
