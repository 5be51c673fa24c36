"""The checks of scripts/fuzz.py, on inputs from hypothesis."""

import struct
import tracemalloc

from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_protocol import messages
from firmware_protocol.frames import SYNC, Frame, FrameDecoder
from firmware_protocol.instructions import LAYOUT
from scripts import fuzz

thorough = settings(max_examples=200)
small = st.integers(0, 9)
word = small | st.sampled_from([250, 256, 2**31, 2**32 - 1])
flags = small | st.integers(0, 255)
instructions = st.builds(
    LAYOUT.pack,
    st.integers(0, 13), st.integers(0, 2), st.sampled_from([15, 63, 0]), flags,
    small, small, word, word | st.just(200), word | st.just(200), st.sampled_from([0, 2**40]),
)  # fmt: skip
programs = st.lists(instructions, max_size=4)


def changed(data, place, value):
    place %= len(data)
    return data[:place] + value + data[place + 1 :]


@thorough
@given(st.lists(st.binary(max_size=300) | st.just(SYNC) | st.just(fuzz.GOOD.encode()[:-2])))
def test_frames(pieces):
    fuzz.check_frames(b"".join(pieces))


@thorough
@given(st.sampled_from(messages.Kind), st.binary(max_size=14))
def test_messages(kind, payload):
    fuzz.check_message(bytes([kind]) + payload)


@thorough
@given(st.integers(0, 200), st.binary(max_size=4))
def test_damaged_info(place, value):
    payload = messages.to_frame(messages.Info(fuzz.INFO, 0), 0, 0).payload
    fuzz.check_message(b"\x81" + changed(payload, place, value))


@thorough
@given(programs, st.binary(max_size=40))
def test_programs(program, operands):
    fuzz.check_program(bytes([len(program)]) + b"".join(program) + operands)


@settings(max_examples=100)
@given(st.binary(min_size=2, max_size=8))
def test_changed_programs(data):
    fuzz.check_changed_program(data)


@thorough
@given(programs, word, word, st.binary(max_size=60))
def test_the_board(program, first, count, more):
    upload = bytes(4) + b"".join(program)
    run = bytes([3, 1, 8]) + struct.pack("<II", 0, len(program))
    download = bytes([4, 1, 8]) + struct.pack("<II", first, count)
    fuzz.check_board(bytes([2, 1, len(upload)]) + upload + run + download + more)


def test_endless_unfinished_frames_take_no_memory():
    stump, decoder = Frame(2, 1, 1, bytes(4000)).encode()[:3000], FrameDecoder()
    tracemalloc.start()
    for _ in range(1000):
        assert decoder.feed(stump) == []
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 100_000
