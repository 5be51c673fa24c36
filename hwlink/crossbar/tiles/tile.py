"""One tile as the host knows it: its scales, its pulses and its checksums."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.program import Operation, Product, Program
from hwlink.crossbar.operations.coding import TINY, peaks, rounded
from hwlink.crossbar.operations.writing import SLOTS, row_updates
from hwlink.crossbar.port import Port
from hwlink.crossbar.tiles.layout import (
    LOAD_SHARE,
    MAX_AGE,
    PEAK,
    Indices,
    Side,
    travel,
    write_rounds,
)
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

CHECKSUMS = 8
ADC_HEADROOM = 6  # times the outputs' rms must fit the ADC
PLANNING_FLOPS = 16 + 4 * CHECKSUMS  # for each cell: scales, pulses and checksums
Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Checksums:
    """Random signs on one side's lines, and the host's products of the weights with them."""

    signs: Floats  # CHECKSUMS x this side's width
    sums: Floats  # CHECKSUMS x the other side's width


class Tile:
    """Part of a matrix, fitted to an array. Sides and checksums come as (rows, columns)."""

    def __init__(
        self, port: Port, sides: tuple[Side, Side], weights: Floats, stream: Stream
    ) -> None:
        self.port = port
        self.sides = sides
        rows, columns = sides
        cells = rows.spread(columns.spread(weights).T).T
        port.runner.ledger.host_flops += PLANNING_FLOPS * cells.size
        self.rms = math.sqrt(np.mean(weights * weights))
        self.write = _write(port, cells, stream)
        self.checksums = (_checksums(rows, cells, stream), _checksums(columns, cells.T, stream))
        measured = port.model.measured
        used = np.s_[: rows.width, : columns.width]
        self._stuck = np.nonzero(measured.stuck_level[used]) if measured else None
        # The check products are known in advance: the strongest checksum of each side.
        self.checks: list[Product] = []
        self.expected: list[Floats] = []
        for each, other in zip(self.checksums, sides[::-1], strict=True):
            best = np.argmax(np.sum(each.sums**2, axis=1))
            gain = port.output_range / 2 / max(np.abs(each.sums[best]).max(), TINY)
            top = max(int(port.info.max_input_code * min(gain, 1)), 1)
            codes = (np.outer([top, -top], each.signs[best])).astype(np.int8)
            self.checks.append(Product(port.array, codes, other.width, transposed=other is columns))
            self.expected.append(each.sums[best, other.lines].ravel() / port.input_gain(top))

    @classmethod
    def planned(
        cls,
        port: Port,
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
        column_scale /= PEAK * port.model.reach
        sides = (
            Side.placed(kept[0] + window[0].start, row_scale, usable[0], stream),
            Side.placed(kept[1] + window[1].start, column_scale, usable[1], stream),
        )
        return cls(port, sides, weights_of(matrix, sides), stream)

    @cached_property
    def vectors_per_job(self) -> int:
        """How many vectors one program can multiply, after it has written and checked the tile."""
        info, width = self.port.info, max(side.width for side in self.sides)
        fixed = Program([self.port.reset(Stream(0, "")), *self.write, *self.checks, self.checks[0]])
        room = min(info.memory_bytes - fixed.memory_bytes, info.result_codes - fixed.result_codes)
        in_time = MAX_AGE * self.port.model.leak_time_s * 1e9 / max(info.product_ns, 1)
        return max(int(min(room / width, in_time)) // 2, 1)

    def read_checks(self, reads: list[AdcCodes]) -> list[Floats]:
        """Return what the check products gave, to set beside `expected`."""
        seen = []
        for codes, check, side in zip(reads, self.checks, self.sides[::-1], strict=True):
            levels = np.sign(check.x[:1]) / self.port.input_gain(int(check.x.max()))
            seen.append(self.read(codes, levels, check.transposed)[0, side.lines].ravel())
        return seen

    def read(self, codes: AdcCodes, levels: Floats, transposed: bool) -> Floats:
        """Return the outputs for `levels`, less the part of cells that are known to be stuck."""
        values = difference(self.port, codes, transposed)
        if (measured := self.port.model.measured) and self._stuck:
            inputs, outputs = self._stuck if transposed else self._stuck[::-1]
            stray = levels[:, inputs] * measured.stuck_level[self._stuck]
            np.subtract.at(values.T, outputs, stray.T)
            self.port.runner.ledger.host_flops += 2 * stray.size
        return values

    def clips(self, codes: AdcCodes, transposed: bool) -> Indices:
        """Return how many outputs of each vector clip, either way round."""
        at_limit = self.port.clipped(codes, transposed).reshape(2, -1, codes.shape[1]).any(axis=0)
        # A line that gives one code for a vector and for its negative is dead: no retry helps.
        plain, negated = codes.reshape(2, *at_limit.shape)
        counts: Indices = (at_limit & (plain != negated)).sum(axis=1)
        return counts

    def levels(self, x: Floats, transposed: bool) -> tuple[Floats, Floats]:
        """Return vectors as inputs that should just fit the ADC, and what each was divided by."""
        inputs, outputs = self.sides if transposed else self.sides[::-1]
        scaled = x[:, inputs.index] * inputs.scale
        peak = peaks(scaled)
        levels = inputs.spread(scaled / np.maximum(peak, TINY)[:, None])
        # A checksum's square is, on average, the sum of the squares of the outputs.
        sums = levels @ self.checksums[transposed].sums.T
        rms = np.sqrt(np.mean(sums * sums, axis=1) / outputs.lines.size)
        excess = np.maximum(ADC_HEADROOM * rms / self.port.output_range, 1)
        return levels / excess[:, None], peak * excess


def weights_of(matrix: Floats, sides: tuple[Side, Side]) -> Floats:
    """Return the entries that these sides cover, as weights."""
    rows, columns = sides
    weights: Floats = matrix[np.ix_(rows.index, columns.index)] / rows.scale[:, None]
    weights /= columns.scale
    return weights


def both_ways(port: Port, levels: Floats, stream: Stream) -> InputCodes:
    """Return the codes of inputs from -1 to 1, followed by those of their negatives."""
    loss = port.model.measured.pwm_loss_codes if port.model.measured else 0
    widths = levels * (port.info.max_input_code - loss) + np.sign(levels) * loss
    return rounded(np.concatenate([widths, -widths]), "stochastic", stream)


def difference(port: Port, codes: AdcCodes, transposed: bool) -> Floats:
    """Return the outputs of vectors that were followed by their negatives, free of ADC offsets."""
    plain, negated = port.outputs(codes, transposed).reshape(2, -1, codes.shape[1])
    values: Floats = (plain - negated) / 2
    return values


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


def _checksums(side: Side, cells: Floats, stream: Stream) -> Checksums:
    signs, typical = np.zeros((CHECKSUMS, side.width)), np.einsum("ij,ij->", cells, cells)
    while True:
        signs[:, side.lines] = stream.signs((CHECKSUMS, *side.lines.shape))
        sums = signs @ cells
        # On a tile of low rank they may all cancel by chance, and a check would show only noise.
        if np.sum(sums * sums, axis=1).max() >= 0.9 * typical:
            return Checksums(signs, sums)


def _write(port: Port, cells: Floats, stream: Stream) -> list[Operation]:
    """Return the updates that take a reset array to `cells`, with no read in between."""
    model, used = port.model, np.s_[: cells.shape[0], : cells.shape[1]]
    step = np.where(cells > 0, model.up_step[used], model.down_step[used])
    pulses = np.rint(travel(cells, port) / np.where(step > 0, step, np.inf))
    # The weakest cells fall short if their pulses would not fit the program.
    least = write_rounds(port)
    for rounds in range(2 * least, least - 1, -1):
        most = rounds * SLOTS
        updates = row_updates(port, np.clip(pulses, -most, most).astype(np.int32), stream)
        if Program(updates).memory_bytes <= LOAD_SHARE * port.info.memory_bytes:
            break
    return updates
