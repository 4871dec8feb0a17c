"""A file that can be read more than once, and the errors that name it."""

import io
from pathlib import Path
from typing import BinaryIO

from hisrd import InputError
from hisrd._inputs import MAX_ENTRIES, check_size

from ..status import Located

_MOST_BYTES = 32 * MAX_ENTRIES  # the largest matrix, as text with every digit
_MOST_PIPED = 2**30


class FileFault(Located):
    """`argument` is the file's name."""


class Source:
    """A path; `name.npz:key` picks one array of an archive. `notes` collects what had to be assumed."""

    def __init__(self, given: str) -> None:
        self.name, self.key = given, ""
        self.notes: list[str] = []
        self._piped: bytes | None = None
        stem, _, key = given.rpartition(":")
        try:
            if stem.lower().endswith((".npz", ".mat")) and not Path(given).exists():
                given, self.key = stem, key
            self.path = Path(given)
            if not self.path.is_file():
                with self.path.open("rb") as pipe:
                    self._piped = pipe.read(_MOST_PIPED + 1)
            self.size = self.path.stat().st_size if self._piped is None else len(self._piped)
            with self.open() as handle:
                self.start = handle.read(4096)
        except OSError as error:
            raise self.fault(str(error.strerror).lower()) from None
        if self.size > (limit := _MOST_BYTES if self._piped is None else _MOST_PIPED):
            raise self.fault(f"is past the limit of {limit / 1e9:.1f} GB")
        if not self.size:
            raise self.fault("is empty")

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    def fault(self, cause: str) -> FileFault:
        return FileFault(self.name, cause)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name}: {text}")

    def check_size(self, shape: tuple[int, ...]) -> None:
        try:
            check_size(self.name, shape)
        except InputError as error:
            raise self.fault(error.cause) from None
