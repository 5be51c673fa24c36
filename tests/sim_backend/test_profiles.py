"""The shipped profiles, and users' own."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest

import sim_backend
from hwlink_base.errors import ProfileError
from sim_backend import Emulator, Profile, load_profile, profile_names, save_profile
from sim_backend.profile import MAPS

SAMPLE = Path(__file__).with_name("samples") / "profile_v1.toml"
# capacitor, constant-step, worn
STATED = {
    "steps_to_full_scale": (200, 600, 200),
    "step_spread": (0.10, 0.30, 0.30),
    "pulse_spread": (0.30, 0.30, 0.30),
    "asymmetry": (0.06, 0.01, 0.10),
    "bound_spread": (0.07, 0.30, 0.10),
    "step_shrink": (0.05, 0, 0.10),
    "reset_noise": (0.01, 0.017, 0.02),
    "leak_time_s": (1, math.inf, 0.2),
    "leak_spread": (0.30, 0, 0.30),
    "read_noise": (0.1, 0.1, 0.1),
    "adc_range": (20, 20, 20),
    "adc_offset_codes": (0.5, 0, 3),
    "adc_gain_spread": (0.01, 0, 0.05),
    "stuck_fraction": (0, 0, 0.01),
    "input_bits": (6, 6, 6),
    "adc_bits": (9, 9, 9),
}


def plain(profile):
    keys = dataclasses.asdict(profile)
    return {**keys, "maps": {key: repr(value.tolist()) for key, value in keys["maps"].items()}}


def load_text(folder, text):
    (folder / "mine.toml").write_text(text)
    return load_profile(folder / "mine.toml")


@pytest.mark.parametrize(
    ("name", "column"), [("capacitor", 0), ("constant-step", 1), ("worn", 2), ("roadmap", 1)]
)
def test_shipped_values(name, column):
    profile = load_profile(name)
    assert {key: getattr(profile, key) for key in STATED} == {
        key: values[column] for key, values in STATED.items()
    }
    arrays = ((2048, 2048),) * 64 if name == "roadmap" else ((529, 100), (100, 100), (100, 10))
    assert Emulator(profile).info.arrays == arrays


def test_ideal_has_quantisation_and_nothing_else():
    ideal = load_profile("ideal")
    kept = {"steps_to_full_scale", "leak_time_s", "adc_range", "input_bits", "adc_bits"}
    assert {key for key in STATED if getattr(ideal, key)} == kept
    assert ideal.leak_time_s == math.inf


def test_the_defaults_are_the_capacitor_profile():
    assert plain(Profile()) == plain(load_profile("capacitor"))


def test_every_shipped_value_names_its_source():
    assert profile_names() == [
        *("capacitor", "constant-step", "ecram", "ideal", "reram", "reram-array"),
        *("roadmap", "rough", "worn"),
    ]
    for name in ("ecram", "reram", "reram-array", "rough"):
        text = (Path(sim_backend.__file__).with_name("profiles") / f"{name}.toml").read_text()
        unmarked = re.findall(r"^(\w+) = (?!.*# (?:paper|aihwkit|assumed))", text, re.M)
        assert unmarked == ["format_version", "name"]
    for name in ("capacitor", "constant-step", "roadmap", "worn"):
        text = (Path(sim_backend.__file__).with_name("profiles") / f"{name}.toml").read_text()
        for key in STATED:
            assert re.search(rf"^{key} = .*# (paper|aihwkit|assumed)", text, re.M), (name, key)


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "emulator.md").read_text(encoding="utf-8")
    keys = [each.name for each in dataclasses.fields(Profile)]
    assert [key for key in (*keys, *MAPS) if f"`{key}`" not in manual] == []


def test_a_version_1_file_opens():
    profile = load_profile(SAMPLE)
    assert (profile.name, profile.arrays, profile.default_array) == ("bench-7", ((2, 3),), 0)
    assert (profile.steps_to_full_scale, profile.leak_time_s) == (150, math.inf)
    assert profile.adc_offset_codes == 3  # from its base
    emulator = Emulator(profile)
    assert emulator.true_map("up_step")[1, 2] == 0.009
    assert emulator.true_map("row_offset_codes").tolist() == [1.5, -2]
    assert emulator.true_weights()[0, 1:].tolist() == [0.25, 0]


@pytest.mark.parametrize("source", [SAMPLE, "roadmap", "rough", "ecram", "reram-array"])
def test_a_saved_profile_loads_as_it_was(tmp_path, source):
    profile = load_profile(source).replace(chip_id='wafer "é" \\ 3')
    save_profile(profile, tmp_path / "saved.toml", comment="two\nlines")
    assert plain(load_profile(tmp_path / "saved.toml")) == plain(profile)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_files_as_windows_saves_them(tmp_path, encoding, line_end):
    text = ("# 5 µs\n" + SAMPLE.read_text()).replace("\n", line_end)
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    assert plain(load_profile(tmp_path / "mine.toml")) == plain(load_profile(SAMPLE))


def test_a_short_file_takes_its_own_name_and_the_capacitor_values(tmp_path):
    expected = Profile(name="mine", read_noise=0.2)
    assert plain(load_text(tmp_path, "read_noise = 0.2")) == plain(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step_sprad = 0.1", "'step_sprad' is not a profile key; did you mean 'step_spread'"),
        ("Read_Noise = 0.1", "did you mean 'read_noise'"),
        ("", "sets no key"),
        ("self = 1", "'self' is not a profile key"),
        ("[cell]\nasymmetry = 0.1", "'cell' is not a profile key"),
        ('asymmetry = "0.1"', "asymmetry must be a number"),
        ("asymmetry = true", "asymmetry must be a number"),
        ("asymmetry = nan", "asymmetry must be a number"),
        ("asymmetry = 6", "asymmetry must be a number from 0 to 1"),
        ("asymmetry = 0,06", "line 1"),
        ("leak_time_s = 0", "leak_time_s"),
        ("adc_bits = 9.5", "adc_bits must be a whole number"),
        ("adc_bits = 16\nadc_range = 1", "adc_bits and adc_range"),
        ("window_bytes = 1024", "window_bytes"),
        ("name = 7", "name must be"),
        ("arrays = [100, 100]", r"arrays must look like \[\[100, 100\]\]"),
        ("arrays = [[100, 9000]]", "a side in arrays"),
        ("default_array = 3", "default_array"),
        ("dead_rows = [100]", "dead_rows"),
        ("dead_columns = 3", "dead_columns must be a list"),
        ('base = "wron"', "base 'wron' is unknown; did you mean 'worn'"),
        ("base = 3", "base 3 is unknown"),
        ("format_version = 3", "upgrade hwlink"),
        ('format_version = "1"', "format_version must be a whole number"),
        ("maps = 3", "maps must be a table"),
        ("[maps]\nupstep = 0.1", "maps.upstep.*did you mean 'up_step'"),
        ("[maps]\nread_noise = 0.1", r"read_noise.*above \[maps\]"),
        ("[maps]\nrow_gain = [1, 1]", r"maps.row_gain must be one number or \(100,\)"),
        ("[maps]\nup_step = [[1], [1, 1]]", "maps.up_step must be numbers"),
        ('[maps]\nup_step = "0.1"', "maps.up_step must be numbers"),
        ("[maps]\nup_step = true", "maps.up_step must be numbers"),
        ("[maps]\nlower_bound = 1", "maps.lower_bound must lie from"),
        ("[maps]\nup_step = nan", "maps.up_step must lie from"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_is_named_in_one_line(tmp_path, text, message):
    with pytest.raises(ProfileError, match=message) as raised:
        load_text(tmp_path, text)
    assert "mine.toml" in str(raised.value)
    assert "\n" not in str(raised.value)


def test_a_profile_keeps_its_own_copy_of_a_map():
    gains = np.ones(100)
    profile = Profile(maps={"row_gain": gains})
    gains[0] = 5
    assert profile.maps["row_gain"][0] == 1
    with pytest.raises(ValueError, match="read-only"):
        profile.maps["row_gain"][0] = 5
