"""The bytes that programs would move if they ran on a real board, and the time that would take."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import cast

from firmware_protocol import messages
from firmware_protocol.backend import BoardInfo
from firmware_protocol.frames import OVERHEAD_BYTES
from firmware_protocol.messages import Download, Features, Run
from firmware_protocol.program import Program
from hwlink.link.channel import Accept, Channel, Request, cut, request_room
from hwlink.link.driver import Driver
from hwlink.link.stats import LinkStats

FIFO_BYTES_PER_S = 6e6  # the slower direction, in the gateware's co-simulation


class TrafficMeter:
    """Gives programs to the real driver, over a channel that only counts.

    So framing is counted, and operands that would stay on the board are not. Retries are left out.
    """

    def __init__(self, info: BoardInfo) -> None:
        self._channel = _CountingChannel(info)
        self._driver = Driver(cast(Channel, self._channel))

    @property
    def link_bytes(self) -> int:
        """The bytes so far, both ways."""
        return self._channel.link_bytes

    def count(self, program: Program) -> None:
        """Add what `program` would move, after those that were counted before it."""
        self._driver.run(program)


class _CountingChannel:
    """A sound link to a board of protocol 2 that runs nothing."""

    def __init__(self, info: BoardInfo) -> None:
        self.info = info
        self.wire = SimpleNamespace(stats=LinkStats(), forget_input=lambda: None)
        self.link_bytes = 0

    def exchange(self, requests: Iterable[Request], accept: Accept, busy_s: float = 0.0) -> None:
        for request in requests:
            rest: Request | None = request
            while rest:
                piece, rest, size = cut(rest, self.info.max_frame_bytes, request_room(self.info))
                self.link_bytes += size + OVERHEAD_BYTES
                if isinstance(piece, Download):
                    self.link_bytes += 2 * piece.count
                elif isinstance(piece, Run):
                    self.link_bytes += messages.DONE_LAYOUT.size
                elif isinstance(piece, Features):
                    accept(piece, messages.Supported(2))
