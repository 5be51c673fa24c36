"""Commands on a board that claims to be silicon, which they first rehearse on a model."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from hwlink.cli import device, forecast, main
from sim_backend import Emulator
from sim_backend.board import serve
from sim_backend.board.virtual import Responder, VirtualBoard

COMMANDS = [
    "sketch t.csv --size 8 --out out.npz --checkpoint c.npz",
    "classify t.csv --out out.npz --report r.html",
    "classify t.csv --one-pass",
    "lstsq t.csv --out out.npz",
    "pca t.csv -k 2 --out out.npz",
    "solve a.mtx",
    "background v.npy -k 1 --out folder",
    "calibrate --repeats 2 --max-wait-s 0.001 --out out.npz --twin twin.toml",
    "selftest --no-effects",
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(forecast, "LONG_S", 0)
    generator = np.random.default_rng(0)
    rows = generator.normal(size=(300, 3))
    np.savetxt("t.csv", np.c_[rows, rows[:, 0] > 0], delimiter=",")
    np.save("v.npy", generator.integers(0, 256, (8, 16, 16), np.uint8))
    scipy.io.mmwrite("a.mtx", scipy.sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], (20, 20)))
    emulator = Emulator(seed=1)
    info = replace(emulator.info, simulated=False)
    with serve(VirtualBoard(Responder(info, emulator.execute, 2, emulator.clear_sums))) as url:
        yield lambda line: (main([*line.split(), "--device", url]), *capsys.readouterr())


@pytest.mark.long
@pytest.mark.parametrize("line", COMMANDS)
def test_a_rehearsal_gives_a_forecast_and_leaves_no_file_or_output(line, run, monkeypatch):
    rehearse, before = device._forecast, set(Path().iterdir())

    def rehearse_and_stop(chip):
        rehearse(chip)
        raise KeyboardInterrupt

    monkeypatch.setattr(device, "_forecast", rehearse_and_stop)
    _, out, err = run(line)
    assert "Forecast: about" in err and not out
    assert {path for path in Path().rglob("*") if path.is_file()} == before


def test_a_forecast_counts_the_bytes_and_changes_no_result(run):
    status, out, err = run("sketch t.csv --size 8 --json")
    found = json.loads(out)
    forecast_bytes = int(re.search(r"of\s+([\d,]+)\s+bytes", err)[1].replace(",", ""))
    assert status == 0 and 1 / 1.5 < forecast_bytes / found["ledger"]["link_bytes"] < 1.5
    _, out, err = run("sketch t.csv --size 8 --json --no-forecast")
    assert "Forecast" not in err
    assert json.loads(out)["error_estimate"] == found["error_estimate"]
