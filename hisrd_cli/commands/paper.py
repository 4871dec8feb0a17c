"""The paper's experiments, `figures`, `reproduce` and `verify`."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
import typer
from tabulate import tabulate

from hisrd import InputError
from hisrd_experiments import settings
from hisrd_experiments.batches import Tables
from hisrd_experiments.report.document import Report, report
from hisrd_experiments.settings import DATA, EXPERIMENTS, FIGURES, Settings
from hisrd_output.files import check_writable, locked, publish
from hisrd_output.numbers import with_error

from ..reading import Sheet, Source, first_heading
from ..runs import audit, runner
from ..runs.workers import executor
from ..status import FAILED, Located, NoSolution

_ALL_TABLES = [table for kind in EXPERIMENTS.values() for table in kind.tables]


def _folder(out: Path | None, preset: str | None) -> Path:
    return out or Path("smoke" if preset == "smoke" else ".")


def _read(path: Path) -> pd.DataFrame:
    source = Source(str(path))
    sheet = Sheet(source, [first_heading(source)])
    names = filter(None, sheet.header)
    return pd.DataFrame(
        {name: sheet.text(name) if name == "quantity" else sheet.column(name).values for name in names}
    )


def _tables(out: Path, names: Iterable[str]) -> Tables:
    paths = {name: out / DATA / f"{name}.txt" for name in names}
    return {name: _read(path) for name, path in paths.items() if path.is_file()}


@contextmanager
def _expecting_our_columns(out: Path) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise Located(str(out / DATA), f"a table lacks the column or row {error}") from None


def _draw(out: Path, touching: tuple[str, ...] | None = None) -> Tables:
    from hisrd_experiments.figures.paper import figure_files

    partners = ("RMSE_prob_GPR", "RMSE_split")  # They share a figure.
    names = [
        name
        for name in _ALL_TABLES
        if not touching or name in touching or (touching[0] in partners and name.startswith(partners))
    ]
    with locked(out):  # The lock is held while drawing, so that the figures show the tables that are there.
        tables = _tables(out, names)
        with _expecting_our_columns(out):
            files = figure_files(tables, touching)
        publish(out, {f"{FIGURES}/{name}": content for name, content in files.items()})
    return tables


def _compute(
    chosen: list[Settings], out: Path, jobs: int | None, scheduler: str | None, force: bool
) -> Tables:
    for folder in (out / DATA, out / FIGURES):
        check_writable("out", folder)
    try:
        with executor(jobs, scheduler) as workers:
            runs = [runner.run(one, out, workers, force) for one in chosen]
    except settings.Unsolved as error:
        raise NoSolution(error) from None
    return {name: table for tables in runs for name, table in tables.items()}


def experiment(
    kind: type[Settings],
    out: Path | None,
    preset: str | None,
    jobs: int | None,
    scheduler: str | None,
    force: bool,
    **given: Any,
) -> None:
    out = _folder(out, preset)
    tables = _compute([settings.preset(kind, preset == "smoke", **given)], out, jobs, scheduler, force)
    _draw(out, kind.tables)
    for name, table in tables.items():
        if name.endswith("_summary"):
            rows = [(row.quantity, with_error(row.value, row.stderr)) for row in table.itertuples()]
            print(tabulate(rows, tablefmt="plain", disable_numparse=True), end="\n\n")
        elif name == "variance_gap":
            wide = table[table["quantile"] == 0.5].pivot(index="k", columns=["r", "c"], values="gap")
            headers = ["K", *(f"r = {r}, c = {c:.3g}" for r, c in wide.columns)]
            cells = wide.astype(object).where(wide.notna(), None)
            print(f"W_MC(c) − W_K(c), by quadrature\n{tabulate(cells, headers, floatfmt='.4g')}\n")
        elif not name.endswith(("_stderr", "_gradient", "_difference")) and not name.startswith("gp_"):
            print(f"{name}.txt\n{tabulate(table, 'keys', showindex=False, floatfmt='.5g')}\n")
    if kind is settings.Degeneration:
        slope = tables["degeneration_summary"].set_index("quantity").loc["slope"]
        print(f"fitted slope of MC − hiSRD against K: {with_error(*slope)} (theorem: −1/2)")
    print(f"wrote {out / DATA} and {out / FIGURES}", file=sys.stderr)


def figures(out: Path | None, preset: str | None) -> None:
    out = _folder(out, preset)
    if not any((out / DATA / f"{name}.txt").is_file() for name in _ALL_TABLES):
        raise InputError("out", f"{out / DATA} holds no tables; run hisrd reproduce")
    check_writable("out", out / FIGURES)
    tables = _draw(out)
    for name, kind in EXPERIMENTS.items():
        if absent := [table for table in kind.tables if table not in tables]:
            print(f"drawn without {', '.join(absent)}; run hisrd {name}", file=sys.stderr)
    print(f"wrote {out / FIGURES}", file=sys.stderr)


def _compare(out: Path, found: audit.Audit, tables: Tables) -> Report:
    complete = {
        name: scale for name, scale in found.scales.items() if set(EXPERIMENTS[name].tables) <= set(tables)
    }
    with _expecting_our_columns(out):
        return report(tables, complete)


def reproduce(
    out: Path | None, preset: str | None, jobs: int | None, scheduler: str | None, force: bool, **given: Any
) -> None:
    out, chosen = _folder(out, preset), []
    for kind in EXPERIMENTS.values():
        known = {field.name for field in fields(kind)}
        chosen.append(
            settings.preset(kind, preset == "smoke", **{n: v for n, v in given.items() if n in known})
        )
    _compute(chosen, out, jobs, scheduler, force)
    with locked(out):
        found = _compare(out, audit.of_experiments(out / DATA), _draw(out))
        publish(out, {"report.md": found.text.encode()})
    print(found.text)
    print(f"wrote {out / DATA}, {out / FIGURES} and {out / 'report.md'}", file=sys.stderr)
    if found.differences:
        raise typer.Exit(FAILED)


def verify(out: Path | None, preset: str | None) -> None:
    out = _folder(out, preset)
    if not out.is_dir():
        raise InputError("out", f"{out} is not a folder")
    with locked(out):
        found = audit.of_own_problems(out)
        compared = None
        if not (found.intact or found.findings) or (out / DATA).is_dir():
            ours = audit.of_experiments(out / DATA)
            found = audit.Audit(found.intact + ours.intact, found.findings + ours.findings, ours.scales)
            try:
                # With the tables as they are now, edited or not.
                names = [table for name in found.scales for table in EXPERIMENTS[name].tables]
                compared = _compare(out, found, _tables(out, names))
            except Located as error:
                found.findings.append(audit.Finding(error.argument, "unreadable", error.cause))
    findings = [finding for finding in found.findings if (finding.kind, preset) != ("smoke size", "smoke")]
    findings += [audit.Finding(text, "differs", "") for text in (compared.differences if compared else [])]
    for subject, kind, detail in findings:
        print(f"{kind}: {subject}" + f": {detail}" * bool(detail))
    print(f"{len(found.intact)} tables match their records")
    if compared and compared.counts:
        print(
            "against the paper:", ", ".join(f"{verdict}: {n}" for verdict, n in compared.counts.most_common())
        )
    if findings:
        raise typer.Exit(FAILED)
