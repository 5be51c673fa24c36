"""Show that a streamed sketch takes time in proportion to its rows, and no more memory.

python scripts/benchmarks/streaming.py
"""

import multiprocessing
import resource
import time

import numpy as np

import hwlink

COLUMNS, SIZE, BLOCK_ROWS = 50, 100, 10_000


def measure(rows: int) -> tuple[float, int]:
    """Return the seconds and the process's peak memory for a stream of this many rows."""
    random = np.random.default_rng(0)
    hwlink.sketch(random.normal(size=(200, COLUMNS)), SIZE)  # loads the kernels
    blocks = (random.normal(size=(BLOCK_ROWS, COLUMNS)) for _ in range(rows // BLOCK_ROWS))
    start_s = time.perf_counter()
    hwlink.sketch(blocks, SIZE)
    return time.perf_counter() - start_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_process:
        fresh_process.apply(measure, (BLOCK_ROWS,))  # compiling would swell the first peak
        (short_s, short_peak), (long_s, long_peak) = (
            fresh_process.apply(measure, (rows,)) for rows in (100_000, 1_000_000)
        )
    print(f"100,000 rows: {short_s:.2f} s; 1,000,000 rows: {long_s:.2f} s")
    print(
        f"ten times the rows: {long_s / short_s:.2f} times the time, "
        f"{long_peak / short_peak:.3f} times the peak memory"
    )
