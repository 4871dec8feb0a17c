"""Which code and which packages make a result."""

import ast
import hashlib
import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import resolve_name
from pathlib import Path

import hisrd

_ROOTS = {"hisrd": Path(hisrd.__file__).parent, "hisrd_experiments": Path(__file__).parents[1]}
_PACKAGES = ("numpy", "scipy", "numba", "jax", "jaxlib", "tinygp", "pandas")
# The first only lists names. The values of the second are part of every key anyway.
_IRRELEVANT = ("hisrd", "hisrd_experiments.settings")


def module_of(experiment: str) -> str:
    return f"hisrd_experiments.{experiment.replace('-', '_')}"


def checksum(content: bytes) -> str:
    """SHA-256, the same whichever line ends a checkout has."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _source(module: str) -> Path | None:
    top, *rest = module.split(".")
    if top not in _ROOTS or module in _IRRELEVANT:
        return None
    base = _ROOTS[top].joinpath(*rest)
    return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)


@cache
def _imports(module: str, path: Path) -> list[str]:
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    found = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found += [base, *(f"{base}.{alias.name}" for alias in node.names)]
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


@cache
def versions() -> dict[str, str]:
    ours = {"hisrd": hisrd.__version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _PACKAGES}


@cache
def commit() -> str | None:
    """Of the checkout or the git install, with "+modified" after edits; None for a plain wheel."""
    checkout = _ROOTS["hisrd"].parent
    with suppress(OSError, subprocess.SubprocessError):
        if (checkout / ".git").exists():

            def git(*arguments: str) -> str:
                return subprocess.check_output(
                    ["git", *arguments], cwd=checkout, text=True, stderr=subprocess.DEVNULL
                )

            edits = git("status", "--porcelain", "--", "hisrd", "hisrd_cli", "experiments")
            return git("rev-parse", "HEAD").strip() + "+modified" * bool(edits)
    with suppress(metadata.PackageNotFoundError):
        origin = json.loads(metadata.distribution("hisrd").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None
