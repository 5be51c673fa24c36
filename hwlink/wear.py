"""The wear of a board's cells. The host knows every pulse train, and so every coincidence."""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.lowering import lowered
from firmware_protocol.operations import MappedUpdate, Pattern, Update
from firmware_protocol.program import Program
from firmware_protocol.pulses import coincidences
from hwlink_base.errors import PulseBudgetError

_ENTRIES_AT_ONCE = 1 << 22


class Wear:
    """The pulses that each cell has had, up to `limit`. A board's resets are not pulses."""

    def __init__(self, info: BoardInfo, limit: int | None = None) -> None:
        self.limit, self._info = limit, info
        self._pulses: dict[int, NDArray[np.int64]] = {}  # by array

    @property
    def most_pulses_on_a_cell(self) -> int:
        """Those of the busiest cell."""
        return max((int(each.max()) for each in self._pulses.values()), default=0)

    def add(self, program: Program) -> None:
        """Count a program that is about to run, or raise PulseBudgetError if it must not."""
        after: dict[int, NDArray[np.int64]] = {}
        for operation in program:
            update = lowered(operation) if isinstance(operation, MappedUpdate) else operation
            if not isinstance(update, Update | Pattern):
                continue
            if update.array not in after:
                none = np.zeros(self._info.arrays[update.array], np.int64)
                after[update.array] = none + self._pulses.get(update.array, 0)
            rows, columns = update.trains()
            cells = after[update.array][: rows.shape[1], : columns.shape[1]]
            length = max(_ENTRIES_AT_ONCE // cells.size, 1)
            for start in range(0, len(rows), length):
                some = slice(start, start + length)
                cells += coincidences(rows[some], columns[some]).sum(axis=0, dtype=np.int64)
        most = max((int(each.max()) for each in after.values()), default=0)
        if self.limit is not None and most > self.limit:
            raise PulseBudgetError(
                f"stopped before passing the limit of {self.limit:,} pulses a cell: the next "
                f"program would bring one to {most:,}; raise the limit, or make the job smaller"
            )
        self._pulses |= after
