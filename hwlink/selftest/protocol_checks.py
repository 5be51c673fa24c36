"""Checks of the board's side of the protocol, with requests that the driver would never send."""

import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from firmware_protocol import messages
from firmware_protocol.frames import PROTOCOL_VERSION, Frame
from firmware_protocol.instructions import LAYOUT, Instruction, MappedFlag, Opcode, assemble
from firmware_protocol.messages import (
    Data,
    Done,
    Download,
    Features,
    Hello,
    Info,
    Reason,
    Refused,
    Reply,
    Run,
    Supported,
    Upload,
)
from firmware_protocol.program import INSTRUCTION_BYTES, Program
from firmware_protocol.responder import RUN_MODULUS
from hwlink.link import Driver
from hwlink.link.channel import Channel, Request
from hwlink.selftest.corner import ALIVE_GAIN, Corner
from hwlink.selftest.report import Failed, Skipped, require

RAW_RETRY_S = 0.25
_SEE_MESSAGES = "see the table of messages in docs/protocol.md"


class _RawBoard:
    """Raw access to a board, whose next run has the number `run`."""

    def __init__(self, channel: Channel, run: int) -> None:
        self.channel, self.run = channel, run
        self.last_run = (run - 1) % RUN_MODULUS
        self.stranger = channel.session % (2**32 - 1) + 1
        self.junk_session = self.stranger % (2**32 - 1) + 1

    def send(self, request: Request) -> list[Reply]:
        """Send a request as the driver would, and return the replies to its pieces, in order."""
        replies: list[tuple[int, Reply]] = []

        def accept(piece: Request, reply: Reply) -> bool:
            replies.append((piece.first if isinstance(piece, Download) else 0, reply))
            return True

        self.channel.exchange([request], accept)
        return [reply for _, reply in sorted(replies, key=lambda each: each[0])]

    def store(self, address: int, data: bytes) -> None:
        """Upload bytes that the board must take."""
        for reply in self.send(Upload(self.run, address, data)):
            require(
                reply == messages.Stored(), f"an UPLOAD at {address} got {reply}; {_SEE_MESSAGES}"
            )

    def ask(self, request: messages.Request, after: bytes = b"", **changes: Any) -> Reply:
        """Send one frame with fields changed, behind some other bytes, and return its reply."""
        wire = self.channel.wire
        frame = dataclasses.replace(wire.frame(request, self.channel.session), **changes)
        started = time.monotonic()
        next_try, pause_s = started, RAW_RETRY_S
        while (now := time.monotonic()) < started + wire.address.timeout_s:
            if now >= next_try:
                wire.send_bytes(after + frame.encode())
                next_try, pause_s = now + pause_s, 1.5 * pause_s
            for answer in wire.receive():
                is_to_junk = answer.session == self.junk_session
                require(not is_to_junk, "a damaged frame was answered; check both CRCs")
                is_ours = (answer.session, answer.sequence) == (frame.session, frame.sequence)
                if is_ours and isinstance(reply := messages.from_frame(answer), Reply):
                    return reply
        raise Failed(f"{request} with {changes or 'junk before it'} got no reply; {_SEE_MESSAGES}")


@contextmanager
def _raw_board(corner: Corner) -> Iterator[_RawBoard]:
    assert isinstance(corner.backend, Driver)
    with corner.backend.raw_channel() as (channel, run):
        yield _RawBoard(channel, run)


def refusals(corner: Corner) -> str:
    """Each kind of bad request gets its own refusal, and changes nothing."""
    info = corner.info
    with _raw_board(corner) as board:
        run, last, end = board.run, board.last_run, info.memory_bytes
        good = LAYOUT.pack(*Instruction(Opcode.RESET, corner.array))
        bad = LAYOUT.pack(*Instruction(Opcode.RESET, len(info.arrays)))
        top = end - 2 * INSTRUCTION_BYTES  # the far end also shows that the memory is all there
        board.store(top, good + bad)
        fetch, range_error = Download(last, 0, 0), Refused(Reason.OUT_OF_RANGE)
        malformed, wrong_run = Refused(Reason.BAD_MESSAGE), Refused(Reason.WRONG_RUN, last)
        wrong_session = Refused(Reason.WRONG_SESSION, info.boot_id)
        wrong_version = Refused(Reason.BAD_VERSION, PROTOCOL_VERSION)
        cases: list[tuple[str, messages.Request, dict[str, Any], Reply]] = [
            ("another version", fetch, {"version": PROTOCOL_VERSION + 1}, wrong_version),
            ("an unknown kind", fetch, {"kind": 0x7F}, malformed),
            ("a short payload", fetch, {"payload": b"\0"}, malformed),
            ("another session", fetch, {"session": board.stranger}, wrong_session),
            ("session 0", fetch, {"session": messages.NO_SESSION}, wrong_session),
            ("a late UPLOAD", Upload(last, 0, b"\0"), {}, wrong_run),
            ("a RUN out of turn", Run((run + 1) % RUN_MODULUS, top, 1), {}, wrong_run),
            ("a DOWNLOAD before its RUN", Download(run, 0, 0), {}, wrong_run),
            ("an UPLOAD past the memory", Upload(run, end - 1, b"\0\0"), {}, range_error),
            ("an UPLOAD that wraps", Upload(run, 2**32 - 1, b"\0\0"), {}, range_error),
            ("a RUN past the memory", Run(run, top, 3), {}, range_error),
            ("a DOWNLOAD past the codes", Download(last, info.result_codes, 1), {}, range_error),
            ("an invalid instruction", Run(run, top, 2), {}, Refused(Reason.BAD_PROGRAM, 1)),
            ("a HELLO after all those", Hello(), {}, Info(info, last)),
        ]
        for what, request, changes, expected in cases:
            reply = board.ask(request, **changes)
            require(
                reply == expected,
                f"{what} got {_brief(reply)}, not {_brief(expected)}; {_SEE_MESSAGES}",
            )
    return f"{len(cases) - 1} kinds of bad request are refused"


