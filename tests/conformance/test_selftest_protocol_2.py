"""The self-test on old and new boards, sound and broken."""

import json
from dataclasses import replace

import numpy as np
import pytest

from firmware_protocol import (
    ClearSums,
    LineMap,
    MappedUpdate,
    OneHot,
    Packed,
    Pattern,
    ReadSums,
    Reset,
    SumProduct,
)
from firmware_protocol.instructions import BadInstructionError
from firmware_protocol.messages import Kind
from firmware_protocol.operands import Format
from firmware_protocol.responder import Responder
from hwlink.cli import main
from hwlink.selftest import run_selftest
from sim_backend import Emulator, load_profile
from sim_backend.board import VirtualBoard, serve

NEW_CHECKS = ["packed operands", "line maps", "sums", "patterns"]


def emulator(side, seed=0):
    return Emulator(load_profile("capacitor").replace(arrays=[(side, side)]), seed)


def results(device):
    return {check.name: check for check in run_selftest(device, effects=False).checks}


class Silicon:
    """A board of protocol 2 whose noise never repeats, and which changes one kind of operation."""

    takes_protocol_2 = True

    def __init__(self, chip, kind=(), change=None):
        self.chip, self.kind, self.change = chip, kind, change
        self.info, self.close = chip.info, chip.close

    def run(self, program):
        untagged = (Reset(each.array) if isinstance(each, Reset) else each for each in program)
        return self.chip.execute(
            self.change(e) if isinstance(e, self.kind) else e for e in untagged
        )


@pytest.mark.parametrize("side", [10, 32])
def test_noise_alone_fails_no_new_instruction(side):
    for seed in range(4):
        found = results(Silicon(emulator(side, seed)))
        assert [found[name].status for name in NEW_CHECKS] == ["pass"] * 4


def repacked(packing, change):
    def changed(operation):
        for name in {"u", "v", "x"} & set(vars(operation)):
            if isinstance(old := getattr(operation, name), Packed) and old.format is packing:
                data = np.hstack([old.data[:, :1], change(old.data[:, 1:])])
                operation = replace(operation, **{name: replace(old, data=data)})
        return operation

    return changed


def remapped(name, change):
    def changed(operation):
        lines = getattr(operation, name)
        return (
            replace(operation, **{name: change(lines)}) if isinstance(lines, LineMap) else operation
        )

    return changed


def unsigned(lines):
    return LineMap(lines.entry, lines.entries)


def never_idle(lines):
    return LineMap(
        np.where(lines.entry < 0, lines.entry.max(), lines.entry), lines.entries, lines.signs < 0
    )


def low_byte(lines):
    return LineMap(np.where(lines.entry > 127, 0, lines.entry), lines.entries, lines.signs < 0)


def unsigned_one_hot(update):
    return replace(update, u=OneHot(len(update.u), 63)) if isinstance(update.u, OneHot) else update


def bits_reversed(body):
    return np.packbits(np.unpackbits(body, axis=1), axis=1, bitorder="little")


BROKEN = {
    "bit order": (MappedUpdate, repacked(Format.SIGNS, bits_reversed), "packed operands"),
    "nibble order": (
        SumProduct,
        repacked(Format.NIBBLES, lambda b: b >> 4 | b << 4),
        "packed operands",
    ),
    "one-hot sign": (MappedUpdate, unsigned_one_hot, "packed operands"),
    "row map's signs": (MappedUpdate, remapped("rows", unsigned), "line maps"),
    "input map's signs": (SumProduct, remapped("inputs", unsigned), "line maps"),
    "output map's signs": (SumProduct, remapped("outputs", unsigned), "line maps"),
    "idle lines fire": (MappedUpdate, remapped("columns", never_idle), "line maps"),
    "wide maps": (MappedUpdate, remapped("rows", low_byte), "line maps"),
    "no subtract": (SumProduct, lambda p: replace(p, subtract=False), "sums"),
    "no negate": (SumProduct, lambda p: replace(p, negate=False), "sums"),
    "clears too much": (ClearSums, lambda c: replace(c, count=c.count + 2, first=0), "sums"),
    "narrow read": (ReadSums, lambda r: r if r.wide else replace(r, first=1), "sums"),
    "no polarity": (Pattern, lambda p: replace(p, rows=p.trains()[0]), "patterns"),
    "late rows": (Pattern, lambda p: replace(p, rows=p.rows ^ np.uint64(2**31 - 1)), "patterns"),
}


@pytest.mark.parametrize("side", [10, 32])
@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_instruction_fails_its_check(fault, side):
    kind, change, check = BROKEN[fault]
    assert results(Silicon(emulator(side), kind, change))[check].status == "fail"


def test_a_board_that_runs_an_invalid_instruction_fails(mocker):
    from firmware_protocol import responder

    def lenient(*arguments, disassemble=responder.disassemble):
        try:
            yield from disassemble(*arguments)
        except BadInstructionError as error:
            if "names an entry" not in str(error):
                raise

    mocker.patch.object(responder, "disassemble", lenient)
    with serve(emulator(10)) as url:
        assert "beyond its map's got DONE" in results(url)["features"].detail


def test_an_old_board_passes_and_the_commands_say_what_it_is(capsys):
    for protocol, status in (1, "skip"), (2, "pass"):
        with serve(VirtualBoard.boot(emulator(10), protocol)) as url:
            found = results(url)
            assert main(["info", "--device", url, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["protocol"] == protocol
        assert f"has protocol {protocol}" in found["features"].detail
        assert [found.pop(name).status for name in NEW_CHECKS] == [status] * 4
        assert {check.status for check in found.values()} == {"pass"}


def test_the_first_releases_self_test_passes_on_a_new_board():
    """Edition 1 sends what that release sent, and a new board answers as an old one does."""
    heard = {1: [], 2: []}

    class Listening(Responder):
        def answer(self, frame):
            reply = super().answer(frame)
            assert frame.kind != Kind.FEATURES
            if reply.kind == Kind.DATA and reply.payload:
                heard[self.protocol].append(reply.payload)
            return reply

    for protocol in heard:
        chip = emulator(10)
        with serve(VirtualBoard(Listening(chip.info, chip.execute, protocol))) as url:
            report = run_selftest(f"{url}?edition=1")
        assert [check.status for check in report.checks] == ["pass"] * 16
    assert heard[1] and b"".join(heard[1]) == b"".join(heard[2])
