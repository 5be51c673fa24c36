"""One array of one board, as the analog routines see it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from firmware_protocol.lowering import board_protocol
from firmware_protocol.operations import ReadSums
from firmware_protocol.program import Reset
from firmware_protocol.sums import OVERFLOWED, TOO_WIDE
from hwlink.crossbar.model import ArrayModel
from hwlink.crossbar.runner import Runner
from hwlink_base.checks import Floats, Indices
from hwlink_base.errors import DeviceError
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

    @property
    def is_rig(self) -> bool:
        """Whether it is a lab's own rig, which alone states no times."""
        return not (self.info.update_ns or self.info.product_ns or self.info.reset_ns)

    def reset(self, stream: Stream) -> Reset:
        """Return a reset after which an emulated array's noise depends on `stream` alone."""
        return Reset(self.index, tag=stream.word() | 1)

    def read_sums(self, first: int, vectors: int, entries: int) -> tuple[Floats, Indices]:
        """Return sums (vectors x entries) from the board, and each vector's clipped codes."""
        count = vectors * (entries + 1)
        (sums,) = self.runner.run([ReadSums(first, count, wide=False)])
        if (sums == TOO_WIDE).any():
            (sums,) = self.runner.run([ReadSums(first, count)])
        return self.split_sums(sums, vectors)

    def split_sums(self, sums: NDArray[np.integer], vectors: int) -> tuple[Floats, Indices]:
        """Do the same for what a job's own ReadSums gave, which was wide enough for them."""
        if sums.itemsize > 2 and (sums == OVERFLOWED).any():
            raise DeviceError(
                "a sum on the board overflowed, or was spoilt by an interrupted run; try again"
            )
        table = sums.reshape(vectors, -1)
        if board_protocol(self.runner.backend) > 1:  # else the ledger saw each code
            self.runner.ledger.clipped_codes += int(table[:, -1].sum())
        return table[:, :-1].astype(np.float64), table[:, -1].astype(np.intp)

    def count_host(self, flops: int) -> None:
        """Note arithmetic that the host does for this array."""
        self.runner.ledger.host_flops += flops
