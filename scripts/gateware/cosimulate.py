"""Run the driver against the Verilog of a 100x100 board, by its own pins, and compare with sim://.

Needs Verilator 5, make and a C++ compiler, and: pip install ".[gateware]"
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import hwlink
from firmware_protocol import (
    SLOT_COUNTS,
    BoardInfo,
    LineMap,
    MappedUpdate,
    Operation,
    Packed,
    Pattern,
    Product,
    Program,
    ReadSums,
    SumProduct,
    Update,
    messages,
)
from firmware_protocol.frames import DEFAULT_BAUD, OVERHEAD_BYTES
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.design import FrontEnd
from firmware_protocol.instructions import assemble
from firmware_protocol.pulses import CODINGS
from hwlink.cli import main as hwlink_command
from hwlink_base.streams import Stream
from sim_backend import Emulator, load_profile
from sim_backend.board import Server
from sim_backend.cosim import VerilatorSimulation
from sim_backend.cosim.adapter import Cells
from sim_backend.cosim.golden import CONVERSATIONS, play_conversation
from sim_backend.random_programs import random_program

LINES = 100
SEED = 7
SIM = f"sim://?seed={SEED}&arrays=[[{LINES},{LINES}]]"
FAULTS = "flip=5e-5,drop=5e-5,repeat=1e-4,stray=5e-5,seed=1"
PATIENT = "?timeout_s=600"
RANDOM_PROGRAMS = 20
TIMED_VECTORS = 9


@dataclass(frozen=True)
class Bench:
    """Boots boards of one clock and front end."""

    clock_hz: int
    baud: int
    front_end: FrontEnd

    def simulate(self, info: BoardInfo, cells: Cells) -> VerilatorSimulation:
        design = Design(info, clock_hz=self.clock_hz, baud=self.baud, front_end=self.front_end)
        return VerilatorSimulation(design, cells)

    def boot(self) -> VerilatorSimulation:
        profile = load_profile("capacitor").replace(arrays=[[LINES, LINES]])
        cells = Emulator(profile, SEED, engine="reference")
        return self.simulate(cells.info, cells)


def experiment(chip: hwlink.Crossbar, updates: int) -> dict[str, bytes]:
    """Sketch; update with stochastic trains and read the matrix; then run random programs."""
    A, U = Stream(0, "cosimulation").uniform((2, updates, LINES)) - 0.5
    sketch = hwlink.sketch(A, LINES, device=chip, seed=1)
    chip.reset()
    chip.update(U / 4, A / 4, coding="stochastic")
    readout = chip.read_matrix()
    codes = [chip.backend.run(random_program(chip.info, n)) for n in range(RANDOM_PROGRAMS)]
    return {
        "sketch": sketch.tobytes(),
        "readout": readout.tobytes(),
        f"{RANDOM_PROGRAMS} random programs": np.concatenate(codes).tobytes(),
    }


def checks(bench: Bench, updates: int) -> Iterator[tuple[str, bool]]:
    for name in CONVERSATIONS:
        agreed = [made == expected for made, expected in play_conversation(bench.simulate, name)]
        yield f"golden {name}: {sum(agreed)} of {len(agreed)} exchanges", all(agreed)

    with Server(bench.boot()) as server:
        # The checks of the chip's effects would only measure the emulator, and slowly.
        status = hwlink_command(["selftest", "--no-effects", "--device", server.url + PATIENT])
        yield "selftest", status == 0

    with hwlink.connect(SIM) as chip:
        expected = experiment(chip, updates)
    for faults in (None, FAULTS):
        board = bench.boot()
        with Server(board, faults=faults) as server, hwlink.connect(server.url + PATIENT) as chip:
            made, ledger = experiment(chip, updates), chip.ledger
        injected = ", ".join(f"{n} {kind}" for kind, n in sorted(server.injected.items()))
        print(
            f"     {ledger.updates} updates and {ledger.products} products in {board.cycles:,} "
            f"cycles; faults: {injected or 'none'}"
        )
        for name in expected:
            yield f"{name} bit-identical to sim://", made[name] == expected[name]


def timed_operations() -> dict[str, Operation]:
    ones = np.ones((TIMED_VECTORS, LINES), np.int8)
    words = ones.astype(np.uint64)
    signs = Packed.signs(1, np.ones((TIMED_VECTORS, 2 * LINES), bool))
    lines = LineMap(2 * np.arange(LINES), 2 * LINES)  # of two bytes a line
    operations: dict[str, Operation] = {
        f"update, {slots} slots, {coding}": Update(0, ones, ones, slots=slots, coding=coding)
        for slots in reversed(SLOT_COUNTS)
        for coding in CODINGS
    }
    for slots in reversed(SLOT_COUNTS):
        mapped = MappedUpdate(0, signs, signs, rows=lines, columns=lines, slots=slots)
        operations[f"mapped update, {slots} slots"] = mapped
        operations[f"pattern, {slots} slots"] = Pattern(0, words, words, slots=slots)
    operations["product"] = Product(0, ones, LINES)
    operations["mapped product, to sums"] = SumProduct(0, signs, lines, 0, inputs=lines)
    return operations


def print_cycles(bench: Bench) -> None:
    """Time operations that follow one another, with an ADC that answers at once."""
    board = bench.boot()
    print(f"{'':30}cycles    us   the chip's us")
    with Server(board) as server, hwlink.connect(server.url + PATIENT) as chip:
        for name, operation in timed_operations().items():
            program = Program([operation])
            chip.backend.run(program)
            cycles = np.diff(board.adapter.start_cycles).mean()
            chip_us = program.duration_ns(chip.info) / TIMED_VECTORS / 1000
            print(f"{name:30}{cycles:6.0f}{1e6 * cycles / bench.clock_hz:6.2f}{chip_us:7.2f}")


def print_rates(bench: Bench) -> None:
    """Time a window of the longest frames each way, from the first request to the last reply."""
    board = bench.boot()
    info = board.design.info
    frames = info.window_bytes // info.max_frame_bytes
    payload = info.max_frame_bytes - OVERHEAD_BYTES

    def exchange(*requests: messages.Request) -> float:
        """Return the bytes a second, counting both ways."""
        sent = b"".join(messages.to_frame(request, 1, 0).encode() for request in requests)
        first_cycle, received = board.cycles, board.feed(sent)
        return (len(sent) + len(received)) * bench.clock_hz / (board.cycles - first_cycle)

    image, address = assemble(Program([ReadSums(0, payload)]))
    exchange(messages.Hello(), messages.Upload(1, 0, image), messages.Run(1, address, 1))
    rates: dict[str, Sequence[messages.Request]] = {
        "uploads": [messages.Upload(2, 0, bytes(payload - messages.UPLOAD_HEAD.size))] * frames,
        "downloads": [messages.Download(1, 0, payload // 2)] * frames,
    }
    for name, requests in rates.items():
        print(f"{name} by {board.design.wire}: {exchange(*requests) / 1e6:.3f} MB/s")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=256, help="of each coding")
    parser.add_argument("--front-end", default="uart", choices=("uart", "fifo"))
    parser.add_argument("--clock-mhz", type=float, default=50.0)
    parser.add_argument("--baud", type=int, default=DEFAULT_BAUD, help="12500000 is much quicker")
    options = parser.parse_args()
    bench, failures = Bench(round(options.clock_mhz * 1e6), options.baud, options.front_end), 0
    try:
        print_rates(bench)
        print_cycles(bench)
        for name, has_passed in checks(bench, options.updates):
            print("ok  " if has_passed else "FAIL", name, flush=True)
            failures += not has_passed
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
