"""One tile as the host knows it: its scales, its pulses and its checksums."""

import math
from functools import cached_property

import numpy as np

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.packing import vectors_that_fit
from firmware_protocol.program import Operation, Product, Program
from hwlink.crossbar.array import Array
from hwlink.crossbar.checksums import Checksums
from hwlink.crossbar.coding import TINY, peaks, rounded
from hwlink.crossbar.model import Indices
from hwlink.crossbar.reading import ADC_HEADROOM
from hwlink.crossbar.tiles.layout import (
    LOAD_SHARE,
    MAX_AGE,
    PEAK,
    Edge,
    write_rounds,
)
from hwlink.crossbar.writing import SLOTS, row_updates
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

CHECKSUMS = 8
PLANNING_FLOPS = 16 + 4 * CHECKSUMS  # for each cell: scales, pulses and checksums
Window = tuple[slice, slice]


class Tile:
    """Part of a matrix, fitted to an array. Edges and checksums come as (rows, columns)."""

    def __init__(
        self, array: Array, edges: tuple[Edge, Edge], weights: Floats, stream: Stream
    ) -> None:
        self.array = array
        self.edges = edges
        rows, columns = edges
        cells = rows.on.spread(columns.on.spread(weights).T).T
        array.count_host(PLANNING_FLOPS * cells.size)
        self.rms = math.sqrt(np.mean(weights * weights))
        self.write = _write(array, cells, stream)
        self.checksums = [
            Checksums.of(matrix, edge.on.lines.ravel(), CHECKSUMS, stream)
            for matrix, edge in ((cells, rows), (cells.T, columns))
        ]
        # The check products are known in advance: the strongest checksum of each edge.
        self.checks: list[Product] = []
        self.expected: list[Floats] = []
        for each, other in zip(self.checksums, edges[::-1], strict=True):
            best = np.argmax(np.sum(each.sums**2, axis=1))
            gain = array.model.output_range / 2 / max(np.abs(each.sums[best]).max(), TINY)
            top = max(int(array.info.max_input_code * min(gain, 1)), 1)
            codes = (np.outer([top, -top], each.signs[best])).astype(np.int8)
            self.checks.append(
                Product(array.index, codes, other.on.width, transposed=other is columns)
            )
            self.expected.append(
                each.sums[best, other.on.lines].ravel() / array.model.input_gain(top)
            )

    @classmethod
    def planned(
        cls,
        array: Array,
        usable: tuple[Indices, Indices],
        matrix: Floats,
        window: Window,
        stream: Stream,
    ) -> "Tile | None":
        """Scale a window's rows and columns to fill the cells. A window of zeros needs no tile."""
        size = np.abs(matrix[window])
        kept = [np.flatnonzero(size.max(axis=axis) > TINY) for axis in (1, 0)]
        if not len(kept[0]):
            return None
        row_scale, column_scale = _scales(size[kept[0]][:, kept[1]])
        column_scale /= PEAK * array.model.reach
        edges = (
            Edge.placed(kept[0] + window[0].start, row_scale, usable[0], stream),
            Edge.placed(kept[1] + window[1].start, column_scale, usable[1], stream),
        )
        return cls(array, edges, weights_of(matrix, edges), stream)

    @cached_property
    def vectors_per_job(self) -> int:
        """How many vectors one program can multiply, after it has written and checked the tile."""
        info, width = self.array.info, max(edge.on.width for edge in self.edges)
        beside = [*self.write, *self.checks, self.checks[0]]
        room = vectors_that_fit(info, width, width, beside=beside, instructions=1)
        in_time = MAX_AGE * self.array.model.leak_time_s * 1e9 / max(info.product_ns, 1)
        return max(int(min(room, in_time)) // 2, 1)

    def read_checks(self, reads: list[AdcCodes]) -> list[Floats]:
        """Return what the check products gave, to set beside `expected`."""
        seen = []
        for codes, check, edge in zip(reads, self.checks, self.edges[::-1], strict=True):
            levels = np.sign(check.x[:1]) / self.array.model.input_gain(int(check.x.max()))
            seen.append(self.read(codes, levels, check.transposed)[0, edge.on.lines].ravel())
        return seen

    def read(self, codes: AdcCodes, levels: Floats, transposed: bool) -> Floats:
        """Return the outputs for `levels`, less the part of cells that are known to be stuck."""
        model = self.array.model
        plain, negated = model.outputs(codes, transposed).reshape(2, -1, codes.shape[1])
        values: Floats = (plain - negated) / 2  # free of the ADC's offsets
        self.array.count_host(model.remove_stuck(values, levels, transposed))
        return values

    def clips(self, codes: AdcCodes, transposed: bool) -> Indices:
        """Return how many outputs of each vector clip, either way round."""
        at_limit = (
            self.array.model.clipped(codes, transposed).reshape(2, -1, codes.shape[1]).any(axis=0)
        )
        # A line that gives one code for a vector and for its negative is dead: no retry helps.
        plain, negated = codes.reshape(2, *at_limit.shape)
        counts: Indices = (at_limit & (plain != negated)).sum(axis=1)
        return counts

    def levels(self, x: Floats, transposed: bool) -> tuple[Floats, Floats]:
        """Return vectors as inputs that should just fit the ADC, and what each was divided by."""
        inputs, outputs = self.edges if transposed else self.edges[::-1]
        scaled = x[:, inputs.index] * inputs.scale
        peak = peaks(scaled)
        levels = inputs.on.spread(scaled / np.maximum(peak, TINY)[:, None])
        # A checksum's square is, on average, the sum of the squares of the outputs.
        sums = levels @ self.checksums[transposed].sums.T
        rms = np.sqrt(np.mean(sums * sums, axis=1) / outputs.on.lines.size)
        excess = np.maximum(ADC_HEADROOM * rms / self.array.model.output_range, 1)
        return levels / excess[:, None], peak * excess


def weights_of(matrix: Floats, edges: tuple[Edge, Edge]) -> Floats:
    """Return the entries that these edges cover, as weights."""
    rows, columns = edges
    weights: Floats = matrix[np.ix_(rows.index, columns.index)] / rows.scale[:, None]
    weights /= columns.scale
    return weights


def both_ways(array: Array, levels: Floats, stream: Stream) -> InputCodes:
    """Return the codes of inputs from -1 to 1, followed by those of their negatives."""
    widths = array.model.pulse_widths(levels, array.info.max_input_code)
    return rounded(np.concatenate([widths, -widths]), "stochastic", stream)


def _scales(size: Floats) -> tuple[Floats, Floats]:
    """Return row and column scales whose products just cover every entry.

    Columns are levelled first, so that their units do not matter: by their peaks, which suits
    bounded data, or by their means, which suits outliers. A product's read noise grows with the
    length of both scales, so the way that gives less is taken.
    """
    candidates = []
    for level in (size.max(axis=0), size.mean(axis=0)):
        rows = (size / level).max(axis=1)
        candidates.append((rows, (size / rows[:, None]).max(axis=0)))
    return min(candidates, key=lambda both: float((both[0] @ both[0]) * (both[1] @ both[1])))


def _write(array: Array, cells: Floats, stream: Stream) -> list[Operation]:
    """Return the updates that take a reset array to `cells`, with no read in between."""
    model, used = array.model, np.s_[: cells.shape[0], : cells.shape[1]]
    step = np.where(cells > 0, model.up_step[used], model.down_step[used])
    pulses = np.rint(model.travel(cells) / np.where(step > 0, step, np.inf))
    # The weakest cells fall short if their pulses would not fit the program.
    least = write_rounds(array)
    for rounds in range(2 * least, least - 1, -1):
        most = rounds * SLOTS
        updates = row_updates(array, np.clip(pulses, -most, most).astype(np.int32), stream)
        if Program(updates).memory_bytes <= LOAD_SHARE * array.info.memory_bytes:
            break
    return updates
