"""A file that can be read more than once, and the errors that name it."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from hisrd import InputError
from hisrd._for_commands import MAX_ENTRIES, check_points, check_size

from ..status import Located

# This is the size of the largest matrix, as text with every digit.
_MOST_BYTES = 32 * MAX_ENTRIES
# A pipe or an unpacked file may have this many bytes, since it is held in memory.
MOST_IN_MEMORY = 2**30
# How each kind of packed file starts. The digit of bzip2 is its level.
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ": lzma}
# The line that says what was read lists at most this many names.
_MAX_LISTED = 4


class FileFault(Located):
    """`argument` is the file's name."""


def _split(given: str) -> tuple[str, str]:
    """The path, and what follows the colon in FILE:NAME. Either can have colons of its own."""
    if not os.path.exists(given):
        for at in reversed([at for at, letter in enumerate(given) if letter == ":"]):
            if os.path.isfile(given[:at]):
                return given[:at], given[at + 1 :]
    return given, ""


def listed(names: Sequence[str], most: int = _MAX_LISTED) -> str:
    return " ".join(repr(str(name)) for name in names[:most]) + " …" * (len(names) > most)


def same_file(first: str, second: str) -> bool:
    paths = [_split(given)[0] for given in (first, second)]
    return all(map(os.path.isfile, paths)) and os.path.samefile(*paths)


def names_a_file(given: str) -> bool:
    return os.path.exists(_split(given)[0])


class Source:
    """A path, or PATH:KEY for one array, sheet or column. `notes` collects what had to be assumed."""

    def __init__(self, given: str) -> None:
        path, self.key = _split(given)
        self.name, self.path = given, Path(path)
        self.notes: list[str] = []
        self.sheet = ""  # This names the sheet of a workbook, once one is chosen.
        self.columns: list[str] = []  # These are the columns that were taken.
        self.summary = ""  # This says what was read, for the user to check.
        self.keeps_sparse = False  # If so, a matrix that the file stores as sparse stays so.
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
        for module in (module for magic, module in _COMPRESSED.items() if re.match(magic, self.start)):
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
        if (note := f"{self.path}: {text}") not in self.notes:
            self.notes.append(note)

    def took(
        self, role: str, shape: tuple[int, ...], columns: Sequence[str] = (), rows: Sequence[str] = ()
    ) -> None:
        """Record what the option `role` got from this file."""
        size = " × ".join(f"{n:,}" for n in shape) if len(shape) > 1 else f"{math.prod(shape):,}"
        size += "" if len(shape) > 1 else " number" + "s" * (size != "1")
        parts = [f"{size} for --{role.replace('_', '-')}"]
        parts += [f"sheet {self.sheet!r}"] if self.sheet else []
        parts += [f"column{'s' * (len(columns) > 1)} {listed(columns)}"] if columns else []
        parts += [f"rows {listed(rows, 1)}"] if rows else []
        self.columns, self.summary = list(columns), ", ".join(parts)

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
