"""Print what whole calls cost on a link and on the host, beside the first release.

python scripts/benchmarks/bench_time.py DATA_FOLDER [TASK...] [--released FOLDER]

Bytes are counted both ways by the real driver, on a virtual board. Seconds are those of the same
call in-process, on one thread. FOLDER is a checkout of the first release, which then runs this
same file; without it, edition 1 stands in for it, with the same programs but today's speed.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import calibration
import hwlink
from hwlink import paper
from hwlink.files import read_genotypes
from hwlink.link import Driver
from hwlink.tables import read_table
from sim_backend import Emulator
from sim_backend.board import serve

UART_BYTES_PER_S = 92_160
TABLES = {
    "banknote": "data_banknote_authentication.txt",
    "red wine": "winequality-red.csv",
    "power plant": "Folds5x2_pp.xlsx",
    "housing": "housing.csv",
}
TASKS = ("paper", *TABLES, "classify", "digits", "hapmap3", "calibrate")
TIMED_S, LEAST_ROUNDS = 5, 2  # calls are repeated for this long, and the quickest counts
Call = Callable[[Any], Any]


def sketching(rows: Any, size: int) -> tuple[Call, Call]:
    true = hwlink.sketch(rows, size, device="digital://", details=True).centred

    def quality(found: Any) -> str:
        errors = np.linalg.norm(found.centred - true, axis=0) / np.linalg.norm(true, axis=0)
        error = np.sqrt(np.mean(errors**2))
        return f"centred error {error:.3f}, stated {found.centred_error_estimate:.3f}"

    return lambda chip: hwlink.sketch(rows, size, device=chip, details=True), quality


def components(rows: Any) -> tuple[Call, Call]:
    centred = rows - rows.mean(axis=0)
    gram = centred @ centred.T if len(rows) < rows.shape[1] else centred.T @ centred
    best = np.linalg.eigvalsh(gram)[-5:].sum()
    return (
        lambda chip: hwlink.pca(rows, 5, device=chip),
        lambda found: f"{np.sum(found.singular_values**2) / best:.4f} of the exact variance",
    )


def task(name: str, data: Path) -> tuple[Call, Call]:
    """Return a call on a chip, and a judge of its result."""
    if name == "paper":
        return sketching(paper.cube_task().matrix, paper.SKETCH_SIZE)
    if name in TABLES:
        rows = read_table(data / TABLES[name]).values
        return sketching(rows, -(-rows.shape[1] // 5) * 100)  # the size that a fit takes
    if name == "classify":
        rows = read_table(data / TABLES["banknote"]).values
        return (
            lambda chip: hwlink.classify(rows[:, :4], rows[:, 4], device=chip),
            lambda found: f"accuracy {found.accuracy(rows[:, :4], rows[:, 4]):.3f}",
        )
    if name == "calibrate":
        true = Emulator().true_map("up_step")
        return (
            lambda chip: calibration.calibrate(chip.backend),
            lambda found: f"steps off by {np.std(found.up_step.values / true):.2%}",
        )
    if name == "hapmap3":
        return components(read_genotypes(data / "hapmap3.bed").values)
    from sklearn.datasets import load_digits

    return components(load_digits().data)


def over_a_link(name: str, data: Path, options: str) -> dict[str, Any]:
    call, quality = task(name, data)
    with (
        serve(Emulator(threads=1), "127.0.0.1:0") as url,
        hwlink.connect(f"{url}?{options}".rstrip("?")) as chip,
    ):
        found = call(chip)
        assert isinstance(chip.backend, Driver)
        stats = chip.backend.stats
    ledger = getattr(getattr(found, "fit", found), "ledger", None)
    return {
        "bytes": stats.bytes_sent + stats.bytes_received,
        "flops": f"{ledger.host_flops / ledger.digital_flops:.2f}" if ledger else "-",
        "quality": quality(found),
    }


def work(name: str, data: Path, options: str) -> None:
    """Print the link's figures, and then time one call for each line that comes in."""
    print(json.dumps(over_a_link(name, data, options)), flush=True)
    call = task(name, data)[0]
    with hwlink.connect(f"sim://?threads=1&{options}".rstrip("&")) as chip:
        for _ in sys.stdin:
            start_s = time.perf_counter()
            call(chip)
            print(time.perf_counter() - start_s, flush=True)


def compared(name: str, data: Path, trees: list[tuple[Path, str]]) -> list[dict[str, Any]]:
    """Run a task in a process for each tree. They take turns, to meet the same machine."""
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with ExitStack() as stack:
        workers: list[Any] = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, str(data), name, "--worker", options],
                    env={**os.environ, **threads, "PYTHONPATH": str(tree)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    bufsize=0,
                )
            )
            for tree, options in trees
        ]
        results = [json.loads(worker.stdout.readline()) for worker in workers]
        rounds_s: list[list[float]] = []
        while len(rounds_s) < LEAST_ROUNDS or np.sum(rounds_s) < TIMED_S:
            rounds_s.append([])
            for worker in workers:
                worker.stdin.write(b"\n")
                rounds_s[-1].append(float(worker.stdout.readline()))
    return [
        {**each, "time_s": s} for each, s in zip(results, np.min(rounds_s, axis=0), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; by default all")
    parser.add_argument("--released", type=Path)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given, here = parser.parse_intermixed_args(), Path(__file__).resolve().parents[2]
    for name in set(given.tasks) - set(TASKS):
        parser.error(f"there is no task {name}")
    if given.worker is not None:
        work(given.tasks[0], given.data, given.worker)
        return
    first = (given.released, "") if given.released else (here, "edition=1")
    for name in given.tasks or TASKS:
        old, new = compared(name, given.data, [first, (here, "")])
        print(
            f"{name}: {old['bytes'] / new['bytes']:.1f} times fewer bytes, "
            f"{old['time_s'] / new['time_s']:.2f} times as fast in-process"
        )
        for label, each in (("first release", old), ("now", new)):
            print(
                f"  {label:>13}: {each['bytes']:,} bytes, {each['bytes'] / UART_BYTES_PER_S:.1f} s "
                f"on a UART; {each['time_s'] * 1e3:,.0f} ms in-process; host flops over digital "
                f"{each['flops']}; {each['quality']}",
                flush=True,
            )


if __name__ == "__main__":
    main()
