"""Where jobs run: here, in local processes or on a Dask cluster, each as an Executor."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hwlink_base.checks import whole_number
from hwlink_base.errors import HwlinkError, InputError, warn
from hwlink_base.extras import import_extra

T = TypeVar("T")
MAX_WORKERS = 61 if os.name == "nt" else 1024  # Windows cannot wait on more processes
CONNECT_TIMEOUT_S = 5


class WorkerError(HwlinkError):
    """The workers cannot be started or reached, or a job keeps ending them."""


class Pool:
    """Runs each job at once, in this process. The other pools add workers."""

    def room(self) -> int:
        """Return how many jobs to have under way. This bounds the memory."""
        return 1

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Start a job."""
        future: Future[T] = Future()
        future.set_result(job())
        return future

    def restart(self) -> None:
        """Replace an executor that is broken."""
        raise WorkerError("the executor broke, as when a worker dies; run again with a new one")

    def check(self) -> None:
        """Look at the pool while jobs are awaited; raise WorkerError if they can never end."""

    def abandon(self, futures: Collection[Future[T]]) -> None:
        """Give up jobs whose results are no longer wanted."""
        for future in futures:
            future.cancel()

    def close(self) -> None:
        """End what this pool started."""


class _Borrowed(Pool):
    """The caller's executor, which stays open."""

    def __init__(self, executor: Executor, workers: int) -> None:
        self._executor, self._workers = executor, workers

    def room(self) -> int:
        return 2 * self._workers

    def submit(self, job: Callable[[], T]) -> Future[T]:
        with warnings.catch_warnings():
            # Jobs carry their data, so that Dask can run them again when a worker dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(job)


class _Processes(_Borrowed):
    """Local processes, which end with this one however it ends."""

    def __init__(self, workers: int) -> None:
        from loky import ProcessPoolExecutor

        self._folder = tempfile.TemporaryDirectory(prefix="hwlink-", ignore_cleanup_errors=True)
        self._theirs, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._start = partial(
            ProcessPoolExecutor,
            workers,
            result_reducers={np.ndarray: partial(_by_file, self._folder.name)},
            initializer=_follow_parent,
            initargs=(self._theirs,),
        )
        super().__init__(self._start(), workers)

    def restart(self) -> None:
        self._executor.shutdown()
        self._executor = self._start()

    def abandon(self, futures: Collection[Future[T]]) -> None:
        if futures:
            self._lifeline.close()

    def close(self) -> None:
        with self._folder, self._lifeline, self._theirs:
            self._executor.shutdown()


def _by_file(folder: str, array: NDArray[Any]) -> tuple[Callable[[str], Any], tuple[str]]:
    """In a worker: keep messages short. An executor waits for ever for the rest of a torn one."""
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        np.save(file, array)
    return _from_file, (file.name,)


def _from_file(path: str) -> Any:
    array = np.load(path)
    Path(path).unlink()
    return array


def _follow_parent(lifeline: Any) -> None:
    """In a worker: leave Ctrl-C to the parent, and exit when its end of the pipe closes."""

    def watch() -> None:
        try:
            lifeline.poll(None)
        finally:
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Cluster(_Borrowed):
    """A Dask scheduler, which itself reruns the jobs of a worker that dies."""

    def __init__(self, address: str) -> None:
        distributed = import_extra("distributed", "dask")
        self._address, self._has_warned = address, False
        with ExitStack() as opened:
            # Dask would log a traceback beside each of our one-line errors.
            log = logging.getLogger("distributed")
            opened.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL + 1)
            try:
                self._client = _connected(distributed, address)
            except Exception as error:  # of any kind, if what answers is no scheduler
                raise WorkerError(
                    f"no Dask scheduler answers at {address!r}; start one with `dask scheduler`, "
                    "and give the address that it prints, such as tcp://HOST:8786"
                ) from error
            opened.callback(self._client.close)
            self._executor, self._workers = self._client.get_executor(pure=False), 1
            self.check()
            self._opened = opened.pop_all()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        self._require_scheduler()
        return super().submit(job)

    def check(self) -> None:
        self._require_scheduler()
        try:
            workers = len(self._client.nthreads())
        except (OSError, RuntimeError) as error:
            raise self._lost() from error
        self._workers = max(workers, 1)
        if not workers and not self._has_warned:
            self._has_warned = True
            warn(f"the scheduler has no workers; waiting for `dask worker {self._address}`")

    def abandon(self, futures: Collection[Future[T]]) -> None:
        """Leave them to `close`: the scheduler forgets a client's jobs."""

    def close(self) -> None:
        self._opened.close()

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> WorkerError:
        return WorkerError(f"lost the Dask scheduler at {self._address}; start it and run again")


def _connected(distributed: Any, address: str) -> Any:
    """Return a client. Dask alone would wait for ever on a port that accepts and stays silent."""
    client: Future[Any] = Future()

    def connect() -> None:
        try:
            client.set_result(
                distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            )
        except Exception as error:
            client.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    return client.result(2 * CONNECT_TIMEOUT_S)


def check_choice(workers: int | None, scheduler: str | None, executor: Executor | None) -> None:
    """Refuse a choice of workers that is wrong on its face."""
    if workers is not None:
        whole_number(workers, "workers", 1, MAX_WORKERS)
    if scheduler is not None:
        if workers is not None or executor is not None:
            raise InputError("a scheduler brings its own workers; give one or the other")
        if not isinstance(scheduler, str) or not scheduler.strip():
            raise InputError(
                f"scheduler must be an address like tcp://HOST:8786, not {scheduler!r}"
            )
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )


@contextmanager
def open_pool(
    workers: int | None, scheduler: str | None, executor: Executor | None, jobs: int | None
) -> Iterator[Pool]:
    """Open the pool that a checked choice names; by default, a process for each core or job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(workers or cores or 1, MAX_WORKERS if jobs is None else jobs, MAX_WORKERS)
    pool: Pool
    if scheduler is not None:
        pool = _Cluster(scheduler)
    elif executor is not None:
        pool = _Borrowed(executor, max(count, 1))
    else:
        pool = _Processes(count) if count > 1 else Pool()
    try:
        yield pool
    finally:
        pool.close()
