"""Sparing a rig: repeated reads, a limit for each cell, whole-array calls, and forecasts."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import hwlink
from firmware_protocol import Product, Program, Reset, Update, coincidences
from hwlink.cli import main
from hwlink.rigs import PulseBudgetError, Scale
from hwlink.rigs.loading import load_rig
from scripts.benchmarks.rig import HIGH, LOW, STEPS, Cells, SmallBoard
from tests.gateways import Listener

SCALE = Scale(LOW, HIGH, STEPS)
ROWS = np.random.default_rng(0).normal(size=(100, 4))
LAB = """
from pathlib import Path
from hwlink.rigs import Scale
from scripts.benchmarks.rig import Flaky

class rig(Flaky):
    def __init__(self):
        Path("made").touch()
        super().__init__(3000 if Path("broken").exists() else float("inf"))

times_s = {"read": 0.5, "pulse": 0.5}
adapt_options = {"shape": (8, 8), "scale": Scale(10e-6, 70e-6, 400, call_times_s=times_s)}
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("lab.py").write_text(LAB)
    np.savetxt("t.csv", ROWS, delimiter=",")
    return lambda line: (main(line.split()), *capsys.readouterr())


def number(pattern, text):
    return int(re.search(pattern, text)[1].replace(",", ""))


def test_a_failed_read_is_tried_again_and_counted(mocker):
    rig = Cells()
    mocker.patch.object(rig, "read", side_effect=[TimeoutError(), np.nan, HIGH])
    backend = hwlink.adapt(rig, scale=SCALE)
    assert backend.run(Program([Product(0, [[63]], 1)]))[0] > 0
    assert (backend.calls.read, backend.calls.retries) == (3, 2)


@pytest.mark.parametrize("limit", [0, 300, 2000])
def test_no_cell_of_a_rig_passes_its_limit(limit, mocker):
    rig, given = Cells((6, 6)), np.zeros((6, 6))
    spy = mocker.spy(rig, "pulse")
    backend = hwlink.adapt(rig, scale=SCALE, max_pulses_per_cell=limit)
    with pytest.raises(PulseBudgetError, match=f"{limit:,} pulses a cell"):
        hwlink.sketch(np.tile(ROWS, (20, 1)), 6, device=backend)
    for row, column, count in (call.args for call in spy.call_args_list):
        given[row, column] += abs(count)
    assert given.max() == backend.calls.most_pulses_on_a_cell <= limit


def test_a_board_takes_its_limit_and_no_more():
    update = Update(0, [[63]], [[63]])
    each = int(coincidences(*update.trains()).sum())
    with hwlink.connect("sim://", max_pulses_per_cell=2 * each) as chip:
        chip.backend.run(Program([update, update]))
        with pytest.raises(PulseBudgetError, match="pulses a cell"):
            chip.backend.run(Program([update]))
    with pytest.raises(PulseBudgetError), hwlink.connect("sim://", max_pulses_per_cell=50) as chip:
        hwlink.sketch(ROWS, 20, device=chip)


