"""Write the golden vectors. A new protocol may add some; a test holds the rest fixed."""

import dataclasses
import itertools
import json
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from firmware_protocol import (
    PROTOCOL_VERSION,
    SLOT_COUNTS,
    BoardInfo,
    ClearSums,
    LineMap,
    MappedUpdate,
    OneHot,
    Operation,
    Packed,
    Pattern,
    Product,
    Program,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
    average_reads,
    pulse_trains,
    pwm_codes,
)
from firmware_protocol.codes import AdcCodes
from firmware_protocol.frames import Frame, FrameDecoder
from firmware_protocol.instructions import LAYOUT, Instruction, Opcode, assemble
from firmware_protocol.lowering import lowered
from firmware_protocol.messages import (
    Download,
    Features,
    Hello,
    Kind,
    Message,
    Run,
    Upload,
    to_frame,
)
from firmware_protocol.program import INSTRUCTION_BYTES
from firmware_protocol.pulses import CODINGS, Side, threefry
from firmware_protocol.responder import Responder
from firmware_protocol.sums import add_codes, new_sums, read_sums, sums_of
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


def framer() -> Callable[..., bytes]:
    sequence = iter(range(0xFFF8, 0x20000))

    def wire(message: Message, session: int = SESSION) -> bytes:
        return to_frame(message, session, next(sequence) % 0x10000).encode()

    return wire


def requests() -> Iterable[tuple[str, bytes]]:
    image, address = assemble(example_program())
    wire = framer()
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


def programs_2() -> dict[str, list[Operation]]:
    signs = Packed.signs([15, 9], [[1, 0, 0, 1, 0, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0, 0, 0, 0]])
    nibbles = Packed.nibbles([1, 3], [[-8, 7, 0], [5, -1, -4]])
    rows = LineMap([8, -1, 1, 8], 9, [False, False, False, True])
    wide = LineMap([129, -1, 0], 130, [True, False, False])
    outputs = LineMap([1, 0, -1, 1], 2, [False, True, False, False])
    long_signs = Packed.signs(40, [np.arange(130) == 129])
    return {
        "packed operands and line maps": [
            MappedUpdate(
                0, signs, nibbles, rows=rows, slots=15, coding="stochastic", first_train=3
            ),
            MappedUpdate(0, OneHot(2, -31), np.array([[4, -9], [0, 31]]), slots=31, invert=True),
            MappedUpdate(0, np.array([[63, -1]]), long_signs, columns=wide, first_train=2**64 - 1),
        ],
        "sums begin at 0, and count clipped codes": [
            SumProduct(0, nibbles, outputs, 1),
            SumProduct(0, nibbles, outputs, 1, negate=True, subtract=True),
            ReadSums(0, 8),
        ],
        "sums last from run to run": [
            SumProduct(0, signs, 3, 4, inputs=rows, transposed=True),
            Product(1, np.array([[1, -2]], np.int8), 2),
            ClearSums(2, 1),
            ReadSums(1, 12, wide=False),
        ],
        "explicit trains": [Pattern.of(1, [[1, 0, 1, -1], [0, -1, -1, 0]], [[1, 1, 0, 1]])],
    }


def invalid_programs_2() -> dict[str, list[Instruction]]:
    """Each follows a CLEAR_SUMS, and finds bytes 0 to 7 of the memory set to 01 10 02 and zeros."""
    product = Instruction(Opcode.SUM_PRODUCT, rows=1, columns=1, vectors=1)
    update = product._replace(opcode=Opcode.MAPPED_UPDATE, slots=15)
    return {
        "a map with no MAPS in this run": [product._replace(flags=4)],
        "an entry beyond its map's": [Instruction(Opcode.MAPS, rows=1), product._replace(flags=4)],
        "a nibble's code beyond the slots": [update._replace(flags=2 << 4, row_address=1)],
        "a one-hot operand with too few vectors": [update._replace(flags=3 << 6, columns=2)],
        "a count of clipped codes past the sums": [product._replace(number=15)],
        "a read past the sums": [Instruction(Opcode.READ_SUMS, vectors=2, number=2**64 - 1)],
        "too many codes for a run that reads sums": [
            Instruction(Opcode.READ_SUMS, flags=1, vectors=16),
            product._replace(opcode=Opcode.PRODUCT),
        ],
        "a pulse beyond the slots": [update._replace(opcode=Opcode.PATTERN)],
    }


