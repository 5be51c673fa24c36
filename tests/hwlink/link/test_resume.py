"""A run that was interrupted goes on from its recording."""

import json
import shutil

import numpy as np
import pytest

import hwlink
from hwlink.calibration import calibrate
from hwlink.link.recording.marks import Mark, last_mark
from hwlink.selftest import run_selftest
from scripts.benchmarks.rig import JOBS, Flaky, calls_taken
from sim_backend import Emulator
from sim_backend.board import serve

URL = "sim://?seed=3"
ROWS = np.random.default_rng(0).normal(size=(3000, 6)) * [5, 3, 1, 1, 1, 1]
BOARD_JOBS = {
    "fit": lambda chip: hwlink.lstsq(ROWS[:, 1:], ROWS[:, 0], device=chip).x,
    "sketch": lambda chip: hwlink.sketch(ROWS[:600], 120, device=chip, drain_every=8),
    "pca": lambda chip: hwlink.pca(ROWS[:400], 2, device=chip).components,
    "calibration": lambda chip: calibrate(chip.backend, repeats=2).up_step.values,
}


def interrupt(job, path, after_runs, mocker, url=URL):
    """Run a job until Ctrl-C."""
    chip = hwlink.connect(url, record=path)
    board = chip.backend.backend
    run = board.run

    def run_until_stopped(program):
        if spy.call_count > after_runs:
            raise KeyboardInterrupt
        return run(program)

    spy = mocker.patch.object(board, "run", side_effect=run_until_stopped)
    with pytest.raises(KeyboardInterrupt), chip:
        job(chip)


def finish(job, path, mocker, url=URL):
    """Return a job's result, and the runs that the board was given."""
    with hwlink.connect(url, record=path, resume=True) as chip:
        spy = mocker.spy(chip.backend.backend, "run")
        return job(chip), spy.call_count


@pytest.mark.long
@pytest.mark.parametrize("name", BOARD_JOBS)
def test_the_emulator_resumes_to_the_same_bits(name, tmp_path, mocker):
    job = BOARD_JOBS[name]
    whole, runs = finish(job, tmp_path / "whole", mocker)
    for share in (0.3, 0.8):
        path = tmp_path / str(share)
        interrupt(job, path, int(share * runs), mocker)
        found, live_runs = finish(job, path, mocker)
        np.testing.assert_array_equal(found, whole)
        assert 0 < live_runs < runs
        np.testing.assert_array_equal(job(hwlink.connect(f"replay://{path}")), whole)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["0.3", "0.8", "whole"]


