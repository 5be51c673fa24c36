"""The self-test passes sound boards, and says what is wrong with broken ones."""

import json
from dataclasses import replace

import numpy as np
import pytest

from firmware_protocol import Product, Reset, Update, Wait, messages
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.messages import Reason, Refused, Run
from firmware_protocol.program import work_of
from firmware_protocol.responder import Responder
from hwlink.cli import main
from hwlink.selftest import array_checks, run_selftest
from hwlink_base.errors import DeviceError
from sim_backend import Emulator, load_profile, profile_names
from sim_backend.board import VirtualBoard, serve

SMALL = {"arrays": [(8, 8)], "memory_bytes": 2048, "result_codes": 512, "max_frame_bytes": 256}


def failures(device):
    return {check.name: check.detail for check in run_selftest(device, effects=False).failures}


@pytest.mark.parametrize("name", profile_names())
def test_every_profile_passes(name):
    report = run_selftest(f"sim://?profile={name}")
    unseen = {"pulse trains"} if name.startswith("reram") else set()  # under their write noise
    assert {check.name for check in report.checks if check.status != "pass"} <= unseen
    for seed in range(3):
        assert failures(Emulator(load_profile(name).replace(**SMALL), seed)) == {}


def test_it_is_light_on_a_small_board_and_bears_a_noisy_link(mocker):
    emulator = Emulator(load_profile("capacitor").replace(**SMALL))
    execute = mocker.spy(emulator, "execute")
    with serve(emulator, faults="flip=3e-4,drop=3e-4,repeat=3e-4") as url:
        report = run_selftest(url, effects=False)
    assert {check.status for check in report.checks} == {"pass"} and len(report.checks) == 21
    operations = [each for call in execute.call_args_list for each in call.args[0]]
    assert sum(work_of(each).updates for each in operations) < 400
    assert sum(work_of(each).products for each in operations) < 1000


class Miswired:
    """An emulator that changes the operations of one kind before it runs them."""

    def __init__(self, emulator, kind, change):
        self.info, self.close = emulator.info, emulator.close
        self.run = lambda program: emulator.execute(
            [change(each) if isinstance(each, kind) else each for each in program]
        )


def swapped(u):
    return replace(u, u=u.v, v=u.u)


def a_pulse_too_many(u):
    return replace(u, u=u.u + np.sign(u.u), v=u.v + np.sign(u.v)) if u.slots == 15 else u


def zero_fires(u):
    return replace(u, u=np.where(u.u == 0, u.u.max(), u.u))