def test_trains_bring_each_cell_its_coincidences_in_few_calls(mocker):
    board = SmallBoard()
    backend = hwlink.adapt(board, scale=Scale(board.LOW, board.HIGH, 75))
    spy = mocker.spy(board, "pulse_trains")
    u, v = np.array([[60, -30, 0, 45, -63]]), np.array([[-50, 63, 20, -10, 33]])
    update = Update(0, u, v)
    backend.run(Program([update]))
    calls = [call.args for call in spy.call_args_list]
    given = sum(sign * (rows.T.astype(int) @ columns) for rows, columns, sign in calls)
    expected = np.abs(coincidences(*update.trains())[0]) * np.sign(np.outer(u, v))
    np.testing.assert_array_equal(given, expected)
    assert len(calls) <= 4 * -(-update.slots // board.max_slots)


def test_a_small_board_is_read_whole_and_sketches_quickly():
    board = SmallBoard()
    backend = hwlink.adapt(board)
    found, exact = (hwlink.sketch(ROWS, 5, device=on) for on in (backend, "digital://"))
    assert np.linalg.norm(found - exact) < 0.3 * np.linalg.norm(exact)
    assert backend.calls.read == 0 and board.elapsed_s < 120  # the model's own clock


class Microcontroller(Listener):
    def __init__(self):
        super().__init__()
        self.board, self.spoiled = SmallBoard(), 0

    def serve(self, client):
        for line in client.makefile(encoding="ascii"):
            command, *masks = line.split()
            answer = "OK"
            if command == "READ":
                answer = " ".join(f"{code:.0f}" for code in self.board.read_all().ravel())
                if self.spoiled:
                    answer, self.spoiled = answer[:20], self.spoiled - 1
            else:
                lines = np.array([int(mask, 16) for mask in masks])[:, None] >> np.arange(5) & 1
                self.board.pulse_trains(lines[::2], lines[1::2], {"UP": 1, "DOWN": -1}[command])
            client.sendall(f"{answer}\n".encode())


@pytest.mark.long
def test_the_example_drives_a_microcontroller_through_pyserial(monkeypatch):
    example = Path(__file__).parents[3] / "examples" / "microcontroller_rig.py"
    with Microcontroller() as bench:
        monkeypatch.setenv("RIG_PORT", f"socket://127.0.0.1:{bench.port}")
        backend = load_rig(f"{example}:Microcontroller")
        bench.spoiled = 2
        with hwlink.connect(backend) as chip:
            found, exact = (hwlink.sketch(ROWS, 5, device=on) for on in (chip, "digital://"))
    assert np.linalg.norm(found - exact) < 0.3 * np.linalg.norm(exact)
    assert backend.calls.retries == 2


def test_a_rig_with_unsigned_inputs_is_given_no_negative_one():
    class Unsigned(Cells):
        unsigned_inputs = True

        def product(self, x):
            assert x.min() >= 0
            return self.g @ x

    program = Program([Product(0, [[63, -63, 20], [-5, -40, 0]], 10)])
    own, composed = (hwlink.adapt(kind(), scale=SCALE).run(program) for kind in (Unsigned, Cells))
    np.testing.assert_allclose(own, composed, atol=1)
    assert np.abs(own).max() > 10


def test_an_explicit_pattern_runs_in_order(mocker):
    rig = Cells((2, 2))
    with hwlink.connect(hwlink.adapt(rig, scale=SCALE)) as chip:
        spy = mocker.spy(rig, "pulse")
        chip.pulse_pattern({0: [1, 1, -1, 1]}, {1: [1, 1, 1, 1]})
    assert [call.args for call in spy.call_args_list] == [(0, 1, 2), (0, 1, -1), (0, 1, 1)]


def test_a_switch_visits_each_cell_once_in_an_update_and_moves_one_line_at_a_time(mocker):
    rig = Cells((4, 4))
    backend = hwlink.adapt(rig, scale=SCALE)
    backend.run(Program([Reset(0)]))
    spy = mocker.spy(rig, "pulse")
    backend.run(Program([Update(0, [[63] * 4], [[63] * 4])]))
    cells = np.array([call.args[:2] for call in spy.call_args_list])
    assert len(cells) == 16 and np.count_nonzero(np.diff(cells, axis=0)) == 15


@pytest.mark.long
def test_a_dry_run_makes_no_rig_and_tells_the_time(run):
    status, out, err = run("sketch t.csv --size 8 --rig lab.py --dry-run")
    assert status == 0 and re.search(r"It would take [\d.]+ (min|h)", out + err)
    assert not Path("made").exists()


@pytest.mark.long
def test_a_long_command_is_forecast_first(run):
    status, out, err = run("sketch t.csv --size 8 --rig lab.py")
    assert status == 0
    forecast = number(r"Forecast: about .* ([\d,]+) pulses on the busiest cell", err)
    assert 1 / 1.5 < forecast / number(r"at most ([\d,]+) on one cell", out) < 1.5
    assert "Forecast" not in run("sketch t.csv --size 8 --rig lab.py --no-forecast")[2]


def test_a_failed_command_prints_the_line_that_resumes_it(run):
    Path("broken").touch()
    status, _, err = run("sketch t.csv --size 8 --rig lab.py --no-forecast --record r.jsonl")
    assert status != 0
    Path("broken").unlink()
    assert run(re.search(r"hwlink (sketch .* --resume)", err)[1])[0] == 0
    assert [path.name for path in Path().glob("r.jsonl*")] == ["r.jsonl"]
