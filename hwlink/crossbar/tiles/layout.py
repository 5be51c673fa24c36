"""How large a tile may be, and which of an array's lines it lies on."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Indices
from hwlink.crossbar.placement import Placement, shuffled
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError
from hwlink_base.streams import Stream

PEAK = 0.6  # a tile's largest weight, of the cells' reach; the rest is for weak cells and updates
MAX_AGE = 0.05  # of the leak time: for a write, for a job's reads, and for a tile left in place
LOAD_SHARE = 0.8  # of the board's memory; the vectors need the rest
MAX_COPIES = 16
MAX_COPIED_LINES = 128  # more copies than fit these would only fill the ADC's range
_LEAST_LINES = 4


@dataclass(frozen=True, eq=False)
class Edge:
    """Some rows, or some columns, of the matrix on lines of an array."""

    index: Indices  # in the matrix
    scale: Floats  # a matrix entry is its row's scale x its weight x its column's scale
    on: Placement

    @classmethod
    def placed(cls, index: Indices, scale: Floats, usable: Indices, stream: Stream) -> "Edge":
        """Lay `index` on the first usable lines, several times over if there is room."""
        copies = min(max(min(len(usable), MAX_COPIED_LINES) // len(index), 1), MAX_COPIES)
        return cls(index, scale, shuffled(usable, len(index), copies, stream, signed=True))


def write_rounds(array: Array) -> int:
    """Return how many updates it takes to write one row of typical cells."""
    farthest = array.model.travel(np.array(PEAK * array.model.reach))
    return math.ceil(farthest / array.model.step / SLOTS)


def usable_lines(array: Array, shape: tuple[int, int]) -> tuple[Indices, Indices]:
    """Return rows and columns within `shape`, few enough to write and read in one program."""
    info, model, rounds = array.info, array.model, write_rounds(array)
    in_time = MAX_AGE * model.leak_time_s * 1e9 / max(rounds * info.update_ns, 1)
    rows, columns = int(min(shape[0], max(in_time, _LEAST_LINES))), shape[1]
    room_bytes = LOAD_SHARE * info.memory_bytes - INSTRUCTION_BYTES * (rounds + 4)
    while max(rows, columns) > 1 and (
        (rounds * rows + 4) * (rows + columns) > room_bytes
        or 4 * (rows + columns) > info.result_codes
    ):
        rows, columns = (rows - 1, columns) if rows >= columns else (rows, columns - 1)
    usable = model.usable((rows, columns))
    if not min(map(len, usable)):
        raise DeviceError(
            f"no cell among the first {rows}x{columns} of array {array.index} is usable; "
            "choose another array, or calibrate again"
        )
    return usable


def cuts(count: int, most: int) -> list[slice]:
    """Cut `count` lines into the fewest pieces of at most `most`, all about equal."""
    pieces = math.ceil(count / most)
    edges = (count * piece // pieces for piece in range(pieces + 1))
    return list(itertools.starmap(slice, itertools.pairwise(edges)))
