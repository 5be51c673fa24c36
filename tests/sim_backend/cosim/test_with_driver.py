"""The unmodified driver, over a socket, to the gateware, whose port drives the emulator's cells."""

import json
from contextlib import contextmanager

import numpy as np
import pytest

import hwlink
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.array import threefry
from firmware_protocol.messages import Kind
from hwlink.cli import main
from sim_backend import Emulator, load_profile
from sim_backend.board import Server
from sim_backend.cosim import AmaranthSimulation

SEED = 7
KEYS = {
    "arrays": [[8, 8]],
    "memory_bytes": 2048,
    "result_codes": 512,
    "window_bytes": 1024,
    "max_frame_bytes": 256,
}
SIM = f"sim://?seed={SEED}&engine=reference&" + "&".join(f"{k}={v}" for k, v in KEYS.items())
A = np.random.default_rng(0).normal(size=(24, 5))


def gateware(*, uart=False):
    cells = Emulator(load_profile("capacitor").replace(**KEYS), SEED, engine="reference")
    # A slow clock makes the protocol's silences, and waits, cheap to simulate.
    return AmaranthSimulation(Design(cells.info, clock_hz=10_000, baud=2500), cells, uart=uart)


@contextmanager
def served(board, faults=None):
    with Server(board, faults=faults) as server:
        yield f"{server.url}?timeout_s=300", server


def sketch_and_readout(chip):
    sketch = hwlink.sketch(A, 8, device=chip, seed=1)
    chip.reset()
    chip.update(A[:6, :4].repeat(2, 1) / 8, A[6:12, 1:].repeat(2, 1) / 8, coding="stochastic")
    return {"sketch": sketch, "readout": chip.read_matrix()}


@pytest.fixture(scope="module")
def emulated():
    with hwlink.connect(SIM) as chip:
        return sketch_and_readout(chip)


def differences(board, emulated, faults=None):
    with served(board, faults) as (url, server), hwlink.connect(url) as chip:
        made = sketch_and_readout(chip)
        stats = chip.backend.stats
    names = [name for name in emulated if made[name].tobytes() != emulated[name].tobytes()]
    return names, stats, server.injected


def test_selftest_passes(capsys):
    with served(gateware()) as (url, _):
        status = main(["selftest", "--device", url, "--no-effects", "--json"])
    checks = json.loads(capsys.readouterr().out)["checks"]
    assert [check for check in checks if check["status"] == "fail"] == []
    assert checks and status == 0


def test_a_sketch_and_a_readout_are_bit_identical_to_the_emulator(emulated, mocker):
    pythons_generator = mocker.patch("firmware_protocol.operations.pulse_trains")
    assert differences(gateware(), emulated)[0] == []
    pythons_generator.assert_not_called()
    exact = hwlink.sketch(A, 8, device="digital://", seed=1)
    assert np.linalg.norm(emulated["sketch"] - exact) < 0.5 * np.linalg.norm(exact)


@pytest.mark.parametrize("tap", [0, 7])
def test_one_flipped_tap_in_the_generator_breaks_the_identity(emulated, monkeypatch, tap):
    rotations = list(threefry.ROTATIONS)
    rotations[tap] ^= 1
    monkeypatch.setattr(threefry, "ROTATIONS", rotations)
    assert differences(gateware(), emulated)[0] == ["sketch", "readout"]


def test_they_are_still_identical_over_a_bad_line(emulated):
    faults = "flip=1e-3,drop=1e-3,repeat=1e-3,stray=1e-3,seed=5"
    names, stats, injected = differences(gateware(), emulated, faults)
    assert names == []
    assert stats.retries > 0
    assert {"flip", "drop", "repeat", "stray"} <= injected.keys()


class Stutter:
    """A line that delivers every request spoilt, and then twice whole."""

    def __init__(self, board):
        self._board, self._decoder, self.runs = board, FrameDecoder(), 0
        self.idle = board.idle

    def feed(self, data):
        replies = b""
        for frame in self._decoder.feed(data):
            self.runs += frame.kind == Kind.RUN
            whole = frame.encode()
            spoilt = whole[:-5] + bytes([whole[-5] ^ 0x10]) + whole[-4:]
            assert self._board.feed(spoilt) == b""
            replies += self._board.feed(whole + whole)
        return replies


def test_they_are_still_identical_when_every_frame_is_corrupted_and_repeated(emulated):
    line = Stutter(gateware())
    assert differences(line, emulated)[0] == []
    assert line.runs > 0


def test_through_the_uart():
    def work(url):
        with hwlink.connect(url) as chip:
            corner = chip.region(3, 2)
            with corner.batch():
                corner.update([0.3, -0.2, 0.1], [0.4, -0.5])
                return corner.read_matrix()

    with served(gateware(uart=True)) as (url, _):
        assert work(url).tobytes() == work(SIM).tobytes()
