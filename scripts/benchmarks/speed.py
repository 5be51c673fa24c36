"""Print the emulator's speed, beside NumPy loops, the chip itself and, if given, aihwkit.

python scripts/benchmarks/speed.py [--aihwkit PYTHON] [--only PART] [--rounds N] [--clock cpu]

Each side is a process of its own, and they take turns; a figure is the best time of the
rounds. The emulator is timed through `chip.update`, `chip.matvec` and `chip.write_matrix`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from machine import describe_machine, has_avx512

HERE = Path(__file__).resolve().parent
CHIP_UPDATE_S, CHIP_PRODUCT_S = 6.35e-6, 4.485e-6
SMALL, LARGE, BATCH = 100, 2048, 4096
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The name alone is not enough: numba would still add the features of the CPU at hand.
NO_AVX512 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512F AVX512_SKX AVX512_ICL AVX512_SPR",
}
Process = subprocess.Popen[str]
Answer = dict[str, Any]
Entry = tuple[Process | None, str, dict[str, Any]]  # a side, a task and its arguments


class Sides(NamedTuple):
    """The processes that do the work. One that cannot be had is None."""

    ours: Process
    haswell: Process | None
    peer: Process | None


@contextmanager
def started(
    python: str, script: Path, arguments: list[str], **environment: str
) -> Iterator[Process]:
    """Run a side for as long as the block lasts."""
    with subprocess.Popen(
        [python, str(script), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **ONE_THREAD, **environment},
    ) as process:
        yield process


def ask(side: Process, task: str, arguments: dict[str, Any]) -> Answer:
    """Have a side do a task once."""
    assert side.stdin and side.stdout
    print(json.dumps([task, {"lines": SMALL, **arguments}]), file=side.stdin, flush=True)
    if not (line := side.stdout.readline()):
        sys.exit(f"{side.args!r} stopped; its error is above")
    answer: Answer = json.loads(line)
    return answer


def race(rounds: int, *entries: Entry) -> list[Answer]:
    """Run the entries in turn, and return each one's fastest answer; a missing side takes NaN."""
    runs = [
        [ask(side, task, work) if side else {"seconds": np.nan} for side, task, work in entries]
        for _ in range(rounds)
    ]
    return [min(each, key=lambda answer: answer["seconds"]) for each in zip(*runs, strict=True)]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def show(label: str, *cells: str | float) -> None:
    """Print a row of a table."""
    texts = [c if isinstance(c, str) else "-" if np.isnan(c) else _figure(c) for c in cells]
    print(f"{label:38}" + "".join(f"{text:>12}" for text in texts), flush=True)


def beside_peer(
    sides: Sides, rounds: int, label: str, task: str, peer_count: int, **arguments: Any
) -> float:
    """Print one row of the comparison, and return the emulator's time."""
    native, haswell, peer = race(
        rounds,
        (sides.ours, task, arguments),
        (sides.haswell, task, arguments),
        (sides.peer, task, {**arguments, "count": peer_count}),
    )
    if sides.haswell and native["digest"] != haswell["digest"]:
        sys.exit(f"{label}: the bits differ without AVX-512")
    fast, slow, theirs = (each["seconds"] * 1e6 for each in (native, haswell, peer))
    show(label, theirs, fast, theirs / fast, slow, theirs / slow)
    return float(native["seconds"])


