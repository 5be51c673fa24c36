"""From a window of the matrix to pulses: its lines, its scales, and the curve that writes it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from firmware_protocol.operands import Operand, Packed
from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.model import Pair
from hwlink.crossbar.placement import Placement, shuffled
from hwlink.crossbar.tiles.interface import Window
from hwlink.crossbar.writing import NIBBLE, SLOTS
from hwlink_base.checks import Floats, Indices
from hwlink_base.errors import DeviceError
from hwlink_base.streams import Stream

PEAK = 0.6  # a tile's largest weight, of the cells' reach; the rest is for weak cells and updates
CALIBRATED_PEAK = 0.8  # where each cell gets its own pulses, and the reach is known
MAX_AGE = 0.05  # of the leak time: for a write, for a job's reads, and for a tile left in place
LOAD_SHARE = 0.8  # of the board's memory; the vectors need the rest
MAX_TILE_REPLICAS = 16
MAX_REPLICATED_LINES = 128  # more replicas than fit these would only fill the ADC's range
KNOTS = 33
TABLE_STEPS = 2048  # far finer than a pulse, and four times as fast as interpolating
MAX_ROUNDING = 0.15  # of the cells' error, from one operand in place of two
MAX_COARSE_ROUNDING = 0.2
WEAK_CELLS = 2  # times a typical cell's pulses; still weaker cells fall short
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
        replicas = min(
            max(min(len(usable), MAX_REPLICATED_LINES) // len(index), 1), MAX_TILE_REPLICAS
        )
        return cls(index, scale, shuffled(usable, len(index), replicas, stream, signed=True))

    def moved(self, usable: Indices, stream: Stream) -> "Edge":
        """Return the same entries with as many replicas, shuffled anew."""
        replicas = len(self.on.lines)
        return replace(self, on=shuffled(usable, len(self.index), replicas, stream, signed=True))

    @cached_property
    def apart(self) -> Placement:
        """The same lines, with each replica as an entry of its own."""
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


def usable_lines(array: Array, shape: Pair[int]) -> Pair[Indices]:
    """Return rows and columns within `shape`, few enough to write and read in one program."""
    # A write has two operands for all its rounds, and a run that reads sums half the codes.
    return lines_that_fit(array, shape, 2, array.info.code_limit(reads_sums=True))


def lines_that_fit(array: Array, shape: Pair[int], operands: int, most_codes: int) -> Pair[Indices]:
    """Return the lines for a write of so many `operands`, in a program that makes `most_codes`."""
    info, model, rounds = array.info, array.model, write_rounds(array)
    in_time = MAX_AGE * model.leak_time_s * 1e9 / max(rounds * info.update_ns, 1)
    rows, columns = int(min(shape[0], max(in_time, _LEAST_LINES))), shape[1]
    room_bytes = LOAD_SHARE * info.memory_bytes - INSTRUCTION_BYTES * (rounds + 4)
    while max(rows, columns) > 1:
        lines = rows + columns
        if (operands * rows + 4) * lines <= room_bytes and 4 * lines <= most_codes:
            break
        if rows >= columns:
            rows -= 1
        else:
            columns -= 1
    usable = model.usable((rows, columns))
    if not min(map(len, usable)):
        raise DeviceError(
            f"no cell among the first {rows}x{columns} of array {array.index} is usable; "
            "choose another array, or calibrate again"
        )
    return usable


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


@dataclass(frozen=True, eq=False)
class WriteCurve:
    """How tiles are written on one array's `usable` lines.

    A drive is a count of pulses times the typical step. If `per_cell`, it is the weight for which
    a calibration is asked instead. `weights` is what evenly spaced drives up to `top` leave.
    """

    array: Array
    usable: Pair[Indices]
    top: float
    weights: Floats
    per_cell: bool
    polarities: tuple[int, ...] = (1,)  # with (1, -1), the tile's negative is read and subtracted
    error: float = 0.0  # relative, of the trial tile's products

    @property
    def peak(self) -> float:
        """A tile's largest weight."""
        return float(self.weights[-1])

    @property
    def step(self) -> float:
        """What one pulse does to a typical cell near zero."""
        return self.array.model.step * float(self.weights[1]) * (KNOTS - 1) / self.top

    def drives(self, weights: Floats) -> Floats:
        """Return the drives that leave `weights`, which count as no larger than the peak."""
        places = weights * (TABLE_STEPS / self.peak)
        places += TABLE_STEPS + 0.5
        return self._drive_table.take(places.astype(np.intp), mode="clip")

    @cached_property
    def _drive_table(self) -> Floats:
        sizes = np.interp(np.linspace(0, self.peak, TABLE_STEPS + 1), self.weights, knots(self.top))
        return np.concatenate([-sizes[:0:-1], sizes])

    def left_by(self, drives: Floats) -> Floats:
        """Return the weights that `drives` leave. Rounding may have taken them past the top."""
        sizes, slope = np.abs(drives), (self.peak - self.weights[-2]) * (KNOTS - 1) / self.top
        within = np.interp(sizes, knots(self.top), self.weights)
        left: Floats = np.copysign(within + slope * np.maximum(sizes - self.top, 0), drives)
        return left


@lru_cache(maxsize=64)
def knots(top: float) -> Floats:
    """Return the drives at which a curve is kept."""
    return np.linspace(0, top, KNOTS)


class PulseCounts:
    """Counts of pulses, as two operands that are each run in half of an even number of rounds.

    The two are one object wherever the rounding allows, so that it is uploaded once.
    """

    def __init__(self, counts: Floats, most: float, error: float, with_coarse: bool) -> None:
        peak = min(float(np.abs(counts).max()), most)
        self.rounds = 2 * max(math.ceil(peak / (2 * SLOTS) - 1e-6), 1)
        each = np.clip(counts / self.rounds, -SLOTS, SLOTS)
        rms = math.sqrt(np.vdot(each, each) / each.size)
        if math.sqrt(1 / 12) <= MAX_ROUNDING * error * rms:
            first = second = np.rint(each).astype(np.int8)
        else:
            both = np.rint(2 * each).astype(np.int8)
            first = both >> 1
            second = both - first
        self.fine = first, second
        self.coarse: Pair[Operand] = self.fine
        if with_coarse and rms:
            multipliers = np.maximum(np.ceil(np.abs(each).max(axis=1) / NIBBLE), 1)[:, None]
            values = np.rint(each / multipliers)
            missed = each - values * multipliers
            if np.vdot(missed, missed) <= (MAX_COARSE_ROUNDING * rms) ** 2 * each.size:
                packed = Packed.nibbles(multipliers[:, 0].astype(np.uint8), values.astype(np.int8))
                self.coarse = packed, packed

    def counts(self) -> Floats:
        """Return the counts as they are sent."""
        return np.add(*self.fine, dtype=np.float64) * (self.rounds // 2)
