"""Old and new boards, under the driver and in recordings."""

import json

import numpy as np
import pytest

from firmware_protocol import (
    LineMap,
    MappedUpdate,
    OneHot,
    Packed,
    Pattern,
    Program,
    ProtocolError,
    ReadSums,
    Reset,
    SumProduct,
    Update,
)
from firmware_protocol.messages import Kind
from firmware_protocol.sums import OVERFLOWED
from hwlink.link import Recorder, Replay, open_board
from hwlink.link.driver import _busy_s
from hwlink.link.wire import Wire
from hwlink_base.errors import FileError, ReplayError
from sim_backend import Emulator, load_profile
from sim_backend.board import VirtualBoard, serve
from sim_backend.random_programs import random_program

PROFILE = load_profile("capacitor").replace(arrays=[(16, 16)], default_array=0)
INFO = PROFILE.board_info(0)
FILL = Update(0, np.full((20, 4), 63), np.full((20, 4), 63))
ADD = Program([Reset(0, 1), FILL, SumProduct(0, [63] * 4, LineMap([0] * 4, 1), 0)])
READ = Program([ReadSums(0, 1)])
PATTERN = Program([Pattern.of(0, [1, 0, 1], [1, 1, 1])])
either_board = pytest.mark.parametrize("protocol", [1, 2])


def served(protocol, **options):
    return serve(VirtualBoard.boot(Emulator(PROFILE), protocol), **options)


def first_sum(backend):
    return READ.split(backend.run(READ))[0][0]


@either_board
def test_either_board_gives_the_emulators_bits(protocol):
    twin = Emulator(PROFILE)
    with served(protocol, faults="flip=2e-4,drop=2e-4") as url, open_board(url) as driver:
        assert driver.board_protocol == protocol
        for seed in range(15):
            program = random_program(INFO, seed, patterns=protocol == 2)
            np.testing.assert_array_equal(driver.run(program), twin.run(program))


def test_an_old_board_refuses_patterns_and_runs_nothing():
    with served(1) as url, open_board(url) as driver:
        with pytest.raises(ProtocolError, match="need a board of protocol 2.*upgrade"):
            driver.run(Program([*ADD, *PATTERN]))
        assert driver.stats.runs == 0
        assert first_sum(driver) == 0


@either_board
def test_a_new_session_has_no_sums(protocol):
    with served(protocol) as url:
        with open_board(url) as driver:
            driver.run(ADD)
            assert first_sum(driver) > 50
        with open_board(url) as driver:
            assert first_sum(driver) == 0


@either_board
@pytest.mark.parametrize("is_sent", [False, True])
def test_ctrl_c_never_leaves_a_wrong_sum(monkeypatch, protocol, is_sent):
    send = Wire.send

    def interrupted(wire, frames):
        is_run = any(frame.kind == Kind.RUN for frame in frames)
        if is_sent or not is_run:
            send(wire, frames)
        if is_run:
            raise KeyboardInterrupt

    with served(protocol) as url, open_board(url) as driver:
        driver.run(ADD)
        once = first_sum(driver)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(Wire, "send", interrupted)
            driver.run(ADD)
        assert first_sum(driver) == (OVERFLOWED if protocol == 1 else once * (1 + is_sent))


def test_maps_and_probes_are_uploaded_once():
    lines, probes = LineMap(np.arange(16) % 4, 4), Packed.signs(9, np.eye(4, dtype=bool))
    update = MappedUpdate(0, probes, probes, rows=lines, columns=lines)
    program = Program([update, SumProduct(0, probes, lines, 0, inputs=lines)])
    with served(2) as url, open_board(url) as driver:
        driver.run(program)
        assert driver.stats.payload_bytes == 16 + 8 + 3 * 28
        driver.run(program)
        assert driver.stats.payload_bytes == 16 + 8 + 6 * 28


def test_a_refusal_names_the_operation_and_not_the_instruction():
    spoilt = SumProduct(0, np.ones((1, 2), np.int8), LineMap([0], 1), 0)
    spoilt.x[0, 0] = 100
    with served(2) as url, open_board(url) as driver, pytest.raises(ProtocolError, match="tion 3 "):
        driver.run(Program([*ADD, spoilt]))


def test_the_time_out_follows_the_lines_and_not_the_bytes():
    made = SumProduct(0, OneHot(4000, 1), 1, 0, inputs=LineMap([0] * 16, 4000))
    assert _busy_s(made, INFO) > 4000 * (INFO.product_ns * 1e-9 + 17 * 4e-7)


@either_board
def test_recordings_replay_as_their_board_answered(tmp_path, protocol):
    path = tmp_path / "run.jsonl"
    programs = [random_program(INFO, seed, patterns=protocol == 2) for seed in range(8)]
    with served(protocol) as url, Recorder(open_board(url), path) as recorder:
        recorded = [recorder.run(each).tolist() for each in programs]
    with Replay(path) as replay:
        assert replay.board_protocol == protocol
        if protocol == 1:
            with pytest.raises(ProtocolError, match="protocol 2"):
                replay.run(PATTERN)
        assert [replay.run(each).tolist() for each in programs] == recorded


@pytest.mark.parametrize(
    ("x", "outputs", "difference"),
    [
        (Packed.signs(5, [[0, 0]]), LineMap([0, 1], 2), r"x\[0, 1\] is 5, but -5"),
        (Packed.signs(5, [[0, 1]]), LineMap([0, 0], 2), r"entry of outputs\[1\] is 0, but 1"),
        (Packed.signs(5, [[0, 1]]), LineMap([0, 1], 2, [1, 0]), r"sign of outputs\[0\] is -1"),
        (Packed.signs(5, [[0, 1]]), 2, "outputs is 2, but <map of 2 lines"),
        ([[5, -5]], LineMap([0, 1], 2), "x is an array, but <1x2 signs>"),
    ],
)
def test_a_replay_says_what_differs(tmp_path, x, outputs, difference):
    with Recorder(Emulator(PROFILE), tmp_path / "run") as recorder:
        recorder.run(Program([SumProduct(0, Packed.signs(5, [[0, 1]]), LineMap([0, 1], 2), 0)]))
    with Replay(tmp_path / "run") as replay, pytest.raises(ReplayError, match=difference):
        replay.run(Program([SumProduct(0, x, outputs, 0)]))


@pytest.mark.parametrize(
    "change", [{"board_protocol": 3}, {"composed": "update"}, {"edition": "2"}, {"edition": 99}]
)
def test_a_header_that_makes_no_sense_is_refused(tmp_path, change):
    path = tmp_path / "run"
    Recorder(Emulator(PROFILE), path).close()
    header, end = path.read_text().splitlines()
    path.write_text(f"{json.dumps(json.loads(header) | change)}\n{end}\n")
    with pytest.raises(FileError, match="damaged|upgrade hwlink"):
        Replay(path)
