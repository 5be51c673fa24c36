"""Helper threads never show in the bits, whatever else the process does."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from firmware_protocol.program import Product, Update
from sim_backend import Emulator
from sim_backend.kernels import jobs

CODES = np.random.default_rng(0).integers(-63, 64, (500, 100)).astype(np.int8)


def busy_chip(threads, seed=0, codes=CODES):
    """Return a chip whose other threads are most likely still at work."""
    emulator = Emulator(seed=seed, threads=threads)
    for first_train in range(3):
        emulator.execute([Update(1, codes, codes[::-1], first_train=first_train)])
    return emulator


def finish(emulator):
    return emulator.execute([Update(1, CODES, CODES), Product(1, CODES[:9], 100)]).tolist()


def test_operands_may_change_once_a_run_has_returned():
    codes = CODES.copy()
    emulator = busy_chip(2, codes=codes)
    codes[...] = 0
    np.testing.assert_array_equal(emulator.true_weights(), busy_chip(1).true_weights())


def test_several_chips_in_several_threads():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda seed: finish(busy_chip(3, seed)), range(8)))
    assert together == [finish(busy_chip(1, seed)) for seed in range(8)]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_in_the_middle_of_an_update():
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    emulator = busy_chip(2)
    child = context.Process(target=lambda: sender.send(finish(emulator)), daemon=True)
    child.start()
    assert receiver.poll(60)
    assert receiver.recv() == finish(emulator) == finish(busy_chip(1))
    child.join()


def test_the_work_is_done_when_no_thread_can_start(monkeypatch):
    def refuse(_thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(jobs, "_pools", {})
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert finish(busy_chip(2)) == finish(busy_chip(1))


@pytest.mark.parametrize(
    ("default", "threads", "count", "helpers"),
    [(1, None, 500, []), (2, None, 500, [1]), (1, 3, 500, [2]), (8, None, 20, [])],
)
def test_only_long_batches_ask_for_threads(monkeypatch, default, threads, count, helpers):
    asked = []
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", default)
    monkeypatch.setattr(
        jobs.KernelCall, "share", lambda _job, _size, helpers: asked.append(helpers)
    )
    Emulator(threads=threads).execute([Update(1, CODES[:count], CODES[:count])])
    assert asked == helpers
