"""Which source an experiment's results depend on."""

import json
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import hisrd
import hisrd_experiments
from hisrd_output.provenance import checksum

_ROOTS = {package.__name__: Path(package.__path__[0]) for package in (hisrd, hisrd_experiments)}
# The first only lists names. The values of the second are part of every key anyway.
_IRRELEVANT = ("hisrd", "hisrd_experiments.settings")
# The module and the names of an import statement. `ast` would take half a second at each start. A line of
# prose that matches can only add to what a result depends on.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def module_of(experiment: str) -> str:
    return f"hisrd_experiments.{experiment.replace('-', '_')}"


def _source(module: str) -> Path | None:
    top, *rest = module.split(".")
    if top not in _ROOTS or module in _IRRELEVANT:
        return None
    base = _ROOTS[top].joinpath(*rest)
    return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)


@cache
def _imports(module: str, path: Path) -> list[str]:
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    # A bracket in a comment would end a list of names early.
    code = re.sub(r"#.*", "", path.read_text("utf-8"))
    found = []
    for origin, listed in _IMPORT.findall(code):
        names = re.findall(r"\w[\w.]*", listed)
        if origin:
            base = resolve_name(origin, package)
            names = [base, *(f"{base}.{name}" for name in names)]
        found += names
    return found


@cache
def code_checksum(module: str) -> str:
    """Of the module and all of ours that it imports, so an edit elsewhere leaves its results current."""
    sums, pending = {}, [module]
    while pending:
        if (name := pending.pop()) not in sums and (path := _source(name)):
            sums[name] = checksum(path.read_bytes())
            pending += _imports(name, path)
    return checksum(json.dumps(sums, sort_keys=True).encode())
