"""Write the golden vectors. They change only with the protocol version; a test holds them fixed."""

import dataclasses
import json
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from firmware_protocol import (
    PROTOCOL_VERSION,
    SLOT_COUNTS,
    BoardInfo,
    Operation,
    Product,
    Program,
    Reset,
    Update,
    Wait,
    average_reads,
    pulse_trains,
    pwm_codes,
)
from firmware_protocol.codes import AdcCodes
from firmware_protocol.frames import Frame, FrameDecoder
from firmware_protocol.instructions import assemble
from firmware_protocol.messages import Download, Hello, Kind, Message, Run, Upload, to_frame
from firmware_protocol.pulses import CODINGS, Side, threefry
from firmware_protocol.responder import Responder
from hwlink_base.atomic import write_text

Record = dict[str, Any]
BOARD = BoardInfo(
    chip_id="golden",
    arrays=((4, 3), (2, 2)),
    simulated=True,
    boot_id=0x0B007001,
    memory_bytes=512,
    result_codes=64,
    window_bytes=512,
    max_frame_bytes=256,
    leak_time_s=1.0,
)
SESSION = 0x11223344
READS = [(0, 0), (0, 1), (1, 2), (-1, 0), (-2, -1), (-3, 4), (254, 255), (255, 255), (-255, -254)]
READS += [(-255, 255), (-255, -255), (100, 7), (-100, -7), (40, 44)]


def words(values: Iterable[int]) -> list[str]:
    return [f"{value:016x}" for value in values]


def generator_vectors() -> Iterable[Record]:
    for counters in ((0, 0), (1, 0), (0, 1 << 32 | 2 << 16 | 99), (2**64 - 1, 1 << 16 | 3)):
        first, second = threefry(*(np.array([value], np.uint64) for value in counters))
        yield {"counters": words(counters), "words": words([first[0], second[0]])}


