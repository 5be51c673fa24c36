"""The instructions of protocol 2, byte for byte against the software board."""

import random
from collections import Counter

import numpy as np
import pytest

from firmware_protocol import (
    ClearSums,
    LineMap,
    MappedUpdate,
    OneHot,
    Packed,
    Product,
    ReadSums,
    Reset,
    SumProduct,
    Update,
)
from firmware_protocol.instructions import LAYOUT, Instruction, Opcode
from firmware_protocol.messages import Done, Features, Reason, Refused, Supported
from firmware_protocol.operands import Format
from sim_backend.random_programs import random_program
from tests.sim_backend.cosim.twins import SESSION, Twins, parts_of, wire

END, SUMS = 501, 22  # the memory and the sums of the board called "sums"
FILL = Update(0, np.full((4, 5), 63, np.int8), np.array([[63, -63, 40, -20]] * 4, np.int8))


@pytest.fixture(scope="module")
def twins():
    return Twins("sums")


def test_features_are_told_only_within_a_session(twins):
    assert twins.ask(Features()) == Supported(2)
    assert twins.feed(wire(Features(), 1)) == [Refused(Reason.WRONG_SESSION, 0xB007)]


def damaged(parts, rng):
    """Return a program's operands and instructions with one bit or byte changed."""
    operands, *instructions = parts
    image = bytearray(operands + b"".join(LAYOUT.pack(*fields) for fields in instructions))
    place = rng.randrange(len(image))
    image[place] = rng.choice([image[place] ^ 1 << rng.randrange(8), 0, 127, 128, 255])
    fields = [Instruction(*each) for each in LAYOUT.iter_unpack(image[len(operands) :])]
    # A long wait is valid, but too slow to simulate.
    return bytes(image[: len(operands)]), *(
        each._replace(number=0) if each.opcode == Opcode.WAIT else each for each in fields
    )


@pytest.mark.long
def test_damaged_programs(twins):
    rng, seen = random.Random(0), Counter()
    for seed in range(12):
        parts = parts_of(random_program(twins.info, seed, length=2))
        reply = twins.run(0, *damaged(parts, rng))
        seen[type(reply)] += 1
        if isinstance(reply, Done):
            twins.codes(reply)
    assert seen[Done] and seen[Refused]


def maps(entries, address=0):
    return Instruction(Opcode.MAPS, columns=entries, column_address=address)


def product(form=Format.BYTES, *, mapped=False, vectors=1, address=0, first=0, columns=2):
    flags = form << 6 | mapped << 3
    return Instruction(Opcode.SUM_PRODUCT, 0, 0, flags, 1, columns, vectors, 0, address, first)


def sweep(opcode, first, count, wide=0):
    return Instruction(opcode, flags=wide, vectors=count, number=first)


def pattern(slots=15, address=0):
    return Instruction(Opcode.PATTERN, 0, slots, 0, 1, 1, 1, 0, address)


def word(value):
    return value.to_bytes(8, "little")


