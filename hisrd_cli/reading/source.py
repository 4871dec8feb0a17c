"""A file that can be read more than once, and the errors that name it."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

from hisrd import InputError
from hisrd._for_commands import MAX_ENTRIES, check_points, check_size

from ..status import Located

_MOST_BYTES = 32 * MAX_ENTRIES  # the largest matrix, as text with every digit
MOST_IN_MEMORY = 2**30  # of a pipe, or of a file once unpacked
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


class FileFault(Located):
    """`argument` is the file's name."""


def _split(given: str) -> tuple[str, str]:
    """The path, and what follows the colon in FILE:NAME. Either can have colons of its own."""
    if not os.path.exists(given):
        for at in reversed([at for at, letter in enumerate(given) if letter == ":"]):
            if os.path.isfile(given[:at]):
                return given[:at], given[at + 1 :]
    return given, ""


def names_a_file(given: str) -> bool:
    return os.path.exists(_split(given)[0])


class Source:
    """A path, or PATH:KEY for one array, sheet or column. `notes` collects what had to be assumed."""

    def __init__(self, given: str) -> None:
        path, self.key = _split(given)
        self.name, self.path = given, Path(path)
        self.notes: list[str] = []
        self.keeps_sparse = False  # a matrix that the file stores so
        self._content: bytes | None = None
        try:
            with self.path.open("rb") as handle:
                if self.path.is_file():
                    self.size, self.start = self.path.stat().st_size, handle.read(4096)
                else:
                    self.replace(handle.read(MOST_IN_MEMORY + 1))
        except OSError as error:
            raise self.fault(str(error.strerror).lower()) from None
        if self.size > _MOST_BYTES:
            raise self.fault(f"is past the limit of {_MOST_BYTES / 1e9:.1f} GB")
        self._unpack()
        if not self.size:
            raise self.fault("is empty")

    def _unpack(self) -> None:
        for module in (module for magic, module in _COMPRESSED.items() if self.start.startswith(magic)):
            try:
                with self.open() as packed, module.open(packed) as handle:
                    content = handle.read(MOST_IN_MEMORY + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise self.fault(f"is damaged ({error})") from None
            self.replace(content)

    def replace(self, content: bytes) -> None:
        """From now on, read this in place of the file."""
        if len(content) > MOST_IN_MEMORY:
            raise self.fault(
                f"is past the limit of {MOST_IN_MEMORY / 1e9:.1f} GB for a pipe or a packed file"
            )
        self._content, self.size, self.start = content, len(content), content[:4096]

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self._content is None else io.BytesIO(self._content)

    def chosen(self, names: Collection[str], role: str) -> str:
        """Of several arrays or sheets: the one named after the colon, or `role`, or else the only one."""
        wanted = self.key or role
        if found := [name for name in names if name == wanted] or [
            name for name in names if name.casefold() == wanted.casefold()
        ]:
            self.key = ""
            return found[0]
        if len(names) == 1 and not self.key:
            return next(iter(names))
        if not names:
            raise self.fault("holds no array of numbers")
        raise self.fault(f"holds {', '.join(names)} but no {wanted}; choose one as {self.path}:NAME")

    def check_key_was_used(self) -> None:
        if self.key:
            raise self.fault(f"has nothing named {self.key!r} to choose")

    def fault(self, cause: str) -> FileFault:
        return FileFault(self.name, cause)

    def note(self, text: str) -> None:
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes.append(note)

    def as_wanted(self, matrix: Any) -> Any:
        """Of a sparse matrix."""
        return matrix if self.keeps_sparse else matrix.toarray()

    def check_size(self, shape: tuple[int, ...], sparse: bool = False) -> None:
        try:
            if sparse and self.keeps_sparse:
                check_points(self.name, max(shape))
            else:
                check_size(self.name, shape)
        except InputError as error:
            raise self.fault(error.cause) from None
