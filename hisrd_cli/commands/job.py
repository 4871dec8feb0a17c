"""One command on a user's own problem: the files that it reads, and what it leaves behind."""

import json
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from hisrd import InputError
from hisrd_experiments.runs import records
from hisrd_experiments.runs.files import check_writable, publish

from ..reading import Source
from ..status import UNCONVERGED

DEFAULT_OUT = Path("hisrd-output")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _inert(name: str) -> str:
    """A spreadsheet would run a header that starts like a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name


class Job:
    def __init__(self, command: str, options: Mapping[str, Any], out: Path | None = None) -> None:
        self._command, self._options, self._began = command, dict(options), time.perf_counter()
        self._sources: list[Source] = []
        self.out = out
        if out is not None:
            check_writable("out", out)

    def open(self, name: str) -> Source:
        self._sources.append(Source(name))
        return self._sources[-1]

    def number_or(self, option: str, read: Callable[[Source], Any]) -> Any:
        """The option's value if it is a number, and otherwise what `read` finds in the file."""
        if (given := self._options[option]) is None:
            return None
        try:
            return float(given.replace("−", "-"))
        except ValueError:
            if not (Path(given).exists() or Path(given.rpartition(":")[0] or given).exists()):
                raise InputError(option, f"{given!r} is neither a number nor a file") from None
        return read(self.open(given))

    @property
    def notes(self) -> list[str]:
        return [note for source in self._sources for note in source.notes]

    def check_spares_inputs(self, option: str, *paths: Path) -> None:
        for path in paths:
            if path.exists() and any(path.samefile(source.path) for source in self._sources):
                raise InputError(option, f"writing {path} would replace an input")

    def write(self, tables: Mapping[str, pd.DataFrame], plots: Mapping[str, bytes]) -> None:
        """CSV tables with their records, and the plots."""
        assert self.out is not None
        seconds = round(time.perf_counter() - self._began, 2)
        command = records.command_line(self._command, self._options)
        about = records.Run(
            None, command, records.plain(self._options), self._options["seed"], None, seconds, seconds
        )
        texts = {
            f"{name}.csv": table.rename(columns=_inert)
            .to_csv(index=False, float_format="%.12g", lineterminator="\n")
            .encode()
            for name, table in tables.items()
        }
        files = records.with_records(texts, about) | dict(plots)
        self.check_spares_inputs("out", *(self.out / name for name in files))
        publish(self.out, files)
        say(f"wrote {', '.join(name for name in files if not name.endswith('.json'))} in {self.out}")


def scalars(result: Any) -> dict[str, Any]:
    """A result's fields for `--json`: those that its repr shows, which leaves out the arrays."""
    return {field.name: getattr(result, field.name) for field in fields(result) if field.repr}


def finish(result: Any, text: str, notes: Sequence[str], faults: Sequence[str], as_json: bool) -> None:
    """`faults` say why the result is not to be relied on."""
    for note in (note for note in notes if note not in faults):
        say(f"note: {note}")
    for fault in faults:
        say(f"warning: {fault}")
    print(json.dumps(records.plain(result), indent=1, allow_nan=False) if as_json else text)
    if faults:
        raise typer.Exit(UNCONVERGED)