PLAIN = Instruction(Opcode.PRODUCT, rows=5, columns=1, vectors=9)  # half of the result codes
CLEAR, READ = Opcode.CLEAR_SUMS, Opcode.READ_SUMS
# Each limit: a function from a number to the operands and instructions, the last number that is
# valid, and some that are not.
LIMITS = {
    "a narrow map's entry": (lambda n: (bytes([0, n]), maps(3), product(mapped=True)), 2, [3, 126]),
    "a wide map's entry": (
        lambda n: (word(n << 16), maps(128), product(Format.SIGNS, mapped=True)),
        *(127, [128, 2**15 - 2]),
    ),
    "a map's entries": (
        lambda n: (bytes(4), maps(n), product(Format.ONE_HOT, mapped=True, vectors=n)),
        *(1, [0, 2**15, 2**15 + 1]),
    ),
    "a narrow map's end": (lambda n: (b"", maps(127, n), product(mapped=True)), END - 2, [END - 1]),
    "a wide map's end": (
        lambda n: (b"", maps(128, n), product(mapped=True, address=300)),
        *(END - 4, [END - 3, 512, 2**31]),
    ),
    "the end of signs": (
        lambda n: (bytes(2), maps(9), product(Format.SIGNS, mapped=True, vectors=2, address=n)),
        *(END - 6, [END - 5, 512]),
    ),
    "the end of nibbles": (
        lambda n: (b"", product(Format.NIBBLES, vectors=2, address=n, columns=3)),
        *(END - 6, [END - 5]),
    ),
    "the end of words": (lambda n: (bytes(8), pattern(address=n)), END - 8, [END - 7]),
    "a magnitude": (lambda n: (bytes([n, 2]), product(Format.SIGNS)), 63, [64, 255]),
    "a multiplier": (lambda n: (bytes([n, 0x81]), product(Format.NIBBLES)), 7, [8, 32, 128]),
    "a one-hot code": (
        lambda n: (b"", product(Format.ONE_HOT, vectors=2, address=n)),
        *(2**32 - 63, [64, 128, 192]),
    ),
    "one-hot vectors": (lambda n: (b"", product(Format.ONE_HOT, vectors=n)), 2, [1, 2**16 + 2]),
    "a code that drives a line": (
        lambda n: (bytes([0, n, 0, 99]), maps(2), product(mapped=True, address=2)),
        *(127, [1]),
    ),
    "a train's slots": (lambda n: (word(2**63 | 1 << n), pattern(31)), 30, [31, 62]),
    "a product's sums": (
        lambda n: (bytes(4), product(vectors=2, first=n)),
        *(SUMS - 4, [SUMS - 3, 32, 2**64 - 2]),
    ),
    "the first sum cleared": (lambda n: (b"", sweep(CLEAR, n, 2)), SUMS - 2, [SUMS - 1, 2**63]),
    "the sums read": (lambda n: (b"", sweep(READ, 0, n, 1)), SUMS, [0, SUMS + 1, 33]),
    "codes before a read": (
        lambda n: (bytes(9), PLAIN._replace(vectors=n), sweep(READ, 0, 5)),
        *(8, [9]),
    ),
    "codes after a read": (
        lambda n: (bytes(9), sweep(READ, 0, n), PLAIN._replace(rows=4)),
        9,
        [10],
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LIMITS)
def test_each_limit(twins, name):
    parts, valid, invalid = LIMITS[name]
    done = twins.run(0, *parts(valid))
    assert isinstance(done, Done)
    for number in invalid:
        last = len(parts(number)) - 2
        assert twins.run(0, *parts(number)) == Refused(Reason.BAD_PROGRAM, last)
    twins.codes(done)


@pytest.mark.long
def test_maps_are_forgotten_between_the_passes_and_between_runs(twins):
    for _ in range(2):
        reply = twins.run(0, bytes(2), product(mapped=True), maps(2))
        assert reply == Refused(Reason.BAD_PROGRAM, 0)
        assert isinstance(twins.run(0, bytes(2), maps(2), product(mapped=True)), Done)


@pytest.mark.long
def test_sums_persist_until_a_new_session_and_a_refused_run_changes_none():
    twins, x = Twins("sums"), Packed.signs(63, [[False, True, False, True]])
    first = twins.run_program(Reset(0), FILL, SumProduct(0, x, 5, 0), ReadSums(0, 6, wide=False))
    assert first[:5].min() > 0
    assert isinstance(twins.run(0, b"", sweep(CLEAR, 0, 9), Instruction(13)), Refused)
    second = twins.run_program(SumProduct(0, x, 5, 6), ReadSums(0, 12, wide=False))
    assert second[:6].tolist() == first.tolist()
    twins.begin(SESSION + 1)
    assert not twins.run_program(ReadSums(0, 3)).any()
    assert not twins.run_program(ReadSums(0, 12)).any()


def test_shared_sums_and_clips_when_each_product_has_a_map_of_its_own():
    twins = Twins("clipping")
    x = np.array([[63, -63, 63, -63]], np.int8)
    shared = [[0, 0, 0, 0, 0], [0, 1, 0, -1, 0], [1, 0, 0, 1, 1]]
    products = [SumProduct(0, x, LineMap(entry, 2, [0, 0, 1, 0, 0]), 0) for entry in shared]
    codes = twins.run_program(
        Reset(0), FILL, Product(0, x, 5), *products, ReadSums(0, 3, wide=False), ReadSums(0, 3)
    )
    top = twins.info.max_adc_code
    assert codes[:5].tolist() == [top] * 5
    assert codes[5:8].tolist() == codes[8:].view("<i4").tolist() == [4 * top, 4 * top, 14]


@pytest.mark.long
def test_wide_maps_on_both_sides():
    twins, values = Twins("wide"), np.zeros((2, 129), int)
    values[:, 3], values[:, 128] = (7, 4), (-6, -7)
    u = Packed.nibbles([9, 8], values)
    rows, columns = LineMap([128, -1, 3], 129, [1, 1, 0]), LineMap([1, 0, -1, 1, 0, 1], 2)
    codes = twins.run_program(
        MappedUpdate(0, u, OneHot(2, -63), rows=rows, columns=columns, invert=True),
        *[SumProduct(0, OneHot(1, 63), rows, 1, inputs=LineMap([0] * 6, 1), subtract=True)] * 2,
        ReadSums(4, 1),
        ReadSums(129, 2),
        ClearSums(129, 1),
        ReadSums(129, 1),
    )
    assert np.sign(codes.view("<i4")).tolist() == [-1, 1, 0, 0]