BROKEN = {
    "swapped axes": (Update, swapped, "response", "swapped"),
    "swapped products": (
        Product,
        lambda p: replace(p, transposed=not p.transposed),
        "response",
        "swapped",
    ),
    "no transpose": (
        Product,
        lambda p: replace(p, transposed=False),
        "transposed product",
        "swapped",
    ),
    "polarity": (Update, lambda u: replace(u, invert=not u.invert), "response", "wrong way"),
    "half the pulses": (Update, lambda u: replace(u, u=u.u // 2), "response", "pulse counts"),
    "miscounted": (Update, a_pulse_too_many, "pulse counts", "15 slots counted"),
    "slots ignored": (Update, lambda u: replace(u, slots=63), "pulse counts", "31 slots"),
    "other trains": (
        Update,
        lambda u: replace(u, first_train=u.first_train ^ 99),
        "pulse trains",
        "golden",
    ),
    "invert ignored": (Update, lambda u: replace(u, invert=False), "invert", "not -1"),
    "zero fires": (Update, zero_fires, "idle lines", "stay quiet"),
    "no widths": (
        Product,
        lambda p: replace(p, x=np.sign(p.x) * np.int8(63)),
        "input widths",
        "PWM",
    ),
    "tag ignored": (Reset, lambda r: Reset(r.array), "repeatability", "tag"),
    "no reset": (Reset, lambda _: Wait(1), "reset", "reset line"),
}


@pytest.mark.parametrize("size", [{"arrays": [(64, 64)]}, SMALL], ids=["64x64", "8x8"])
@pytest.mark.parametrize("fault", BROKEN)
def test_a_miswired_board_fails_saying_what(fault, size):
    kind, change, check, words = BROKEN[fault]
    emulator = Emulator(load_profile("capacitor").replace(**size))
    assert words in failures(Miswired(emulator, kind, change))[check]


@pytest.mark.parametrize(
    ("changes", "check", "words"),
    [
        ({"stuck_fraction": 1}, "response", "stuck"),
        ({"dead_rows": [*range(60, 90)]}, "every line", "30 of 100 rows do not respond (60, 61"),
        ({"read_noise": 0.5}, "ADC", "read noise is 0.5"),
        ({"leak_time_s": 0.001}, "wait", "left in the next run"),
    ],
)
def test_a_chip_that_is_worse_than_stated_fails_saying_what(changes, check, words):
    board = Miswired(Emulator(load_profile("capacitor").replace(**changes)), (), None)
    board.info = Emulator().info
    assert words in failures(board)[check]


def test_a_board_that_claims_to_be_silicon_must_really_wait(monkeypatch):
    monkeypatch.setattr(array_checks, "WAIT_S", 60)  # no load on the machine can pass for this
    board = Miswired(Emulator("constant-step"), (), None)
    board.info = replace(board.info, simulated=False)
    assert "check the board's clock" in failures(board)["wait"]


def test_a_fault_in_a_labs_own_code_ends_the_test(mocker):
    fault = DeviceError("the rig's pulse raised OSError")
    fault.__cause__ = OSError("compliance")
    board = Miswired(Emulator(), (), None)
    board.run = mocker.Mock(side_effect=fault)
    first, *rest = run_selftest(board).checks
    assert (first.status, board.run.call_count) == ("fail", 1)
    assert {check.detail for check in rest} == {"the board was lost"}


class RunsAgain(Responder):
    def _reply(self, frame):
        if frame.kind == messages.Kind.RUN and messages.from_frame(frame).run == self._last_run:
            return self._run(messages.from_frame(frame))
        return super()._reply(frame)


class RunsAgainUnseen(RunsAgain):
    def _run(self, request: Run):
        codes, is_repeat = self._codes, request.run == self._last_run
        reply = super()._run(request)
        self._codes = codes if is_repeat else self._codes
        return reply


class TakesAnyUpload(Responder):
    def _reply(self, frame):
        reply = super()._reply(frame)
        is_late = isinstance(reply, Refused) and reply.reason is Reason.WRONG_RUN
        return messages.Stored() if is_late and frame.kind == messages.Kind.UPLOAD else reply


@pytest.mark.parametrize(
    ("responder", "check", "words"),
    [
        (RunsAgain, "exactly once", "ran again"),
        (RunsAgainUnseen, "exactly once", "ran again"),
        (TakesAnyUpload, "refusals", "a late UPLOAD got STORED, not REFUSED WRONG_RUN"),
    ],
)
def test_broken_firmware_fails_saying_what(responder, check, words):
    emulator = Emulator()
    with serve(VirtualBoard(responder(emulator.info, emulator.execute))) as url:
        found = failures(url)
    assert list(found) == [check] and words in found[check]


def test_a_board_that_skips_the_crc_fails():
    class Trusting(FrameDecoder):
        def feed(self, data):
            return super().feed(data.replace(b"\x06\xff\x08", b"\x06\x07\x08"))

    emulator = Emulator()
    board = VirtualBoard.boot(emulator)
    board._decoder = Trusting()
    with serve(board) as url:
        assert "check both CRCs" in failures(url)["damaged frames"]


def test_the_command(capsys):
    for url in ("sim://", "digital://"):
        assert main(["selftest", "--device", url]) == 0
        assert " 0 failed" in capsys.readouterr().out
    with serve(Emulator(load_profile("capacitor").replace(stuck_fraction=1))) as url:
        assert main(["selftest", "--device", url, "--json"]) == 1
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert not result["passed"] and result["link"]["frames"] > 0
    assert "stuck" in printed.err and printed.err.count("\n") == 1