def features(corner: Corner) -> str:
    """The board says which protocol it has, and refuses the instructions that it must."""
    info, array = corner.info, corner.array
    product = Instruction(Opcode.SUM_PRODUCT, array, rows=1, columns=1, vectors=1)
    with _raw_board(corner) as board:
        reply = board.ask(Features())
        is_new = isinstance(reply, Supported) and reply.protocol >= 2
        require(
            is_new or reply == Refused(Reason.BAD_MESSAGE),
            f"FEATURES got {_brief(reply)}; {_SEE_MESSAGES}",
        )
        if not is_new:
            return "the board has protocol 1, so the host lowers its programs"
        # Each finds the bytes 2 and 64 at address 0.
        cases = {
            "a map that no MAPS has named": product._replace(flags=MappedFlag.ROW_MAP),
            "an entry beyond its map's": product._replace(flags=MappedFlag.COLUMN_MAP),
            "a code beyond the inputs'": product._replace(column_address=1),
            "an operand past the memory": product._replace(column_address=info.memory_bytes),
            "a sum past the last": product._replace(number=max(info.sum_count - 1, 0)),
            "a read that wraps": Instruction(Opcode.READ_SUMS, vectors=2, number=2**64 - 1),
            "a clearing of no sums": Instruction(Opcode.CLEAR_SUMS),
            "a pulse beyond the slots": product._replace(opcode=Opcode.PATTERN, slots=15),
        }
        maps = LAYOUT.pack(*Instruction(Opcode.MAPS, columns=2))
        for what, instruction in cases.items():
            board.store(0, bytes([2, 64, 1, 0, 0, 0, 0, 0]) + maps + LAYOUT.pack(*instruction))
            reply = board.ask(Run(board.run, 8, 2))
            expected = Refused(Reason.BAD_PROGRAM, 1)
            require(
                reply == expected,
                f"{what} got {_brief(reply)}, not {_brief(expected)}; {_SEE_MESSAGES}",
            )
    return f"the board has protocol 2, and refuses {len(cases)} kinds of invalid instruction"


def _brief(reply: Reply) -> str:
    if isinstance(reply, Refused):
        return f"REFUSED {reply.reason.name} (detail {reply.detail})"
    if isinstance(reply, Info):
        return f"INFO (boot id {reply.board.boot_id}, last run {reply.last_run})"
    return type(reply).__name__.upper()


def damaged_frames(corner: Corner) -> str:
    """A damaged frame gets no reply, and does not take the next one with it."""
    with _raw_board(corner) as board:
        whole = Frame(messages.Kind.UPLOAD, board.junk_session, 0, bytes(range(1, 41))).encode()
        damages = [whole[:place] + b"\xff" + whole[place + 1 :] for place in (8, 20)]
        # One cut swallows the start of the good frame; the other, all of it, until the idle gap.
        for junk in (*damages, whole[:-8], whole[:16]):
            reply = board.ask(Download(board.last_run, 0, 0), after=junk)
            require(reply == Data(b""), f"a frame behind a damaged one got {_brief(reply)}")
    return "they are ignored, and the next frame is found"


def exactly_once(corner: Corner) -> str:
    """A RUN that is sent twice happens once."""
    read, update = corner.read(corner.column_signs), corner.write()
    program = Program([read, update])  # run again, it would read its own update
    if not program.fits(corner.info):
        raise Skipped("the board's buffers are too small for this check")
    corner.run([corner.reset()])
    image, address = assemble(program)
    with _raw_board(corner) as board:
        board.store(0, image)
        results = []
        for _ in range(2):
            (reply,) = board.send(Run(board.run, address, len(program)))
            require(
                reply == Done(board.run, program.result_codes),
                f"a RUN got {reply}; {_SEE_MESSAGES}",
            )
            pieces = board.send(Download(board.run, 0, program.result_codes))
            results.append(b"".join(each.data for each in pieces if isinstance(each, Data)))
            require(
                len(results[-1]) == 2 * program.result_codes, f"a DOWNLOAD failed; {_SEE_MESSAGES}"
            )
    fault = "a repeated RUN ran again, so a retry would apply updates twice; it must only get DONE"
    require(results[0] == results[1], fault)
    # A board may keep the first codes and still pulse again.
    (after,) = corner.run([read])
    before = (
        np.frombuffer(results[0], messages.CODE_DTYPE).reshape(after.shape) * corner.code_weight
    )
    gain = corner.gain((after - before).mean(axis=0), corner.row_signs, update)
    require(gain < 1.5 * max(corner.gain_of(update), ALIVE_GAIN) + corner.slack, fault)
    return "a repeated RUN is answered, and not run"


CHECKS = {"refusals": refusals, "damaged frames": damaged_frames, "exactly once": exactly_once}
