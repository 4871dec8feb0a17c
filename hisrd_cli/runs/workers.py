"""Where batches run: an executor of local processes, or of a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from hisrd import InputError
from hisrd._for_commands import thread_count

from ..status import WorkersFailed

_MOST_JOBS = 256
_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.02
_LOST = "the scheduler was lost"
# The errors of these loggers reach the user in one line of ours.
_REPORTED_BY_US = ("distributed", "tornado", "asyncio")


def _start_worker(threads: int) -> None:
    os.environ["OMP_NUM_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.

    def follow_parent() -> None:
        """A killed parent must not leave its workers waiting for ever."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class _Pool(ProcessPoolExecutor):
    """A new worker imports for a second or so before `_start_worker` runs, and Ctrl-C must not reach it then.

    Workers are started by `submit`, and inherit the signals that it blocks.
    """

    def submit(self, function: Any, /, *arguments: Any, **named: Any) -> Future[Any]:
        if sys.platform == "win32":  # It cannot block a signal.
            return super().submit(function, *arguments, **named)
        blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return super().submit(function, *arguments, **named)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked_before)


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    pool = _Pool(jobs, context, _start_worker, (max(1, thread_count() // jobs),))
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
    for name in list(logging.root.manager.loggerDict):  # Dask gives some children a level of their own
        if name.split(".")[0] in _REPORTED_BY_US:
            logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        cause = f"within {_CONNECT_SECONDS} s" if isinstance(error, OSError) else f"({error})"
        raise InputError("scheduler", f"no Dask scheduler answered at {address} {cause}") from None
    try:
        _check_installed(client, address)
        if not client.nthreads():
            print(f"the scheduler at {address} has no workers yet; waiting for them", file=sys.stderr)
        with _ClusterExecutor(client) as found:
            yield found
    finally:
        with suppress(Exception):  # A lost scheduler cannot be taken leave of.
            client.close(timeout=_CONNECT_SECONDS)


def _check_installed(client: Any, address: str) -> None:
    """Dask unpacks each task on the scheduler too, and fails obscurely if that cannot import it."""
    package = "hisrd_experiments"

    def lacks_package() -> bool:
        from importlib.util import find_spec

        return find_spec(package) is None

    try:
        lacking = [address] * client.run_on_scheduler(lacks_package)
        lacking += [worker for worker, lacks in client.run(lacks_package).items() if lacks]
    except Exception as error:
        # Its Python may be unable to read our function.
        raise WorkersFailed(f"the cluster at {address} cannot run our code ({error})") from None
    if lacking:
        raise WorkersFailed(f"hisrd is not installed at {', '.join(lacking)}; scheduler and workers need it")


class _ClusterExecutor(Executor):
    """Dask's own executor waits for ever once its scheduler is gone. This one fails what is pending."""

    def __init__(self, client: Any) -> None:
        self._client, self._pending = client, dict[Future[Any], Any]()
        self._closed = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, function: Any, /, *arguments: Any, **named: Any) -> Future[Any]:
        future = Future[Any]()
        try:
            self._pending[future] = self._client.submit(function, *arguments, **named, pure=False)
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            raise WorkersFailed(_LOST) from None
        return future

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            for future, remote in list(self._pending.items()):
                if self._client.status != "running":
                    future.set_exception(WorkersFailed(_LOST))
                elif not remote.done() or not self._fetch(remote, future):
                    continue
                del self._pending[future]

    def _fetch(self, remote: Any, future: Future[Any]) -> bool:
        """False if the result is not to be had yet, as when its worker has just died."""
        from distributed import KilledWorker

        try:
            future.set_result(remote.result(timeout=_CONNECT_SECONDS))
        except TimeoutError:
            return False
        except KilledWorker:
            future.set_exception(WorkersFailed("a batch killed every worker that tried it"))
        except ImportError as error:
            future.set_exception(WorkersFailed(f"a worker cannot import what it needs ({error})"))
        except BaseException as error:
            future.set_exception(error if remote.status == "error" else WorkersFailed(_LOST))
        return True

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed.set()


@contextmanager
def executor(jobs: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    """None stands for this process, whose threads already use every core."""
    if jobs is not None and not 1 <= jobs <= _MOST_JOBS:
        raise InputError("jobs", f"must be from 1 to {_MOST_JOBS}, not {jobs}")
    if scheduler is not None and jobs is not None:
        raise InputError("jobs", "does not go with --scheduler: the cluster has its own workers")
    if scheduler is None and jobs in (None, 1):
        yield None
    else:
        with _processes(jobs or 1) if scheduler is None else _cluster(scheduler) as found:
            yield found
