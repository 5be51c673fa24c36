"""Record and replay."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hwlink
from firmware_protocol import Product, Program, Reset, Update, Wait
from hwlink.edition import edition_numbered
from hwlink.link import Recorder, Replay
from hwlink_base.errors import FileError, HwlinkWarning, ReplayError
from sim_backend import Emulator
from sim_backend.board import serve

SAMPLE = Path(__file__).with_name("recording-v1.jsonl")
X = np.array([[63, -63, 63], [10, 20, 30]], np.int8)
UPDATE = Update(1, X, X, coding="stochastic", first_train=5, invert=True)
PROGRAMS = [
    Program([Reset(1, 7), UPDATE, Wait(100), Product(1, X, 3)]),
    Program([Product(1, X, 2, transposed=True)]),
]


@pytest.fixture
def path(tmp_path):
    with Recorder(Emulator(engine="reference"), tmp_path / "day.jsonl") as recorder:
        for program in PROGRAMS:
            recorder.run(program)
    return tmp_path / "day.jsonl"


def play(path):
    with Replay(path) as replay:
        return [replay.run(program).tolist() for program in PROGRAMS]


def test_a_sketch_on_a_board_replays_with_no_board(tmp_path):
    rows, file = np.random.default_rng(0).normal(size=(300, 7)), tmp_path / "sketch.jsonl"
    with serve(Emulator(seed=3)) as url, hwlink.connect(url, record=file) as chip:
        recorded, info = hwlink.sketch(rows, 20, device=chip), chip.info
        assert chip.ledger.link_bytes > 0
    with hwlink.connect(f"replay://{file}") as chip:
        np.testing.assert_array_equal(hwlink.sketch(rows, 20, device=chip), recorded)
        assert chip.info == info
    with pytest.raises(ReplayError, match="run 1 of"):
        hwlink.sketch(rows, 20, device=f"replay://{file}", seed=1)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("edition", [edition_numbered(1), edition_numbered(2)])
def test_a_recording_keeps_its_edition(tmp_path, edition):
    Recorder(Emulator(), tmp_path / "empty.jsonl", edition=edition).close()
    with Replay(tmp_path / "empty.jsonl") as replay:
        assert replay.edition is edition


def test_a_recording_that_states_no_edition_is_of_the_first():
    replay = Replay(Path(__file__).with_name("recording-v1.jsonl"))
    replay.abort()
    assert replay.edition.number == 1


def test_version_1_opens():
    assert play(SAMPLE) == [[-14, 12, -12, 0, 0, 0], [-10, 11, 0, 0]]


@pytest.mark.parametrize(
    ("operations", "message"),
    [
        ([Reset(1, 8)], r"in operation 1 \(Reset\), tag is 8, but 7 was recorded"),
        ([Reset(1, 7), Wait(1)], "operation 2 is Wait, but Update was recorded"),
        ([Reset(1, 7), UPDATE], "it has 2 operations, but 4 were recorded"),
        ([Reset(1, 7), Update(1, X[:1], X[:1])], r"u has shape \(1, 3\), but \(2, 3\)"),
        (
            [Reset(1, 7), dataclasses.replace(UPDATE, v=np.abs(X))],
            r"operation 2 \(Update\), v\[0, 1\] is 63, but -63 was recorded \(1 of its 6",
        ),
    ],
)
def test_divergence_says_where_and_how(path, operations, message):
    with Replay(path) as replay:
        for program in (Program(operations), PROGRAMS[0]):  # it cannot be passed over
            with pytest.raises(ReplayError, match=f"run 1 of 2 differs.*{message}"):
                replay.run(program)


def test_left_over_and_further_runs_fail(path):
    replay = Replay(path)
    replay.run(PROGRAMS[0])
    with pytest.raises(ReplayError, match="1 of the 2 runs .* left over, from run 2"):
        replay.close()
    replay.close()
    with Replay(path) as replay, pytest.raises(ReplayError, match="run 3 is not in"):
        list(map(replay.run, PROGRAMS * 2))


def test_left_over_runs_do_not_mask_another_error(path):
    with pytest.raises(ZeroDivisionError), hwlink.connect(f"replay://{path}"):
        raise ZeroDivisionError


def test_a_crash_keeps_the_runs_the_old_file_and_earlier_crashes(path, caplog):
    before = path.read_bytes()
    for _ in range(2):
        recorder = Recorder(Emulator(engine="reference"), path)
        codes = recorder.run(PROGRAMS[0])
        recorder.abort()
    assert path.read_bytes() == before
    for name in ("day.jsonl.partial", "day.jsonl.2.partial"):
        assert name in caplog.text
        with pytest.warns(HwlinkWarning, match="incomplete"):
            replay = Replay(path.with_name(name))
        np.testing.assert_array_equal(replay.run(PROGRAMS[0]), codes)
        with replay, pytest.raises(ReplayError, match="incomplete, and breaks off after 1"):
            replay.run(PROGRAMS[1])


def test_a_kill_keeps_the_runs(tmp_path):
    script = (
        "import hwlink, os, sys; chip = hwlink.connect('sim://?engine=reference', "
        "record=sys.argv[1]); chip.reset(); chip.reset(); os._exit(9)"
    )
    assert subprocess.call([sys.executable, "-c", script, tmp_path / "day"]) == 9
    with pytest.raises(FileError, match="an unfinished one is at .*day.partial"):
        Replay(tmp_path / "day")
    with pytest.warns(HwlinkWarning, match="after 2 runs"):
        Replay(tmp_path / "day.partial").abort()


def test_a_full_disk_never_leaves_a_complete_recording_with_a_hole(tmp_path, mocker):
    recorder = Recorder(Emulator(engine="reference"), tmp_path / "day")
    full = mocker.patch.object(recorder._file, "write", side_effect=OSError(28, "No space left"))
    with pytest.raises(FileError, match="No space left"):
        recorder.run(PROGRAMS[0])
    mocker.stop(full)
    for call in (lambda: recorder.run(PROGRAMS[1]), recorder.close):
        with pytest.raises(FileError, match="an earlier run could not be written"):
            call()
    assert not (tmp_path / "day").exists()


def test_a_bad_destination_is_refused_and_frees_the_board(tmp_path, mocker):
    backend = mocker.Mock(spec=["info", "run", "close"])
    with pytest.raises(FileError, match="no folder"):
        Recorder(backend, tmp_path / "nowhere" / "day")
    backend.close.assert_called_once()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_line_ends_and_marks_change_nothing(path, encoding):
    expected = play(path)
    path.write_text(path.read_text() + "\n", encoding=encoding, newline="\r\n")
    assert play(path) == expected


def test_no_cut_or_changed_byte_gives_wrong_codes(path):
    whole, expected = path.read_bytes(), play(path)
    for place in range(len(whole) - 1):
        path.write_bytes(whole[:place])
        with pytest.raises((FileError, HwlinkWarning)):
            play(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            codes = play(path)
        except (FileError, HwlinkWarning, ReplayError):
            continue
        assert codes == expected


def test_missing_lines_and_newer_versions_are_refused(path):
    header, first, second, end = path.read_text().splitlines(keepends=True)
    newer = json.dumps({**json.loads(header), "format_version": 3})
    for text, message in (
        (header + second + end, "there are 1, not 2"),
        (header + second + first + end, "run 2 stands in its place"),
        (newer, "format version 3.*upgrade hwlink"),
        ("a,b\n1,2\n", "not a hwlink recording"),
    ):
        path.write_text(text)
        with pytest.raises(FileError, match=message):
            play(path)
