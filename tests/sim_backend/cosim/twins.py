"""The gateware beside the software board, on small boards."""

import dataclasses

import numpy as np

from firmware_protocol import Program
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.gateware import Design
from firmware_protocol.instructions import LAYOUT, Instruction, assemble
from firmware_protocol.messages import (
    Done,
    Download,
    Hello,
    Run,
    Upload,
    from_frame,
    to_frame,
)
from firmware_protocol.responder import Responder
from sim_backend import Emulator, load_profile
from sim_backend.board import VirtualBoard
from sim_backend.cosim import AmaranthSimulation

SESSION = 0xC0FFEE
PIECE_BYTES = 230  # what one frame holds
BOARDS = {
    "round": {"arrays": [[4, 4]], "memory_bytes": 128, "result_codes": 16, "window_bytes": 256},
    "odd": {"arrays": [[5, 2], [1, 3]], "memory_bytes": 201, "result_codes": 11, "adc_bits": 12},
    "least": {"arrays": [[1, 1]], "memory_bytes": 64, "result_codes": 2, "input_bits": 3},
    "sums": {"arrays": [[5, 4]], "memory_bytes": 501, "result_codes": 90, "window_bytes": 1024},
    "wide": {"arrays": [[3, 6]], "memory_bytes": 768, "result_codes": 532, "window_bytes": 1024},
    "clipping": {"arrays": [[5, 4]], "result_codes": 40, "adc_bits": 7, "adc_range": 0.5},
}


def simulate(info, cells):
    board = AmaranthSimulation(Design(info, clock_hz=10_000, baud=2500), cells)
    board.max_cycles = 50_000
    return board


def wire(message, session=SESSION):
    return to_frame(message, session, 7).encode()


def messages_in(data):
    return [from_frame(frame) for frame in FrameDecoder().feed(data)]


def profile_of(name):
    return load_profile("capacitor").replace(
        **{"window_bytes": 300, "max_frame_bytes": 256, **BOARDS[name]}
    )


class Twins:
    """The gateware and the software board, which must say the same to everything."""

    def __init__(self, name, simulate=simulate):
        self.cells = [Emulator(profile_of(name), 3, engine="reference") for _ in range(2)]
        self.info = dataclasses.replace(self.cells[0].info, boot_id=0xB007)
        self.gateware = simulate(self.info, self.cells[0])
        emulator = self.cells[1]
        self.software = VirtualBoard(Responder(self.info, emulator.execute, 2, emulator.clear_sums))
        self.begin(SESSION)

    def begin(self, session):
        self._session, self._next_run = session, 1
        self.ask(Hello())

    def ask(self, request):
        (reply,) = self.feed(wire(request, self._session))
        return reply

    def run(self, address, operands, *instructions):
        image = operands + b"".join(LAYOUT.pack(*fields) for fields in instructions)
        for start in range(0, len(image), PIECE_BYTES):
            self.ask(Upload(self._next_run, address + start, image[start : start + PIECE_BYTES]))
        reply = self.ask(Run(self._next_run, address + len(operands), len(instructions)))
        self._next_run += isinstance(reply, Done)
        return reply

    def codes(self, done):
        """Return the codes of the last run."""
        most = PIECE_BYTES // 2
        pieces = (
            self.ask(Download(done.run, first, min(most, done.codes - first))).data
            for first in range(0, done.codes, most)
        )
        return np.frombuffer(b"".join(pieces), "<i2")

    def run_program(self, *operations):
        """Return the codes of a valid program."""
        return self.codes(self.run(0, *parts_of(Program(operations))))

    def feed(self, data, *, then_silence=False):
        made, expected = (
            board.feed(data) + (board.idle() if then_silence else b"")
            for board in (self.gateware, self.software)
        )
        assert made == expected
        assert self.cells[0].clock_s == self.cells[1].clock_s
        for array in range(len(self.info.arrays)):
            assert np.array_equal(*(cells.true_weights(array) for cells in self.cells))
        return messages_in(made)


def parts_of(program):
    """Return a program's operands as bytes, followed by its instructions."""
    image, address = assemble(program)
    return image[:address], *(Instruction(*each) for each in LAYOUT.iter_unpack(image[address:]))
