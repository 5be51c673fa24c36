"""Chips that are not the plain model: every figure is within its stated error, or it warns.

With honest errors, 95% of a map's entries lie within two of them. A map of a few hundred entries
that share some errors passes here with 85%, a map of lines with 75%, and one number within 3.5.
"""

import warnings
from pathlib import Path

import numpy as np
import pytest

import hwlink
from hwlink.calibration import Calibration, calibrate, check, fit_twin
from hwlink.cli import main
from hwlink.reports.calibration import calibration_outcome
from scripts.benchmarks.calibrate import EFFECTS, misses, true_figures
from sim_backend import Emulator, load_profile, save_profile
from sim_backend.board import VirtualBoard, serve
from tests.calibration.faults import FAULTS, Faulty

# The errors of these stay honest, and small. The others must only be honest, or warn.
CORRECTED_FAULTS = ("tanh ADC", "early rail", "wandering offsets")


def chip_of(name="capacitor", shape=(16, 16), seed=1, **changes):
    return Emulator(load_profile(name).replace(arrays=[shape], **changes), seed, threads=1)


def assert_honest(chip, found, leave_out=()):
    for key, scores in misses(chip, found).items():
        if key in leave_out:
            continue
        if scores.size == 1:
            assert scores[0] < 3.5, key
        else:
            assert np.mean(scores < 2) >= (0.85 if scores.size > 50 else 0.75), key


def median_step_error(chip, found):
    return np.median(np.abs(found.up_step.values / true_figures(chip, found)["up_step"] - 1))


@pytest.fixture(scope="module")
def rough():
    chip = chip_of("rough", (24, 20), wire_ohms=20)
    return chip, calibrate(chip)


@pytest.mark.parametrize("effect", EFFECTS)
def test_each_effect_is_measured_with_honest_errors(effect):
    name, changes, key = EFFECTS[effect]
    chip = chip_of(name, **changes)
    found = calibrate(chip)
    assert_honest(chip, found)
    true = np.median(true_figures(chip, found)[key])
    assert np.median(getattr(found, key).values) == pytest.approx(true, rel=0.2)
    assert median_step_error(chip, found) < (0.1 if "reram" in name else 0.01)
    assert check(chip, found).holds


def test_no_effect_is_made_up():
    found = calibrate(chip_of())
    for key in (
        "write_noise", "leak_level", "disturb_drift", "disturb_signed", "wire_loss",
        "row_compression", "column_compression", "adc_drift_codes", "byte_time_s",
    ):  # fmt: skip
        assert not getattr(found, key).values.any(), key
    assert found.adc_limit_codes.values == found.board.max_adc_code


@pytest.mark.parametrize(
    "changes", [{"shape": (10, 10)}, {"shape": (12, 9), "memory_bytes": 4096, "result_codes": 600}]
)
def test_rough_on_a_small_array_and_in_parts(changes):
    chip = chip_of("rough", **changes)
    found = calibrate(chip, repeats=4)
    assert_honest(chip, found)
    assert median_step_error(chip, found) < 0.01


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_the_emulator_lacks_is_corrected_or_warned_of(fault):
    chip = chip_of(shape=(24, 24))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        found = calibrate(Faulty(chip, **FAULTS[fault]))
    assert all("does not fit calibration's model" in str(each.message) for each in told)
    if fault in CORRECTED_FAULTS:
        assert not told and median_step_error(chip, found) < 0.01
    if not told:
        # These are the wrappers' own doing, so the emulator does not know their truth.
        unknown = ("row_compression", "row_offset_codes", "adc_drift_codes", "adc_drift_time_s")
        assert_honest(chip, found, unknown)


def test_the_adcs_curve_and_the_wires_can_be_undone():
    found = calibrate(Faulty(chip_of(shape=(24, 24)), **FAULTS["tanh ADC"]))
    levels = np.outer([-170, -60, 20, 120], np.ones(24))
    assert 120 < found.adc_limit_codes.values < 171
    np.testing.assert_allclose(found.linear_codes(200 * np.tanh(levels / 200)), levels, rtol=0.015)

    chip = chip_of(shape=(24, 20), wire_ohms=40, adc_gain_spread=0)
    found = calibrate(chip, repeats=4)
    with hwlink.connect(chip) as device, device.batch():
        device.reset()
        device.update(np.full(24, 0.9), np.ones(20))
        seen = device.read_matrix(repeats=16)
    held = chip.true_weights()
    assert seen[-4:, -4:].sum() < 0.95 * held[-4:, -4:].sum()
    assert seen[-4:, -4:].sum() == pytest.approx(found.through_wires(held)[-4:, -4:].sum(), 0.015)


