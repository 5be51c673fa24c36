"""Run the driver against the Verilog of a 100x100 board, through its UART, and compare with sim://.

Needs Verilator 5, make and a C++ compiler, and: pip install ".[gateware]"
"""

import argparse
import sys
from collections.abc import Iterator

import numpy as np

import hwlink
from firmware_protocol import SLOT_COUNTS, BoardInfo, Operation, Product, Program, Update
from firmware_protocol.gateware import Design
from firmware_protocol.pulses import CODINGS
from hwlink.cli import main as hwlink_command
from hwlink_base.streams import Stream
from sim_backend import Emulator, load_profile
from sim_backend.board import Server
from sim_backend.cosim import VerilatorSimulation
from sim_backend.cosim.adapter import Cells
from sim_backend.cosim.golden import play_conversation

LINES = 100
SEED = 7
SIM = f"sim://?seed={SEED}&arrays=[[{LINES},{LINES}]]"
FAULTS = "flip=5e-5,drop=5e-5,repeat=1e-4,stray=5e-5,seed=1"
PATIENT = "?timeout_s=600"


class Bench:
    """Boots boards of one clock and baud rate."""

    def __init__(self, clock_hz: int, baud: int) -> None:
        self.clock_hz, self._baud = clock_hz, baud

    def simulate(self, info: BoardInfo, cells: Cells) -> VerilatorSimulation:
        return VerilatorSimulation(Design(info, clock_hz=self.clock_hz, baud=self._baud), cells)

    def boot(self) -> VerilatorSimulation:
        profile = load_profile("capacitor").replace(arrays=[[LINES, LINES]])
        cells = Emulator(profile, SEED, engine="reference")
        return self.simulate(cells.info, cells)


def experiment(chip: hwlink.Crossbar, updates: int) -> dict[str, bytes]:
    """Sketch with counted trains; then update with stochastic ones, and read the matrix."""
    A, U = Stream(0, "cosimulation").uniform((2, updates, LINES)) - 0.5
    sketch = hwlink.sketch(A, LINES, device=chip, seed=1)
    chip.reset()
    chip.update(U / 4, A / 4, coding="stochastic")
    return {"sketch": sketch.tobytes(), "readout": chip.read_matrix().tobytes()}


def checks(bench: Bench, updates: int) -> Iterator[tuple[str, bool]]:
    exchanges = [made == expected for made, expected in play_conversation(bench.simulate)]
    yield f"golden conversation: {sum(exchanges)} of {len(exchanges)} exchanges", all(exchanges)

    with Server(bench.boot()) as server:
        yield "selftest", hwlink_command(["selftest", "--device", server.url + PATIENT]) == 0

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


def print_cycles(bench: Bench) -> None:
    """Time operations that follow one another, with an ADC that answers at once."""
    board, ones = bench.boot(), np.ones((9, LINES), np.int8)
    operations: dict[str, Operation] = {
        f"update, {slots} slots, {coding}": Update(0, ones, ones, slots=slots, coding=coding)
        for slots in reversed(SLOT_COUNTS)
        for coding in CODINGS
    }
    operations["product"] = Product(0, ones, LINES)
    print(f"{'':30}cycles    us   the chip's us")
    with Server(board) as server, hwlink.connect(server.url + PATIENT) as chip:
        for name, operation in operations.items():
            program = Program([operation])
            chip.backend.run(program)
            cycles = np.diff(board.adapter.start_cycles).mean()
            chip_us = program.duration_ns(chip.info) / len(ones) / 1000
            print(f"{name:30}{cycles:6.0f}{1e6 * cycles / bench.clock_hz:6.2f}{chip_us:7.2f}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=256, help="of each coding")
    parser.add_argument("--clock-mhz", type=float, default=50.0)
    parser.add_argument("--baud", type=int, default=921_600, help="12500000 is much quicker")
    options = parser.parse_args()
    bench, failures = Bench(round(options.clock_mhz * 1e6), options.baud), 0
    try:
        for name, has_passed in checks(bench, options.updates):
            print("ok  " if has_passed else "FAIL", name, flush=True)
            failures += not has_passed
        print_cycles(bench)
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
