"""Sharing a kernel's work among threads.

A kernel takes a queue first. It claims units (rows, or strips of outputs) until none is left, so
any number of threads may call it, at any time, and the bits do not depend on who did what.
numba's own threading layers are not used: some do not survive a fork, others two callers at once.
"""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim_backend.kernels.simd import TracedArray, Value, Variable, branch, span, traced

Queue = NDArray[np.int64]
_CLAIMED, _DONE = 0, 1
_SPINS = 20_000  # some tens of microseconds: the other threads are in their last unit
_NAP_S = 1e-4

_pools: dict[int, ThreadPoolExecutor] = {}
_pools_lock = threading.Lock()


def new_queue() -> Queue:
    """Return the queue of a job that has not begun."""
    return np.zeros(2, np.int64)


@traced
def claim(queue: TracedArray) -> Value:
    """Return the number of a unit that no thread has taken; it may be past the last."""
    return queue.add_atomically(_CLAIMED, 1)


@traced
def hand_in(queue: TracedArray, done: Value, units: Value) -> Value:
    """Report this thread's units, wait a moment for the others', and say whether all are done."""
    total = Variable(queue.add_atomically(_DONE, done) + done)
    for _ in span(0, (total.value < units).to(np.int64) * _SPINS):
        with branch(total.value < units):
            total.value = queue.add_atomically(_DONE, 0)
    return units < total.value + 1


class KernelCall:
    """One call of a kernel, which may start only when the job `after` is finished."""

    def __init__(
        self, after: "KernelCall | None", kernel: Callable[..., int], *arguments: Any
    ) -> None:
        self._after = after
        self._call: tuple[Any, ...] | None = (kernel, new_queue(), *arguments)

    def finish(self) -> None:
        """Work on the job until it is done, whether or not any other thread does."""
        if after := self._after:
            after.finish()
            self._after = None
        if call := self._call:
            while not call[0](*call[1:]):
                time.sleep(_NAP_S)
            self._call = None

    def share(self, pool_size: int, helpers: int) -> None:
        """Ask some of a pool's threads to start on the job."""
        # No thread can be had while Python shuts down; `finish` then does all the work.
        with _pools_lock, suppress(RuntimeError):
            if pool_size not in _pools:
                _pools[pool_size] = ThreadPoolExecutor(pool_size, "hwlink-emulator")
            for _ in range(helpers):
                _pools[pool_size].submit(self.finish)


def _stop_helpers() -> None:
    """Let shared jobs end, so that a forked child has no half-done unit and no dead thread."""
    _pools_lock.acquire()
    while _pools:
        _pools.popitem()[1].shutdown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_stop_helpers,
        after_in_parent=_pools_lock.release,
        after_in_child=_pools_lock.release,
    )