@pytest.mark.parametrize(
    ("finding", "changes"),
    [
        ("ADC curve", {"adc_compression": 0.3}),
        ("ADC drift", {"adc_drift_codes": 3}),
        ("wire loss", {"wire_ohms": 60}),
        ("half-select disturb, one way", {"disturb_drift": 0.005}),
        ("half-select disturb, by sign", {"disturb_signed": -0.003}),
        ("resting levels", {"leak_level": 0.1}),
    ],
)
def test_a_check_notices_a_change_in_each_effect(finding, changes, rough):
    chip, found = rough
    report = check(Emulator(chip.profile.replace(**changes), chip.seed, threads=1), found)
    assert any(each.name.startswith(finding) for each in report.failures)
    assert "no longer holds" in repr(report) and len(repr(report)) < 100


def test_a_twin_carries_the_effects_and_states_what_the_chip_did(rough, tmp_path):
    chip, found = rough
    save_profile(fit_twin(found), tmp_path / "twin.toml")
    twin = Emulator(tmp_path / "twin.toml", seed=9, threads=1)
    assert twin.info == chip.info and check(twin, found).holds
    for key, tolerance in {
        "adc_compression": 0.2, "adc_drift_codes": 0.1, "leak_level": 0.15, "reset_level": 0.15,
        "common_asymmetry": 0.3, "step_shrink": 0.1, "leak_time_s": 0.1, "link_bytes_per_s": 0.4,
        "disturb_drift": 0.3, "disturb_signed": 0.3, "steps_to_full_scale": 0.12,
    }.items():  # fmt: skip
        assert getattr(twin.profile, key) == pytest.approx(getattr(chip.profile, key), tolerance), (
            key
        )
    assert twin.profile.wire_ohms * twin.profile.cell_microsiemens == pytest.approx(110, rel=0.15)


def test_the_twin_of_a_noisy_cell_with_soft_bounds_calibrates_like_it():
    found = calibrate(chip_of("reram"))
    again = calibrate(Emulator(fit_twin(found), seed=9, threads=1))
    assert again.full_scale == pytest.approx(found.full_scale, rel=0.04)
    assert again.mean_step == pytest.approx(found.mean_step, rel=0.06)
    assert again.write_noise.values == pytest.approx(found.write_noise.values, rel=0.15)


def test_a_twin_warns_of_an_adc_that_the_emulator_cannot_hold():
    found = calibrate(Faulty(chip_of(shape=(24, 24)), **FAULTS["tanh ADC"]), repeats=2)
    with pytest.warns(hwlink.HwlinkWarning, match="another curve"):
        fit_twin(found)


@pytest.mark.long
def test_the_report_shows_the_effects(rough, tmp_path, capsys):
    rough[1].save(tmp_path / "chip.cal")
    arguments = ["--calibration", tmp_path / "chip.cal", "--report", tmp_path / "chip.png"]
    assert main(["calibrate", *map(str, arguments)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "ADC offset drift, codes" in shown and "the wires take" in shown
    figures = calibration_outcome(rough[1]).data["figures"]
    assert figures["adc_range"]["measured"] == pytest.approx(22, rel=0.02)
    assert figures["steps_to_bound"]["measured"] == pytest.approx(240, rel=0.02)


def test_a_file_of_version_1_claims_nothing_of_the_effects_and_keeps_its_fingerprint(tmp_path):
    old = Calibration.load(Path(__file__).with_name("version-1.cal"))
    old.save(tmp_path / "again.cal")
    again = Calibration.load(tmp_path / "again.cal")
    assert again.fingerprint == old.fingerprint and not again.effects_measured
    assert np.isinf(again.wire_loss.uncertainty) and not again.wire_loss.passed
    np.testing.assert_array_equal(again.linear_codes([[5, -200]]), [[5, -200]])
    assert any("not measured" in note for note in calibration_outcome(again).notes)


@pytest.mark.long
def test_the_boards_sums_save_two_thirds_of_the_bytes_and_change_no_bit():
    def cost(edition, protocol, shape):
        board = VirtualBoard.boot(chip_of(shape=shape), protocol=protocol)
        with serve(board) as url, hwlink.connect(f"{url}?timeout_s=60&edition={edition}") as chip:
            return calibrate(chip.backend).fingerprint, chip.ledger.link_bytes

    assert cost(1, 1, (100, 100))[1] > 3 * cost(2, 2, (100, 100))[1]
    assert cost(2, 1, (6, 5))[0] == cost(2, 2, (6, 5))[0]
