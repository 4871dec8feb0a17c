import subprocess
import sys
import time

import pytest

# Twelve batches, each long enough for a signal to land between the first and the last.
_RUN = ["control", "--grid", "16", "--N", "34000", "--repeats", "24"]


class Runs:
    BATCHES = 12

    def __init__(self, folder):
        self.folder = folder

    def start(self, *options, before="pass", draws=False, **how):
        """`before` is Python for the new process to run first. Figures are slow, so most runs skip them."""
        if not draws:
            before += "; from hisrd_cli.commands import paper; paper._draw = lambda *_: None"
        script = f"import resource, hisrd_cli.main as m; {before}; m.main()"
        command = [sys.executable, "-c", script, *_RUN, "--out", self.folder, *options]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **how)

    def finish(self, process):
        errors = process.communicate(timeout=300)[1]
        assert process.returncode == 0, errors
        return errors

    def entries(self):
        return sorted(self.folder.glob(".hisrd-cache/*/repeats-*.npz"))

    def wait_for_entries(self, process, count):
        deadline = time.monotonic() + 200
        while len(self.entries()) < count:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)

    def tables(self):
        return {path.name: path.read_bytes() for path in self.folder.glob("data/*.txt")}


@pytest.fixture
def runs(tmp_path):
    return Runs(tmp_path / "out")


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The tables of a plain run."""
    runs = Runs(tmp_path_factory.mktemp("unbroken"))
    runs.finish(runs.start())
    assert len(runs.entries()) == Runs.BATCHES and runs.tables()
    return runs.tables()
