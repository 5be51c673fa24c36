"""Rigs in the commands, and the example rig through real PyVISA."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import hwlink
from hwlink.cli import main
from hwlink.rigs.loading import load_rig
from scripts.benchmarks.rig import Cells
from tests.gateways import Listener

EXAMPLE = Path(__file__).parents[3] / "examples" / "smu_rig.py"
LAB = """
from pathlib import Path
from scripts.benchmarks.rig import Cells

Path("ran").touch()

class Mine(Cells):
    def close(self):
        Path("closed").write_text(str(self.pulses))

rig = Mine((6, 6))
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("lab.py").write_text(LAB)
    rows = np.random.default_rng(0).normal(size=(60, 2))
    np.savetxt("t.csv", np.c_[rows, rows[:, 0] > 0], delimiter=",")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_what_was_composed_is_said_everywhere_and_after_a_replay(run):
    status, out, _ = run("sketch t.csv --size 6 --rig lab.py --record r.jsonl")
    assert status == 0 and f"The rig got {int(Path('closed').read_text()):,} pulses" in out
    said = re.search(r"Composed .* not analog: (\S+) of \1 updates, (\S+) of \2 products.*", out)[0]
    assert not re.search("analog (wins|loses)", out)
    Path("ran").unlink()
    replay = "sketch t.csv --size 6 --device replay://r.jsonl"
    assert said in run(f"{replay} --report r.html")[1] and said in Path("r.html").read_text()
    found = json.loads(run(f"{replay} --json")[1])
    assert found["device"]["composed"] == ["update", "product", "transposed product", "reset"]
    assert found["ledger"]["composed_resets"] == found["ledger"]["resets"] > 0
    assert found["projection"]["analog"] is None and not Path("ran").exists()


@pytest.mark.long
def test_the_bench_commands_take_a_rig(run):
    for command in ("info", "selftest", "calibrate --repeats 2 --max-wait-s 0.001"):
        status, out, err = run(f"{command} --rig lab.py:Mine")
        assert (status, err) == (0, "") and "not analog" in out and "Scale(low=1e-05" in out


def test_a_dry_run_passes_the_selftest(run):
    status, out, _ = run("selftest --rig lab.py --dry-run --no-effects")
    assert status == 0 and "Self-test of a dry run" in out and "would get about" in out


def test_a_dry_run_prints_only_the_count_and_a_budget_stops_the_job(run):
    status, out, _ = run("classify t.csv --size 6 --rig lab.py --dry-run")
    assert (status, Path("closed").read_text()) == (0, "0")
    assert re.fullmatch(r"Dry run.* would get about [\d,]+ pulses.*of read\(\)\.\n", out)
    status, _, err = run("classify t.csv --rig lab.py --max-pulses 70000")
    assert status == 1 and "budget of 70,000" in err
    assert 0 < int(Path("closed").read_text()) <= 70_000


def test_a_module_may_give_a_function_and_options(run):
    Path("lab_module.py").write_text(
        "from scripts.benchmarks.rig import *; from hwlink.rigs import Scale\n"
        "def make(): return Cells((4, 6))\n"
        "adapt_options = dict(scale=Scale(LOW, HIGH, STEPS), differential=True, name='w3')"
    )
    found = json.loads(run("info --rig lab_module:make --json")[1])
    assert (found["arrays"], found["chip_id"]) == ([[4, 3]], "w3")
    assert not any(found["rig"]["calls"].values())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info --rig gone.py", "neither a Python file"),
        ("info --rig t.csv", "t.csv is not a Python file"),
        ("info --rig gone.module", "no module gone.module"),
        ("info --rig lab.py:Other", "defines no Other"),
        ("info --rig lab.py:Path", "has no pulse or read"),
        ("info --rig broken.py", "raised ZeroDivisionError"),
        ("info --rig lab.py --device sim://", "give one of them"),
        ("info --dry-run", "add --rig"),
        ("sketch t.csv --rig lab.py --dry-run --out s.npz", "write no file"),
        ("sketch t.csv --rig lab.py --out lab.py", "would be overwritten"),
        ("sketch t.csv --rig lab.py --workers 2", "the rig lab.py"),
    ],
)
def test_mistakes_cost_one_line(run, line, cause):
    Path("broken.py").write_text("1 / 0")
    status, out, err = run(line)
    assert status and not out and cause in err and err.count("\n") == 1


@pytest.mark.parametrize("url", ["lab.py", "lab.py:Mine", "rig://lab.py", "sim://?rig=lab.py"])
def test_no_url_loads_a_rig(run, url):
    assert run(f"info --device {url}")[0] == 1 and not Path("ran").exists()


class Instruments(Listener):
    """A source-meter and a switch matrix in one: the SCPI that the example uses, and no more."""

    def __init__(self):
        super().__init__()
        self.cells, self.cell, self.settings, self.error = Cells(), None, {}, '0,"No error"'

    def serve(self, client):
        for line in client.makefile(encoding="ascii"):
            answers = [self._carry_out(*each.split()) for each in line.split(";")]
            client.sendall(f"{';'.join(filter(None, answers))}\n".encode())

    def _carry_out(self, header, value=None):
        settings = self.settings
        match header:
            case "*OPC?":
                return "1"
            case ":SYST:ERR?":
                return self.error
            case ":ROUT:OPEN:ALL":
                self.cell = None
            case ":ROUT:CLOS":
                assert self.cell is None
                self.cell = [int(line) - 1 for line in value.strip("(@)").split("!")]
            case ":INIT" if settings[":OUTP"] == "ON":
                way = int(np.sign(float(settings[":SOUR:PULS:VOLT"])))
                self.cells.pulse(*self.cell, way * int(settings[":TRIG:COUN"]))
            case ":READ?":
                return f"{self.cells.read(*self.cell) * float(settings[':SOUR:VOLT']):+.6E}"
            case _:
                settings[header] = value


def test_the_example_rig_drives_scpi_instruments(monkeypatch):
    assert len(EXAMPLE.read_text().splitlines()) < 60
    target = np.random.default_rng(0).uniform(-0.5, 0.5, (4, 4))
    with Instruments() as bench:
        for name in ("RIG_METER", "RIG_SWITCH"):
            monkeypatch.setenv(name, f"TCPIP::127.0.0.1::{bench.port}::SOCKET")
        with hwlink.connect(load_rig(f"{EXAMPLE}:MeterAndSwitch")) as chip:
            chip.region(4, 4).write_matrix(target, tolerance=0.02)
            np.testing.assert_allclose(bench.cells.g[:4, :4], 40e-6 + 30e-6 * target, atol=2e-6)
            bench.error = '-222,"Data out of range"'
            with pytest.raises(hwlink.DeviceError, match="Data out of range") as caught:
                chip.reset()
        assert type(caught.value.__cause__) is RuntimeError
        assert (bench.settings[":OUTP"], bench.cell) == ("OFF", None)
