"""One array of one board, as the analog routines see it."""

from dataclasses import dataclass

from firmware_protocol.backend import BoardInfo
from firmware_protocol.program import Reset
from hwlink.crossbar.model import ArrayModel
from hwlink.crossbar.runner import Runner
from hwlink_base.streams import Stream


@dataclass(frozen=True)
class Array:
    """The way to an array, and what is known of it."""

    runner: Runner
    index: int
    model: ArrayModel

    @property
    def info(self) -> BoardInfo:
        """What the board states."""
        return self.runner.info

    def reset(self, stream: Stream) -> Reset:
        """Return a reset after which an emulated array's noise depends on `stream` alone."""
        return Reset(self.index, tag=stream.word() | 1)

    def count_host(self, flops: int) -> None:
        """Note arithmetic that the host does for this array."""
        self.runner.ledger.host_flops += flops
