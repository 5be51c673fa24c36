"""How large a tile may be, and which of an array's lines it lies on."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.crossbar.operations.writing import SLOTS
from hwlink.crossbar.port import Port
from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError
from hwlink_base.streams import Stream

Indices = NDArray[np.intp]

PEAK = 0.6  # a tile's largest weight, of the cells' reach; the rest is for weak cells and updates
MAX_AGE = 0.05  # of the leak time: for a write, for a job's reads, and for a tile left in place
LOAD_SHARE = 0.8  # of the board's memory; the vectors need the rest
MAX_COPIES = 16
MAX_COPIED_LINES = 128  # more copies than fit these would only fill the ADC's range
_LEAST_LINES = 4


@dataclass(frozen=True, eq=False)
class Side:
    """One edge of a tile: some rows, or some columns, of the matrix on lines of an array.

    Each gets random lines and signs, so that an array's faults differ from tile to tile and do
    not add up to a pattern that looks like a component.
    """

    index: Indices  # in the matrix
    scale: Floats  # a matrix entry is its row's scale x its weight x its column's scale
    lines: Indices  # copies x len(index)
    signs: Floats  # likewise
    width: int  # the lines that an operation must cover

    @classmethod
    def placed(cls, index: Indices, scale: Floats, usable: Indices, stream: Stream) -> "Side":
        """Lay `index` on the first usable lines, several times over if there is room."""
        copies = min(max(min(len(usable), MAX_COPIED_LINES) // len(index), 1), MAX_COPIES)
        lines = usable[stream.permutation(copies * len(index))].reshape(copies, -1)
        return cls(index, scale, lines, stream.signs(lines.shape), int(lines.max()) + 1)

    def spread(self, values: Floats) -> Floats:
        """Put vectors (one in each row) on the lines."""
        on_lines = np.zeros((len(values), self.width))
        on_lines[:, self.lines] = values[:, None, :] * self.signs
        return on_lines

    def gather(self, on_lines: Floats) -> Floats:
        """Undo `spread`, by the mean of the copies."""
        values: Floats = (on_lines[:, self.lines] * self.signs).mean(axis=1)
        return values


def travel(weights: Floats, port: Port) -> Floats:
    """Return how far a cell of constant step would go on the pulses that reach `weights`."""
    shrink = port.model.step_shrink
    if not shrink:
        return weights
    return np.copysign(np.log1p(-np.minimum(shrink * np.abs(weights), 0.9)) / shrink, weights)


def write_rounds(port: Port) -> int:
    """Return how many updates it takes to write one row of typical cells."""
    farthest = travel(np.array(PEAK * port.model.reach), port)
    return math.ceil(farthest / port.model.step / SLOTS)


def usable_lines(port: Port, shape: tuple[int, int]) -> tuple[Indices, Indices]:
    """Return rows and columns within `shape`, few enough to write and read in one program."""
    info, model, rounds = port.info, port.model, write_rounds(port)
    in_time = MAX_AGE * model.leak_time_s * 1e9 / max(rounds * info.update_ns, 1)
    rows, columns = int(min(shape[0], max(in_time, _LEAST_LINES))), shape[1]
    room_bytes = LOAD_SHARE * info.memory_bytes - INSTRUCTION_BYTES * (rounds + 4)
    while max(rows, columns) > 1 and (
        (rounds * rows + 4) * (rows + columns) > room_bytes
        or 4 * (rows + columns) > info.result_codes
    ):
        rows, columns = (rows - 1, columns) if rows >= columns else (rows, columns - 1)
    usable = (
        model.usable_rows[model.usable_rows < rows],
        model.usable_columns[model.usable_columns < columns],
    )
    if not min(map(len, usable)):
        raise DeviceError(
            f"no cell among the first {rows}x{columns} of array {port.array} is usable; "
            "choose another array, or calibrate again"
        )
    return usable


def cuts(count: int, most: int) -> list[slice]:
    """Cut `count` lines into the fewest pieces of at most `most`, all about equal."""
    pieces = math.ceil(count / most)
    edges = (count * piece // pieces for piece in range(pieces + 1))
    return list(itertools.starmap(slice, itertools.pairwise(edges)))
