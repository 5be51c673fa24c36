"""`hwlink calibrate`."""

import json
from pathlib import Path

import pytest

from calibration import Calibration
from hwlink.cli import main

CHIP = "sim://?profile=worn&threads=1&arrays=[[12,10],[6,6]]&dead_rows=[2]"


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


def test_calibrate_check_change_and_calibrate_again(run):
    assert "Dead rows: 2. Dead columns: none." in run("--device", CHIP, "--out", "chip.cal")
    assert "still holds" in run("--device", CHIP, "--check", "chip.cal")
    changed = f"{CHIP}&steps_to_full_scale=170"
    printed = run("--device", changed, "--check", "chip.cal", status=1)
    assert "FAIL" in printed and "no longer holds (up steps, down steps" in printed
    assert '"holds": false' in run("--device", changed, "--check", "chip.cal", "--json", status=1)
    run("--device", changed, "--out", "chip.cal")
    assert run("--device", changed, "--check", "chip.cal", "--json")["holds"] is True
    for flag in ("--check", "--calibration"):
        assert "'worn-5'" in run("--device", f"{CHIP}&seed=5", flag, "chip.cal", status=1)


def test_json_array_seed_and_replay(run):
    flags = ("--array", "1", "--seed", "3", "--repeats", "2", "--json")
    data = run("--device", CHIP, "--out", "chip.cal", "--record", "run.jsonl", *flags)
    assert (data["array"], data["shape"], data["settings"]["seed"]) == (1, [6, 6], 3)
    assert data["figures"]["steps_to_full_scale"]["measured"] == pytest.approx(200, rel=0.2)
    assert data["fingerprint"] == Calibration.load("chip.cal").fingerprint
    assert run("--device", "replay://run.jsonl", *flags)["fingerprint"] == data["fingerprint"]
    assert run("--device", CHIP, "--check", "chip.cal", "--json")["array"] == 1


def test_a_twin_comes_from_the_chip_or_from_a_file(run):
    run("--device", CHIP, "--out", "chip.cal", "--twin", "fresh.toml")
    run("--calibration", "chip.cal", "--twin", "later.toml")
    assert Path("fresh.toml").read_text() == Path("later.toml").read_text()
    run("--device", "sim://?profile=later.toml&seed=9", "--check", "chip.cal")


@pytest.mark.long
def test_reports(run):
    run("--device", CHIP.replace("worn", "ideal"), "--out", "chip.cal", "--report", "chip.html")
    page = Path("chip.html").read_text()
    assert "data:image/png" in page and "not measured on silicon" in page and "up step" in page
    run("--device", CHIP.replace("worn", "ideal"), "--check", "chip.cal", "--report", "check.svg")
    assert "<svg" in Path("check.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--out", "no/chip.cal"], 1, "no folder"),
        (["--report", "chip.txt"], 1, "use .html"),
        (["--out", "same", "--twin", "same"], 1, "named twice"),
        (["--calibration", "junk", "--twin", "junk"], 1, "named twice"),
        (["--check", "junk", "--out", "chip.cal"], 2, "--out does not go with --check"),
        (["--base", "worn"], 2, "only for --pulse-response"),
        (["--check", "junk"], 1, "damaged"),
        (["--device", "digital://"], 1, "digital://"),
        (["--device", f"{CHIP}&stuck_fraction=1", "--out", "junk"], 1, "all are stuck"),
    ],
)
def test_mistakes_cost_one_line_and_no_file(arguments, status, cause, run):
    Path("junk").write_text("not a calibration")
    assert cause in run(*arguments, status=status)
    assert [path.read_text() for path in Path().iterdir()] == ["not a calibration"]


@pytest.mark.parametrize(
    "command",
    [
        "calibrate --device sim://?seed=1&profile=mine.toml --twin mine.toml",
        "calibrate --pulse-response curve.csv --base mine.toml --twin mine.toml",
        "calibrate --device replay://mine.toml?array=0 --out mine.toml",
        "gateware --profile mine.toml --out mine.toml",
    ],
)
def test_a_file_that_is_read_is_not_overwritten(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text("arrays = [[4, 4]]")
    assert main(command.split()) == 1
    assert "named twice" in capsys.readouterr().err
    assert (tmp_path / "mine.toml").read_text() == "arrays = [[4, 4]]"
