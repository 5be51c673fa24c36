"""The gateware against the golden conversation, and byte for byte against the software board."""

import random
from collections import Counter

import numpy as np
import pytest

from firmware_protocol import Program, Wait, golden_vectors
from firmware_protocol.frames import Frame
from firmware_protocol.instructions import LAYOUT, Instruction, Opcode, assemble
from firmware_protocol.messages import (
    Done,
    Download,
    Hello,
    Kind,
    Reason,
    Refused,
    Run,
    Stored,
    Upload,
)
from hwlink_base.errors import DeviceError
from sim_backend import Emulator
from sim_backend.cosim.golden import CONVERSATIONS, play_conversation
from tests.sim_backend.cosim.twins import SESSION, Twins, messages_in, profile_of, simulate, wire

ROUNDS = 30


@pytest.mark.long
@pytest.mark.parametrize("name", CONVERSATIONS)
def test_golden_conversation(name):
    exchanges = list(play_conversation(simulate, name))
    assert len(exchanges) == len(golden_vectors()[name])
    for made, expected in exchanges:
        assert made == expected


def test_golden_averages():
    download = next(made for made, _ in play_conversation(simulate) if made["note"] == "a download")
    (reply,) = messages_in(bytes.fromhex(download["reply"]))
    codes = [vector["code"] for vector in golden_vectors()["averages"]]
    assert np.frombuffer(reply.data, "<i2").tolist() == codes


def edges_of(fields, info):
    """Yield copies of a valid instruction, each with one field at or over a limit."""
    (rows, columns), end = info.arrays[fields.array], info.memory_bytes
    last_u, last_v = end - fields.vectors * fields.rows, end - fields.vectors * fields.columns
    edges = {
        "opcode": [0, 16 + fields.opcode],
        "array": [len(info.arrays), 128],
        "slots": [62, 128 + fields.slots],
        "flags": [4, 128],
        "rows": [0, rows + 1, 256 + rows],
        "columns": [0, columns + 1, 2**15 + columns],
        "vectors": [0, 6, 2**31 + 1],
        "row_address": [last_u, last_u + 1, 2**31],
        "column_address": [last_v, last_v + 1, 2**31],
        "number": [2**40, 2**64 - 1],
    }
    for name, values in edges.items():
        yield from (fields._replace(**{name: value}) for value in values)


@pytest.mark.long
@pytest.mark.parametrize("opcode", list(Opcode)[: Opcode.WAIT], ids=lambda opcode: opcode.name)
def test_every_field_at_and_over_its_limits(opcode):
    twins, valid = Twins("odd"), Instruction(opcode, 0, 15, 1, 2, 2, 2, 0, 4, 1000)
    outcomes = {type(twins.run(64, b"", fields)) for fields in edges_of(valid, twins.info)}
    assert outcomes == {Done, Refused}


@pytest.mark.long
@pytest.mark.parametrize(("opcode", "limit"), [(2, 15), (3, 7), (4, 7)])
def test_the_first_and_last_codes_are_checked(opcode, limit):
    twins, fields = Twins("least"), Instruction(opcode, 0, 15, 0, 1, 1, 2, 0, 2)
    for place in {2: (0, 3), 3: (2, 3), 4: (0, 1)}[opcode]:
        for code in (limit, limit + 1, -limit - 1, -128):
            codes = np.zeros(4, np.int8)
            codes[place] = code
            reply = twins.run(0, codes.tobytes(), fields)
            assert isinstance(reply, Done if code == limit else Refused)


