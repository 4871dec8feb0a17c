import socket
import subprocess
import sys

import distributed
import pytest


def test_a_killed_worker_changes_no_table(cluster, runs, unbroken):
    local, workers = cluster
    process = runs.start("--scheduler", local.scheduler_address)
    runs.wait_for_entries(process, 4)
    workers[0].kill()
    assert len(runs.entries()) < runs.BATCHES
    runs.finish(process)
    assert runs.tables() == unbroken


def test_an_unreachable_scheduler_is_named_and_nothing_is_written(cli, tmp_path):
    with socket.socket() as reserved:  # ours, and not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        done = cli("control --preset smoke --scheduler", address)
    assert (
        done.status == 2
        and done.err == f"hisrd: --scheduler: no Dask scheduler answered at {address} within 5 s\n"
    )
    assert not list(tmp_path.iterdir())


@pytest.fixture
def started(tmp_path):
    """Starts a scheduler or a worker on loopback, in a process of its own."""
    processes, file = [], tmp_path / "scheduler.json"

    def start(kind, with_hisrd=True):
        hide = "pass" if with_hisrd else "import sys; sys.modules['hisrd_experiments'] = None"
        script = f"{hide}; from distributed.cli.dask_{kind} import main; main()"
        options = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard"]
        options += ["--dashboard-address", "127.0.0.1:0"]
        options += ["--port", "0"] if kind == "scheduler" else ["--nthreads", "1", "--no-nanny"]
        command = [sys.executable, "-c", script, *options]
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        with distributed.Client(scheduler_file=str(file), set_as_default=False, timeout=120) as client:
            if kind == "worker":
                client.wait_for_workers(1, timeout=120)
            return processes[-1], client.scheduler.address

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_a_scheduler_without_hisrd_is_named(started, cli):
    _, address = started("scheduler", with_hisrd=False)
    done = cli("control --preset smoke --scheduler", address)
    assert done.status == 1 and f"hisrd is not installed at {address}" in done.err


def test_a_lost_scheduler_ends_the_run_in_one_line(started, runs):
    scheduler, address = started("scheduler")
    started("worker")
    process = runs.start("--scheduler", address)
    runs.wait_for_entries(process, 2)
    scheduler.kill()
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 1 and "Traceback" not in errors, errors
    assert errors.splitlines()[-1] == "hisrd: the scheduler was lost; finished batches are kept"
