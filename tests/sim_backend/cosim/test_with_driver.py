"""The unmodified driver, over a socket, to the gateware, whose port drives the emulator's cells."""

import json
import math
from contextlib import contextmanager

import numpy as np
import pytest

import hwlink
from firmware_protocol import MappedUpdate, Packed, Program, ReadSums, SumProduct
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.array import threefry
from firmware_protocol.messages import Kind
from hwlink.cli import main
from sim_backend import Emulator, load_profile
from sim_backend.board import Server
from sim_backend.cosim import AmaranthSimulation
from sim_backend.random_programs import random_program

SEED = 7
KEYS = {
    "arrays": [[8, 8]],
    "memory_bytes": 2048,
    "result_codes": 512,
    "window_bytes": 1024,
    "max_frame_bytes": 256,
}
SIM = f"sim://?seed={SEED}&engine=reference&" + "&".join(f"{k}={v}" for k, v in KEYS.items())
FAULTS = "flip=1e-3,drop=1e-3,repeat=1e-3,stray=1e-3,seed=5"
A = np.random.default_rng(0).normal(size=(12, 5))


def gateware(*, uart=False, front_end="uart"):
    cells = Emulator(load_profile("capacitor").replace(**KEYS), SEED, engine="reference")
    # A slow clock makes the protocol's silences, and waits, cheap to simulate.
    design = Design(cells.info, clock_hz=10_000, baud=2500, front_end=front_end)
    return AmaranthSimulation(design, cells, uart=uart)


@pytest.fixture
def no_probes(mocker):
    """On a sound line, probes only make a slow simulation slower, and more so on a busy machine."""
    mocker.patch("hwlink.link.pacing.Pacing.patience_s", return_value=math.inf)


@contextmanager
def served(board, faults=None):
    with Server(board, faults=faults) as server:
        yield f"{server.url}?timeout_s=300", server


def sketch_and_readout(chip):
    # A stated block length spares most of the trials, which take hundreds of updates.
    sketch = hwlink.sketch(A, 8, device=chip, seed=1, drain_every=len(A))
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


@pytest.mark.long
def test_selftest_passes(capsys, no_probes):
    with served(gateware()) as (url, _):
        status = main(["selftest", "--device", url, "--no-effects", "--json"])
    checks = json.loads(capsys.readouterr().out)["checks"]
    assert [check for check in checks if check["status"] != "pass"] == []
    assert checks and status == 0


@pytest.mark.long
def test_a_sketch_and_a_readout_are_bit_identical_to_the_emulator(emulated, mocker, no_probes):
    pythons_generator = mocker.patch("firmware_protocol.operations.pulse_trains")
    assert differences(gateware(), emulated)[0] == []
    pythons_generator.assert_not_called()
    exact = hwlink.sketch(A, 8, device="digital://", seed=1)
    assert np.linalg.norm(emulated["sketch"] - exact) < 0.5 * np.linalg.norm(exact)


@pytest.mark.long
@pytest.mark.parametrize("tap", [None, 0, 7])
def test_protocol_1_is_served_and_a_flipped_tap_in_the_generator_shows(monkeypatch, tap, no_probes):
    def work(url):
        with hwlink.connect(f"{url}&edition=1") as chip:
            return sketch_and_readout(chip)

    if tap is not None:
        rotations = list(threefry.ROTATIONS)
        rotations[tap] ^= 1
        monkeypatch.setattr(threefry, "ROTATIONS", rotations)
    with served(gateware()) as (url, _):
        made, expected = work(url), work(SIM)
    assert [np.array_equal(made[name], expected[name]) for name in made] == [tap is None] * 2


@pytest.mark.long
@pytest.mark.parametrize("faults", [None, FAULTS])
def test_random_programs_give_the_emulators_codes(faults):
    with (
        served(gateware(), faults) as (url, _),
        hwlink.connect(url) as chip,
        hwlink.connect(SIM) as emulator,
    ):
        assert chip.backend.board_protocol == 2
        for seed in range(3) if faults else range(3, 6):
            program = random_program(chip.info, seed, length=6)
            assert chip.backend.run(program).tolist() == emulator.backend.run(program).tolist()
        assert (chip.backend.stats.retries > 0) == bool(faults)


@pytest.mark.long
def test_they_are_still_identical_over_a_bad_line(emulated):
    names, stats, injected = differences(gateware(), emulated, FAULTS)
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


@pytest.mark.long
def test_they_are_still_identical_when_every_frame_is_corrupted_and_repeated(emulated, no_probes):
    line = Stutter(gateware())
    assert differences(line, emulated)[0] == []
    assert line.runs > 0


@pytest.mark.parametrize(
    "wire",
    [pytest.param({"uart": True}, marks=pytest.mark.long), {"front_end": "fifo"}],
    ids=["uart", "fifo"],
)
def test_through_the_pins(wire, no_probes):
    x = Packed.signs(63, [[True, False]])
    program = Program([MappedUpdate(0, x, x), SumProduct(0, x, 2, 0), ReadSums(0, 2)])

    def work(url):
        with hwlink.connect(url) as chip:
            return chip.backend.run(program).tolist()

    with served(gateware(**wire)) as (url, _):
        assert work(url) == work(SIM) != [0] * 4
