import errno
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from hisrd_cli.runs.workers import executor
from hisrd_output import files

TINY = "control --grid 8 --N 100 --repeats 10"


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob(".hisrd-cache/*/*.npz")}


@pytest.mark.parametrize(("sent", "jobs"), [(signal.SIGKILL, "2"), (signal.SIGINT, "2")])
def test_a_killed_run_continues_and_gives_the_same_tables(runs, unbroken, hears_ctrl_c, sent, jobs):
    process = runs.start("--jobs", jobs, start_new_session=True)
    try:
        runs.wait_for_entries(process, 3)
        (os.killpg if sent == signal.SIGINT else os.kill)(process.pid, sent)  # Ctrl-C reaches the whole group
        errors = process.communicate(timeout=60)[1]  # returns only once no worker holds the pipe
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == (130 if sent == signal.SIGINT else -sent) and "Traceback" not in errors
    kept = stamps(runs.folder)
    assert not runs.tables() and len(runs.entries()) < runs.BATCHES
    assert "from the cache" in runs.finish(runs.start("--jobs", jobs))
    assert runs.tables() == unbroken and kept.items() <= stamps(runs.folder).items()


def test_ctrl_c_does_not_reach_a_worker_that_is_still_starting(hears_ctrl_c):
    others = set(multiprocessing.active_children())
    with executor(2, None) as pool:
        future = pool.submit(abs, -1)
        (worker,) = set(multiprocessing.active_children()) - others
        os.kill(worker.pid, signal.SIGINT)
        assert future.result(timeout=120) == 1
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)  # The parent still hears it.


def test_two_runs_share_a_folder(runs, unbroken, cli):
    for process in [runs.start(draws=True), runs.start("--force", draws=True)]:
        runs.finish(process)
    assert runs.tables() == unbroken
    assert "5 tables match" in cli("verify", runs.folder).out


def test_a_refused_write_ends_in_one_line_and_the_run_continues(runs, unbroken):
    process = runs.start(before="resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))")
    errors = process.communicate(timeout=200)[1]
    assert (
        process.returncode == 1 and "File too large" in errors.splitlines()[-1] and "Traceback" not in errors
    )
    assert not runs.tables() and not list(runs.folder.rglob("*.hisrd-tmp"))
    assert "from the cache" in runs.finish(runs.start())
    assert runs.tables() == unbroken


def test_a_full_disk_leaves_the_old_group_of_files_whole(tmp_path, monkeypatch):
    files.publish(tmp_path, {"a": b"old", "b": b"old"})
    room = iter([None])

    def fsync(_):
        if next(room, "full"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        files.publish(tmp_path, {"a": b"new", "b": b"new"})
    assert [path.read_bytes() for path in tmp_path.iterdir() if path.name != ".hisrd.lock"] == [b"old"] * 2


def test_only_damaged_entries_are_recomputed_unless_forced(cli, tmp_path, without_figures):
    table = tmp_path / "data" / "control_gradient.txt"
    cli(TINY)
    first, (_, cut, flipped, swapped, whole, *_) = table.read_bytes(), sorted(stamps(tmp_path))
    cut.write_bytes(cut.read_bytes()[:300])
    content = bytearray(flipped.read_bytes())
    content[300] ^= 1
    flipped.write_bytes(content)
    swapped.write_bytes(whole.read_bytes())
    for option, expected in (("", {cut, flipped, swapped}), ("", set()), ("--force", set(stamps(tmp_path)))):
        before = stamps(tmp_path)
        assert cli(f"{TINY} {option}").status == 0 and table.read_bytes() == first
        assert {path for path, stamp in stamps(tmp_path).items() if stamp != before[path]} == expected
    assert "from the cache" not in cli(f"{TINY} --seed 1").err and table.read_bytes() != first


def test_an_edit_changes_the_key_of_the_experiments_that_use_it(root, tmp_path):
    shutil.copytree(root / "hisrd", tmp_path / "hisrd", ignore=shutil.ignore_patterns("__pycache__"))
    ours = shutil.copytree(root / "experiments", tmp_path / "hisrd_experiments")
    script = (
        "from hisrd_cli.runs.code import *;"
        "print(*(code_checksum(module_of(name)) for name in ('control', 'estimate')))"
    )
    keys = []
    for edited in (
        ours / "figures" / "paper.py",
        ours / "report" / "claims.py",
        ours / "problems" / "poisson.py",
        tmp_path / "hisrd" / "_numerics" / "rays.py",
    ):
        edited.write_bytes(edited.read_bytes() + b"EDITED = True\n")
        keys.append(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split())
    control, estimate = zip(*keys, strict=True)
    assert control[0] == control[1] != control[2] != control[3]
    assert estimate[0] == estimate[1] == estimate[2] != estimate[3]
