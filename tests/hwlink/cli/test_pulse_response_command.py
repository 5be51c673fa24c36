"""`hwlink calibrate --pulse-response`."""

import json
import re
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pytest

from firmware_protocol import Program, Reset, Update
from sim_backend import Emulator, load_profile


@pytest.fixture
def run(run, tmp_path, monkeypatch):
    """Run `hwlink calibrate` in an empty folder; return what it says, or its one line of error."""
    monkeypatch.chdir(tmp_path)

    def calibrate(*arguments, status=0):
        found, out, err = run("calibrate", *arguments)
        assert found == status and (not status or err.count("\n") == 1), err
        return err if status else json.loads(out) if "--json" in arguments else out

    return calibrate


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
    "by 1 and 0": {"direction": (SIGNS > 0) * 1, "G": G},
    "by 1 and 2": {"mode": (SIGNS < 0) + 1, "G": G},
    "resistance": {"pulse": COUNT, "R (kOhm)": 1000 / G},
    "side by side": {"pulse": COUNT[:150], "potentiation": G[:150], "depression": G[150:]},
    "every fifth": {"pulse": COUNT[::5], "G": G[::5]},
    "with a gap": {"G": np.where(COUNT == 40, "NA", G)},
    "wide": {"pulse": COUNT, "cell 1": G, "cell 2": G + 5},
    "up and down, unnamed": {0: G[:150], 1: G[150:]},
    "down and up, oddly named": {"GD": G[150:], "GP": G[:150]},
    "a count for each": {"n": COUNT[:150], "up": G[:150], "pulse": COUNT[:150], "down": G[150:]},
    "timed, unnamed": {0: COUNT * 0.37, 1: G},
    "timed ramps, unnamed": {0: COUNT[:150] * 0.37, 1: G[:150], 2: G[150:]},
    "counted last": {"G": G, "x": COUNT},
    "two voltages": {"Vread": 0.1 + 0 * G, "Vwrite": np.where(SIGNS > 0, 2, -3), "I": G},
    "read in volts": {"Pulse (V)": 2 * SIGNS, "Vout (V)": G / 100},
    "words under any header": {"op": np.where(SIGNS > 0, "SET", "RESET"), "G": G},
    "padded with NaN": {"up": G[:150], "down": np.r_[G[150:280], [np.nan] * 20]},
    "cycles in rows": {"up": np.tile(G[:150], 2), "down": np.tile(G[150:], 2)},
    "stacked": {
        "n": COUNT,
        "a": np.where(SIGNS > 0, G.astype(str), ""),
        "b": np.where(SIGNS < 0, G.astype(str), ""),
    },
    "three quantities": {"I (A)": G * 1e-7, "G (uS)": G, "R (kOhm)": 1000 / G},
    "resistances": {"R set": 1 / G[:150], "R reset": 1 / G[150:]},
    "in a huge unit": {"G": G * 1e200},
    "long": {"device": np.repeat(["a", "b"], 300), "n": np.tile(COUNT, 2), "G": np.tile(G, 2)},
}


def write_table(columns, name="curve.csv"):
    rows = [*([] if 0 in columns else [columns]), *zip_longest(*columns.values(), fillvalue="")]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


@pytest.mark.parametrize("form", TABLES)
def test_a_pulse_response_is_read_in_each_form(form, run):
    write_table(TABLES[form])
    data = run("--pulse-response", "curve.csv", "--twin", "cell.toml", "--base", "worn", "--json")
    profile = load_profile("cell.toml")
    assert (
        data["cells"] == 1 + (form in ("wide", "long", "cycles in rows")) and not data["warnings"]
    )
    assert profile.steps_to_full_scale == pytest.approx(50, rel=0.03)
    assert profile.step_shrink == pytest.approx(0.3, abs=0.05)
    assert profile.leak_time_s == 0.2


def test_a_pulse_response_is_drawn_or_refused(run):
    write_table(TABLES["counted"])
    assert "1 turn" in run("--pulse-response", "curve.csv", "--report", "curve.pdf")
    assert Path("curve.pdf").read_bytes().startswith(b"%PDF")
    for columns, cause in (
        ({"direction": np.where(SIGNS > 0, "up", "sideways"), "G": G}, "'sideways' in row 151"),
        ({"direction": COUNT % 2, "G": G}, "does not tell up from down"),
        ({"pulse": COUNT, "step": COUNT, "G": G}, "two columns for the pulses"),
        ({"pulse": COUNT}, "no column of readings"),
        ({"pulses": SIGNS, "G": G, "hum": np.sin(COUNT)}, "hum does not follow"),
    ):
        write_table(columns)
        assert cause in run("--pulse-response", "curve.csv", status=1)