def requests_2() -> Iterable[tuple[str, bytes]]:
    wire, run = framer(), 1

    def whole_run(operations: list[Operation], run: int, session: int = SESSION) -> bytes:
        program = Program(operations)
        image, address = assemble(program)
        count = (len(image) - address) // INSTRUCTION_BYTES
        steps = (
            Upload(run, 0, image),
            Run(run, address, count),
            Download(run, 0, program.result_codes),
        )
        return b"".join(wire(step, session) for step in steps)

    yield "features outside a session", wire(Features())
    yield "a session begins", wire(Hello())
    yield "features", wire(Features())
    for note, operations in programs_2().items():
        yield note, whole_run(operations, run)
        yield "the same run again changes no sum", wire(Run(run, 0, 0))
        run += 1
    for note, instructions in invalid_programs_2().items():
        listed = [Instruction(Opcode.CLEAR_SUMS, vectors=16), *instructions]
        image = b"\x01\x10\x02".ljust(8, b"\0") + b"".join(LAYOUT.pack(*each) for each in listed)
        yield note, wire(Upload(run, 0, image)) + wire(Run(run, 8, len(listed)))
    yield "the refused runs cleared nothing", whole_run([ReadSums(0, 16)], run)
    yield "a new session", wire(Hello(), SESSION + 1)
    yield "its sums are 0", whole_run([ReadSums(0, 16, wide=False)], 1, SESSION + 1)


def port_events(operation: Reset | Wait | Product | Update | Pattern) -> Iterable[Record]:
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
        if isinstance(operation, Pattern):
            negatives = operation.negatives()
        else:
            negatives = (operation.u < 0) ^ operation.invert, operation.v < 0
        for rows, columns, row_negative, column_negative in zip(
            *operation.trains(), *negatives, strict=True
        ):
            yield {
                "event": "update",
                "array": operation.array,
                "slots": operation.slots,
                "row_trains": words(rows),
                "row_negative": row_negative.astype(int).tolist(),
                "column_trains": words(columns),
                "column_negative": column_negative.astype(int).tolist(),
            }


def conversation(script: Iterable[tuple[str, bytes]], protocol: int = 2) -> Iterable[Record]:
    events: list[Record] = []
    sums, conversions = new_sums(BOARD), itertools.cycle(average_reads(*np.array(READS).T))

    def execute(operations: Iterable[Operation]) -> AdcCodes:
        results: list[int] = []
        for operation in operations:
            if isinstance(operation, ClearSums):
                sums_of(sums, operation)[:] = 0
                continue
            if isinstance(operation, ReadSums):
                results.extend(read_sums(sums, operation))
                continue
            seen = (
                lowered(operation)
                if isinstance(operation, MappedUpdate | SumProduct)
                else operation
            )
            events.extend(port_events(seen))
            if isinstance(seen, Product):
                codes = np.fromiter(conversions, np.int16, len(seen.x) * seen.outputs)
                if isinstance(operation, SumProduct):
                    add_codes(sums, operation, codes.reshape(len(seen.x), -1), BOARD.max_adc_code)
                else:
                    results.extend(codes)
        return np.array(results, np.int16)

    board = Responder(BOARD, execute, protocol, lambda: sums.fill(0))
    decoder = FrameDecoder(BOARD.max_frame_bytes)
    for note, request in script:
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
        "conversation": conversation(requests()),
        "conversation_2": conversation(requests_2()),
    }
    parts = [f'"protocol_version": {PROTOCOL_VERSION}']
    parts.append(f'"board": {json.dumps(dataclasses.asdict(BOARD))}')
    for name, records in sections.items():
        parts.append(f'"{name}": [\n  ' + ",\n  ".join(map(json.dumps, records)) + "\n]")
    return "{\n" + ",\n".join(parts) + "\n}\n"


if __name__ == "__main__":
    write_text(sys.argv[1] if len(sys.argv) > 1 else "firmware_protocol/golden.json", render())
