"""Runs jobs on any pool, under the same conditions everywhere, and outlives workers that die."""

import threading
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from hwlink.sweep.pools import Pool, WorkerError
from hwlink_base import progress
from hwlink_base.errors import HwlinkError, HwlinkWarning
from hwlink_base.version import __version__

T = TypeVar("T")
TRIES_ALONE = 2
_CHECK_EVERY_S = 1.0
# Thread limits and warning filters belong to the process, so its jobs take turns.
_one_job_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Ending(Generic[T]):
    """How a job ended: with a value or with an error, and with whatever it warned of."""

    value: T | None = None
    error: HwlinkError | None = None
    warnings: tuple[tuple[str, type[HwlinkWarning]], ...] = ()


def run_jobs(
    pool: Pool, jobs: Iterable[tuple[int, Callable[[], T]]], *, in_order: bool = False
) -> Generator[tuple[int, Ending[T]], None, None]:
    """Yield each job's number and ending. Jobs are drawn only as the pool has room for them."""
    waiting = ((number, partial(_run_here, job, __version__)) for number, job in jobs)
    running: dict[Future[Ending[T]], tuple[int, Callable[[], Ending[T]]]] = {}
    try:
        while True:
            while len(running) < pool.room() and (entry := next(waiting, None)):
                running[_submit(pool, entry[1])] = entry
            if not running:
                return
            for future in _ended(pool, list(running)[:1] if in_order else list(running)):
                if future not in running:
                    continue
                if not _is_broken(future):
                    yield running.pop(future)[0], _ending(pool, future)
                    continue
                # One death breaks every job under way. Run alone, only its cause fails again.
                pool.restart()
                for each in list(running):
                    number, job = running.pop(each)
                    is_kept = each.done() and not each.cancelled() and not _is_broken(each)
                    yield number, _ending(pool, each) if is_kept else _run_alone(pool, job)
    finally:
        pool.abandon(running)


def _submit(pool: Pool, job: Callable[[], T]) -> Future[T]:
    try:
        return pool.submit(job)
    except BrokenExecutor as error:
        broken: Future[T] = Future()
        broken.set_exception(error)
        return broken


def _ended(pool: Pool, futures: list[Future[T]]) -> set[Future[T]]:
    while not (done := wait(futures, _CHECK_EVERY_S, FIRST_COMPLETED).done):
        pool.check()
    return done


def _is_broken(future: Future[T]) -> bool:
    return not future.cancelled() and isinstance(future.exception(), BrokenExecutor)


def _run_alone(pool: Pool, job: Callable[[], Ending[T]]) -> Ending[T]:
    for _ in range(TRIES_ALONE):
        (future,) = _ended(pool, [_submit(pool, job)])
        if not _is_broken(future):
            return _ending(pool, future)
        pool.restart()
    return _death()


def _death() -> Ending[T]:
    cause = "its worker died each time it was run, perhaps for lack of memory; make it smaller"
    return Ending(error=WorkerError(cause))


def _ending(pool: Pool, future: Future[Ending[T]]) -> Ending[T]:
    """Return a job's ending. A job catches its own errors, so any other is the pool's."""
    if future.cancelled():
        pool.check()
        raise WorkerError("the workers cancelled a job; check them and run again")
    error = future.exception()
    if error is None:
        return future.result()
    if type(error).__name__ == "KilledWorker":  # Dask's, which need not be installed
        return _death()
    raise WorkerError(
        f"a worker cannot run the job ({_cause(error)}); "
        f"install hwlink {__version__} for the scheduler and every worker"
    ) from error


def _cause(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, HwlinkError) else f"{type(error).__name__}: {text}"


def _run_here(job: Callable[[], T], version: str) -> Ending[T]:
    """In a worker: run a job on one BLAS thread, since the count changes the last bits."""
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be limited
    from threadpoolctl import threadpool_limits

    if version != __version__:
        raise WorkerError(f"it has hwlink {__version__}")
    value, failure = None, None
    with (
        _one_job_at_a_time,
        threadpool_limits(1, "blas"),
        progress.shown_by(None),
        warnings.catch_warnings(record=True) as caught,
    ):
        # Libraries' notices come once a process, so they would depend on the worker.
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", HwlinkWarning)
        try:
            value = job()
        except HwlinkError as error:
            failure = error
        except Exception as error:
            failure = WorkerError(_cause(error))
    seen = ((str(w.message), w.category) for w in caught if issubclass(w.category, HwlinkWarning))
    return Ending(value, failure, tuple(dict.fromkeys(seen)))
