"""`hwlink calibrate --pulse-response`."""

import json
from pathlib import Path

import numpy as np
import pytest

from hwlink.cli import main
from sim_backend import load_profile


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_command(*arguments, status=0):
        found = main(["calibrate", *arguments])
        printed = capsys.readouterr()
        assert found == status, printed.err
        if status:
            assert printed.err.count("\n") == 1
            return printed.out + printed.err
        return json.loads(printed.out) if "--json" in arguments else printed.out

    return run_command


def sweep(pulses_each_way=150, steps=50):
    """Return a conductance in microsiemens after each pulse, up and then down."""
    signs, weight, rows = np.repeat([1, -1], pulses_each_way), -1.0, []
    for sign, noise in zip(signs, np.random.default_rng(0).normal(size=len(signs)), strict=True):
        weight = np.clip(weight + sign * (1 - 0.3 * sign * weight) / steps, -1, 1)
        rows.append(round(30 + 20 * weight + 0.1 * noise, 3))
    return signs, np.array(rows)


SIGNS, G = sweep()
COUNT = np.arange(1, 301)
TABLES = {
    "readings alone": {"G": G},
    "counted": {"pulse": COUNT - 1, "conductance (uS)": G},
    "no header": {0: COUNT, 1: G},
    "signed": {"pulses": SIGNS, "weight": G},
    "net": {"net pulses": np.cumsum(SIGNS), "weight": G},
    "restarting": {"Pulse #": (COUNT - 1) % 150 + 1, "G": G},
    "in words": {"PulseNumber": COUNT, "Direction": np.where(SIGNS > 0, "Up", "Down"), "G": G},
    "by voltage": {"time (s)": COUNT / 10, "voltage (V)": 1.5 * SIGNS, "current (A)": G * 1e-7},
    "resistance": {"pulse": COUNT, "R (kOhm)": 1000 / G},
    "side by side": {"pulse": COUNT[:150], "potentiation": G[:150], "depression": G[150:]},
    "every fifth": {"pulse": COUNT[::5], "G": G[::5]},
    "with a gap": {"G": np.where(COUNT == 40, "NA", G)},
    "wide": {"pulse": COUNT, "cell 1": G, "cell 2": G + 5},
    "long": {"device": np.repeat(["a", "b"], 300), "n": np.tile(COUNT, 2), "G": np.tile(G, 2)},
}


def write_table(columns):
    rows = [*([] if 0 in columns else [columns]), *zip(*columns.values(), strict=True)]
    Path("curve.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


@pytest.mark.parametrize("form", TABLES)
def test_a_pulse_response_is_read_in_each_form(form, run):
    write_table(TABLES[form])
    data = run("--pulse-response", "curve.csv", "--twin", "cell.toml", "--base", "worn", "--json")
    profile = load_profile("cell.toml")
    assert data["cells"] == 1 + (form in ("wide", "long")) and not data["warnings"]
    assert profile.steps_to_full_scale == pytest.approx(50, rel=0.03)
    assert profile.step_shrink == pytest.approx(0.3, abs=0.05)
    assert profile.leak_time_s == 0.2


def test_a_pulse_response_is_drawn_or_refused(run):
    write_table(TABLES["counted"])
    assert "1 turn" in run("--pulse-response", "curve.csv", "--report", "curve.pdf")
    assert Path("curve.pdf").read_bytes().startswith(b"%PDF")
    for columns, cause in (
        ({"direction": np.where(SIGNS > 0, "up", "sideways"), "G": G}, "'sideways' in row 151"),
        ({"direction": (SIGNS > 0) * 1, "G": G}, "does not tell up from down"),
        ({"pulse": COUNT, "step": COUNT, "G": G}, "two columns for the pulses"),
        ({"pulse": COUNT}, "no column of readings"),
        ({"pulses": SIGNS, "G": G, "hum": np.sin(COUNT)}, "hum does not follow"),
    ):
        write_table(columns)
        assert cause in run("--pulse-response", "curve.csv", status=1)