@pytest.mark.long
@pytest.mark.parametrize("name", ["fit", "pca", "calibration"])
def test_a_virtual_board_that_was_switched_off_resumes_to_the_same_bits(name, tmp_path, mocker):
    job = BOARD_JOBS[name]
    with serve(Emulator(seed=3)) as url:
        whole, runs = finish(job, tmp_path / "whole", mocker, url)
    with serve(Emulator(seed=3)) as url:
        interrupt(job, tmp_path / "run", runs * 2 // 3, mocker, url)
    with serve(Emulator(seed=3)) as url:
        np.testing.assert_array_equal(finish(job, tmp_path / "run", mocker, url)[0], whole)


@pytest.mark.parametrize("damage", ["torn recording", "torn marks", "no marks"])
def test_what_a_kill_leaves_is_resumed(damage, tmp_path, mocker):
    job, path = BOARD_JOBS["pca"], tmp_path / "run"
    whole, runs = finish(job, tmp_path / "whole", mocker)
    interrupt(job, path, runs // 2, mocker)
    file = tmp_path / ("run.partial" if damage == "torn recording" else "run.partial.marks")
    file.write_bytes(file.read_bytes()[:-9])
    if damage == "no marks":
        file.unlink()
    np.testing.assert_array_equal(finish(job, path, mocker)[0], whole)


@pytest.mark.parametrize(
    "change", [{"runs": -1}, {"operations": "x"}, {"sums": 3}, {"pulses": None}, {"new": 1}]
)
def test_a_damaged_mark_gives_way_to_the_one_before(change, tmp_path):
    sound, damaged = Mark(1, digest="a"), json.loads(Mark(2, digest="b").line()) | change
    (tmp_path / "run.marks").write_text(sound.line() + json.dumps(damaged))
    assert last_mark(tmp_path / "run", 5).runs == 1


def test_marks_of_a_newer_release_are_refused(tmp_path):
    (tmp_path / "run.marks").write_text('{"version": 2}')
    with pytest.raises(hwlink.ReplayError, match="upgrade hwlink"):
        last_mark(tmp_path / "run", 5)


def test_a_finished_run_needs_no_board(tmp_path, mocker):
    whole, _ = finish(BOARD_JOBS["fit"], tmp_path / "run", mocker)
    again, runs = finish(BOARD_JOBS["fit"], tmp_path / "run", mocker)
    assert runs == 0 and np.array_equal(again, whole)


@pytest.mark.parametrize(
    ("job", "url"),
    [
        (lambda chip: hwlink.pca(ROWS[400:800], 2, device=chip), URL),
        (lambda chip: hwlink.pca(ROWS[:400], 2, device=chip, seed=1), URL),
        (BOARD_JOBS["pca"], "sim://?seed=4"),
        (lambda chip: None, URL),
    ],
    ids=["data", "settings", "chip", "nothing"],
)
def test_another_run_is_refused_and_the_file_is_kept(job, url, tmp_path, mocker):
    _, runs = finish(BOARD_JOBS["pca"], tmp_path / "whole", mocker)
    interrupt(BOARD_JOBS["pca"], tmp_path / "run", runs - 1, mocker)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    with pytest.raises(hwlink.ReplayError, match="resume with the same chip, data"):
        finish(job, tmp_path / "run", mocker, url)
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


def test_resume_needs_a_recording():
    with pytest.raises(hwlink.InputError, match="give record="):
        hwlink.connect(URL, resume=True)


@pytest.mark.long
@pytest.mark.parametrize("name", [*JOBS, "selftest"])
def test_a_rig_loses_little_to_a_fault(name, tmp_path):
    reports = []
    job = JOBS.get(name, lambda chip: reports.append(run_selftest(chip)))
    whole = calls_taken(job, tmp_path / "whole", np.inf)
    assert calls_taken(job, tmp_path / "broken", 0.6 * whole) < 1.15 * whole
    assert [each.passed for each in reports] == ([True, False, True] if name == "selftest" else [])


def test_a_rig_keeps_its_scale_and_its_wear_and_the_answer_is_right(tmp_path):
    rig, path, rows = Flaky(), tmp_path / "run", ROWS[:80, :4]
    first = hwlink.adapt(rig)
    rig.fails_at = rig.touches + 5000
    with pytest.raises(hwlink.DeviceError), hwlink.connect(first, record=path) as chip:
        hwlink.sketch(rows, 8, device=chip, drain_every=8)
    rig.fails_at, touches = np.inf, rig.touches
    shutil.copytree(tmp_path, tmp_path / "copy")

    worn = first.calls.most_pulses_on_a_cell
    limited = hwlink.adapt(rig, resume=tmp_path / "copy/run", max_pulses_per_cell=worn)
    assert limited.scale == first.scale and rig.touches == touches
    with (
        pytest.raises(hwlink.rigs.PulseBudgetError),
        hwlink.connect(limited, record=tmp_path / "copy/run", resume=True) as chip,
    ):
        hwlink.sketch(rows, 8, device=chip, drain_every=8)

    with hwlink.connect(hwlink.adapt(rig, resume=path), record=path, resume=True) as chip:
        found = hwlink.sketch(rows, 8, device=chip, drain_every=8)
    exact = hwlink.sketch(rows, 8, device="digital://")
    assert np.linalg.norm(found - exact) < 0.25 * np.linalg.norm(exact)  # unbroken: about 0.12
    replayed = hwlink.sketch(rows, 8, device=f"replay://{path}", drain_every=8)
    np.testing.assert_array_equal(replayed, found)