@pytest.mark.long
@pytest.mark.parametrize("name", ["round", "odd"])
def test_random_programs(name):
    twins, rng, seen = Twins(name), random.Random(name), Counter()

    def instruction():
        opcode, array = rng.choice([1, 2, 2, 3, 4, 5]), rng.randrange(len(twins.info.arrays))
        coding = rng.choice([15, 31, 63]), rng.randrange(4)
        lines = (rng.randint(1, size) for size in twins.info.arrays[array])
        operands = rng.randint(1, 2), rng.randrange(8), rng.randrange(8)
        number = rng.randrange(10**6 if opcode == Opcode.WAIT else 2**64)
        fields = Instruction(opcode, array, *coding, *lines, *operands, number)
        return rng.choice(list(edges_of(fields, twins.info))) if rng.random() < 0.2 else fields

    for _ in range(ROUNDS // 2):
        codes = np.array([rng.randint(-15, 15) for _ in range(20)], np.int8)
        reply = twins.run(0, codes.tobytes(), *(instruction() for _ in range(3)))
        seen[type(reply)] += 1
        if isinstance(reply, Done):
            twins.feed(wire(Download(reply.run, 0, reply.codes)))
    assert seen[Done] > seen[Refused] > 0


@pytest.mark.long
@pytest.mark.parametrize("name", ["round", "odd", "least"])
def test_requests_at_and_over_every_limit(name):
    twins = Twins(name)
    end, top = twins.info.memory_bytes, 2**32 - 1
    product = LAYOUT.pack(*Instruction(3, rows=1, columns=1, vectors=1))
    requests = [
        *(Run(0, 0, 0), Download(0, 0, 0), Upload(1, end, b""), Upload(1, end + 1, b"")),
        *(Upload(1, top, b"\1"), Upload(1, end - 28, product), Upload(1, end - 27, product)),
        *(Run(1, end - 27, 1), Run(1, 0, 2**32 // 28 + 1), Run(1, top, 1), Run(1, end - 28, 1)),
        *(Download(1, 0, 1), Download(1, 1, 0), Download(1, 0, 2), Download(1, top, 1)),
        *(Run(2, 0, 1), Download(1, 0, 1), Run(2**31 + 1, 0, 0), Run(2, end, 0), Download(2, 0, 1)),
    ]
    replies = [reply for request in requests for reply in twins.feed(wire(request))]
    assert len(replies) == len(requests)
    sizes = {Kind.HELLO: 1, Kind.FEATURES: 1, Kind.UPLOAD: 7, Kind.RUN: 13, Kind.DOWNLOAD: 11}
    for kind, size in sizes.items():
        refusal = twins.feed(Frame(kind, SESSION, 0, bytes(size)).encode())
        assert refusal == [Refused(Reason.BAD_MESSAGE)]
    assert twins.feed(wire(Run(3, 0, 0), 0)) == [Refused(Reason.WRONG_SESSION, 0xB007)]


def test_a_download_must_fit_a_frame():
    profile = profile_of("round").replace(max_frame_bytes=64, result_codes=24)
    board = simulate(profile.board_info(0), Emulator(profile, engine="reference"))
    product = LAYOUT.pack(*Instruction(3, rows=4, columns=1, vectors=6, column_address=28))
    requests = Hello(), Upload(1, 0, product), Run(1, 0, 1), Download(1, 0, 23), Download(1, 0, 24)
    *_, most, over = messages_in(board.feed(b"".join(map(wire, requests))))
    assert (len(most.data), over) == (46, Refused(Reason.OUT_OF_RANGE))


@pytest.mark.long
def test_the_longest_frame_is_taken_and_a_longer_one_is_not():
    twins = Twins("round")  # its ring holds just one such frame
    assert len(twins.feed(wire(Upload(1, 0, bytes(230))))) == 1
    assert twins.feed(wire(Upload(1, 0, bytes(231))), then_silence=True) == []


@pytest.mark.long
def test_damaged_streams():
    twins, rng, answered = Twins("odd"), random.Random(1), 0
    for _ in range(ROUNDS):
        uploads = [Upload(1, 0, rng.randbytes(rng.randrange(40))) for _ in range(3)]
        stream = bytearray(b"".join(map(wire, uploads)))
        for _ in range(rng.randint(1, 2)):
            place = rng.randrange(len(stream))
            stream[place : place + rng.choice([0, 1, 1, 5, 30])] = rng.choice(
                [b"", b"\xa5", b"\xa5\x96", rng.randbytes(1)]
            )
        answered += len(twins.feed(bytes(stream), then_silence=True))
    assert ROUNDS < answered < 3 * ROUNDS


@pytest.mark.long
def test_a_frame_behind_a_cut_one_is_answered_after_the_silence_and_not_before():
    twins = Twins("odd")
    assert twins.feed(wire(Upload(1, 0, bytes(100)))[:20] + wire(Upload(1, 0, b""))) == []
    assert twins.feed(b"", then_silence=True) == [Stored()]


@pytest.mark.long
def test_a_frame_may_come_byte_by_byte():
    twins = Twins("odd")
    replies = [twins.feed(bytes([byte])) for byte in wire(Upload(1, 0, b"\1"))]
    assert replies == [[]] * 26 + [[Stored()]]


@pytest.mark.long
def test_a_whole_window_is_kept_during_a_run_and_more_does_no_harm():
    twins = Twins("round")
    image, address = assemble(Program([Wait(60_000_000)]))  # 600 cycles
    twins.feed(wire(Upload(1, 0, image)))
    window = wire(Run(1, address, 1)) + wire(Upload(2, 0, bytes(87))) * 2
    assert len(window) == twins.info.window_bytes
    replies = twins.gateware.feed(window + wire(Upload(2, 0, b"")) * 4) + twins.gateware.idle()
    assert messages_in(replies) == [Done(1, 0), Stored(), Stored()]
    assert messages_in(twins.gateware.feed(wire(Run(1, address, 1)))) == [Done(1, 0)]


@pytest.mark.long
def test_the_boot_id_depends_on_when_the_host_first_speaks_and_then_stays():
    emulator, boot_ids = Emulator(profile_of("least"), engine="reference"), []
    for silences in (0, 1):
        board = simulate(emulator.info, emulator)
        for _ in range(silences):
            board.idle()
        first, second = messages_in(board.feed(wire(Hello())) + board.feed(wire(Hello())))
        assert first.board.boot_id == second.board.boot_id
        boot_ids.append(first.board.boot_id)
    assert boot_ids[0] != boot_ids[1]


@pytest.mark.long
def test_a_board_that_stays_busy_is_reported():
    board = Twins("least").gateware
    board.max_cycles = 500
    image, address = assemble(Program([Wait(10**9)]))
    with pytest.raises(DeviceError, match="still busy after 500 cycles"):
        board.feed(wire(Upload(1, 0, image)) + wire(Run(1, address, 1)))