def train_vectors() -> Iterable[Record]:
    for number, slots in zip((0, 0x0123456789ABCDEF, 2**64 - 1), SLOT_COUNTS, strict=True):
        codes = [0, 1, -2, 5, slots // 2, -(slots // 2) - 1, slots - 1, -slots]
        for coding in CODINGS:
            for side in Side:
                trains = pulse_trains(np.array([codes], np.int8), side, slots, coding, number)
                yield {
                    "slots": slots,
                    "coding": coding,
                    "side": int(side),
                    "number": f"{number:016x}",
                    "codes": codes,
                    "trains": words(trains[0]),
                }


def rounding_vectors() -> Iterable[Record]:
    for value, dither in ((1, 65535), (-1, 0), (0.5, 0), (0.5, 32768), (0.3, 6000), (-0.3, 60000)):
        stochastic = pwm_codes([value], dither=np.array([dither], np.uint16))
        nearest = int(pwm_codes([value])[0])
        yield {
            "value": value,
            "nearest": nearest,
            "dither": dither,
            "stochastic": int(stochastic[0]),
        }


def example_program() -> Program:
    u = np.array([[15, -7, 0, 3], [-1, 8, 15, -15]], np.int8)
    v = np.array([[15, -4, 9], [0, 12, -15]], np.int8)
    return Program(
        [
            Reset(0, tag=7),
            Update(0, u, v, slots=15, coding="stochastic", first_train=2**64 - 1),
            Update(0, u, v, slots=31, first_train=5, invert=True),
            Wait(2000),
            Product(0, np.array([[63, -63, 1], [0, 32, -5]], np.int8), 4),
            Product(0, u, 3, transposed=True),
        ]
    )


def requests() -> Iterable[tuple[str, bytes]]:
    image, address = assemble(example_program())
    sequence = iter(range(0xFFF8, 0x20000))

    def wire(message: Message, session: int = SESSION) -> bytes:
        return to_frame(message, session, next(sequence) % 0x10000).encode()

    yield "a look at the board begins no session", wire(Hello(), 0)
    yield "an upload outside a session", wire(Upload(1, 0, b"\1"))
    yield "a session begins", wire(Hello())
    yield "an upload", wire(Upload(1, 0, image))
    run = wire(Run(1, address, 6))
    yield "a flipped bit: no reply", run[:16] + bytes([run[16] ^ 1]) + run[17:]
    yield "stray bytes, then a frame that lost two bytes, then the run", b"\0\xa5" + run[:-2] + run
    yield "the same run again: the same reply, and nothing runs", run
    yield "a download", wire(Download(1, 0, 14))
    yield "part of it again", wire(Download(1, 5, 2))
    yield "a download past the results", wire(Download(1, 13, 2))
    yield "a late upload for a finished run", wire(Upload(1, 0, b"\0"))
    yield "a run out of turn", wire(Run(3, address, 6))
    yield "an upload past the memory", wire(Upload(2, 511, b"\0\0"))
    yield "instructions past the memory", wire(Run(2, 500, 1))
    yield "an operand is spoilt: 16 at 15 slots", wire(Upload(2, 7, b"\x10"))
    yield "so nothing runs, not even the reset", wire(Run(2, address, 6))
    yield "an unknown kind", Frame(0x05, SESSION, 1).encode()
    yield "a payload of the wrong length", Frame(Kind.RUN, SESSION, 2, b"\0").encode()
    yield "another version", Frame(Kind.HELLO, SESSION, 3, version=2).encode()
    yield "a reply: no reply", Frame(Kind.STORED, SESSION, 4).encode()
    yield "the same session again keeps the run number", wire(Hello())
    yield "an empty program", wire(Run(2, 0, 0))
    yield "a new session starts from run 0", wire(Hello(), SESSION + 1)
    yield "the old session is over", wire(Download(2, 0, 0))


def port_events(operation: Operation) -> Iterable[Record]:
    if isinstance(operation, Reset):
        yield {"event": "reset", "array": operation.array, "tag": operation.tag}
    elif isinstance(operation, Wait):
        yield {"event": "wait", "duration_ns": operation.duration_ns}
    elif isinstance(operation, Product):
        for x in operation.x:
            kind = "transposed" if operation.transposed else "product"
            yield {
                "event": kind,
                "array": operation.array,
                "widths": np.abs(x).tolist(),
                "negative": (x < 0).astype(int).tolist(),
                "outputs": operation.outputs,
            }
    else:
        for u, v, rows, columns in zip(operation.u, operation.v, *operation.trains(), strict=True):
            yield {
                "event": "update",
                "array": operation.array,
                "slots": operation.slots,
                "row_trains": words(rows),
                "row_negative": ((u < 0) ^ operation.invert).astype(int).tolist(),
                "column_trains": words(columns),
                "column_negative": (v < 0).astype(int).tolist(),
            }


def conversation() -> Iterable[Record]:
    events: list[Record] = []

    def execute(operations: Iterable[Operation]) -> AdcCodes:
        program = Program(operations)
        events.extend(event for operation in program for event in port_events(operation))
        return average_reads(*np.array(READS).T)[: program.result_codes]

    board, decoder = Responder(BOARD, execute), FrameDecoder(BOARD.max_frame_bytes)
    for note, request in requests():
        replies = [board.answer(frame) for frame in decoder.feed(request)]
        reply = b"".join(frame.encode() for frame in replies if frame)
        yield {"note": note, "request": request.hex(), "reply": reply.hex(), "port": events.copy()}
        events.clear()


def render() -> str:
    """Return the JSON text, one vector on each line."""
    sections = {
        "generator": generator_vectors(),
        "trains": train_vectors(),
        "rounding": rounding_vectors(),
        "averages": ({"reads": pair, "code": int(average_reads(*pair))} for pair in READS),
        "conversation": conversation(),
    }
    parts = [f'"protocol_version": {PROTOCOL_VERSION}']
    parts.append(f'"board": {json.dumps(dataclasses.asdict(BOARD))}')
    for name, records in sections.items():
        parts.append(f'"{name}": [\n  ' + ",\n  ".join(map(json.dumps, records)) + "\n]")
    return "{\n" + ",\n".join(parts) + "\n}\n"


if __name__ == "__main__":
    write_text(sys.argv[1] if len(sys.argv) > 1 else "firmware_protocol/golden.json", render())
