import dataclasses
import datetime
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hwlink
from hwlink.calibration import Calibration, calibrate, check
from hwlink.calibration.layout import EFFECT_FIELDS, PLAIN_FIELDS

SAMPLE = Path(__file__).with_name("version-1.cal")


def test_a_saved_calibration_comes_back_whole(emulate, tmp_path):
    found = calibrate(emulate("constant-step"), seed=3, repeats=2)
    found.save(tmp_path / "chip.cal")
    loaded = Calibration.load(tmp_path / "chip.cal")
    assert (loaded.chip_id, loaded.array, loaded.board) == ("constant-step-0", 0, found.board)
    assert loaded.settings == {"seed": 3, "repeats": 2, "max_wait_s": 4}
    assert datetime.datetime.fromisoformat(loaded.date).tzinfo == datetime.UTC
    assert loaded.fingerprint == found.fingerprint
    for name in PLAIN_FIELDS | EFFECT_FIELDS:
        for part, values in vars(getattr(found, name)).items():
            np.testing.assert_array_equal(getattr(getattr(loaded, name), part), values)
    with np.load(tmp_path / "chip.cal", allow_pickle=False) as plain:
        assert json.loads(str(plain["hwlink"]), parse_constant=pytest.fail)["format_version"] == 2


def test_version_1_still_opens_and_holds(emulate):
    found = Calibration.load(SAMPLE)
    assert (found.chip_id, found.shape, found.fingerprint) == ("worn-0", (6, 5), "29ec0bce0c1da83a")
    assert check(emulate(shape=(6, 5)), SAMPLE).holds


def test_version_2_still_opens_and_holds(emulate):
    found = Calibration.load(SAMPLE.with_name("version-2.cal"))
    assert (found.chip_id, found.fingerprint) == ("rough-0", "22c49789ff2554be")
    assert found.adc_drift_codes.values == pytest.approx(1, rel=0.15)
    assert check(emulate("rough", shape=(6, 5)), found).holds


def test_a_recorded_calibration_replays(tmp_path):
    with hwlink.connect("sim://?profile=rough&arrays=[[6,5]]", record=tmp_path / "run") as chip:
        found = calibrate(chip.backend, repeats=2)
    with hwlink.connect(f"replay://{tmp_path / 'run'}") as chip:
        assert calibrate(chip.backend, repeats=2).fingerprint == found.fingerprint


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "chip.cal"


@given(st.integers(0, SAMPLE.stat().st_size - 1), st.integers(0, 8))
def test_damage_is_refused_or_harmless(scratch, place, bit):
    data = bytearray(SAMPLE.read_bytes())
    data[place] ^= (1 << bit) % 256
    scratch.write_bytes(data[:place] if bit == 8 else data)
    try:
        found = Calibration.load(scratch).fingerprint
    except hwlink.CalibrationError as error:
        found = str(error)
    assert found == Calibration.load(SAMPLE).fingerprint or "chip.cal is damaged" in found


@pytest.mark.parametrize(
    ("header", "arrays", "cause"),
    [
        ({"format_version": 3}, {}, "upgrade hwlink"),
        ({"format_version": 2, "effects_measured": True}, {}, "damaged"),
        ({"format": "sketch"}, {}, "holds a sketch"),
        ({"array": 4}, {}, "damaged"),
        ({"settings": {}}, {}, "damaged"),
        ({"board": {"arrays": [[0, 5]], "leak_time_s": 1}}, {}, "damaged"),
        ({}, {"up_step": np.ones((5, 6))}, "up_step does not have"),
        ({}, {"row_gain": np.full(6, np.nan)}, "row_gain holds"),
        ({}, {"row_gain": np.zeros(6)}, "no gain"),
        ({}, {"stuck_level.passed": np.zeros((6, 5), bool)}, "no working cell"),
        ({}, {"curves.cells": np.array([[9, 9]])}, "damaged"),
        ({}, {"up_step": np.array([{}], object)}, "damaged"),
    ],
)
def test_a_wrong_file_is_refused(header, arrays, cause, tmp_path):
    with np.load(SAMPLE) as sample:
        members = dict(sample)
    members["hwlink"] = json.dumps(json.loads(str(members["hwlink"])) | header)
    np.savez(tmp_path / "chip.npz", **members | arrays)
    with pytest.raises(hwlink.CalibrationError, match=cause):
        Calibration.load(tmp_path / "chip.npz")


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"chip_id": "other"}, "is chip 'other'"),
        ({"simulated": False}, "not of the silicon"),
        ({"arrays": ((5, 6),)}, "does not have"),
        ({"adc_range": 10.0}, "adc_range 20"),
    ],
)
def test_another_board_is_refused(stated, cause):
    found = Calibration.load(SAMPLE)
    with pytest.raises(hwlink.CalibrationError, match=cause):
        found.require_match(dataclasses.replace(found.board, **stated))
