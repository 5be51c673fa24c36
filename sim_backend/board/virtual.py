"""Boards as a serial line sees them: bytes in, bytes out."""

import dataclasses
import secrets
from typing import Protocol, Self

from firmware_protocol.frames import Frame, FrameDecoder
from firmware_protocol.responder import Responder
from hwlink_base.checks import one_of
from sim_backend.emulator import Emulator


class ByteBoard(Protocol):
    """What a server needs of a board. Either call may take as long as it likes."""

    def feed(self, data: bytes) -> bytes:
        """Take `data` from the host, do all the work that it allows, and return what is sent."""

    def idle(self) -> bytes:
        """Note that the line has been silent for the protocol's gap, and return what is sent."""


class VirtualBoard:
    """A ByteBoard that decodes frames for `responder`."""

    def __init__(self, responder: Responder) -> None:
        self._responder = responder
        self._decoder = FrameDecoder(responder.info.max_frame_bytes)

    @classmethod
    def boot(cls, emulator: Emulator, protocol: int = 2) -> Self:
        """Start a board around `emulator`, with a new boot id, and with its kernels compiled.

        A board of `protocol` 1 has only the first five instructions, and refuses FEATURES.
        """
        protocol = one_of(protocol, "protocol", (1, 2))
        # This loads the kernels and draws the default array's cells; looking changes nothing.
        emulator.true_weights()
        info = dataclasses.replace(emulator.info, boot_id=secrets.randbits(32))
        return cls(Responder(info, emulator.execute, protocol, emulator.clear_sums))

    def feed(self, data: bytes) -> bytes:
        """Return the replies to the requests that `data` completes."""
        return self._answer(self._decoder.feed(data))

    def idle(self) -> bytes:
        """Give up on an unfinished frame, and answer any whole ones behind it."""
        return self._answer(self._decoder.idle())

    def _answer(self, frames: list[Frame]) -> bytes:
        return b"".join(reply.encode() for reply in map(self._responder.answer, frames) if reply)
