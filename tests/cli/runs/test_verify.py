import hashlib
import json
import shlex
import shutil
from pathlib import Path

import pytest

from hisrd_cli.runs import audit
from hisrd_cli.runs.code import code_checksum, module_of
from hisrd_output import records


@pytest.fixture
def data(root, tmp_path):
    """The committed tables, as if today's code had made them."""
    folder = shutil.copytree(root / "data", tmp_path / "data")
    for path in folder.glob("*.json"):
        record = json.loads(path.read_text())
        path.write_text(json.dumps(record | {"code": code_checksum(module_of(record["experiment"]))}))
    return folder


def rewrite(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def test_the_committed_tables_are_whole_and_of_paper_size(cli, data):
    rewrite(data / "hiSRD.txt", b"\n", b"\r\n")  # as a checkout on Windows has it
    done = cli("verify")
    assert done.status == 0 and done.out.startswith("24 tables match")


@pytest.mark.parametrize(
    ("file", "old", "new", "finding"),
    [
        ("hiSRD.txt", b"\n2 0.", b"\n2 1.", "edited: hiSRD.txt"),
        ("hiSRD.txt", b"\n2 0.", b"\n2 x.", "unreadable: data/hiSRD.txt"),
        ("control_summary.txt", b"probability 0.6", b"probability 0.7", "differs: Control example"),
        ("RMSE_split.json", b'"code": "', b'"code": "0', "stale: variance-split"),
        ("RMSE_split_stderr.json", b'"seed": 0', b'"seed": 1', "mixed: variance-split"),
        ("hiSRD.json", b'"repeats": 1000', b'"repeats": 30', "reduced size: degeneration"),
        ("hiSRD.json", b'"lower": -0.12', b'"lower": -0.1', "other settings: degeneration"),
        ("hiSRD.json", b"{", b"[", "no record: hiSRD.txt: its record is damaged"),
        ("hiSRD.json", b'"format": 1', b'"format": 99', "needs a later hisrd"),
    ],
)
def test_a_fault_is_named(cli, data, file, old, new, finding):
    rewrite(data / file, old, new)
    done = cli("verify")
    assert done.status == 1 and finding in done.out


def test_a_missing_table_is_named(cli, data):
    (data / "RMSE_grad_GPR.txt").unlink()
    assert "missing: RMSE_grad_GPR.txt" in cli("verify").out


def test_a_record_says_how_to_make_its_table_again(cli, tmp_path, without_figures):
    cli("variance-split --preset smoke --seed 7")
    table = tmp_path / "smoke" / "data" / "RMSE_split.txt"
    text = table.with_suffix(".json").read_text()
    record = json.loads(text)
    assert record["sha256"] == hashlib.sha256(table.read_bytes()).hexdigest()
    assert record["seed"] == 7 and record["wall_seconds"] > 0 and {"numpy", "jax"} <= set(record["versions"])
    assert str(tmp_path) not in text and "smoke size: variance-split" in cli("verify smoke").out
    cli("", *shlex.split(record["command"])[1:], "--out", "again")
    assert (tmp_path / "again" / "data" / table.name).read_bytes() == table.read_bytes()


def test_files_of_format_1_still_open():
    folder = Path(__file__).parent / "format_1"
    record = records.read(folder / "RMSE_split.json")
    assert (record.format, record.settings["N_rem"], audit.scale(record)[0]) == (1, 50, "smoke size")
    assert audit.of_experiments(folder).intact == ["RMSE_split.txt"]
