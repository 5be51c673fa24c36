"""The routines against the emulator's hidden truth."""

import math
from contextlib import closing, nullcontext

import numpy as np
import pytest

import hwlink
from calibration import Bench, calibrate
from firmware_protocol import Reset
from hwlink.link import open_board
from hwlink_base import progress
from sim_backend.board import serve


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_meets_the_targets(found, chip, step_error):
    truth = {key: chip.true_map(key, found.array) for key in ("stuck_level", "leak_time_s")}
    stuck = ~np.isnan(truth["stuck_level"])
    assert step_error(found, chip) < 0.03
    for key in ("row_offset_codes", "column_offset_codes"):
        assert np.abs(getattr(found, key).values - chip.true_map(key, found.array)).max() < 0.25
    assert found.read_noise == pytest.approx(chip.profile.read_noise, rel=0.05, abs=0.003)
    leak_s = np.median(found.leak_time_s.values[~stuck])
    assert leak_s == pytest.approx(np.median(truth["leak_time_s"][~stuck]), rel=0.1)
    assert found.stuck[stuck].sum() >= 0.99 * stuck.sum()
    assert found.stuck[~stuck].mean() <= 0.001


@pytest.mark.parametrize("name", ["capacitor", "constant-step", "worn", "ideal"])
def test_each_profile_is_measured(name, emulate, backend_only, step_error):
    chip = emulate(name, 4, None)
    found, profile = calibrate(backend_only(chip)), chip.profile
    assert_meets_the_targets(found, chip, step_error)
    for key in ("upper_bound", "lower_bound", "row_gain", "column_gain"):
        each = getattr(found, key)
        assert each.passed.mean() > 0.98
        assert rms((each.values - chip.true_map(key))[each.passed]) < 0.015
    stuck_error = (found.stuck_level.values - chip.true_map("stuck_level"))[found.stuck]
    assert np.all(np.abs(stuck_error) < 0.03)
    assert found.step_shrink.values.mean() == pytest.approx(profile.step_shrink, abs=0.01)
    assert found.pulse_spread.values == pytest.approx(profile.pulse_spread, abs=0.015)
    assert found.reset_noise.values == pytest.approx(profile.reset_noise, abs=0.001)
    assert found.pwm_width_codes.passed.all() and found.pwm_loss_codes == 0
    assert found.live_rows.passed.all() and found.live_columns.passed.all()
    assert not chip.true_weights()[found.usable].round(0).any()  # left reset


@pytest.mark.long
def test_a_link_gives_the_same_values_within_five_minutes(emulate):
    with serve(emulate(shape=None)) as url, closing(open_board(url, timeout_s=60)) as board:
        found = calibrate(board)
        moved = board.stats.bytes_sent + board.stats.bytes_received
    assert found.fingerprint == calibrate(emulate(shape=None)).fingerprint
    assert moved <= found.payload_bytes
    assert moved * 10 / 921_600 + found.chip_time_s < 300


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"shape": None, "default_array": 0}, marks=pytest.mark.long),
        pytest.param({"shape": None, "default_array": 2}, marks=pytest.mark.long),
        {"shape": (10, 120)},
        {"shape": (8, 8), "memory_bytes": 2048, "result_codes": 256},
        {"steps_to_full_scale": 12},
        {"leak_time_s": 0.01},
        {"leak_time_s": 60.0},
        {"read_noise": 0.0},
        {"read_noise": 0.02},
        {"input_bits": 2, "adc_bits": 8},
        {"adc_range": 6.0},
    ],
    ids=str,
)
def test_other_arrays_and_boards(changes, emulate, step_error):
    chip = emulate("capacitor", stuck_fraction=0.02, **changes)
    found = calibrate(chip, repeats=4)
    assert_meets_the_targets(found, chip, step_error)
    assert found.pulse_spread.values == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize(
    ("stated", "true"),
    [
        ({}, {"up_step": 0.05, "down_step": 0.03, "leak_time_s": 5.0}),
        ({}, {"up_step": 0.0004, "down_step": 0.0005, "leak_time_s": math.inf}),
        ({"leak_time_s": math.inf}, {"leak_time_s": 0.03, "step_shrink": 0.6}),
        ({"leak_time_s": 0.001}, {"upper_bound": 3.0, "lower_bound": -2.5, "leak_time_s": 1.0}),
        ({}, {"upper_bound": 0.3, "lower_bound": -0.4, "reset_level": 0.05}),
    ],
)
def test_stated_figures_are_only_a_start(stated, true, emulate, step_error):
    chip = emulate(maps=true, **stated)
    found = calibrate(chip)
    assert_meets_the_targets(found, chip, step_error)
    for key in ("upper_bound", "lower_bound", "step_shrink", "reset_level"):
        error = np.median((getattr(found, key).values - chip.true_map(key))[found.usable])
        assert abs(error) < 0.03


