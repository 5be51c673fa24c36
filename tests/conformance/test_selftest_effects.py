"""The self-test's figures, against what the emulator was told. Margins are about three sigma."""

import json

import pytest

from hwlink.cli import main
from hwlink.selftest import run_selftest

SMALL = "arrays=[[10,10]]"
# What is set: the check that must differ, its figure, the true value and the margin on 10x10 cells.
EFFECTS = {
    "steps_to_full_scale=250&stated_steps_to_full_scale=200": (
        "steps",
        "steps_to_full_scale",
        250,
        20,
    ),
    "adc_range=24&stated_adc_range=20": ("ADC range", "adc_range", 24, 1),
    "common_asymmetry=0.1": ("common asymmetry", "common_asymmetry", 0.1, 0.04),
    "adc_compression=0.3": ("ADC linearity", "adc_compression", 0.3, 0.08),
    "disturb_drift=0.01": ("half-select disturb", "disturb_drift", 0.01, 0.001),
    "disturb_signed=-0.01": ("half-select disturb", "disturb_signed", -0.01, 0.001),
    "reset_level=0.1": ("reset level", "reset_level", 0.1, 0.005),
    "leak_level=-0.2": ("leak", "leak_level", -0.2, 0.05),
    "leak_time_s=0.4&stated_leak_time_s=1": ("leak", "leak_time_s", 0.4, 0.08),
    "adc_drift_codes=2&adc_drift_time_s=0.1": ("offset drift", "offset_drift_codes", 2.8, 1.4),
    "program_gap_s=0.05": ("gap between programs", "program_gap_s", 0.05, 0.01),
}


@pytest.mark.parametrize("size", [SMALL, "arrays=[[40,40]]"])
@pytest.mark.parametrize("setting", EFFECTS)
def test_each_effect_shows_in_its_own_check_and_no_other(setting, size):
    check, figure, value, margin = EFFECTS[setting]
    report = run_selftest(f"sim://?{size}&{setting}")
    assert report.passed
    assert [each.name for each in report.differences] == [check]
    assert report.figures[figure] == pytest.approx(value, abs=margin)


def test_the_adcs_compression_is_measured_within_a_tenth():
    report = run_selftest("sim://?arrays=[[40,40]]&adc_compression=0.3")
    assert report.figures["adc_compression"] == pytest.approx(0.3, rel=0.1)


def test_wire_loss_shows_and_disturb_is_not_taken_for_it():
    assert abs(run_selftest("sim://?disturb_signed=0.02").figures["wire_loss"]) < 0.005
    report = run_selftest("sim://?wire_ohms=2")
    assert "wire loss" in [each.name for each in report.differences]
    # The cell is behind 92 full cells on each of its lines, less those of the far corner itself.
    assert report.figures["wire_loss"] == pytest.approx(1 - 1 / (1 + 1e-5 * 92 * 93), rel=0.15)


@pytest.mark.parametrize("profile", ["capacitor", "ideal", "constant-step"])
def test_a_chip_that_is_as_stated_differs_in_nothing(profile):
    for seed in range(3):
        assert run_selftest(f"sim://?profile={profile}&{SMALL}&seed={seed}").differences == ()


def test_the_rough_chip_passes_with_its_effects_reported(capsys):
    assert main(["selftest", "--device", "sim://?profile=rough", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert sum(check["differs"] for check in result["checks"]) >= 8
    assert result["figures"]["steps_to_full_scale"] == pytest.approx(240, rel=0.06)
    assert main(["selftest", "--device", f"sim://?profile=rough&{SMALL}"]) == 0
    assert "The chip differs" in capsys.readouterr().out


def test_the_report_prints_in_one_line_or_in_full():
    report = run_selftest(f"sim://?{SMALL}&reset_level=0.1")
    assert (
        repr(report) == "<SelftestReport: 27 passed, 0 failed, 0 skipped; differs in: reset level>"
    )
    assert len(str(report).splitlines()) == 28


@pytest.mark.parametrize("shape", ["[1,1]", "[2,3]", "[5,5]", "[3,200]"])
def test_a_tiny_array_gets_a_report(shape):
    assert run_selftest(f"sim://?profile=ideal&arrays=[{shape}]").counts
