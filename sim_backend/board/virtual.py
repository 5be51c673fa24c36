"""Boards as a serial line sees them: bytes in, bytes out."""

import dataclasses
import secrets
from typing import Protocol, Self

import numpy as np

from firmware_protocol.frames import Frame, FrameDecoder
from firmware_protocol.program import Product, Reset, Update
from firmware_protocol.pulses import CODINGS
from firmware_protocol.responder import Responder
from sim_backend.emulator import Emulator

WARM_UP_LINES = 128


class ByteBoard(Protocol):
    """What a server needs of a board. Either call may take as long as it likes."""

    def feed(self, data: bytes) -> bytes:
        """Take bytes from the host, do all the work that they allow, and return what is sent."""

    def idle(self) -> bytes:
        """Note that the line has been silent for the protocol's gap, and return what is sent."""


class VirtualBoard:
    """A ByteBoard that decodes frames for `responder`."""

    def __init__(self, responder: Responder) -> None:
        self._responder = responder
        self._decoder = FrameDecoder(responder.info.max_frame_bytes)

    @classmethod
    def boot(cls, emulator: Emulator) -> Self:
        """Start a board around `emulator`, with a new boot id, and with its kernels compiled."""
        _warm_up(emulator)
        info = dataclasses.replace(emulator.info, boot_id=secrets.randbits(32))
        return cls(Responder(info, emulator.execute))

    def feed(self, data: bytes) -> bytes:
        """Return the replies to the requests that `data` completes."""
        return self._answer(self._decoder.feed(data))

    def idle(self) -> bytes:
        """Give up on an unfinished frame, and answer any whole ones behind it."""
        return self._answer(self._decoder.idle())

    def _answer(self, frames: list[Frame]) -> bytes:
        return b"".join(reply.encode() for reply in map(self._responder.answer, frames) if reply)


def _warm_up(emulator: Emulator) -> None:
    """Compile the kernels on a throwaway chip, so that no host has to wait for that."""
    emulator.true_weights()  # draws the default array's cells; looking changes nothing
    if not emulator._is_fast:
        return
    lines = WARM_UP_LINES
    profile = emulator.profile.replace(
        arrays=[(lines, lines)], maps={}, dead_rows=(), dead_columns=()
    )
    codes = np.ones((2, lines), np.int8)
    updates = [Update(0, codes, codes, coding=coding) for coding in CODINGS]
    products = [Product(0, codes, lines, transposed=way) for way in (False, True)]
    Emulator(profile, threads=emulator._threads).execute([Reset(0), *updates, *products])
