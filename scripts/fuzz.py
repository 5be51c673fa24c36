"""Fuzz the frame, message and program decoders and the virtual board, guided by coverage.

    pip install atheris
    python scripts/fuzz.py -max_total_time=180

The flags are libFuzzer's. The test suite drives the same `check` with hypothesis.
"""

import struct
import sys
from contextlib import nullcontext, suppress

if __name__ == "__main__":
    import atheris

    instrumented = atheris.instrument_imports(include=["firmware_protocol", "sim_backend.board"])
else:
    instrumented = nullcontext()

with instrumented:
    import numpy as np

    from firmware_protocol import (
        BoardInfo,
        LineMap,
        Packed,
        Pattern,
        Program,
        ProtocolError,
        lower,
        messages,
    )
    from firmware_protocol.frames import MAX_FRAME_BYTES, Frame, FrameDecoder
    from firmware_protocol.instructions import assemble, disassemble
    from firmware_protocol.program import INSTRUCTION_BYTES
    from firmware_protocol.responder import Responder
    from firmware_protocol.sums import new_sums
    from sim_backend.board import VirtualBoard
    from sim_backend.random_programs import random_program

INFO = BoardInfo(
    chip_id="fuzzed", arrays=((8, 8), (4, 12)), memory_bytes=256, result_codes=64, input_bits=5
)
SESSION = 0x51A7E5
GOOD = messages.to_frame(messages.Hello(), SESSION, 0xBEEF)


def check_frames(data: bytes) -> None:
    """Whatever came before, the next good frame is found, and little is held meanwhile."""
    # A fuzzer cannot guess a CRC, so the junk includes real frames, cut short where it says.
    real = Frame(2, 1, 1, data[2:1000]).encode()
    junk = data + real[: int.from_bytes(data[:2], "little") % len(real)] + data[::2]
    decoder, found = FrameDecoder(), []
    stream, step = junk + GOOD.encode(), 1 + (data[0] if data else 0)
    for start in range(0, len(stream), step):
        found += decoder.feed(stream[start : start + step])
        assert decoder.pending_bytes < MAX_FRAME_BYTES
    found += decoder.idle()
    # One cut is no damage: the bytes behind it may happen to be the missing end of the CRC.
    assert found[-1] == GOOD or real in stream
    assert decoder.pending_bytes == 0


def check_message(data: bytes) -> None:
    """A payload is refused with ProtocolError, or is a message that survives a round trip."""
    with suppress(ProtocolError):
        message = messages.from_frame(Frame(data[0] if data else 0, 1, 1, data[1:]))
        again = messages.to_frame(message, 1, 1)
        assert messages.to_frame(messages.from_frame(again), 1, 1) == again


def check_program(data: bytes) -> None:
    """Memory is refused with ProtocolError, or is a program that the board can run."""
    memory = data[1:].ljust(INFO.memory_bytes, b"\1")[: INFO.memory_bytes]
    _check_memory(memory, 0, data[0] % 12 if data else 0)


def _check_memory(memory: bytes, address: int, count: int) -> None:
    try:
        program = Program(disassemble(memory, address, count, INFO))
    except ProtocolError:
        return
    assert program.result_codes <= INFO.code_limit(program.reads_sums)
    for operand in program.operands:  # views, so that a small program cannot take much memory
        held = operand.items if isinstance(operand, LineMap) else operand
        assert not (held.data if isinstance(held, Packed) else held).flags.owndata
    image, address = assemble(program)
    count = (len(image) - address) // INSTRUCTION_BYTES
    assert len(image) <= program.memory_bytes
    assert assemble(Program(disassemble(image, address, count, INFO)))[0] == image
    if not any(isinstance(each, Pattern) for each in program):
        plain = lower(program, INFO)
        for each in plain.programs:
            memory, address = assemble(each)  # a board of protocol 1 takes what lowering makes
            assert len(list(disassemble(memory, address, len(each), INFO, 1))) == len(each)
        loudest = [
            np.full(each.result_codes, INFO.max_adc_code, np.int16) for each in plain.programs
        ]
        assert len(plain.reduce(loudest, new_sums(INFO))[0]) == program.result_codes


def check_changed_program(data: bytes) -> None:
    """The same, for a valid program with a few bytes changed: random bytes seldom get that far."""
    image, address = assemble(random_program(INFO, int.from_bytes(data[:2], "little")))
    memory = bytearray(image)
    for place, value in zip(data[2:10:2], data[3:10:2], strict=False):
        memory[place % len(memory)] = value
    _check_memory(bytes(memory), address, (len(image) - address) // INSTRUCTION_BYTES)


def check_board(data: bytes) -> None:
    """Any run of well-framed requests gets one reply each, and leaves the board answering."""
    board = VirtualBoard(Responder(INFO, lambda ops: np.zeros(Program(ops).result_codes, np.int16)))
    board.feed(GOOD.encode())
    while len(data) >= 3:
        kind, run, size = data[:3]
        head = struct.pack("<I", run % 3) if run < 128 else b""
        payload, data = head + data[3 : 3 + size], data[3 + size :]
        (reply,) = FrameDecoder().feed(board.feed(Frame(kind % 8, SESSION, 7, payload).encode()))
        assert isinstance(messages.from_frame(reply), messages.Reply)
    replies = FrameDecoder().feed(board.feed(data + GOOD.encode()) + board.idle())
    assert replies[-1].kind == messages.Kind.INFO


def check(data: bytes) -> None:
    """Give the input to every decoder."""
    for each in (check_frames, check_message, check_program, check_changed_program, check_board):
        each(data)


if __name__ == "__main__":
    atheris.Setup([sys.argv[0], "-rss_limit_mb=512", "-max_len=1024", *sys.argv[1:]], check)
    atheris.Fuzz()
