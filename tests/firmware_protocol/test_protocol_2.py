"""Protocol 2 against a board written line by line from docs/protocol.md."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_protocol import (
    ClearSums,
    LineMap,
    MappedUpdate,
    OneHot,
    Packed,
    Pattern,
    Product,
    Program,
    ProtocolError,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
    lower,
    with_protocol_2,
)
from firmware_protocol.instructions import LAYOUT, Opcode, assemble, disassemble
from firmware_protocol.lowering import board_protocol, lowered, plain_size, takes_protocol_2
from firmware_protocol.operands import spread
from firmware_protocol.program import piece_of, work_of
from firmware_protocol.sums import MAX_SUM, OVERFLOWED, add_codes, new_sums, read_sums
from sim_backend import Emulator, load_profile
from sim_backend.random_programs import random_program

PROFILE = load_profile("capacitor").replace(arrays=[[12, 9]], default_array=0, adc_range=0.5)
INFO = PROFILE.board_info(0)
SEEDS = st.integers(0, 2**32)


class OwnBackend:
    """A user's wrapper, which knows the four released operations."""

    def __init__(self, inner):
        self.inner, self.programs = inner, []

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def run(self, program):
        assert all(isinstance(each, Reset | Update | Product | Wait) for each in program)
        self.programs.append(program)
        return self.inner.run(program)


def line_of(memory, maps, flags, side, line):
    """Return a line's entry (None if idle) and sign, as the specification words it."""
    if not flags & 4 << side:
        return line, 1
    size = 1 if maps[4 + side] <= 127 else 2
    item = int.from_bytes(memory[maps[7 + side] + size * line :][:size], "little")
    negate, entry = divmod(item, 1 << 8 * size - 1)
    return (None, 0) if entry in ((127,), (32767,))[size - 1] else (entry, 1 - 2 * negate)


