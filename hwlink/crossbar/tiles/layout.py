"""How large a tile may be, and which of an array's lines it lies on."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.placement import Placement, shuffled
from hwlink.crossbar.tiles.interface import Window
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError
from hwlink_base.streams import Stream

PEAK = 0.6  # a tile's largest weight, of the cells' reach; the rest is for weak cells and updates
CALIBRATED_PEAK = 0.8  # where each cell gets its own pulses, and the reach is known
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

    def moved(self, usable: Indices, stream: Stream) -> "Edge":
        """Return the same entries with as many copies, shuffled anew."""
        copies = len(self.on.lines)
        return replace(self, on=shuffled(usable, len(self.index), copies, stream, signed=True))

    @cached_property
    def apart(self) -> Placement:
        """The same lines, with each copy as an entry of its own."""
        on = self.on
        if len(on.lines) == 1:
            return on
        return Placement(on.lines.reshape(1, -1), np.reshape(on.signs, (1, -1)))

    @cached_property
    def where(self) -> slice | Indices:
        """`index`, as a slice if it has no gaps, which NumPy takes much faster."""
        return _as_slice(self.index)


def placed_edges(
    entries: Floats, window: Window, peak: float, usable: Pair[Indices], stream: Stream
) -> Pair[Edge] | None:
    """Scale a window's rows and columns so that its weights reach `peak`. Zeros need no lines."""
    size = np.abs(entries)
    kept = [np.flatnonzero(size.max(axis=axis) > TINY) for axis in (1, 0)]
    if not len(kept[0]):
        return None
    for axis in (0, 1):
        if len(kept[axis]) < size.shape[axis]:
            size = size.take(kept[axis], axis)
    row_scale, column_scale = _scales(size)
    column_scale /= peak
    return (
        Edge.placed(kept[0] + window[0].start, row_scale, usable[0], stream),
        Edge.placed(kept[1] + window[1].start, column_scale, usable[1], stream),
    )


def weights_of(entries: Floats, window: Window, edges: Pair[Edge]) -> Floats:
    """Return those of a window's entries that these edges cover, as weights."""
    rows, columns = edges
    if entries.shape != (len(rows.index), len(columns.index)):
        entries = entries[np.ix_(rows.index - window[0].start, columns.index - window[1].start)]
    weights: Floats = entries / rows.scale[:, None]
    weights /= columns.scale
    return weights


def cells_of(vectors: Indices, edge: Edge) -> tuple[Any, Any]:
    """Return the index of these rising vectors' entries on an edge, in a matrix of vectors."""
    rows, columns = _as_slice(vectors), edge.where
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return rows[:, None], columns


def _as_slice(rising: Indices) -> slice | Indices:
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first < len(rising) else rising


def on_cells(weights: Floats, edges: Pair[Edge]) -> Floats:
    """Return weights as they lie on the array."""
    return edges[0].on.spread(edges[1].on.spread(weights).T).T


def write_rounds(array: Array) -> int:
    """Return how many updates it takes to write one row of typical cells."""
    farthest = array.model.travel(np.array(PEAK * array.model.reach))
    return math.ceil(farthest / array.model.step / SLOTS)


def usable_lines(array: Array, shape: Pair[int], compact: bool) -> Pair[Indices]:
    """Return rows and columns within `shape`, few enough to write and read in one program."""
    info, model, rounds = array.info, array.model, write_rounds(array)
    in_time = MAX_AGE * model.leak_time_s * 1e9 / max(rounds * info.update_ns, 1)
    rows, columns = int(min(shape[0], max(in_time, _LEAST_LINES))), shape[1]
    room_bytes = LOAD_SHARE * info.memory_bytes - INSTRUCTION_BYTES * (rounds + 4)
    # A compact write has two operands for all its rounds, and a run that reads sums half the codes.
    operands, most_codes = 2 if compact else rounds, info.code_limit(reads_sums=compact)
    while max(rows, columns) > 1 and (
        (operands * rows + 4) * (rows + columns) > room_bytes or 4 * (rows + columns) > most_codes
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
    if count <= most:
        return [slice(0, count)]
    pieces = math.ceil(count / most)
    edges = (count * piece // pieces for piece in range(pieces + 1))
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def _scales(size: Floats) -> tuple[Floats, Floats]:
    """Return row and column scales whose products just cover every entry.

    Columns are levelled first, so that their units do not matter: by their peaks, which suits
    bounded data, or by their means, which suits outliers. A product's read noise grows with the
    length of both scales, so the way that gives less is taken.
    """
    candidates = []
    # The order of the sum sets the scales' last bits, which break ties in what is sent.
    for level in (size.max(axis=0), np.asfortranarray(size).mean(axis=0)):
        rows = (size / level).max(axis=1)
        candidates.append((rows, (size / rows[:, None]).max(axis=0)))
    return min(candidates, key=lambda both: float((both[0] @ both[0]) * (both[1] @ both[1])))
