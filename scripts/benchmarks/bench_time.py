"""Print what whole calls cost on a link, on the chip and on the host, beside an earlier edition.

python scripts/benchmarks/bench_time.py DATA_FOLDER [TASK...] [--edition N | --released FOLDER]

Bytes are counted both ways by the real driver, on a virtual board. Seconds are those of the same
call in-process, on one thread. The edition is 2 unless it is given. FOLDER is a checkout of an
earlier release, which then runs this same file in the edition's place.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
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
from hwlink.tables import TableOptions, read_table
from sim_backend import Emulator
from sim_backend.board import serve

UART_BYTES_PER_S = 92_160
TABLES = {
    "red wine": "winequality-red.csv",
    "power plant": "Folds5x2_pp.xlsx",
    "housing": "housing.csv",
}
TASKS = ("paper", "classify", *TABLES, "wdbc", "wide", "digits", "hapmap3", "calibrate")
TIMED_S, LEAST_ROUNDS = 5, 2  # calls are repeated for this long, and the quickest counts
Call = Callable[[Any], Any]


def sketching(rows: Any, size: int) -> tuple[Call, Call]:
    true = hwlink.sketch(rows, size, device="digital://", details=True).centred

    def quality(found: Any) -> str:
        errors = np.linalg.norm(found.centred - true, axis=0) / np.linalg.norm(true, axis=0)
        error = np.sqrt(np.mean(errors**2))
        return f"centred error {error:.3f}, stated {found.centred_error_estimate:.3f}"

    return lambda chip: hwlink.sketch(rows, size, device=chip, details=True), quality


def fitting(rows: Any) -> tuple[Call, Call]:
    a, b = rows[:, :-1], rows[:, -1]
    with_ones = np.column_stack([a, np.ones(len(a))])
    least = np.linalg.norm(with_ones @ np.linalg.lstsq(with_ones, b)[0] - b)
    return (
        lambda chip: hwlink.lstsq(a, b, intercept=True, device=chip),
        lambda fit: f"residual {np.linalg.norm(fit.predict(a) - b) / least:.3f} of the exact one",
    )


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
        return fitting(read_table(data / TABLES[name]).values)
    if name == "wdbc":
        table = read_table(data / "wdbc.data", TableOptions(ignore=("1",)), target="2", labels=True)
        return fitting(np.column_stack([table.values, table.labels == "M"]))
    if name == "wide":  # a loose fit: the features explain half of the target's variance
        rows = np.random.default_rng(0).normal(size=(8000, 76))
        rows[:, -1] += rows[:, :-1].sum(axis=1) / np.sqrt(75)
        return fitting(rows)
    if name == "classify":
        rows = read_table(data / "data_banknote_authentication.txt").values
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
        stats, chip_time_ns = chip.backend.stats, chip.ledger.chip_time_ns
    ledger = getattr(getattr(found, "fit", found), "ledger", None)
    return {
        "bytes": stats.bytes_sent + stats.bytes_received,
        "chip_s": chip_time_ns * 1e-9,
        "flops": f"{ledger.host_flops / ledger.digital_flops:.2f}" if ledger else "-",
        "quality": quality(found),
    }


def work(name: str, data: Path, options: str) -> None:
    """Print the link's figures, and then time one call for each line that comes in."""
    warnings.simplefilter("ignore", hwlink.HwlinkWarning)  # the quality is printed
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
    parser.add_argument("--edition", type=int, default=2)
    parser.add_argument("--released", type=Path)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given, here = parser.parse_intermixed_args(), Path(__file__).resolve().parents[2]
    for name in set(given.tasks) - set(TASKS):
        parser.error(f"there is no task {name}")
    if given.worker is not None:
        work(given.tasks[0], given.data, given.worker)
        return
    earlier = (given.released, "") if given.released else (here, f"edition={given.edition}")
    for name in given.tasks or TASKS:
        old, new = compared(name, given.data, [earlier, (here, "")])
        print(
            f"{name}: {old['bytes'] / new['bytes']:.2f} times fewer bytes, "
            f"{old['chip_s'] / new['chip_s']:.2f} times less chip time, "
            f"{old['time_s'] / new['time_s']:.2f} times as fast in-process"
        )
        for label, each in (("earlier", old), ("now", new)):
            print(
                f"  {label:>7}: {each['bytes']:,} bytes, {each['bytes'] / UART_BYTES_PER_S:.1f} s "
                f"on a UART; {each['chip_s'] * 1e3:,.0f} ms of chip time; "
                f"{each['time_s'] * 1e3:,.0f} ms in-process; host flops over digital "
                f"{each['flops']}; {each['quality']}",
                flush=True,
            )


if __name__ == "__main__":
    main()