def fit(run, columns, *flags):
    """Return what the command says that it fitted, with its cells and its warnings of misfit."""
    write_table(columns)
    data = run("--pulse-response", "curve.csv", "--twin", "cell.toml", "--json", *flags)
    misfits = [each for each in data["warnings"] if "misfit" in each]
    return {**data["fitted"], "cells": data["cells"], "misfits": misfits}


def noisy(values, scatter=0.004):
    return (values + scatter * np.random.default_rng(2).normal(size=len(values))).round(5)


def ramp(start, pulses, step, shrink):
    sign, weights = np.sign(step), [start]
    for _ in range(pulses):
        weights.append(np.clip(weights[-1] + step * (1 - shrink * sign * weights[-1]), -1, 1))
    return np.array(weights[1:])


WAYS = np.repeat([1, -1], 100)
TRIANGLE = noisy(1 + np.cumsum(WAYS) / 50)


@pytest.mark.parametrize("names", [(0, 1), ("GP", "GD"), ("up", "down")])
def test_noisy_up_and_down_columns_are_one_cell(names, run):
    both = noisy(np.r_[ramp(-1, 600, 0.004, 0.5), ramp(1, 600, -0.012, 0.5)], 0.12)
    found = fit(run, dict(zip(names, np.split(both, 2), strict=True)))
    assert found["cells"] == 1 and not found["misfits"]
    right = {"steps_to_full_scale": 125, "up_to_down_step": 0.333, "write_noise": 0.12}
    assert {key: found[key] for key in right} == pytest.approx(right, rel=0.07)
    assert found["step_shrink"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("name", "volts"), [("Pulse (V)", 3), ("V", 3), (0, 2.5), ("Pulse", 2.5)])
def test_a_voltage_gives_only_the_direction(name, volts, run):
    found = fit(run, {name: volts * WAYS, "G": TRIANGLE})
    assert (found["cells"], found["steps_to_full_scale"]) == pytest.approx((1, 50), rel=0.02)


@pytest.mark.parametrize(
    ("columns", "answers"),
    [
        ({0: 3 * WAYS, 1: TRIANGLE}, [(1, 50), (1, 150)]),
        ({0: np.repeat([7, 9], 200), 1: np.tile(TRIANGLE, 2)}, [(2, 50), (1, 50)]),
        ({"dir": np.arange(200) % 2, "G": TRIANGLE}, [(1, 50)]),
        ({"pulse": 2 * np.arange(200), "step": np.arange(200), "G": TRIANGLE}, [(1, 100), (1, 50)]),
        ({"G": np.where(np.arange(200) == 70, 9.91e37, TRIANGLE)}, [(1, 50)]),
    ],
)
def test_each_flag_that_a_refusal_names_gives_the_answer_that_it_stands_for(columns, answers, run):
    write_table(columns)
    refusal = run("--pulse-response", "curve.csv", "--twin", "cell.toml", status=1)
    assert not Path("cell.toml").exists() and ("row 71" in refusal) == ("overload" in refusal)
    for hint, right in zip(re.findall(r"--\w+ \w+", refusal), answers, strict=True):
        found = fit(run, columns, *hint.split())
        assert (found["cells"], found["steps_to_full_scale"]) == pytest.approx(right, rel=0.02)


def test_flags_say_outright_what_each_column_is(run):
    columns = {"set": TRIANGLE[100:], "k": 2 * np.arange(100), "time": TRIANGLE[:100]}
    columns["hum"] = np.sin(np.arange(100))
    found = fit(run, columns, "--up", "time", "--down", "1", "--count", "k")
    assert (found["cells"], found["steps_to_full_scale"]) == pytest.approx((1, 100), rel=0.02)
    for flags, cause in (("--up k --down k", "named twice"), ("--up nil", "no column 'nil'")):
        assert cause in run("--pulse-response", "curve.csv", *flags.split(), status=1)


@pytest.mark.parametrize(("names", "flags"), [("row col", ""), ("x y", "--cell x --cell y")])
def test_a_row_and_a_column_name_a_cell_together(names, flags, run):
    places = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], 200, axis=1)
    columns = {**dict(zip(names.split(), places, strict=True)), "G": np.tile(TRIANGLE, 4)}
    found = fit(run, columns, *flags.split())
    assert (found["cells"], found["steps_to_full_scale"]) == pytest.approx((4, 50), rel=0.02)


def test_whole_volts_under_the_header_pulse_get_a_warning_with_the_flag(run):
    columns = {"Pulse": 3 * WAYS, "G": TRIANGLE}
    write_table(columns)
    assert "--direction Pulse" in run("--pulse-response", "curve.csv", "--json")["warnings"][0]
    found = fit(run, columns, "--direction", "Pulse")
    assert found["steps_to_full_scale"] == pytest.approx(50, rel=0.02)


