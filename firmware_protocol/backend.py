"""The one interface that the driver and the emulator both implement."""

from numbers import Integral
from typing import Protocol

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import Program
from hwlink_base.closing import abandon
from hwlink_base.optional import optional_attribute

__all__ = ["Backend", "BoardInfo", "abandon", "composed_by", "link_bytes_of"]

COMPOSABLE = ("update", "product", "transposed product", "reset")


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


def composed_by(backend: object) -> tuple[str, ...]:
    """Return the operations that a Backend says the host makes from single cells."""
    names = optional_attribute(backend, "composed")
    if not isinstance(names, tuple | list | set | frozenset):
        return ()
    is_ours = all(isinstance(name, str) and name in COMPOSABLE for name in names)
    return tuple(names) if is_ours else ()


def link_bytes_of(backend: object) -> int | None:
    """Return the bytes that have crossed a Backend's link, if its `stats` count them."""
    stats = optional_attribute(backend, "stats")
    sent = optional_attribute(stats, "bytes_sent")
    received = optional_attribute(stats, "bytes_received")
    if isinstance(sent, Integral) and isinstance(received, Integral):
        return int(sent) + int(received)
    return None
