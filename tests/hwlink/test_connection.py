import numpy as np
import pytest

import hwlink
from hwlink.cli import main
from sim_backend import Emulator


def test_the_default_device_is_the_environments_or_the_emulator(monkeypatch):
    assert hwlink.connect().info.chip_id == "capacitor-0"
    monkeypatch.setenv("HWLINK_DEVICE", "sim://?profile=worn&seed=3")
    assert hwlink.connect().info.chip_id == "worn-3"


def test_a_url_sets_the_array_and_any_profile_key(tmp_path):
    assert hwlink.connect("sim://?array=0").shape == (529, 100)
    assert hwlink.connect("sim://?arrays=[[8,6]]&adc_range=1e+1").info.adc_range == 10
    assert hwlink.connect("digital://?rows=3&columns=4").shape == (3, 4)
    path = tmp_path / "a+b c.toml"
    path.write_text("arrays = [[7, 5]]")
    assert hwlink.connect(f"sim://?profile={path}").shape == (7, 5)


def test_a_backend_can_stand_in_for_a_url():
    rows = np.random.default_rng(0).normal(size=(50, 3))
    direct = hwlink.sketch(rows, 10, device=Emulator(seed=5))
    assert np.array_equal(direct, hwlink.sketch(rows, 10, device="sim://?seed=5"))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("simm://", "did you mean 'sim://'"),
        ("sim", "write a URL"),
        ("", "write a URL"),
        ("sim://worn", r"\?key=value"),
        ("sim://?profile=nope", "no profile or file named 'nope'.*capacitor"),
        ("sim://?seed=abc", "seed must be a whole number"),
        ("sim://?seed=-1", "seed must be a whole number"),
        ("sim://?seed=1&seed=2", "twice"),
        ("sim://?step_sprad=0.1", "did you mean 'step_spread'"),
        ("sim://?sed=1", "did you mean 'seed'"),
        ("sim://?array=3", "from 0 to 2"),
        ("sim://?array=0&array=0", "array twice"),
        ("127.0.0.1:5025", "write socket://127.0.0.1:5025"),
        ("ASRL7::INSTR", "write visa://ASRL7::INSTR"),
        ("digital://?colums=3", "did you mean 'columns'"),
        (7, "must be a URL"),
    ],
)
def test_bad_urls_are_named(url, cause):
    with pytest.raises(hwlink.InputError, match=cause):
        hwlink.connect(url)


def test_a_closed_connection_says_so():
    with hwlink.connect() as chip:
        pass
    chip.close()
    with pytest.raises(hwlink.InputError, match="closed"):
        chip.reset()


def test_record_takes_a_path():
    with pytest.raises(hwlink.InputError, match="record must be the path"):
        hwlink.connect(record=True)


def test_a_served_chip_leaves_the_array_to_its_client(capsys):
    assert main(["serve", "--tcp", "127.0.0.1:0", "--device", "sim://?array=2"]) == 1
    assert "move array= to the URL that you connect to" in capsys.readouterr().err


@pytest.mark.parametrize("mistake", [{"array": 9}, {"seed": -1}, {"record": "no/such/folder"}])
def test_a_refusal_leaves_the_callers_backend_open(mistake, tmp_path):
    with hwlink.connect(record=tmp_path / "day.jsonl") as chip:
        with pytest.raises(hwlink.HwlinkError):
            hwlink.connect(chip.backend, **mistake)
        chip.reset()
    assert (tmp_path / "day.jsonl").is_file()
