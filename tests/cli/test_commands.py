import os
import shutil
import subprocess
from pathlib import Path

import pytest

import hisrd
from hisrd_cli.commands import ahead
from hisrd_cli.runs import runner
from hisrd_experiments.report import claims
from hisrd_experiments.report.verdicts import Near


@pytest.mark.parametrize(
    ("command", "option"),
    [
        ("degeneration --K-max 0", "--K-max"),
        ("degeneration --N many", "--N"),
        ("degeneration --lower 5", "--lower"),
        ("degeneration --grid 1000000", "--grid"),
        ("estimate --repeats 1", "--repeats"),
        ("estimate --lower nan", "--lower"),
        ("variance-split --seed -1", "--seed"),
        ("variance-split --preset huge", "--preset"),
        ("reproduce --jobs 0", "--jobs"),
        ("reproduce --N 5", "--N"),
        ("reproduce --fast", "--fast"),
        ("reproduce --out /dev/null/folder", "--out"),
        ("figures", "--out"),
        ("control --lower 1 --upper 0", "--lower"),
        ("control --p 0.6", "--p"),
        ("control --solve", "--p"),
        ("control --solve --p 1.5", "--p"),
        ("control --solve --p 0.6 --alpha 0", "--alpha"),
        ("control --solve --p 0.6 --repeats 3", "--repeats"),
        ("control --solve --p 0.6 --target absent.csv", "--target"),
        ("optimize-gp --kernel matern32", "--kernel"),
        ("optimize-gp --data absent.csv --x a --y b --lower 0", "absent.csv"),
        ("probability --upper 1", "--cov"),
        ("band --cov absent.csv --p 0", "--p"),
    ],
)
def test_a_bad_option_gets_one_line_and_touches_no_file(cli, tmp_path, command, option):
    done = cli(command)
    assert done.status == 2 and option in done.err and done.err.count("\n") == 1 and not done.out
    assert not list(tmp_path.iterdir())


def test_help_loads_nothing_heavy(program):
    for words in (["--help"], ["optimize-gp", "--help"]):
        done = subprocess.run(
            [program[0], "-X", "importtime", *program[1:], *words], capture_output=True, text=True
        )
        assert "Usage" in done.stdout and "jax" not in done.stderr and "numpy" not in done.stderr


def test_version_and_completion(cli, program):
    assert cli("--version").out == f"hisrd {hisrd.__version__}\n"
    asking = {"_HISRD_COMPLETE": "complete_bash", "COMP_WORDS": "hisrd exc", "COMP_CWORD": "1"}
    assert subprocess.check_output(program, env=os.environ | asking, text=True).split() == ["excursions"]


def test_degeneration_prints_its_slope_and_keeps_smoke_results_apart(cli, tmp_path):
    done = cli("degeneration --preset smoke --repeats 4 --K-max 100")
    assert (
        done.status == 0
        and "fitted slope" in done.out
        and "W_MC(c) − W_K(c)" in done.out
        and "left" in done.err
    )
    assert [path.name for path in tmp_path.iterdir()] == ["smoke"]
    assert (tmp_path / "smoke" / "paper_figures" / "fig1_degeneration.pdf").exists()


@pytest.mark.parametrize("command", ["degeneration", "estimate", "variance-split"])
def test_the_smallest_settings_run(cli, command):
    assert cli(f"{command} --preset smoke --K-max 1 --N 10 --repeats 2 --grid 32 --sites-seed 1").status == 0


def test_figures_need_only_the_tables(cli, root, tmp_path):
    shutil.copytree(root / "data", tmp_path / "data", ignore=shutil.ignore_patterns("*.json"))
    assert cli("figures").status == 0
    drawn, committed = (
        {path.name for path in (folder / "paper_figures").iterdir()} for folder in (tmp_path, root)
    )
    assert drawn == committed and sum(name.endswith(".png") for name in drawn) == 8
    for source in (root / "paper_figures").glob("*.tex"):
        assert (tmp_path / "paper_figures" / source.name).read_text() == source.read_text()


def test_reproduce_fails_when_a_claim_differs(cli, root, tmp_path, monkeypatch, without_figures):
    shutil.copytree(root / "data", tmp_path / "data")
    monkeypatch.setattr(runner, "run", lambda *_: {})  # the committed tables stand in for a full run
    monkeypatch.setitem(claims._SUMMARISED, "control", [("probability", "a false claim", Near(0.7))])
    done = cli("reproduce")
    assert (
        done.status == 1
        and "differs: 1" in done.out
        and "differs: 1" in (tmp_path / "report.md").read_text("utf-8")
    )


def test_compile_solves_each_kind_and_names_its_folder(cli, monkeypatch):
    """Solving them all would take a minute. Other tests have what they call."""
    monkeypatch.setattr(ahead, "_KINDS", {"batches": ahead._KINDS["batches"]})
    done = cli("compile")
    assert done.status == 0 and done.err == "1 of 1: batches\n"
    assert list(Path(done.out.partition("kept in ")[2].strip()).rglob("block_values.add_worst_face*.nbc"))
