"""One command on a user's own problem: the files that it reads, and what it leaves behind."""

import json
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from hisrd import InputError
from hisrd._for_commands import InputWarning
from hisrd_output import records
from hisrd_output.files import check_writable, publish

from ..reading import Source, names_a_file, typed_numbers
from ..status import INTERRUPTED, UNCONVERGED, naming, with_flags

DEFAULT_OUT = Path("hisrd-output")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def inert(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    formula = name.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+][\d.]+", name)
    return "'" + name if formula else name


class Job:
    def __init__(self, command: str, options: Mapping[str, Any], out: Path | None = None) -> None:
        self._command, self._options, self._began = command, dict(options), time.perf_counter()
        self._sources: list[Source] = []
        self._reported = 0  # This many of the sources have been reported.
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self.out, self.interrupted = out, False
        if out is not None:
            check_writable("out", out)

    def open(self, name: str) -> Source:
        self._sources.append(Source(name))
        return self._sources[-1]

    def say_what_was_read(self) -> None:
        """A line for each file, once, and before any other. An error in the input stays a single line."""
        summaries: dict[Path, list[str]] = {}
        for source in self._sources[self._reported :]:
            summaries.setdefault(source.path, []).append(source.summary)
        self._reported = len(self._sources)
        for path, parts in summaries.items():
            say(f"read {path}: {'; '.join(parts)}")

    def progress(self, text: str) -> None:
        self.say_what_was_read()
        say(text)

    def note(self, text: str) -> None:
        self._notes.append(with_flags(text))

    def warn(self, text: str) -> None:
        """The warning is also one of the notes."""
        self.note(text)
        self._warnings.append(text)

    def number_or(self, option: str, read: Callable[[Source], Any]) -> Any:
        """The option's value if it is a number or a vector, and otherwise what `read` finds in the file."""
        if (given := self._options[option]) is None:
            return None
        try:
            typed = typed_numbers(given)
        except ValueError as error:
            if not names_a_file(given):
                raise InputError(option, str(error)) from None
            typed = None
        if isinstance(typed, float) or (typed is not None and not names_a_file(given)):
            return typed
        if not names_a_file(given):
            raise InputError(option, "is neither a number, a list of numbers nor a file")
        return read(self.open(given))

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Around a call of the library: errors name the option's file, and warnings are kept for the end."""
        with naming(self._options), warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            show = warnings.showwarning

            def keep(message: Any, category: type[Warning], *rest: Any) -> None:
                if category is InputWarning:
                    self._warnings.append(str(message))
                else:
                    show(message, category, *rest)

            warnings.showwarning = keep  # type: ignore[assignment]
            yield

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for source in self._sources for note in source.notes)) + self._notes

    def check_spares_inputs(self, option: str, *paths: Path) -> None:
        for path in paths:
            if path.exists() and any(path.samefile(source.path) for source in self._sources):
                raise InputError(option, f"writing {path} would replace an input")

    def notes_with(self, of_result: Sequence[str]) -> list[str]:
        """The files' notes, and then the library's with flags for its arguments."""
        return [*self.notes, *map(with_flags, of_result)]

    def write(
        self, tables: Mapping[str, pd.DataFrame], plots: Mapping[str, bytes], every_digit: bool = False
    ) -> None:
        """CSV tables with their records, and the plots. Draws need every digit to stay within their
        bounds."""
        assert self.out is not None
        seconds = round(time.perf_counter() - self._began, 2)
        command = records.command_line(self._command, self._options)
        about = records.Run(
            None, command, records.plain(self._options), self._options["seed"], None, seconds, seconds
        )
        texts = {
            f"{name}.csv": table.rename(columns=inert)
            .to_csv(index=False, float_format=None if every_digit else "%.12g", lineterminator="\n")
            .encode()
            for name, table in tables.items()
        }
        files = records.with_records(texts, about) | dict(plots)
        self.check_spares_inputs("out", *(self.out / name for name in files))
        publish(self.out, files)
        self.progress(
            f"wrote {', '.join(name for name in files if not name.endswith('.json'))} in {self.out}"
        )

    def finish(
        self, result: Any, text: str, notes: Sequence[str], faults: Sequence[str], as_json: bool
    ) -> None:
        """`faults` say why the result is not to be relied on."""
        self.say_what_was_read()
        if self.interrupted and not faults:
            faults = ["interrupted; what is shown had converged, but later work was cut short"]
        warned = list(dict.fromkeys(map(with_flags, [*self._warnings, *faults])))
        for note in (note for note in notes if note not in warned):
            say(f"note: {note}")
        for warning in warned:
            say(f"warning: {warning}")
        print(json.dumps(records.plain(result), indent=1, allow_nan=False) if as_json else text)
        if faults:
            raise typer.Exit(INTERRUPTED if self.interrupted else UNCONVERGED)


def scalars(result: Any) -> dict[str, Any]:
    """A result's fields for `--json`: those that its repr shows, which leaves out the arrays."""
    return {field.name: getattr(result, field.name) for field in fields(result) if field.repr}
