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

    from firmware_protocol import BoardInfo, Program, ProtocolError, messages
    from firmware_protocol.frames import MAX_FRAME_BYTES, Frame, FrameDecoder
    from firmware_protocol.instructions import assemble, disassemble
    from firmware_protocol.program import INSTRUCTION_BYTES
    from firmware_protocol.responder import Responder
    from sim_backend.board import VirtualBoard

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
    try:
        program = Program(disassemble(memory, 0, data[0] % 12 if data else 0, INFO))
    except ProtocolError:
        return
    assert program.result_codes <= INFO.result_codes
    assert all(not operand.flags.owndata for operand in program.operands)
    image, address = assemble(program)
    assert len(image) == address + INSTRUCTION_BYTES * len(program)
    assert assemble(Program(disassemble(image, address, len(program), INFO)))[0] == image


def check_board(data: bytes) -> None:
    """Any run of well-framed requests gets one reply each, and leaves the board answering."""
    board = VirtualBoard(Responder(INFO, lambda ops: np.zeros(Program(ops).result_codes, np.int16)))
    board.feed(GOOD.encode())
    while len(data) >= 3:
        kind, run, size = data[:3]
        payload, data = struct.pack("<I", run % 3) + data[3 : 3 + size], data[3 + size :]
        (reply,) = FrameDecoder().feed(board.feed(Frame(kind % 6, SESSION, 7, payload).encode()))
        assert isinstance(messages.from_frame(reply), messages.Reply)
    replies = FrameDecoder().feed(board.feed(data + GOOD.encode()) + board.idle())
    assert replies[-1].kind == messages.Kind.INFO


def check(data: bytes) -> None:
    """Give the input to every decoder."""
    for each in (check_frames, check_message, check_program, check_board):
        each(data)


if __name__ == "__main__":
    atheris.Setup([sys.argv[0], "-rss_limit_mb=512", "-max_len=1024", *sys.argv[1:]], check)
    atheris.Fuzz()