def code_of(memory, maps, fields, side, vector, line):
    flags, address = fields[3], fields[7 + side]
    entries = (maps if flags & 4 << side else fields)[4 + side]
    entry, sign = line_of(memory, maps, flags, side, line)
    packing = flags >> 4 + 2 * side & 3
    if entry is None:
        return 0
    if packing == 3:
        return sign * int(np.uint8(address).view(np.int8)) * (entry == vector)
    data = memory[address + vector * (entries, 1 - -entries // 8, 1 - -entries // 2)[packing] :]
    if packing == 0:
        return sign * int.from_bytes(data[entry : entry + 1], "little", signed=True)
    if packing == 1:
        return sign * data[0] * (-1 if data[1 + entry // 8] >> entry % 8 & 1 else 1)
    nibble = data[1 + entry // 2] >> 4 * (entry % 2) & 15
    return sign * data[0] * (nibble - 16 * (nibble > 7))


@settings(max_examples=40)
@given(SEEDS)
def test_the_bytes_in_memory_mean_what_lowering_says(seed):
    program = random_program(INFO, seed, patterns=False)
    memory, address = assemble(program)
    assert len(memory) <= program.memory_bytes
    plain = (lowered(each) for each in program if isinstance(each, MappedUpdate | SumProduct))
    maps = None
    for fields in LAYOUT.iter_unpack(memory[address:]):
        maps = fields if fields[0] == Opcode.MAPS else maps
        for side, name in {7: {0: "u", 1: "v"}, 8: {1: "x"}, 9: {0: "x"}}.get(
            fields[0], {}
        ).items():
            expected = next(plain) if name != "v" else expected  # noqa: F821
            sign = -1 if name == "x" and fields[3] & 2 else 1
            assert getattr(expected, name).tolist() == [
                [sign * code_of(memory, maps, fields, side, k, i) for i in range(fields[4 + side])]
                for k in range(fields[6])
            ]


@settings(max_examples=40)
@given(SEEDS)
def test_programs_survive_the_boards_memory(seed):
    program = random_program(INFO, seed)
    memory, address = assemble(program)
    decoded = Program(disassemble(memory, address, (len(memory) - address) // 28, INFO))
    assert list(map(repr, decoded)) == list(map(repr, program))
    first, second = (Emulator(PROFILE).run(each) for each in (program, decoded))
    assert np.array_equal(first, second)


@settings(max_examples=25)
@given(SEEDS)
def test_a_users_backend_gets_four_operations_and_gives_the_same_bits(seed):
    native, own = Emulator(PROFILE), OwnBackend(Emulator(PROFILE))
    wrapped = with_protocol_2(own)
    for number in range(3):  # the sums last from run to run
        program = random_program(INFO, seed + number, patterns=False)
        assert np.array_equal(native.run(program), wrapped.run(program))
        sent = own.programs[-1]
        assert plain_size(program) == (sent.memory_bytes, sent.result_codes)


@given(SEEDS, st.sampled_from([0, MAX_SUM - 300]), st.booleans())
def test_sums_are_added_line_by_line_and_never_wrap(seed, start, subtract):
    random = np.random.default_rng(seed)
    entry, negate = random.integers(-1, 4, 9), random.random(9) < 0.5
    operation = SumProduct(0, np.ones((2, 3), int), LineMap(entry, 4, negate), 3, subtract=subtract)
    codes = random.choice([-255, -254, -7, 0, 100, 255], (2, 9)).astype(np.int16)
    sums = new_sums(INFO)[:16]
    sums[:] = start * random.choice([-1, 1], 16)
    expected = sums.tolist()

    def add(index, amount):
        total = expected[index] + amount
        expected[index] = (
            OVERFLOWED if expected[index] == OVERFLOWED or abs(total) > MAX_SUM else total
        )

    for vector, line in np.ndindex(2, 9):
        if entry[line] >= 0:
            code = int(codes[vector, line])
            add(3 + 5 * vector + entry[line], -code if negate[line] != subtract else code)
            add(3 + 5 * vector + 4, int(abs(code) == 255))
    add_codes(sums, operation, codes, 255)
    assert sums.tolist() == expected


def test_a_narrow_read_marks_what_does_not_fit():
    sums = np.array([32767, -32767, 32768, -32768, 65536, OVERFLOWED], np.int32)
    narrow, wide = ReadSums(0, 6, wide=False), ReadSums(0, 6)
    codes = np.concatenate([read_sums(sums, narrow), read_sums(sums, wide)])
    short, whole = Program([narrow, wide]).split(codes)
    assert short.tolist() == [32767, -32767, *[-32768] * 4]
    assert whole.tolist() == sums.tolist()


def job(vectors):
    signs = Packed.signs(20, np.arange(vectors * 12).reshape(-1, 12) % 5 == 0)
    update = MappedUpdate(0, signs, Packed.signs(9, np.eye(vectors, 9, dtype=bool)))
    return [Reset(0, vectors), update, SumProduct(0, OneHot(9, 63), 12, 0)]


def test_a_lowered_program_that_is_too_large_is_cut_before_resets():
    small = PROFILE.replace(memory_bytes=1000)
    program = Program([*job(20), *job(21), *job(22), ReadSums(0, 117)])
    own = OwnBackend(Emulator(small))
    assert np.array_equal(with_protocol_2(own).run(program), Emulator(small).run(program))
    assert [type(each.operations[0]) for each in own.programs] == [Reset] * 3


def test_an_operation_that_is_too_large_is_cut_between_vectors():
    small = load_profile("ideal").replace(arrays=[[12, 9]], default_array=0, memory_bytes=1000)
    program = Program([*job(120), ReadSums(0, 117)])
    assert len(lower(program, small.board_info(0)).programs) > 2
    own = with_protocol_2(OwnBackend(Emulator(small)))
    assert np.array_equal(own.run(program), Emulator(small).run(program))


def test_pieces_of_an_operation_do_what_it_does():
    reset, update, product = job(10)
    pieces = [piece_of(each, *span) for each in (update, product) for span in ((0, 4), (4, 10))]
    whole, in_pieces = (
        Emulator(PROFILE).run(Program([reset, *each, ReadSums(0, 117)]))
        for each in ([update, product], pieces)
    )
    assert whole.any() and np.array_equal(whole, in_pieces)


def test_sums_that_an_interrupted_program_changes_are_marked(mocker):
    emulator = Emulator(PROFILE)
    run = mocker.patch.object(emulator, "run", wraps=emulator.run)
    backend = with_protocol_2(emulator)
    run.side_effect = KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt):
        backend.run(Program([SumProduct(0, [1], 2, 1)]))
    run.side_effect = None
    read = Program([ReadSums(0, 5)])
    assert read.split(backend.run(read))[0].tolist() == [0, *[OVERFLOWED] * 3, 0]


def test_only_a_backend_that_asks_gets_protocol_2():
    class OwnRun(Emulator):
        def run(self, program): ...

    class OwnExecute(Emulator):
        def execute(self, operations): ...

    class Asking(OwnBackend):
        takes_protocol_2 = True

    patched = Emulator(PROFILE)
    patched.run = lambda program: None
    for backend in OwnBackend(Emulator(PROFILE)), OwnRun(PROFILE), OwnExecute(PROFILE), patched:
        assert not takes_protocol_2(backend)
        assert board_protocol(with_protocol_2(backend)) == 1
    for backend in Emulator(PROFILE), Asking(Emulator(PROFILE)):
        assert with_protocol_2(backend) is backend


def test_a_pattern_does_what_an_update_with_its_trains_does():
    update = Update(0, [[9, -20, 31]] * 2, [[-31, 5]] * 2, slots=31, first_train=7)
    rows, columns = (
        trains | (codes < 0).astype(np.uint64) << 63
        for trains, codes in zip(update.trains(), (update.u, update.v), strict=True)
    )
    chips = Emulator(PROFILE), Emulator(PROFILE)
    chips[0].run(Program([update]))
    chips[1].run(Program([Pattern(0, rows.tolist(), columns, slots=31)]))
    assert np.array_equal(*(chip.true_weights() for chip in chips))
    with pytest.raises(ProtocolError, match="need a board of protocol 2"):
        lower(Program([Pattern(0, rows, columns)]), INFO)


def test_trains_of_any_length_and_sign_become_updates():
    random = np.random.default_rng(0)
    rows, columns = random.integers(0, 2, (3, 150)), random.integers(0, 2, (2, 150))
    rows[1, 100:110] *= -1
    chip = Emulator("ideal")
    chip.run(Program([Pattern.of(chip.info.default_array, rows, columns)]))
    steps = chip.true_weights()[:3, :2] * chip.info.steps_to_full_scale
    assert np.allclose(steps, rows @ columns.T, atol=0.1)


def test_only_codes_that_drive_a_line_are_checked():
    loud = Packed.nibbles(20, [[1, 7, -3]])
    assert spread(loud, LineMap([2, -1, 0], 3, [True, True, False])).tolist() == [[60, 0, 20]]
    SumProduct(0, loud, 1, 0, inputs=LineMap([2, 0], 3))
    with pytest.raises(ProtocolError, match="beyond"):
        SumProduct(0, loud, 1, 0, inputs=LineMap([1], 3))


def test_a_long_one_hot_operand_takes_little_memory():
    chip, lines = Emulator(PROFILE), LineMap([3, 5999], 6000)
    program = Program([SumProduct(0, OneHot(6000, 63), 1, 0, inputs=lines)])
    chip.run(Program([SumProduct(0, [1], 1, 0)]))  # loads the kernels
    tracemalloc.start()
    chip.run(program)
    (plain,) = lower(program, INFO).programs[0]
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.argwhere(plain.x).tolist() == [[3, 0], [5999, 1]]
    assert peak_bytes < 6000**2 / 2


def test_additions_are_counted_for_lines_that_are_not_idle():
    operation = SumProduct(0, OneHot(5, 1), LineMap([0, -1, 0], 1), 0)
    assert work_of(operation) == (0, 5, 0, 10)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: LineMap([0, 3], 3), "beyond"),
        (lambda: LineMap([0], 1, [True, False]), "negate"),
        (lambda: Packed.signs([1, 2], [[True]]), "2 magnitudes for 1"),
        (lambda: Packed.nibbles(1, [[8]]), "beyond"),
        (lambda: MappedUpdate(0, OneHot(1, 16), [1], slots=15), "beyond"),
        (lambda: MappedUpdate(0, [1, 1], [1], rows=LineMap([0], 1)), "its line map is for 1"),
        (lambda: MappedUpdate(0, [1], [1], rows=LineMap([0] * 13, 1)), "does not fit"),
        (lambda: SumProduct(0, [1], 1, INFO.sum_count - 1), "the board has 16384"),
        (lambda: ClearSums(0, 0), "count"),
        (lambda: Pattern(0, [1 << 15], [1], slots=15), "beyond its 15 slots"),
        (lambda: Pattern.of(0, [1, 0], [1]), "pad"),
        (lambda: Product(0, [[1], [1, 2]], 1), "differ in length"),
        (lambda: Product(0, np.array([257]), 1), "beyond"),
    ],
)
def test_bad_operations_are_refused_by_cause(make, cause):
    with pytest.raises(ProtocolError, match=cause):
        Program([make()]).check(INFO)


def test_the_boards_input_width_binds():
    with pytest.raises(ProtocolError, match="beyond"):
        Program([SumProduct(0, OneHot(1, 16), 1, 0)]).check(dataclasses.replace(INFO, input_bits=4))


def test_raw_operations_take_lists_and_print_on_one_line():
    update = Update(0, [63, 0], np.array([[7]], np.uint64), slots=np.uint8(63), invert=True)
    assert repr(update) == "Update(array=0, u=[[63, 0]], v=[[7]], invert=True)"
    product = Product(0, np.ones((40, 9), int), np.int8(12))
    assert repr(product) == "Product(array=0, x=<40x9 codes from 1 to 1>, outputs=12)"
    assert Program([product]).result_codes == 480
    with pytest.raises(ProtocolError, match=r"not a list; write run\(Program\(operations\)\)"):
        Emulator(PROFILE).run([update])
