import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from calibration import calibrate, fit_pulse_response
from sim_backend.board import serve

SCRIPTS = Path(__file__).parents[2] / "scripts" / "bench"


@pytest.fixture
def run(monkeypatch, capsys):
    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run_script


def numbers(lines):
    return np.loadtxt(lines[1:], delimiter=",")


@pytest.mark.long
def test_bring_up_over_a_link(run, emulate):
    with serve(emulate("capacitor", dead_rows=[3])) as url:
        lines = run("bring_up", f"{url}?timeout_s=60")
    assert "dead [3]" in lines[1] and lines[3] == "stuck cells: 24"
    assert float(lines[4].split(": ")[1].split(",")[0]) == pytest.approx(0.095, abs=0.015)


@pytest.mark.long
def test_pulse_response_can_be_fitted(run):
    table = numbers(run("pulse_response", "sim://?program_gap_s=10"))
    profile = fit_pulse_response(table[:, 0], table[:, 1:])
    assert profile.steps_to_full_scale == pytest.approx(200, rel=0.1)


def test_retention(run):
    waits_s, left = numbers(run("retention", "sim://?leak_spread=0&program_gap_s=10")).T
    np.testing.assert_allclose(left, np.exp(-waits_s), atol=0.01)


@pytest.mark.parametrize("compression", [0, 0.3])
def test_linearity(run, tmp_path, compression):
    lines = run("linearity", f"sim://?adc_compression={compression}", tmp_path / "plot.png")
    off_line = {tuple(line.split(",")[:2]): float(line.split(",")[3]) for line in lines[1:]}
    loss_codes = -off_line["columns at full width", "26"]
    assert loss_codes > 15 if compression else abs(loss_codes) < 3
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_disturb(run, tmp_path):
    lines = run("disturb", "sim://?disturb_drift=0.01", tmp_path / "plot.png")
    pulses, *groups = numbers(lines).T
    for moves, share in zip(groups, (0.01, 0.01, 0), strict=True):
        np.testing.assert_allclose(moves, share * np.abs(pulses) / 200, atol=0.015)
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_accuracy_against_slots(run, emulate, tmp_path):
    calibrate(emulate(shape=None), repeats=2).save(tmp_path / "chip.cal")
    table = numbers(run("accuracy_against_slots", "sim://?profile=worn", tmp_path / "chip.cal"))
    assert table[:, 0].tolist() == [15, 31, 63]
    assert table[:, 1].min() > 0.9 and table[:, 3].max() < 0.25


@pytest.mark.parametrize("name", sorted(path.stem for path in SCRIPTS.glob("*.py")))
def test_a_mistake_costs_no_traceback(name, run):
    with pytest.raises(SystemExit, match="URL"):
        run(name)
    with pytest.raises(SystemExit, match="Error: "):
        run(name, "sim://?profile=none")
