import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from firmware_protocol import BoardInfo, Product, Program, ProtocolError, Reset, Update, Wait
from firmware_protocol.instructions import assemble, disassemble

INFO = BoardInfo(chip_id="test", arrays=((6, 5), (6, 5)), memory_bytes=4096, result_codes=200)
NUMBERS = st.integers(0, 2**64 - 1)


def ones(*shape):
    return np.ones(shape, np.int8)


@st.composite
def operations(draw):
    array, count = draw(st.integers(0, 1)), draw(st.integers(1, 3))
    slots = draw(st.sampled_from([15, 31, 63]))
    u, v = (
        draw(
            arrays(
                np.int8, (count, draw(st.integers(1, most))), elements=st.integers(-slots, slots)
            )
        )
        for most in (6, 5)
    )
    coding = draw(st.sampled_from(["counted", "stochastic"]))
    options = {"slots": slots, "coding": coding, "first_train": draw(NUMBERS)}
    choices = [
        Reset(array, draw(NUMBERS)),
        Wait(draw(st.integers(0, 2**40 - 1))),
        Update(array, u, v, invert=draw(st.booleans()), **options),
        Product(array, v, u.shape[1]),
        Product(array, u, v.shape[1], transposed=True),
    ]
    return draw(st.sampled_from(choices))


def plain(operation):
    return type(operation), [np.asarray(value).tolist() for value in vars(operation).values()]


@given(st.lists(operations(), max_size=8))
def test_programs_survive_the_boards_memory(given_operations):
    program = Program(given_operations)
    image, address = assemble(program)
    assert len(image) == program.memory_bytes
    decoded = disassemble(image, address, len(program), INFO)
    assert list(map(plain, decoded)) == list(map(plain, program))


def test_a_shared_operand_is_stored_once():
    probes = ones(10, 5)
    assert Program([Product(0, probes, 6), Product(1, probes, 6)]).memory_bytes == 50 + 2 * 28


def test_times_follow_the_paper():
    program = Program([Update(0, ones(2, 6), ones(2, 5)), Product(0, ones(2, 5), 6), Wait(5)])
    assert program.duration_ns(INFO) == 2 * 6350 + 8970 + 5
    assert [INFO.update_time_ns(slots) for slots in (15, 31)] == [1550, 3150]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Update(0, ones(1, 2) * 16, ones(1, 2), slots=15), "beyond"),
        (lambda: Update(0, ones(1, 2), ones(2, 2)), "pair them up"),
        (lambda: Update(0, ones(1, 2), ones(1, 2), slots=16), "15, 31 or 63"),
        (lambda: Update(0, np.ones((1, 2)), ones(1, 2)), "int8"),
        (lambda: Product(0, np.full((1, 2), -128, np.int8), 1), "beyond"),
        (lambda: Product(0, ones(0, 2), 1), "empty"),
        (lambda: Product(0, ones(1, 6), 1), "does not fit"),
        (lambda: Product(0, ones(41, 1), 5), "split it"),
        (lambda: Reset(2), "array"),
        (lambda: Wait(-1), "duration_ns"),
        (lambda: "reset", "not a Reset"),
    ],
)
def test_bad_operations_are_refused_by_cause(make, cause):
    with pytest.raises(ProtocolError, match=cause):
        Program([make()]).check(INFO)


def test_the_boards_input_width_binds():
    with pytest.raises(ProtocolError, match="beyond"):
        Program([Product(0, ones(1, 2) * 16, 1)]).check(dataclasses.replace(INFO, input_bits=4))


@pytest.mark.parametrize(
    "change",
    [{"arrays": ()}, {"default_array": 2}, {"adc_range": float("nan")}, {"window_bytes": 9}],
)
def test_impossible_board_figures_are_refused(change):
    with pytest.raises(ProtocolError, match=f"impossible {next(iter(change))}"):
        dataclasses.replace(INFO, **change)