def small_array(sides: Sides, rounds: int) -> None:
    """Updates and products at 100x100."""
    show("100x100, us each", "aihwkit", "hwlink", "ratio", "no AVX-512", "ratio")
    update_s = {
        (coding, g): beside_peer(
            *(sides, rounds, f"update, {coding}, {g} coincidences", "update", 16 + 256 // g),
            count=BATCH,
            coincidences=g,
            coding=coding,
        )
        for coding in ("stochastic", "counted")
        for g in (63, 8, 1)
    }
    product_s = beside_peer(sides, rounds, "product", "product", BATCH, count=BATCH)
    show("real-time factor, update (default)", CHIP_UPDATE_S / update_s["counted", 63])
    show("real-time factor, product", CHIP_PRODUCT_S / product_s)


def large_array(sides: Sides, rounds: int) -> None:
    """Updates and products at 2048x2048."""
    show("2048x2048, us each", "aihwkit", "hwlink", "ratio", "no AVX-512", "ratio")
    rounds = max(rounds // 5, 2)
    for coding in ("stochastic", "counted"):
        work = {"lines": LARGE, "count": 64, "coincidences": 8, "coding": coding}
        beside_peer(sides, rounds, f"update, {coding}, 8 coincidences", "update", 2, **work)
    beside_peer(sides, rounds, "product", "product", 512, lines=LARGE, count=512)


def profiles(sides: Sides, rounds: int) -> None:
    """What the further effects cost, in raw operations at 100x100."""
    show("100x100, us each", "update", "product")
    for name in ("capacitor", "rough", "ecram", "reram"):
        work = [{"profile": name, "reads": reads, "count": 256} for reads in (False, True)]
        answers = race(rounds, *((sides.ours, "raw", each) for each in work))
        show(name, *(answer["seconds"] * 1e6 for answer in answers))


def numpy_loops(sides: Sides, rounds: int) -> None:
    """The same updates, one at a time in NumPy."""
    work = {"count": 256, "coincidences": 63, "coding": "counted"}
    entries: dict[str, Entry] = {
        "hwlink": (sides.ours, "update", {**work, "count": BATCH}),
        "NumPy popcount loop": (sides.ours, "numpy_loop", {"count": 256}),
        "hwlink, engine=reference": (sides.ours, "update", {**work, "engine": "reference"}),
    }
    answers = race(rounds, *entries.values())
    show("100x100 update", "us", "over hwlink")
    for label, answer in zip(entries, answers, strict=True):
        show(label, answer["seconds"] * 1e6, answer["seconds"] / answers[0]["seconds"])


def writing(sides: Sides, rounds: int) -> None:
    """Writing a matrix, judged by the true weights."""
    entries: dict[str, Entry] = {
        "write_matrix": (sides.ours, "write", {}),
        "program_weights, max_iter=30": (sides.peer, "write", {"max_iter": 30}),
        "program_weights, max_iter=50": (sides.peer, "write", {"max_iter": 50}),
    }
    answers = dict(zip(entries, race(rounds, *entries.values()), strict=True))
    (answers["program_weights"],) = race(1, (sides.peer, "write", {}))
    show("writing 100x100", "ms", "rms error", "over hwlink")
    first_s = next(iter(answers.values()))["seconds"]
    for label, answer in answers.items():
        seconds = answer["seconds"]
        show(label, seconds * 1e3, answer.get("error", np.nan), seconds / first_s)


def threads(sides: Sides, rounds: int) -> None:
    """One thread against two."""
    show("us each", "1 thread", "2 threads", "speed-up")
    pulses = {"coincidences": 63, "coding": "counted"}
    batches: list[tuple[str, dict[str, Any]]] = [
        *(("update", {"count": count, **pulses}) for count in (1, 16, 128, 256, 1024, 4 * BATCH)),
        ("update", {"lines": LARGE, "count": 64, **pulses}),
        ("product", {"count": BATCH}),
        ("product", {"lines": LARGE, "count": 512}),
    ]
    for task, work in batches:
        lines = work.get("lines", SMALL)
        one, two = race(
            rounds * (10 if lines == SMALL and work["count"] <= 1024 else 1),
            *((sides.ours, task, {**work, "threads": count}) for count in (1, 2)),
        )
        if one["digest"] != two["digest"]:
            sys.exit(f"{task}: the bits differ with two threads")
        first, second = one["seconds"] * 1e6, two["seconds"] * 1e6
        show(f"{lines}x{lines}, {task} x {work['count']}", first, second, first / second)


def save_operands(folder: str) -> None:
    """Write the numbers that every side works on: rows of +-1, uniform columns, and a matrix."""
    random = np.random.default_rng(0)
    for lines, count in ((SMALL, 4 * BATCH), (LARGE, 512)):
        np.savez(
            Path(folder, f"{lines}.npz"),
            u=random.choice([-1.0, 1.0], (count, lines)),
            v=random.uniform(-1, 1, (count, lines)),
            # Outputs are as large at both sizes, and do not clip.
            w=random.uniform(-0.5, 0.5, (lines, lines)) * np.sqrt(SMALL / lines),
        )


def main() -> None:
    """Run the parts that were asked for."""
    parts = {
        f.__name__: f for f in (small_array, profiles, numpy_loops, writing, threads, large_array)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--aihwkit", metavar="PYTHON", help="an interpreter that has aihwkit")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument(
        "--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine"
    )
    flags = parser.parse_args()
    if flags.clock == "cpu":  # more threads cannot save CPU time
        if "threads" in (flags.only or ()):
            parser.error("threads need --clock wall")
        del parts["threads"]
    print(f"{describe_machine()}\nTimes and ratios depend on the CPU.\n")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        save_operands(folder)

        def start(python: str, script: Path, **environment: str) -> Process:
            return stack.enter_context(
                started(python, script, [folder, flags.clock], **environment)
            )

        ours, theirs = HERE / "speed_tasks.py", HERE.parent / "aihwkit" / "time_peer.py"
        sides = Sides(
            start(sys.executable, ours),
            start(sys.executable, ours, **NO_AVX512) if has_avx512() else None,
            start(flags.aihwkit, theirs) if flags.aihwkit else None,
        )
        for name in flags.only or parts:
            parts[name](sides, flags.rounds)
            print()


if __name__ == "__main__":
    main()
