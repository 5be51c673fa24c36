import math

import numpy as np
import pytest

import hwlink
from calibration import calibrate, check
from firmware_protocol import Reset


def with_one(values, value, where=(3, 4)):
    values[where] = value
    return values


CHANGES = {
    "up steps": lambda chip: {"maps": {"up_step": 1.06 * chip.true_map("up_step")}},
    "down steps, rms": lambda chip: {
        "maps": {"down_step": chip.true_map("down_step") * np.resize([0.92, 1.08], (20, 24))}
    },
    "up steps, cells": lambda chip: {
        "maps": {"up_step": with_one(chip.true_map("up_step"), 0.001)}
    },
    "ADC offsets, rms": lambda chip: {
        "maps": {"row_offset_codes": chip.true_map("row_offset_codes") + 0.5}
    },
    "ADC offsets, worst": lambda chip: {
        "maps": {"column_offset_codes": chip.true_map("column_offset_codes") + np.eye(24)[5]}
    },
    "ADC gains": lambda chip: {
        "maps": {"row_gain": chip.true_map("row_gain") + np.eye(20)[5] / 10}
    },
    "charge left": lambda chip: {"leak_time_s": 0.17},
    "newly stuck": lambda chip: {
        "maps": {"stuck_level": with_one(chip.true_map("stuck_level"), 0)}
    },
    "newly stuck cells": lambda chip: {"dead_columns": [7]},
    "stuck cells that moved": lambda chip: {"stuck_fraction": 0},
    "bounds": lambda chip: {"maps": {"upper_bound": 0.9 * chip.true_map("upper_bound")}},
    "reset levels": lambda chip: {"maps": {"reset_level": 0.05}},
    "reset noise": lambda chip: {"reset_noise": 0.04},
    "noise of up": lambda chip: {"pulse_spread": 0.7},
    "read noise": lambda chip: {"read_noise": 0.13},
    "PWM": lambda chip: {"pwm_loss_codes": 1.5},
}


@pytest.fixture(scope="module")
def before_the_change(emulate):
    chip = emulate()
    found = calibrate(chip)
    assert check(chip, found).holds
    return chip, found


@pytest.mark.parametrize("finding", CHANGES)
def test_pass_then_fail_after_a_change_then_pass_again(finding, before_the_change, emulate):
    chip, found = before_the_change
    changed = emulate(**CHANGES[finding](chip))
    report = check(changed, found)
    assert not report and any(each.name.startswith(finding) for each in report.failures)
    assert check(changed, calibrate(changed)).holds


@pytest.mark.parametrize("name", ["capacitor", "constant-step", "worn", "ideal"])
@pytest.mark.parametrize("shape", [(2, 3), (20, 24)])
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))])
def test_no_false_alarms(name, shape, seed, emulate):
    chip = emulate(name, seed, shape)
    found = calibrate(chip, seed=seed, repeats=2 + 2 * seed)
    for again in range(5):
        assert check(chip, found, seed=again).failures == ()


def test_a_leak_that_starts_and_a_chip_that_dies(emulate):
    found = calibrate(emulate(leak_time_s=math.inf))
    assert not check(emulate(leak_time_s=20.0), found).holds
    assert "newly stuck cells" in [f.name for f in check(emulate(stuck_fraction=1), found).failures]


def test_a_check_is_quick_and_has_its_own_noise(emulate, backend_only):
    boards = backend_only(emulate()), backend_only(emulate())
    found = calibrate(boards[0])
    assert check(boards[1], found).payload_bytes < found.payload_bytes / 6
    tags = [{op.tag for p in b.programs for op in p if isinstance(op, Reset)} for b in boards]
    assert not tags[0] & tags[1]


def test_another_chip_is_refused(emulate):
    with pytest.raises(hwlink.CalibrationError, match="'worn-0'.*'worn-1'"):
        check(emulate(seed=1), calibrate(emulate()))
