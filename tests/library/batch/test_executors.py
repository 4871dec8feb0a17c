import multiprocessing
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import pytest

import hisrd
from benchmarks.batches import problems
from benchmarks.cases import chain_precision, matern_grid
from hisrd._engine import workers

FIELDS = [
    matern_grid(48) | {"upper": 3.0, "tol": 1e-3},
    {"precision": chain_precision(1600, 0.8), "lower": -1.0, "upper": 1.0, "rtol": 0.05},
    {"cov": 0.9 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30))), "upper": 2.0},
]
BATCH = problems(3000, 4) | {"rtol": 0.01}


def _everything(executor):
    return [
        *(hisrd.probability(**field, seed=0, executor=executor) for field in FIELDS),
        hisrd.probabilities(**BATCH, seed=0, executor=executor).log_probability.tolist(),
    ]


@pytest.fixture(scope="module")
def alone():
    return _everything(None)


def test_threads_and_processes_give_the_same_results(alone):
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with executor:
            assert _everything(executor) == alone


class _Elsewhere(Executor):
    """Workers in turn, each with its own memory, that cannot read our files."""

    def __init__(self, monkeypatch, count):
        self.monkeypatch, self.memories, self.copies = monkeypatch, [{} for _ in range(count)], []

    def submit(self, function, key, source, item):
        self.monkeypatch.setattr(workers, "_kept", self.memories[len(self.copies) % len(self.memories)])
        self.copies.append(isinstance(source, bytes))
        future = Future()
        future.set_result(function(key, source + ".absent" if isinstance(source, str) else source, item))
        return future


def test_workers_on_other_machines_give_the_same_result(alone, monkeypatch):
    assert hisrd.probability(**FIELDS[0], seed=0, executor=_Elsewhere(monkeypatch, 3)) == alone[0]


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 16])
def test_workers_on_other_machines_all_get_the_field_and_then_no_more_copies_travel(monkeypatch, count):
    executor = _Elsewhere(monkeypatch, count)
    with workers.Workers(executor, abs) as pool:
        assert list(pool.map(range(-500, 0))) == list(range(500, 0, -1))
        copies = sum(executor.copies)
        assert all(executor.memories) and copies < 4 * count  # The last doubling can overshoot.
        assert sum(pool.map([-1] * 500)) == 500 and sum(executor.copies) == copies


def test_a_worker_that_is_killed_changes_nothing(cluster):
    local, processes = cluster
    field = FIELDS[0] | {"tol": 4e-4, "seed": 0}
    with distributed.Client(local, set_as_default=False) as client:
        executor, submit, count = client.get_executor(), client.submit, iter(range(10**9))

        def submit_and_kill(*arguments, **named):
            future = submit(*arguments, **named)
            if next(count) == 2:
                future.result()
                processes[0].kill()
            return future

        client.submit = submit_and_kill
        found = hisrd.probability(**field, executor=executor)
        assert processes[0].wait(timeout=10) and found == hisrd.probability(**field)
        many = hisrd.probabilities(**BATCH, seed=0, executor=client)
    np.testing.assert_array_equal(many.probability, hisrd.probabilities(**BATCH, seed=0).probability)
