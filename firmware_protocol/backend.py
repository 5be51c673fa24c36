"""The one interface that the driver and the emulator both implement."""

from typing import Protocol

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import Program

__all__ = ["Backend", "BoardInfo", "abandon"]


class Backend(Protocol):
    """Something that runs programs on crossbar arrays."""

    @property
    def info(self) -> BoardInfo:
        """What the board says it is."""

    def run(self, program: Program) -> AdcCodes:
        """Run `program` exactly once, and return its products' codes in order, flat.

        A program that does not fit the board raises ProtocolError, and none of it runs.
        """

    def close(self) -> None:
        """Let go of the board. Closing twice is harmless."""


def abandon(backend: Backend) -> None:
    """Let go of a backend after an error, which a recording's own complaints must not hide."""
    getattr(backend, "abort", backend.close)()
