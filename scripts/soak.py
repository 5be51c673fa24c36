"""Soak the driver: random programs over a link with every kind of fault.

The board logs each program that it runs, and a twin chip runs the same programs in-process. The
soak passes if the log holds each program once, in order, and every code equals the twin's.
"""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator

import numpy as np

from firmware_protocol import (
    BoardInfo,
    Operation,
    Product,
    Program,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
)
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.responder import Responder
from hwlink.link import open_board
from hwlink_base.errors import HwlinkError
from hwlink_base.streams import Stream
from sim_backend import Emulator, load_profile
from sim_backend.board import Faults, Server, VirtualBoard, visa_url
from sim_backend.random_programs import random_program

LINES = 32
LINKS = ("socket", "pty", "visa-socket", "visa-asrl")
BRIEF_FAULTS = "all,late_s=0.03,stall_s=0.05"


def programs(info: BoardInfo, seed: int, protocol: int) -> Iterator[Program]:
    """Yield programs whose first operation, a wait, lasts their number of nanoseconds."""
    stream = Stream(seed, "soak")

    def codes(vectors: int) -> InputCodes:
        return np.asarray(stream.dither((vectors, LINES)) % 31, np.int8) - np.int8(15)

    probes = [codes(16) for _ in range(3)]
    for number in range(2**40):
        vectors = 1 + stream.word() % 40
        # Resets are rare, so that a lost or repeated update shows in the codes that follow.
        reset = [] if number % 50 else [Reset(0)]
        update = Update(0, codes(vectors), codes(vectors), first_train=stream.word())
        x = probes[number % 3] if number % 4 else codes(vectors)
        if number % 3:
            # These sums are never cleared, so a lost or repeated product shows in them for good.
            kept = SumProduct(0, x[:1], LINES, info.sum_count - LINES - 1)
            reads: list[Operation] = [Product(0, x, LINES), kept, ReadSums(kept.first, kept.count)]
            yield Program([Wait(number), *reset, update, *reads])
        else:
            drawn = random_program(info, stream.word(), length=3, patterns=protocol == 2)
            yield Program([Wait(number), *(each for each in drawn if not isinstance(each, Reset))])


def soak(link: str, frames: int, faults: Faults, protocol: int = 2) -> list[str]:
    """Run until `frames` frames have been sent; print the figures, and return what went wrong."""
    profile = load_profile("capacitor").replace(arrays=[(LINES, LINES)], memory_bytes=4096)
    chip, twin = Emulator(profile), Emulator(profile)
    VirtualBoard.boot(chip)  # compiles the kernels
    log: list[int] = []

    def execute(operations: Iterable[Operation]) -> AdcCodes:
        first, *rest = operations
        log.append(first.duration_ns if isinstance(first, Wait) else -1)
        return chip.execute([first, *rest])

    board = VirtualBoard(Responder(chip.info, execute, protocol))
    wrong_runs, started = 0, time.monotonic()
    with (
        Server(board, "127.0.0.1:0" if "socket" in link else "pty", faults=faults) as server,
        open_board(visa_url(server.url) if "visa" in link else server.url) as driver,
    ):
        for program in programs(chip.info, faults.seed, protocol):
            wrong_runs += not np.array_equal(driver.run(program), twin.run(program))
            if driver.stats.frames >= frames:
                break
    stats = driver.stats
    problems = {
        "programs lost": len(set(range(stats.runs)) - set(log)),
        "programs repeated": len(log) - len(set(log)),
        "programs out of order": int(np.count_nonzero(np.diff(log) < 0)),
        "runs with wrong codes": wrong_runs,
        "cells that differ": int(np.count_nonzero(chip.true_weights() != twin.true_weights())),
    }
    print(f"{link}: {stats.frames:,} frames, {stats.runs:,} runs, {stats.retries:,} retries")
    print(f"time: {time.monotonic() - started:.1f} s")
    print("faults:", ", ".join(f"{n:,} {kind}" for kind, n in sorted(server.injected.items())))
    for name, count in problems.items():
        print(f"{name}: {count}")
    return [name for name, count in problems.items() if count]


def main() -> int:
    """Run the soak; the exit status is 0 if it passes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--link", choices=LINKS, default="socket")
    parser.add_argument("--faults", default=BRIEF_FAULTS, help="as for hwlink serve")
    parser.add_argument("--protocol", type=int, choices=(1, 2), default=2, help="of the board")
    arguments = parser.parse_args()
    try:
        faults = Faults.parse(arguments.faults)
        return bool(soak(arguments.link, arguments.frames, faults, arguments.protocol))
    except HwlinkError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(int(main()))
