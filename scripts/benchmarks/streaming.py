"""Show that streamed sketches and fits take time in proportion to their rows, and no more memory.

python scripts/benchmarks/streaming.py [ROWS]     the shorter stream's; by default 100000
"""

import contextlib
import io
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import hwlink
from hwlink.cli import main as run_command

BLOCK_ROWS = 10_000


def sketch(rows: int) -> str:
    random = np.random.default_rng(0)
    hwlink.sketch((random.normal(size=(BLOCK_ROWS, 50)) for _ in range(rows // BLOCK_ROWS)), 100)
    return ""


def command(*arguments: str) -> str:
    """Run a command, and return its accuracy or its residual over the exact one."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if run_command([*arguments, "--json"]):
            raise RuntimeError("the command failed")
    result = json.loads(printed.getvalue())
    if "accuracy" in result:
        return "accuracy {analog:.4f} (exact {exact:.4f})".format(**result["accuracy"])
    return f"residual {result['residual']['analog'] / result['residual']['exact']:.4f} of the exact"


def write_table(path: Path, rows: int) -> None:
    """Write 10 features and a class, sorted by class. The class serves as a target too."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        for start in range(0, rows, BLOCK_ROWS):
            classes = 3 * np.arange(start, start + BLOCK_ROWS) // rows
            points = random.normal(size=(BLOCK_ROWS, 10)) + 3 * np.eye(10)[classes]
            np.savetxt(file, np.column_stack([points, classes]), "%.6g", ",")


def timed(job: Callable[..., str], *arguments: Any) -> tuple[float, int, str]:
    start_s = time.process_time()
    result = job(*arguments)
    return time.process_time() - start_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, result


def in_fresh_process(*job: Any) -> tuple[float, int, str]:
    """Return a job's seconds of CPU, its process's peak memory, and what it returned."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(timed, job)


def show(name: str, short: tuple[float, int, str], long: tuple[float, int, str]) -> None:
    print(
        f"{name}, ten times the rows: {long[0] / short[0]:.1f} times the time ({long[0]:.0f} s), "
        f"{long[1] / short[1]:.3f} times the peak memory. {long[2]}"
    )


if __name__ == "__main__":
    counts = [times * int(sys.argv[1] if sys.argv[1:] else 100_000) for times in (1, 10)]
    in_fresh_process(sketch, BLOCK_ROWS)  # compiling would swell the first peak
    show("sketch", *(in_fresh_process(sketch, rows) for rows in counts))
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{rows}.csv") for rows in counts]
        for file, rows in zip(files, counts, strict=True):
            write_table(file, rows)
        for words in ("lstsq --one-pass", "lstsq", "classify --one-pass", "classify"):
            show(words, *(in_fresh_process(command, *words.split(), str(file)) for file in files))
