"""Hold a folder's tables against their records, without recomputing."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from hisrd_experiments.settings import EXPERIMENTS, preset
from hisrd_output import records
from hisrd_output.provenance import checksum

from .code import code_checksum, module_of


class Finding(NamedTuple):
    subject: str
    kind: str  # missing, edited, no record, mixed, stale, smoke size, reduced size or other settings
    detail: str


class Audit(NamedTuple):
    intact: list[str]  # the tables that match their records
    findings: list[Finding]
    scales: dict[str, str]  # by experiment


def scale(record: records.Record) -> tuple[str, str]:
    """ "paper", "smoke size", "reduced size" or "other settings", and the settings that make it so."""
    kind = EXPERIMENTS[str(record.experiment)]
    paper, smoke = (records.plain(asdict(preset(kind, small))) for small in (False, True))
    # A setting that an older record lacks had, in effect, its default.
    changed = {
        name: record.settings[name] for name in paper if record.settings.get(name, paper[name]) != paper[name]
    }
    changed.pop("seed", None)
    detail = ", ".join(f"{name} = {value} (paper: {paper[name]})" for name, value in changed.items())
    sizes = {name for name in changed if name in ("repeats", "K_max") or name.startswith("N")}
    if any(changed[name] != smoke[name] for name in changed.keys() - sizes):
        return "other settings", detail
    if all(record.settings.get(name) == smoke[name] for name in kind.smoke):
        return "smoke size", detail
    smaller = any(not isinstance(changed[name], int) or changed[name] < paper[name] for name in changed)
    return "reduced size" if smaller else "paper", detail


def _checked(path: Path) -> tuple[records.Record | None, Finding | None]:
    if not path.with_suffix(".json").exists():
        return None, Finding(path.name, "no record" if path.exists() else "missing", "")
    try:
        record = records.read(path.with_suffix(".json"))
    except records.Unreadable as error:
        return None, Finding(path.name, "no record", str(error))
    if not path.is_file():
        return record, Finding(path.name, "missing", "only its record is there")
    if checksum(path.read_bytes()) != record.sha256:
        return record, Finding(path.name, "edited", "its checksum is not the recorded one")
    return record, None


def of_experiments(data: Path) -> Audit:
    audit = Audit([], [], {})
    for name, kind in EXPERIMENTS.items():
        paths = [data / f"{table}.txt" for table in kind.tables]
        checked = [_checked(path) for path in paths]
        if all(record is None and finding and finding.kind == "missing" for record, finding in checked):
            audit.findings.append(Finding(name, "missing", f"none of its tables is there; run hisrd {name}"))
            continue
        audit.findings.extend(finding for _, finding in checked if finding)
        audit.intact.extend(
            path.name for path, (_, finding) in zip(paths, checked, strict=True) if not finding
        )
        if not (found := [record for record, _ in checked if record and record.experiment == name]):
            continue
        audit.scales[name], detail = scale(found[0])
        remarks = [(audit.scales[name], detail)] * (audit.scales[name] != "paper")
        if any((record.settings, record.code) != (found[0].settings, found[0].code) for record in found):
            remarks.append(("mixed", "its tables come from different runs"))
        if any(record.code != code_checksum(module_of(name)) for record in found):
            remarks.append(("stale", "the code that computes it has changed since"))
        audit.findings.extend(Finding(f"{name} ({paths[0].name})", *remark) for remark in remarks)
    return audit


def of_own_problems(folder: Path) -> Audit:
    """Of the tables that the commands write for a user's own problem."""
    paths = {path.with_suffix(".csv") for path in folder.glob("*.json") if b'"sha256"' in path.read_bytes()}
    findings = {path.name: _checked(path)[1] for path in sorted(paths)}
    return Audit(
        [name for name, found in findings.items() if not found], list(filter(None, findings.values())), {}
    )
