"""Each key of a profile has its stated effect, alone on an otherwise ideal chip.

Statistics are over 10,000 cells or outputs, so a spread is known to 0.7%; the tolerance is 3%.
"""

import math

import numpy as np
import pytest

from firmware_protocol.program import Product, Reset, Wait
from tests.sim_backend.ideal_chip import chip, close_to, pulse, read

CODE = 20 / 255  # of the ADC, in weights


@pytest.mark.parametrize("steps", [2, 200, 600, 10_000])
def test_steps_to_full_scale(steps):
    emulator = chip(steps_to_full_scale=steps)
    np.testing.assert_allclose(pulse(emulator, 1), 1 / steps, rtol=2e-3)
    np.testing.assert_allclose(pulse(emulator, -2), -2 / steps, rtol=2e-3)


def test_step_spread_belongs_to_the_cell():
    emulator = chip(step_spread=0.2)
    up = pulse(emulator, 10)
    assert up.mean() == close_to(0.05, 0.01)
    assert up.std() == close_to(0.2 * 0.05)
    np.testing.assert_allclose(pulse(emulator, -10), -up, atol=1e-6)
    np.testing.assert_allclose(up / 10, emulator.true_map("up_step"), atol=1e-6)


@pytest.mark.parametrize(("pulses", "times"), [(1, 1), (49, 1), (1, 49), (7, 7)])
def test_pulse_spread_grows_as_the_root_of_the_count(pulses, times):
    emulator = chip(pulse_spread=0.3)
    first, second = (200 * pulse(emulator, pulses, times) for _ in range(2))
    assert first.mean() == close_to(pulses * times, 0.01)
    assert first.std() == close_to(0.3 * math.sqrt(pulses * times))
    # Between updates, rows and columns; four standard errors.
    for a, b in ((first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.04


def test_asymmetry_adds_to_one_step_what_it_takes_from_the_other():
    emulator = chip(asymmetry=0.06)
    up, down = pulse(emulator, 20) / 0.1, -pulse(emulator, -20) / 0.1
    assert ((up - down) / 2).std() == close_to(0.06)
    np.testing.assert_allclose(up + down, 2, atol=1e-3)


def test_bound_spread():
    emulator = chip(bound_spread=0.1)
    upper = pulse(emulator, 63, 10)
    lower = upper + pulse(emulator, -63, 20)
    assert (upper.mean(), lower.mean()) == close_to((1, -1), 0.005)
    assert (upper.std(), lower.std()) == close_to((0.1, 0.1))
    assert abs(np.corrcoef(upper.ravel(), lower.ravel())[0, 1]) < 0.04
    np.testing.assert_allclose(upper, emulator.true_map("upper_bound"), atol=2**-12)


@pytest.mark.parametrize(("pulses", "room"), [(1, 1 - 0.2 * 0.5 / 0.8), (-1, 1 + 0.2 * 0.5 / 2)])
def test_a_step_shrinks_toward_the_bound_that_it_moves_to(pulses, room):
    maps = {"reset_level": 0.5, "upper_bound": 0.8, "lower_bound": -2}
    moved = pulse(chip(step_shrink=0.2, maps=maps), pulses)
    np.testing.assert_allclose(200 * moved, pulses * room, rtol=3e-3)


def test_reset_noise_is_new_each_time():
    emulator = chip(reset_noise=0.02)
    first = emulator.true_weights()
    emulator.execute([Reset(0)])
    assert first.std() == close_to(0.02)
    assert abs(first.mean()) < 4 * 0.02 / 100
    assert (first - emulator.true_weights()).std() == close_to(0.02 * math.sqrt(2))


@pytest.mark.parametrize("leak_time_s", [1e-3, 0.2, 100.0])
def test_leak_time(leak_time_s):
    emulator = chip(leak_time_s=leak_time_s, maps={"reset_level": -0.5})
    emulator.execute([Wait(round(2e9 * leak_time_s))])
    np.testing.assert_allclose(emulator.true_weights(), -0.5 * math.exp(-2), rtol=2e-3)


def test_leak_spread():
    emulator = chip(leak_time_s=1, leak_spread=0.3, maps={"reset_level": 0.5})
    emulator.execute([Wait(10**8)])
    times_s = -0.1 / np.log(emulator.true_weights() / 0.5)
    assert times_s.mean() == close_to(1, 0.015)
    assert times_s.std() == close_to(0.3)


@pytest.mark.parametrize("transposed", [False, True])
def test_read_noise(transposed):
    codes = read(chip(read_noise=0.1, adc_bits=14), transposed=transposed)
    assert (codes * 20 / 8191).std() == close_to(0.1)
    assert abs(np.corrcoef(codes[1:].ravel(), codes[:-1].ravel())[0, 1]) < 0.04


def test_averaging_two_conversions_doubles_the_rounding_variance():
    codes = read(chip(read_noise=0.1), count=2000)  # known to 0.16%
    assert (codes * CODE).std() == close_to(math.sqrt(0.1**2 + CODE**2 / 6), 0.006)


@pytest.mark.parametrize(("adc_range", "code"), [(20, 255), (25, 255), (51, 125), (100, 64)])
def test_adc_range(adc_range, code):
    emulator = chip(adc_range=adc_range, maps={"reset_level": 0.25})  # an output of 25
    assert (read(emulator) == code).all()
    assert (read(emulator, -63) == -code).all()


@pytest.mark.parametrize("transposed", [False, True])
def test_adc_offset_and_gain_belong_to_the_line(transposed):
    shape, side = ((1, 8000), "column") if transposed else ((8000, 1), "row")
    emulator = chip(
        shape,
        adc_bits=12,
        adc_range=2,
        adc_offset_codes=30,
        adc_gain_spread=0.05,
        maps={"reset_level": 1},
    )
    offsets, charged = (read(emulator, code, 1, transposed)[0] for code in (0, 63))
    gains = (charged - offsets) / (2047 / 2)
    assert (offsets.std(), gains.std()) == close_to((30, 0.05))
    np.testing.assert_allclose(offsets, emulator.true_map(f"{side}_offset_codes"), atol=0.501)
    np.testing.assert_allclose(gains, emulator.true_map(f"{side}_gain"), atol=1e-3)


def test_pwm_loss_shortens_every_input_pulse():
    emulator = chip(pwm_loss_codes=2.5, adc_bits=16, maps={"reset_level": 0.125})
    for code, width in ((63, 60.5), (-10, -7.5), (2, 0)):
        assert read(emulator, code, 1)[0, 0] == round(12.5 * width / 63 * 32767 / 20)


def test_stuck_cells_ignore_pulses_resets_and_time():
    emulator = chip(stuck_fraction=0.1, reset_noise=0.01, leak_time_s=1)
    before = emulator.true_weights()
    is_stuck = np.abs(pulse(emulator, 40)) < 0.1
    assert is_stuck.mean() == pytest.approx(0.1, abs=4 * 0.003)
    np.testing.assert_array_equal(is_stuck, ~np.isnan(emulator.true_map("stuck_level")))
    emulator.execute([Reset(0), Wait(10**10), Product(0, np.ones((1, 1), np.int8), 1)])
    np.testing.assert_array_equal(emulator.true_weights()[is_stuck], before[is_stuck])
    assert before[is_stuck].std() == close_to(1 / math.sqrt(3), 0.06)  # uniform, of 1000 cells


def test_dead_lines_hold_nothing():
    emulator = chip(dead_rows=[3], dead_columns=[0, 7], reset_noise=0.01)
    pulse(emulator, 40)
    expected = np.zeros((100, 100), bool)
    expected[3] = expected[:, [0, 7]] = True
    np.testing.assert_array_equal(emulator.true_weights() == 0, expected)


def test_maps_replace_the_draws_of_the_default_array_only():
    steps = np.linspace(0.001, 0.01, 12).reshape(3, 4)
    emulator = chip((3, 4), copies=2, step_spread=0.1, maps={"up_step": steps})
    np.testing.assert_allclose(pulse(emulator, 1), steps, atol=1e-6)
    assert emulator.true_map("up_step", 1).min() > 0.003
