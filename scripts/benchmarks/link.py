"""What the link costs the paper's sketch, against `hwlink serve` in a process of its own."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

import hwlink
from firmware_protocol.frames import BITS_PER_BYTE
from hwlink import paper
from hwlink.link import Driver, LinkStats
from hwlink_base.checks import Floats
from sim_backend.board import visa_url

BAUD, LATENCY_MS = 921_600, 16
ROUNDS = 15
PTY, TCP = ("--pty",), ("--tcp", "127.0.0.1:0")
MATRIX = paper.cube_task(0).matrix


@contextmanager
def served(*flags: str) -> Iterator[str]:
    """Run `hwlink serve`, and yield its URL."""
    command = [sys.executable, "-m", "hwlink", "serve", *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        try:
            assert server.stdout
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


def timed_sketch(url: str) -> tuple[float, Floats, LinkStats]:
    """Return the time of the sketch, connecting included, with the sketch and the link's counts."""
    started = time.perf_counter()
    with hwlink.connect(url) as chip:
        sketch = hwlink.sketch(MATRIX, paper.SKETCH_SIZE, device=chip, seed=0)
    stats = chip.backend.stats if isinstance(chip.backend, Driver) else LinkStats()
    return time.perf_counter() - started, sketch, stats


def main() -> None:
    """Print the figures."""
    clean = timed_sketch("sim://")[1]

    with served(*TCP) as url:
        pairs = [(timed_sketch("sim://")[0], timed_sketch(url)[0]) for _ in range(ROUNDS)]
    local_s, socket_s = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"loopback socket: {socket_s:.3f} s, in-process {local_s:.3f} s, "
        f"ratio {socket_s / local_s:.2f} (medians of {ROUNDS})"
    )

    with served(*PTY, "--baud", str(BAUD), "--latency-ms", str(LATENCY_MS)) as url:
        took_s, _, stats = timed_sketch(url)
    payload_s = stats.payload_bytes * BITS_PER_BYTE / BAUD
    print(
        f"{BAUD:,} baud, {LATENCY_MS} ms: {took_s:.2f} s, its {stats.payload_bytes:,} payload "
        f"bytes alone {payload_s:.2f} s, ratio {took_s / payload_s:.2f}"
    )

    print("1 byte in 10,000 corrupted and 1 in 10,000 dropped, both ways:")
    for flags in (PTY, TCP):
        with served(*flags, "--faults", "flip=1e-4,drop=1e-4") as url:
            for each in (url, visa_url(url)):
                took_s, sketch, stats = timed_sketch(each)
                verdict = "identical" if np.array_equal(sketch, clean) else "DIFFERENT"
                print(f"  {each}: {verdict}, {took_s:.1f} s, {stats.retries} retries")


if __name__ == "__main__":
    main()
