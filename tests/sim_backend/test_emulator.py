"""The emulator's clock, its resets, its debugging calls and its guards."""

import math
import time

import numpy as np
import pytest

import hwlink
from firmware_protocol.program import Product, Program, Reset, Update, Wait
from hwlink_base.errors import InputError, ProtocolError
from sim_backend import Emulator, Profile, load_profile
from sim_backend.engine import Pulses

U, V = np.random.default_rng(0).integers(-63, 64, (2, 90, 100)).astype(np.int8)
WORK = [Update(1, U, V), Product(1, V, 100), Product(1, U, 100, transposed=True)]
LEAKY = load_profile("ideal").replace(
    arrays=[(4, 4)], copies=2, leak_time_s=1, program_gap_s=0, maps={"reset_level": 0.5}
)
ZEROS = np.zeros((1000, 4), np.int8)


def test_the_clock_adds_up_operations_and_gaps():
    emulator, program = Emulator(), Program([Reset(1), *WORK, Wait(123)])
    for _ in range(2):
        emulator.run(program)
    assert emulator.clock_s == pytest.approx(2e-9 * (10**6 + 1000 + 90 * 6350 + 180 * 4485 + 123))


@pytest.mark.parametrize(
    ("keys", "programs"),
    [
        ({}, [[Wait(500_000_000)]]),
        ({}, [[Wait(100_000)] * 5000]),  # each is shorter than a leak tick
        ({"program_gap_s": 0.1}, [[]] * 5),
        ({"update_ns": 500_000}, [[Update(0, ZEROS, ZEROS)]]),
        ({"product_ns": 500_000}, [[Product(0, ZEROS, 4)]]),
        ({"product_ns": 500_000}, [[Product(1, ZEROS, 4)]]),  # another array is busy
    ],
)
def test_cells_leak_by_the_emulated_clock_whatever_moves_it(keys, programs):
    emulator = Emulator(LEAKY.replace(**keys))
    for program in programs:
        emulator.execute(program)
    np.testing.assert_allclose(emulator.true_weights(), 0.5 * math.exp(-0.5), rtol=1e-3)


def test_cells_do_not_leak_by_the_wall_clock():
    emulator = Emulator(LEAKY.replace(leak_time_s=1e-3))
    emulator.true_weights()
    time.sleep(0.02)
    assert (emulator.true_weights() == 0.5).all()


@pytest.mark.parametrize(("tag", "forgets"), [(9, True), (0, False)])
def test_a_tagged_reset_forgets_history(tag, forgets):
    fresh, used = Emulator(), Emulator()
    used.execute([*WORK, Wait(77_777), Reset(1, tag=4), *WORK])
    first, second = (each.execute([Reset(1, tag), *WORK]) for each in (fresh, used))
    assert np.array_equal(first, second) == forgets


def test_tags_seeds_and_arrays_each_give_other_noise():
    def weights(seed, array, tag):
        emulator = Emulator(Profile().replace(arrays=[(9, 9)], copies=2), seed)
        emulator.execute([Reset(array, tag)])
        return emulator.true_weights(array).tobytes()

    assert len({weights(*each) for each in [(0, 0, 1), (0, 0, 2), (1, 0, 1), (0, 1, 1)]}) == 4


def test_cutting_a_batch_changes_nothing():
    whole, cut = Emulator(), Emulator()
    halves = [Update(1, U[:41], V[:41]), Update(1, U[41:], V[41:], first_train=41)]
    reads = [Product(1, V[:7], 100), Product(1, V[7:], 100)]
    np.testing.assert_array_equal(whole.execute(WORK[:2]), cut.execute(halves + reads))


def test_looking_changes_nothing():
    watched, alone = Emulator(), Emulator()
    for operation in [Wait(10**7), *WORK]:
        watched.true_weights()[...] = 0
        watched.true_map("up_step")[...] = 0
        np.testing.assert_array_equal(watched.execute([operation]), alone.execute([operation]))


@pytest.mark.parametrize("coding", ["counted", "stochastic"])
def test_trains_and_coincidences_account_for_the_weights(coding):
    emulator = Emulator(load_profile("ideal").replace(arrays=[(100, 100)], steps_to_full_scale=512))
    emulator.execute([Update(0, U[:5], V[:5], coding=coding, first_train=3)])
    (rows, columns), counts = emulator.last_trains(), emulator.last_coincidences()
    assert counts.shape == (5, 100, 100)
    assert counts[4, 2, 9] == (int(rows[4, 2]) & int(columns[4, 9])).bit_count()
    signs = np.sign(U[:5, :, None]) * np.sign(V[:5, None, :])
    np.testing.assert_array_equal(512 * emulator.true_weights(), (signs * counts).sum(axis=0))


def test_the_array_port_shares_the_cells_with_programs():
    direct, ported = Emulator(threads=2), Emulator(threads=2)
    long = Update(1, np.tile(U, (4, 1)), np.tile(V, (4, 1)))
    codes = direct.execute([long, *WORK[:2]]).reshape(90, 100)
    ported.execute([long])
    rows, columns = WORK[0].trains()
    ported.apply_pulses(1, 63, Pulses(rows, U < 0, columns, V < 0))
    np.testing.assert_array_equal(
        np.rint(ported.convert(1, V, 100, transposed=False).mean(1)), codes
    )


def test_the_debugging_calls_are_reached_from_a_crossbar():
    with hwlink.connect("sim://?profile=ideal&arrays=[[2,3]]&steps_to_full_scale=200") as chip:
        chip.update([1, -1], [0.1, 0.2, 0])
        expected = np.outer([1, -1], [0.1, 0.2, 0])
        np.testing.assert_allclose(chip.backend.true_weights(), expected, atol=0.011)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Emulator(seed=-1), "seed"),
        (lambda: Emulator(engine="quick"), "engine must be one of fast, reference"),
        (lambda: Emulator(threads=0), "threads"),
        (lambda: Emulator("capacitr"), "capacitr.*capacitor"),
        (lambda: Emulator().true_weights(3), "array must be a whole number from 0 to 2"),
        (lambda: Emulator().true_map("step"), "up_step"),
        (lambda: Emulator().last_trains(), "run an update first"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("method", ["run", "execute"])
@pytest.mark.parametrize(
    "operation", [Update(2, U, V), Product(1, V, 101), Product(2, V, 10), Reset(3)]
)
def test_a_program_beyond_the_arrays_does_not_run_at_all(method, operation):
    emulator = Emulator()
    with pytest.raises(ProtocolError):
        getattr(emulator, method)(Program([WORK[0], operation]))
    assert emulator.clock_s == 0