def test_one_level_of_coarse_readings_is_no_drop_at_the_turn(run):
    found = fit(run, {"code": np.rint(5 * np.tile(TRIANGLE, 2))})
    assert found["steps_to_full_scale"] == pytest.approx(50, rel=0.05)
    assert found["up_to_down_step"] == pytest.approx(1, abs=0.05)
    assert abs(found["step_shrink"]) < 0.1


def test_ramps_of_unequal_length_are_whole(run):
    found = fit(
        run, {"up": noisy(ramp(-1, 100, 2 / 100, 0)), "down": noisy(ramp(1, 60, -2 / 60, 0))}
    )
    assert found["steps_to_full_scale"] == pytest.approx(37.5, rel=0.02)
    assert found["up_to_down_step"] == pytest.approx(0.6, rel=0.02)


def test_steps_that_grow_are_kept(run):
    up = ramp(-1, 150, np.log(3) / 75, -0.5)
    found = fit(run, {"G": noisy(np.r_[up, ramp(up[-1], 150, -1 / 75, 0)], 0.002)})
    assert found["steps_to_full_scale"] == pytest.approx(75, rel=0.07) and not found["misfits"]
    assert found["up_to_down_step"] == pytest.approx(1, abs=0.04)
    assert load_profile("cell.toml").shrinks() == pytest.approx((-0.5, 0), abs=0.03)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_drop_at_the_turn_is_misfit_and_no_noise(columns, run):
    curve = noisy(np.r_[np.linspace(-1, 1, 50), np.linspace(0.4, -1, 50)])
    found = fit(run, dict(enumerate(np.split(curve, columns))))
    assert found["up_to_down_step"] == pytest.approx(1.43, abs=0.03)
    assert abs(found["step_shrink"]) < 0.03 and found["pulse_spread"] < 0.1
    assert found["write_noise"] < 0.007 and "at reading 51" in found["misfits"][0]


def curves_on_the_emulator(path, pulses_up, pulses_down):
    """Return the mean weight after each pulse, going up from one bound and down from the other."""
    curves = []
    for pulses, is_down in ((pulses_up, False), (pulses_down, True)):
        profile = load_profile(path).replace(arrays=[[8, 8]], default_array=0, program_gap_s=0)
        chip = Emulator(profile, engine="reference")
        rows, all_slots, one_slot = (np.full((1, 8), code, np.int8) for code in (63, 63, 1))
        to_start = [Update(0, rows, all_slots, invert=not is_down)] * 20
        chip.run(Program([Reset(0), *to_start]))
        weights = []
        for _ in range(pulses):
            weights.append(chip.true_weights(0).mean())
            chip.run(Program([Update(0, rows, one_slot, invert=is_down)]))
        curves.append(np.array(weights))
    return curves


def assert_the_twin_follows(run, up_file, down_file):
    run("--pulse-response", str(up_file), "--pulse-response", str(down_file), "--twin", "cell.toml")
    tables = (np.genfromtxt(file, delimiter=",", skip_header=1) for file in (up_file, down_file))
    up, down = (table[~np.isnan(table).any(axis=1)].mean(axis=1) for table in tables)
    low, high = min(up.min(), down.min()), max(up.max(), down.max())
    twins = curves_on_the_emulator("cell.toml", len(up), len(down))
    for measured, twin in zip((up, down), twins, strict=True):
        gap = np.abs((measured - low) / (high - low) - (twin + 1) / 2).max()
        print(f"the largest gap is {gap:.1%} of the range")
        assert gap < 0.05


def test_a_file_of_ramps_up_and_one_of_ramps_down_give_a_twin_that_follows_them(run):
    ups = {f"r{n}": 5 + noisy(ramp(-1, 95 + n, 0.0235, -0.6)) for n in range(4)}
    downs = {f"r{n}": 5 + noisy(ramp(1, 68 + n, -0.03, 0.3)) for n in range(5)}
    write_table(ups, "up.csv")
    write_table(downs, "down.csv")
    assert_the_twin_follows(run, "up.csv", "down.csv")
    flags = "--pulse-response up.csv --pulse-response down.csv --twin down.csv"
    assert "named twice" in run(*flags.split(), status=1)


@pytest.mark.long
def test_the_twin_of_sandias_ramps_follows_them(run, data_dir):
    assert_the_twin_follows(run, data_dir / "ramps_set.csv", data_dir / "ramps_reset.csv")


def test_the_cell_of_gong_et_al_is_as_aihwkit_fitted_it(run, data_dir):
    data = run("--pulse-response", str(data_dir / "gong_et_al.csv"), "--json")
    assert data["cells"] == 1
    assert data["fitted"]["steps_to_full_scale"] == pytest.approx(500, rel=0.15)
    assert data["fitted"]["write_noise"] == pytest.approx(0.11, rel=0.15)
