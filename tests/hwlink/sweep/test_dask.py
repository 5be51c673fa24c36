import json
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from hwlink.cli import main
from hwlink.sweep import WorkerError, run_sweep, sketch_in_shards

distributed = pytest.importorskip("distributed")
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
START_TIMEOUT_S = 120


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler, and a way to add worker processes that nothing restarts."""
    processes = []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *ON_LOOPBACK]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path))
        return processes[-1]

    def add_workers(count, total):
        added = [start("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(count)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(total, timeout=START_TIMEOUT_S)
        return added

    try:
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        file, deadline = tmp_path / "scheduler.json", time.monotonic() + START_TIMEOUT_S
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        yield SimpleNamespace(address=address, scheduler=scheduler, add_workers=add_workers)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.long
@pytest.mark.oldest
def test_a_cluster_that_loses_a_worker_gives_the_serial_result(cluster, write_spec, small, midway):
    spec = write_spec(small.replace("seeds = 2", "seeds = 4"))
    first, second = cluster.add_workers(2, total=2)
    with midway(first.kill):
        result = run_sweep(spec, "dask.csv", scheduler=cluster.address)
    serial = run_sweep(spec, workers=1).csv.read_bytes()
    assert result.csv.read_bytes() == serial

    cluster.add_workers(1, total=2)
    rows = np.random.default_rng(0).normal(size=(1500, 6))
    with midway(second.kill):
        found = sketch_in_shards(rows, 12, shard_rows=96, scheduler=cluster.address)
    alone = sketch_in_shards(rows, 12, shard_rows=96, workers=1)
    assert found.matrix.tobytes() == alone.matrix.tobytes() and found.ledger == alone.ledger

    # Without its scheduler a sweep stops, and keeps what it has.
    with pytest.raises(WorkerError, match="lost the Dask"), midway(cluster.scheduler.kill):
        run_sweep(spec, "lost.csv", scheduler=cluster.address)
    resumed = run_sweep(spec, "lost.csv", workers=1)
    assert resumed.resumed >= 3 and resumed.csv.read_bytes() == serial


@pytest.mark.parametrize("is_listening", [False, True])
def test_a_scheduler_that_does_not_answer(is_listening, write_spec, monkeypatch, capfd):
    monkeypatch.setattr("hwlink.sweep.pools.CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if is_listening:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert main(["sweep", str(write_spec()), "--scheduler", address]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "no Dask scheduler answers" in line


def test_without_dask_the_hint_is_one_line(write_spec, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["sweep", str(write_spec()), "--scheduler", "unused"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'pip install ".[dask]"' in line
