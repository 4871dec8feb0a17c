"""Where batches run: an executor of local processes, or of a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from hisrd._errors import InputError
from hisrd._machine import thread_count

from ..errors import WorkersFailed

_CONNECT_SECONDS = 5


def _start_worker(threads: int) -> None:
    os.environ["OMP_NUM_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C

    def follow_parent() -> None:  # a killed parent must not leave its workers waiting for ever
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (max(1, thread_count() // jobs),))
    others = set(multiprocessing.active_children())
    try:
        yield pool
    except BrokenExecutor:
        raise WorkersFailed("a worker process died, perhaps for lack of memory") from None
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler", 'needs Dask: install hisrd with the extra "[cluster]"') from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its errors are reported below, once
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        cause = f"within {_CONNECT_SECONDS} s" if isinstance(error, OSError) else f"({error})"
        raise InputError("scheduler", f"no Dask scheduler answered at {address} {cause}") from None
    with client:
        if not client.nthreads():
            print(f"the scheduler at {address} has no workers yet; waiting for them", file=sys.stderr)
        try:
            yield client.get_executor(pure=False)
        except (CancelledError, distributed.KilledWorker):
            raise WorkersFailed(
                "the scheduler was lost, or a batch killed every worker that tried it"
            ) from None


@contextmanager
def executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """None stands for this process, whose threads already use every core."""
    if scheduler is None and jobs == 1:
        yield None
    else:
        with _processes(jobs) if scheduler is None else _cluster(scheduler) as found:
            yield found
