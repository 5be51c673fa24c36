import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from hwlink.sweep import run_sweep
from hwlink.sweep.jobs import run_jobs
from hwlink.sweep.pools import Pool, open_pool

psutil = pytest.importorskip("psutil")
# Stops, with its workers alive, once three points are in the journal.
STALLING_SWEEP = """
import contextlib, sys, time
from hwlink.sweep import run_sweep
from hwlink_base import progress

def advance(units, steps=[]):
    steps.append(units)
    if sum(steps) == 3:
        print("midway", flush=True)
        time.sleep(120)

def display(label, total):
    return contextlib.nullcontext(advance if label == "Sweeping" else lambda units: None)

with progress.shown_by(display):
    run_sweep(sys.argv[1], "killed.csv", workers=2)
"""


@pytest.mark.long
@pytest.mark.oldest
def test_a_killed_worker_changes_nothing(write_spec, midway):
    spec, environment = write_spec(), dict(os.environ)
    others = set(multiprocessing.active_children())
    with midway(lambda: os.kill((set(multiprocessing.active_children()) - others).pop().pid, 9)):
        result = run_sweep(spec, "pool.csv", workers=2)
    assert result.csv.read_bytes() == run_sweep(spec, workers=1).csv.read_bytes()
    assert set(multiprocessing.active_children()) <= others and os.environ == environment


@pytest.mark.long
def test_only_the_job_that_ends_its_workers_fails():
    jobs = [partial(abs, -1), partial(os._exit, 1), partial(abs, -3), partial(abs, -4)]
    with open_pool(2, None, None, len(jobs)) as pool:
        endings = list(run_jobs(pool, enumerate(jobs), in_order=True))
    assert [ending.value for _, ending in endings] == [1, None, 3, 4]
    assert "worker died" in str(endings[1][1].error)


def test_abandoned_jobs_end_at_once_and_arrays_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    jobs = [partial(np.arange, 100_000), partial(time.sleep, 3600)]
    with open_pool(2, None, None, 2) as pool, closing(run_jobs(pool, enumerate(jobs))) as endings:
        assert np.array_equal(next(endings)[1].value, np.arange(100_000))
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_killed_sweep_leaves_no_orphans_and_resumes(write_spec):
    spec = write_spec()
    command = [sys.executable, "-c", STALLING_SWEEP, str(spec)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as sweep:
        try:
            assert sweep.stdout.readline().strip() == b"midway"
            children = psutil.Process(sweep.pid).children()
        finally:
            sweep.kill()
    assert len(children) >= 2
    deadline = time.monotonic() + 60
    while any(map(is_alive, children)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    result = run_sweep(spec, "killed.csv", workers=1)
    assert result.resumed == 3
    assert result.csv.read_bytes() == run_sweep(spec, workers=1).csv.read_bytes()


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_blas_has_one_thread_during_a_job_and_no_longer():
    import scipy.linalg  # noqa: F401

    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        ((_, ending),) = run_jobs(Pool(), [(0, threads)])
        assert ending.value <= {1} and threads() == before
