"""The kernels give the reference's bits."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_protocol.program import MAX_WAIT_NS, Product, Reset, Update, Wait
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS
from hwlink_base.limits import MAX_ARRAY_LINES
from sim_backend import Emulator, Profile, load_profile, profile_names
from sim_backend.cells import draw_cells
from sim_backend.kernels import engine
from sim_backend.profile import MAX_WEIGHT


def assert_engines_agree(profile, programs, threads=1):
    fast, plain = Emulator(profile, 5, threads=threads), Emulator(profile, 5, engine="reference")
    for program in programs:
        np.testing.assert_array_equal(fast.execute(program), plain.execute(program))
    np.testing.assert_array_equal(fast.true_weights(), plain.true_weights())
    return fast


def random_codes(random, shape, top, density=1.0):
    return (random.integers(-top, top + 1, shape) * (random.random(shape) < density)).astype("i1")


def ends_or_between(low, high):
    return st.sampled_from([low, high]) | st.floats(low, high)


RANGES = {each.name: each.metadata.get("range") for each in dataclasses.fields(Profile)}
SWITCHES = ("log_normal_steps", "multiplied_pulse_noise", "shrink_to_mean_bound", "exact_bursts")
SIZES = (
    *("common_asymmetry", "pulse_spread", "write_noise", "symmetry_point_error"),
    *("upper_bound", "lower_bound", "upper_bound_spread", "lower_bound_spread"),
    *("step_shrink", "up_shrink", "down_shrink", "shrink_scatter"),
    *("reset_level", "reset_level_scatter", "leak_level", "disturb_drift", "disturb_signed"),
    *("adc_compression", "adc_compression_spread", "adc_drift_codes", "adc_drift_time_s"),
    *("wire_ohms", "cell_microsiemens", "link_bytes_per_s"),
)
EFFECTS = dict.fromkeys(SWITCHES, st.just(True)) | {k: ends_or_between(*RANGES[k]) for k in SIZES}


@st.composite
def profiles(draw):
    sides = st.sampled_from([1, 2, 15, 16, 17, 33, 130, 257]) | st.integers(1, 50)
    adc_bits = draw(st.integers(2, 16))
    return Profile().replace(
        arrays=[(draw(sides), draw(sides))],
        steps_to_full_scale=draw(st.sampled_from([2, 3.7, 200, 10_000])),
        step_spread=draw(ends_or_between(0, 1)),
        pulse_spread=draw(ends_or_between(0, 2)),
        asymmetry=draw(ends_or_between(0, 1)),
        bound_spread=draw(ends_or_between(0, 0.7)),
        step_shrink=draw(st.sampled_from([0, 0.05]) | ends_or_between(0, 1)),
        reset_noise=draw(ends_or_between(0, 1)),
        leak_time_s=draw(st.sampled_from([1e-5, 0.01, 1.0, 1e12, math.inf])),
        leak_spread=draw(ends_or_between(0, 1)),
        stuck_fraction=draw(st.sampled_from([0, 0.2, 1])),
        input_bits=draw(st.integers(1, 6)),
        pwm_loss_codes=draw(ends_or_between(0, 8)),
        adc_bits=adc_bits,
        adc_range=draw(ends_or_between(max(0.5, 2.0 ** (adc_bits - 12)), 1000)),
        read_noise=draw(ends_or_between(0, 10)),
        adc_offset_codes=draw(st.sampled_from([0, 0.5, 1000])),
        adc_gain_spread=draw(ends_or_between(0, 0.25)),
        update_ns=draw(st.sampled_from([1, 6350, 10**9])),
        product_ns=draw(st.sampled_from([1, 4485, 10**9])),
        program_gap_s=draw(st.sampled_from([0, 0.001, 3600])),
    )


@st.composite
def operations(draw, profile):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, columns = (draw(st.just(n) | st.integers(1, n)) for n in profile.arrays[0])
    count, density = draw(st.integers(1, 11)), draw(st.sampled_from([1, 1, 0.1]))
    kind = draw(st.sampled_from(["update", "update", "forward", "transposed", "reset", "wait"]))
    if kind == "reset":
        return Reset(0, draw(st.integers(0, 2**64 - 1)))
    if kind == "wait":
        return Wait(draw(st.integers(0, MAX_WAIT_NS)))
    if kind == "update":
        slots = draw(st.sampled_from(SLOT_COUNTS))
        return Update(
            0,
            *(random_codes(random, (count, n), slots, density) for n in (rows, columns)),
            slots=slots,
            coding=draw(st.sampled_from(CODINGS)),
            first_train=draw(st.just(2**64 - 2) | st.integers(0, 2**64 - 1)),
            invert=draw(st.booleans()),
        )
    inputs, outputs = (rows, columns) if kind == "transposed" else (columns, rows)
    x = random_codes(random, (count, inputs), 2**profile.input_bits - 1, density)
    return Product(0, x, outputs, transposed=kind == "transposed")


@pytest.mark.parametrize("effects", [False, True], ids=["basic", "effects"])
@settings(max_examples=150)
@given(st.data(), profiles(), st.integers(1, 5))
def test_any_profile_shape_program_and_thread_count(effects, data, profile, threads):
    if effects:  # a few of them, or most
        chosen = data.draw(st.sets(st.sampled_from(list(EFFECTS)), min_size=1, max_size=6))
        keys = set(EFFECTS) - chosen if data.draw(st.booleans()) else chosen
        profile = profile.replace(**{key: data.draw(EFFECTS[key]) for key in sorted(keys)})
    programs = data.draw(
        st.lists(st.lists(operations(profile), min_size=1, max_size=4), min_size=1, max_size=3)
    )
    with pytest.MonkeyPatch.context() as patch:
        # So that even this little work is shared out, and cut into batches.
        patch.setattr(engine, "WORK_PER_THREAD", 1)
        patch.setattr(engine, "LINES_PER_BATCH", 600)
        assert_engines_agree(profile, programs, threads)


@pytest.mark.parametrize(
    "threads", [pytest.param(1, marks=pytest.mark.long), 2, pytest.param(7, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("name", profile_names())
def test_long_batches_on_the_shipped_profiles(name, threads):
    random = np.random.default_rng(1)
    u, v = (random_codes(random, (200, 100), 63) for _ in "uv")
    reads = [Product(0, u, 100, transposed=way) for way in (False, True)]
    programs = [[Update(0, u, v)], [Update(0, v, u, coding="stochastic")], reads]
    assert_engines_agree(load_profile(name).replace(arrays=[(100, 100)]), programs, threads)


@pytest.mark.parametrize("step", [1.0, 0.4999, 1e-4, 1e-9])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_move_fits_32_bits(step, sign):
    # A cell at its far bound, moving toward a bound near zero, has the most room and slope.
    near, far = ("upper_bound", "lower_bound")[::sign]
    maps = {
        "up_step": step,
        "down_step": step,
        near: sign * 0.01,
        far: -sign * MAX_WEIGHT,
        "reset_level": -sign * MAX_WEIGHT,
    }
    profile = Profile().replace(arrays=[(20, 20)], step_shrink=1, pulse_spread=2, maps=maps)
    full = np.full((1, 20), 63, np.int8)
    fast = assert_engines_agree(profile, [[Update(0, full, full, invert=sign < 0)]])
    moved = sign * fast.true_weights() + MAX_WEIGHT
    assert moved.mean() == pytest.approx(min(256 * step, MAX_WEIGHT + 0.01), rel=0.02, abs=0.01)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_longest_wire_does_not_wrap(transposed):
    keys = {"upper_bound": MAX_WEIGHT, "maps": {"reset_level": MAX_WEIGHT}, "adc_range": 1000}
    shape = (MAX_ARRAY_LINES, 2) if transposed else (2, MAX_ARRAY_LINES)
    profile = load_profile("ideal").replace(arrays=[shape], wire_ohms=0.001, **keys)
    x = np.zeros((1, MAX_ARRAY_LINES), np.int8)
    x[0, -200:] = 63
    program = [Product(0, x, 2, transposed=transposed)]
    drop = 5e-9 * MAX_WEIGHT * MAX_ARRAY_LINES**2 / 2
    expected = 200 * MAX_WEIGHT / (1 + drop) * 255 / 1000
    assert assert_engines_agree(profile, [program]).execute(program) == pytest.approx(
        expected, abs=1
    )


@pytest.mark.parametrize("slots", SLOT_COUNTS)
def test_every_overlap_of_counted_trains(slots):
    # Each of the pairs of magnitudes meets about 1,500 pairs of turns, and a count that is off by
    # one moves its cell by a whole step.
    codes = np.tile(np.arange(-slots, slots + 1, dtype=np.int8), (100, 1))
    profile = load_profile("ideal").replace(arrays=[(127, 127)], steps_to_full_scale=10_000)
    updates = [
        Update(0, codes, codes, slots=slots, first_train=100 * n, invert=n % 2 == 1)
        for n in range(4)
    ]
    assert_engines_agree(profile, [updates])


@pytest.mark.parametrize(
    ("shrink", "bound", "pulse_spread"),
    [(0.499, 1, 1.19), (-0.499, 1, 1.19), (0.24, 3.99, 1.81), (0, 1, 2.32)],
)
def test_the_short_arithmetic_holds_up_to_its_limits(shrink, bound, pulse_spread):
    keys = {"upper_bound": bound, "lower_bound": -bound, "step_shrink": shrink}
    profile = load_profile("ideal").replace(arrays=[(100, 100)], steps_to_full_scale=20, **keys)
    assert not draw_cells(profile.replace(pulse_spread=1.05 * pulse_spread), 5, 0).has_basic_steps
    profile = profile.replace(pulse_spread=pulse_spread)
    assert draw_cells(profile, 5, 0).has_basic_steps
    full = np.full((2, 100), 63, np.int8)
    assert_engines_agree(profile, [[Update(0, full, full, invert=n % 2 == 1) for n in range(10)]])


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("adc_bits", "adc_range"), [(16, 16), (9, 1000)])
def test_the_largest_sum_does_not_wrap(transposed, adc_bits, adc_range):
    bounds = {"upper_bound": MAX_WEIGHT, "reset_level": MAX_WEIGHT}
    profile = load_profile("ideal").replace(
        arrays=[(MAX_ARRAY_LINES, 2) if transposed else (2, MAX_ARRAY_LINES)],
        adc_bits=adc_bits,
        adc_range=adc_range,
        maps={**bounds, "row_gain": 2, "column_gain": 2},
    )
    x = np.repeat(np.array([[63], [-63]], np.int8), MAX_ARRAY_LINES, axis=1)
    program = [Product(0, x, 2, transposed=transposed)]
    top = 2 ** (adc_bits - 1) - 1
    assert assert_engines_agree(profile, [program]).execute(program).tolist() == [
        top,
        top,
        -top,
        -top,
    ]


def test_an_array_of_several_panels_and_strips():
    random = np.random.default_rng(4)
    u, v = random_codes(random, (50, 290), 63), random_codes(random, (50, 530), 63)
    program = [Update(0, u, v), Product(0, v, 290), Product(0, u, 530, transposed=True)]
    assert_engines_agree(Profile().replace(arrays=[(290, 530)]), [program], threads=2)


def test_one_hot_rows_with_leak_between_them():
    v = random_codes(np.random.default_rng(2), (70, 40), 63)
    update = Update(0, 63 * np.eye(70, dtype=np.int8)[::-1], v)
    assert_engines_agree(Profile().replace(arrays=[(90, 40)], leak_time_s=0.1), [[update, update]])


def test_rows_that_fire_in_every_slot_beside_one_that_does_not():
    random = np.random.default_rng(6)
    u = random.choice(np.array([-63, 0, 63], np.int8), (60, 50))
    u[np.arange(50), np.arange(50)] = 20
    update = Update(0, u, random_codes(random, (60, 40), 63))
    assert_engines_agree(load_profile("rough").replace(arrays=[(50, 40)]), [[update]])


def test_operands_may_be_read_only_or_strided():
    codes = random_codes(np.random.default_rng(3), (100, 30), 63)
    frozen = np.frombuffer(codes.tobytes(), np.int8).reshape(-1, 100)
    program = [Update(1, codes.T, frozen), Product(1, frozen[::2], 9), Product(1, codes.T, 100)]
    assert_engines_agree(Profile(), [program])