def test_cells_that_differ_in_shrinkage_and_reset_level(emulate):
    random = np.random.default_rng(0)
    maps = {
        "step_shrink": random.uniform(0, 0.5, (20, 24)),
        "reset_level": random.normal(0, 0.03, (20, 24)),
    }
    found = calibrate(emulate(maps=maps))
    for key, values in maps.items():
        assert rms((getattr(found, key).values - values)[found.usable]) < values.std() / 3


def test_uncertainties_are_honest(emulate):
    chip = emulate("capacitor", shape=(40, 40))
    found = calibrate(chip)
    for key in ("up_step", "down_step", "upper_bound", "leak_time_s", "row_offset_codes"):
        each = getattr(found, key)
        assert 0.6 < rms((each.values - chip.true_map(key)) / each.uncertainty) < 1.5, key


def test_faulty_lines_and_short_pulses_do_not_pass(emulate, step_error):
    offsets, gains = np.zeros((2, 24)), np.ones((2, 24))
    offsets[0, 5] = offsets[1, 6] = 400
    gains[0, 9] = gains[1, 10] = 0
    maps = {"row_offset_codes": offsets[0], "column_offset_codes": offsets[1]}
    maps |= {"row_gain": gains[0], "column_gain": gains[1]}
    chip = emulate(shape=(24, 24), dead_rows=[2], dead_columns=[0, 3], pwm_loss_codes=2, maps=maps)
    found = calibrate(chip)
    assert np.flatnonzero(~found.live_rows.passed).tolist() == [2, 5, 9]
    assert np.flatnonzero(~found.live_columns.passed).tolist() == [0, 3, 6, 10]
    assert found.pwm_loss_codes == pytest.approx(2, abs=0.1)
    assert not found.pwm_width_codes.passed[1:].any()
    assert step_error(found, chip) < 0.02


def test_one_leaky_cell_is_found_among_tight_ones(emulate):
    times_s = np.full((20, 24), math.inf)
    times_s[3, 4] = 2
    found = Bench(emulate("constant-step", maps={"leak_time_s": times_s})).leak_times()
    np.testing.assert_allclose(found.values, times_s, rtol=0.2)


@pytest.mark.long
def test_each_routine_runs_alone_and_agrees_with_the_whole(emulate, backend_only):
    whole = calibrate(emulate())
    alone = {
        "adc_offsets": ("row_offset_codes", "column_offset_codes"),
        "read_noise": ("row_read_noise", "column_read_noise"),
        "adc_gains": ("row_gain", "column_gain"),
        "pwm_widths": ("pwm_width_codes",),
        "reset_level": ("reset_level", "reset_noise"),
        "steps": ("up_step", "down_step"),
        "bounds": ("upper_bound", "lower_bound"),
        "step_shrink": ("step_shrink",),
        "pulse_spread": ("pulse_spread",),
        "leak_times": ("leak_time_s",),
        "stuck_cells": ("stuck_level",),
        "live_lines": ("live_rows", "live_columns"),
    }
    for routine, keys in alone.items():
        found = getattr(Bench(emulate()), routine)()
        for each, key in zip(found if len(keys) > 1 else [found], keys, strict=True):
            assert each.values.shape == each.uncertainty.shape == each.passed.shape
            np.testing.assert_array_equal(each.values, getattr(whole, key).values)


def test_only_the_timing_of_the_gap_counts_on_charge_from_an_earlier_program(emulate, backend_only):
    board = backend_only(emulate())
    calibrate(board)
    tags = [op.tag for program in board.programs for op in program if isinstance(op, Reset)]
    assert sum(not isinstance(program.operations[0], Reset) for program in board.programs) == 2
    assert all(tags) and len(set(tags)) == len(tags)
    assert calibrate(emulate(), seed=1).fingerprint != calibrate(emulate()).fingerprint


def test_progress_ends_at_its_total(emulate):
    totals, steps = [], []
    with progress.shown_by(lambda _label, total: totals.append(total) or nullcontext(steps.append)):
        calibrate(emulate())
    assert len(steps) > 50 and min(steps) >= 0 and sum(steps) == pytest.approx(totals[0])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"stuck_fraction": 1}, "no cell of array 0 moves"),
        ({"stuck_fraction": 1, "memory_bytes": 2048}, "no cell of array 0 moves"),
        ({"maps": {"row_offset_codes": 300}}, "every row ADC"),
        ({"maps": {"row_gain": 0}}, "one direction only"),
        ({"memory_bytes": 100}, "enlarge the board's buffers"),
        ({"adc_range": 0.5, "read_noise": 0.005, "adc_offset_codes": 0}, "ADC range"),
    ],
)
def test_a_hopeless_chip_fails_clearly(changes, cause, emulate):
    with pytest.raises(hwlink.CalibrationError, match=cause):
        calibrate(emulate(**changes))


def test_bad_arguments_are_named(emulate):
    with pytest.raises(hwlink.InputError, match=r"\.backend"):
        calibrate("sim://")
    for name, value in (("array", 1), ("repeats", 1), ("max_wait_s", 0), ("seed", -1)):
        with pytest.raises(hwlink.InputError, match=name):
            calibrate(emulate(), **{name: value})
