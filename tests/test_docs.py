"""The `python` and `sh` blocks of the docs run as they stand. Blocks marked otherwise are not run."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import hisrd

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run_and_converge(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    verdicts = [np.all(value.converged) for value in names.values() if hasattr(value, "converged")]
    assert verdicts and all(verdicts)


@pytest.mark.parametrize(
    "line",
    [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("hisrd ")
    ],
)
def test_commands_run(cli, tmp_path, line):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = cli("", *shlex.split(line, comments=True)[1:])
    assert done.status == 0 and done.out, done.err


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", PAGES[page].read_text("utf-8"))
    assert not [target for target in targets if not (PAGES[page].parent / target).exists()]


def test_the_reference_is_that_of_the_docstrings():
    page = runpy.run_path(ROOT / "docs" / "build_reference.py")["page"]()
    assert page == PAGES["reference.md"].read_text("utf-8"), "run docs/build_reference.py"
    assert not [name for name in hisrd.__all__ if f"`{name}`" not in page]
