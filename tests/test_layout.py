"""Imports flow one way."""

import ast
import subprocess
import sys
import tomllib
from collections import Counter
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["hisrd", "hisrd_output", "hisrd_experiments", "hisrd_cli", "benchmarks"]
FOLDERS = [
    "_errors",
    "_numerics",
    "_inputs",
    "_fields",
    "_standard_form",
    "_problem",
    "_estimators",
    "_engine",
    "_batch",
    "_gradients",
    "_fixed_sample",
    "_draws",
    "_excursion_sets",
    "_optimize",
]
DOORS = {"hisrd_output": None, "hisrd_experiments": "_for_paper", "hisrd_cli": "_for_commands"}


@cache
def imports(package):
    """(importer, imported), each as the parts of its name, for every import of our own code."""
    folder = ROOT / package.replace("hisrd_experiments", "experiments")
    found = []
    for path in folder.rglob("*.py"):
        parts = [package, *path.relative_to(folder).with_suffix("").parts]
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                found += [(parts, alias.name.split(".")) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                found += [(parts, [*base.split("."), alias.name]) for alias in node.names]
    assert found
    return [(importer, imported) for importer, imported in found if imported[0] in PACKAGES]


@pytest.mark.parametrize("package", PACKAGES)
def test_packages_import_only_those_below(package):
    assert {imported[0] for _, imported in imports(package)} <= set(PACKAGES[: PACKAGES.index(package) + 1])


@pytest.mark.parametrize("package", DOORS)
def test_each_package_has_one_door_to_the_library(package):
    used = {imported[1] for _, imported in imports(package) if imported[0] == "hisrd" and len(imported) > 2}
    assert used <= {DOORS[package]}


def test_the_library_imports_only_earlier_stages_and_no_verb():
    for importer, imported in imports("hisrd"):
        if importer[1] != "__init__":
            allowed = FOLDERS[: FOLDERS.index(importer[1]) + 1] if importer[1] in FOLDERS else FOLDERS
            assert imported[1] in (*allowed, importer[1]), (importer, imported)


def test_the_engine_knows_estimators_by_their_protocol_alone():
    used = {to[2] for by, to in imports("hisrd") if (by[1], to[1]) == ("_engine", "_estimators")}
    assert used == {"protocol", "result", "OFFERS", "FOR_LARGE_FIELDS", "WITHOUT_SAMPLES"}


def test_two_files_share_a_name_only_by_design():
    names = Counter(path.stem for path in (ROOT / "hisrd").rglob("*.py"))
    assert {name for name, count in names.items() if count > 1} == {"__init__", "estimator", "derivative"}


def test_the_applications_share_the_solver_alone():
    for by, to in imports("hisrd"):
        if by[1] == to[1] == "_optimize":
            assert to[2] in (by[2], "solver"), (by, to)


def test_a_users_own_problem_loads_nothing_of_the_paper(tmp_path):
    script = (
        "import sys; from hisrd_cli.main import run;"
        "assert run(['band', '--tol', '0.01', '--cov', sys.argv[1]]) == 0;"
        "assert not {'hisrd_experiments', 'jax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, ROOT / "examples" / "cov.csv"], cwd=tmp_path, check=True)


def test_the_wheel_is_told_of_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [path.parent for top in ("hisrd*", "experiments") for path in ROOT.glob(f"{top}/**/__init__.py")]
    names = {".".join(folder.relative_to(ROOT).parts) for folder in found}
    assert {name.replace("hisrd_experiments", "experiments") for name in listed} == names
