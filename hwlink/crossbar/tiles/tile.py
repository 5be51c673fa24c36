"""One tile: the jobs that write it and multiply by it, and the decoding of their sums.

The weights are uploaded once. A copy on other lines then costs only two line maps, and one sum
comes back for each output, however many codes went into it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.operands import OneHot
from firmware_protocol.operations import ClearSums, MappedUpdate, Operation, ReadSums, SumProduct
from firmware_protocol.packing import Job
from firmware_protocol.program import INSTRUCTION_BYTES, varied
from firmware_protocol.sums import TOO_WIDE
from hwlink.checksums import Checksums
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY
from hwlink.crossbar.model import Pair
from hwlink.crossbar.placement import Placement
from hwlink.crossbar.reading import ADC_HEADROOM
from hwlink.crossbar.tiles.checks import LEAST_CHECKSUMS, CheckProducts, TileOutputs
from hwlink.crossbar.tiles.mapping import (
    CALIBRATED_PEAK,
    MAX_AGE,
    PEAK,
    WEAK_CELLS,
    Edge,
    PulseCounts,
    WriteCurve,
    on_cells,
)
from hwlink.crossbar.tracking import cell_counts
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats, Indices
from hwlink_base.cutting import cuts
from hwlink_base.streams import Stream

MAX_TILE_READS = 64
QUIET_CODES = 0.3  # of read noise; with less, repeated reads give the same code
DITHER = 0.25
FAINT_LEVEL = 0.04  # rms, of the widest pulse
USUAL_READ_ERROR = 0.18  # without a tolerance, a tile is read again if its read noise is more
MAX_USUAL_READS = 8
USUAL_READS = 0  # in an Effort: as many as the tile finds that it needs
SHARED_ROUNDING_ERROR = 0.07
PLANNING_FLOPS = 16 + 4 * LEAST_CHECKSUMS  # for each cell: scales, pulses and checksums
_MAPPED_BYTES = 2 * INSTRUCTION_BYTES

SliceKey = tuple[int, int]  # a window's place in the list of them, and the number of its slice


class Effort(NamedTuple):
    """What is spent on a tile's precision."""

    copies: int = 1  # writes, each on freshly shuffled lines
    reads: int = 1  # of each copy, with each vector and its negative; or USUAL_READS
    coarse: bool = False  # four bits a weight will do


class Visit(NamedTuple):
    """Some vectors' turn on one tile."""

    tile: "Tile"
    key: SliceKey
    vectors: Indices
    effort: Effort
    halvings: int = 0
    writes: bool = False
    follows: bool = False  # the program before it wrote the tile, and the caller checks the charge


class _Foreseen(NamedTuple):
    """What the host works out of a tile beforehand, for the products in one direction."""

    checksums: Floats  # inputs x checksums; the last LEAST_CHECKSUMS predict the ADC's codes
    signs: NDArray[np.int8]  # outputs x checksums
    squares: Floats  # of each input's entries
    usual_reads: int


@lru_cache(maxsize=64)
def _sum_operations(count: int, wide: bool) -> tuple[ClearSums, ReadSums]:
    return ClearSums(0, count), ReadSums(0, count, wide=wide)


class Room(NamedTuple):
    """What fits a job beside a tile's write, also on a board that must be sent a code a line."""

    info: BoardInfo
    width: int
    free_bytes: int
    pairs: int  # of a vector and its negative
    vectors: int

    @classmethod
    def beside(cls, array: Array, widths: Pair[int], rounds: int) -> "Room":
        """Return the room beside a tile on this many rows and columns, and its check products."""
        info, (rows, columns) = array.info, widths
        width, check_codes = max(widths), 2 * (rows + columns)
        free_bytes = info.memory_bytes - rows * (rows + 2 * columns) - 2 * check_codes
        free_bytes -= _MAPPED_BYTES * (rounds + 3)
        in_time = MAX_AGE * array.model.leak_time_s * 1e9 / max(info.product_ns, 1)
        pairs = int(min((info.result_codes - check_codes) / width, in_time)) // 2
        in_sums = (info.code_limit(reads_sums=True) - check_codes) // (2 * (width + 1))
        in_memory = (free_bytes - 2 * _MAPPED_BYTES) // (2 * width)
        return cls(info, width, free_bytes, pairs, max(min(pairs, in_sums, in_memory), 1))

    def reads(self, vectors: int) -> int:
        """Return how often one job can read this many vectors."""
        in_memory = self.free_bytes // (2 * (vectors * self.width + _MAPPED_BYTES))
        return max(min(self.pairs // vectors, in_memory, MAX_TILE_READS), 1)


class Tile:
    """`weights`, written as `curve` says. Its edges come as (rows, columns).

    checksums: how many judge each product.
    stays: it has its array to itself, so it may be used again without a write.
    with_coarse: it is also packed at four bits a weight.
    """

    def __init__(
        self,
        curve: WriteCurve,
        edges: Pair[Edge],
        weights: Floats,
        stream: Stream,
        *,
        checksums: int = LEAST_CHECKSUMS,
        stays: bool = False,
        with_coarse: bool = False,
    ) -> None:
        array, model = curve.array, curve.array.model
        self.array, self.edges = array, edges
        self.rms = math.sqrt(np.vdot(weights, weights) / weights.size)
        self.needs_new_scales = False  # before it is written again
        self._curve, self._checksums = curve, checksums
        self.step = curve.step
        self.reach = curve.peak / (CALIBRATED_PEAK if curve.per_cell else PEAK)
        array.count_host((PLANNING_FLOPS + 4 * checksums) * weights.size)
        drives = curve.drives(weights)
        # Replicas average the cells' errors, but they share the rounding.
        self._error = curve.error / math.sqrt(len(edges[0].on.lines) * len(edges[1].on.lines))
        if curve.per_cell:
            cells = on_cells(drives, edges)
            most = WEAK_CELLS * float(model.travel(np.array(curve.top))) / model.step
            self._pulses = {
                sign: PulseCounts(cell_counts(model, sign * cells), most, curve.error, with_coarse)
                for sign in curve.polarities
            }
        else:
            pulses = PulseCounts(drives / model.step, math.inf, self._error, with_coarse)
            self._pulses = dict.fromkeys(curve.polarities, pulses)
        self.rounds = max(each.rounds for each in self._pulses.values())  # updates for one row
        self._writes: dict[tuple[int, bool], list[Operation]] = {}
        self._foresee(weights, stream)
        self.checks: CheckProducts | None = None  # if it may stay from one program to the next
        if stays and len(curve.polarities) == 1:
            self.checks = CheckProducts(array, edges, on_cells(weights, edges), stream)
        self.room = Room.beside(array, (edges[0].on.width, edges[1].on.width), self.rounds)

    def sides(self, transposed: bool) -> Pair[Edge]:
        """Return the edge of a product's inputs, and that of its outputs."""
        return self.edges if transposed else self.edges[::-1]

    def loads(self, effort: Effort) -> int:
        """Return how many times a visit that writes does so."""
        return effort.copies * len(self._pulses)

    def usual_reads(self, transposed: bool, vectors: int) -> int:
        """Return how often to read this many vectors when no tolerance is asked."""
        reads = self._foreseen[transposed].usual_reads
        return min(reads, self.room.reads(vectors)) if reads > 1 else 1

    def holding(self, weights: Floats, stream: Stream) -> Self:
        """Return the tile that has other weights on the same lines."""
        tile = type(self)(
            self._curve, self.edges, weights, stream, checksums=self._checksums, stays=True
        )
        tile.needs_new_scales = True  # its weights may have passed the peak
        return tile

    def missed(self, weights: Floats) -> Floats:
        """Return what whole pulses miss of the tile's `weights`, in the matrix's units."""
        counts = next(iter(self._pulses.values())).counts()
        held = self._curve.left_by(counts * self.array.model.step)
        return (weights - held) * np.outer(*(edge.scale for edge in self.edges))

    def expect_less(self, weights: Floats, missed: Floats, stream: Stream) -> None:
        """Have the checksums leave out what was `missed`, since another slice holds it."""
        scales = np.outer(self.edges[0].scale, self.edges[1].scale)
        self._foresee(weights - missed / scales, stream)

    def turn(
        self, x: Floats, transposed: bool, visit: Visit, stream: Stream
    ) -> tuple[Iterator[Job], Callable[[AdcCodes], TileOutputs]]:
        """Return the jobs that multiply the rows of `x`, and the decoder of their sums.

        `x` holds just this tile's inputs. The last job reads any check products, and then the sums.
        """
        array, (inputs, outputs) = self.array, self.sides(transposed)
        foreseen, reads = self._foreseen[transposed], visit.effort.reads
        scaled = x * inputs.scale
        both = scaled @ foreseen.checksums
        true, sizes = both[:, : self._checksums], both[:, self._checksums :]
        divisors = np.maximum(np.abs(scaled).max(axis=1), np.sqrt(np.vecdot(sizes, sizes)))
        divisors = divisors[:, None] * 2**visit.halvings
        levels = scaled / np.maximum(divisors, TINY)
        codes_in_sum = 2 * self.loads(visit.effort) * reads
        mean_gain = 1 - self._dither(codes_in_sum // 2)
        replicas = len(inputs.on.lines) * len(outputs.on.lines)

        def decode(codes: AdcCodes) -> TileOutputs:
            values, clips = array.split_sums(codes, len(x))
            if self._curve.per_cell:
                values = self._corrected(values / (codes_in_sum * mean_gain), levels, transposed)
                values *= divisors / replicas
            else:
                per_code = array.info.adc_range / array.info.max_adc_code
                values *= divisors * (per_code / (codes_in_sum * mean_gain * replicas))
            values *= outputs.scale
            array.count_host((CODING_FLOPS + 2 * both.shape[1]) * (x.size + values.size))
            seen = values @ foreseen.signs / math.sqrt(self._checksums)
            clips = (clips + (codes_in_sum - 1)) // codes_in_sum  # outputs, and not their codes
            return TileOutputs(values, clips, true, seen, (scaled * scaled) @ foreseen.squares)

        return self._jobs(levels, transposed, visit, stream), decode

    def _jobs(
        self, levels: Floats, transposed: bool, visit: Visit, stream: Stream
    ) -> Iterator[Job]:
        array, effort, loads = self.array, visit.effort, self.loads(visit.effort)
        inputs, outputs = self.sides(transposed)
        lines_in_sum = 1 if self._curve.per_cell else len(outputs.on.lines)
        count = len(levels) * (outputs.on.lines.size // lines_in_sum + 1)
        largest = 2 * loads * effort.reads * lines_in_sum * array.info.max_adc_code
        clear, download = _sum_operations(count, largest >= -TOO_WIDE)
        replicas, pairs = len(inputs.on.lines), loads * effort.reads
        input_codes = self._input_codes(levels, replicas, pairs, effort.coarse, stream)
        for load, (edges, sign) in enumerate(self._copies(effort, stream), 1):
            job: list[Operation] = []
            if visit.writes:
                job = [array.reset(stream), *self._write(edges, sign, effort.coarse)]
            if load == 1:
                job.append(clear)
            if self.checks and loads == 1:
                job += self.checks.products
            job += self._products(edges, sign, transposed, islice(input_codes, 2 * effort.reads))
            if load == loads:
                job.append(download)
            yield job

    def _products(
        self, edges: Pair[Edge], sign: int, transposed: bool, input_codes: Iterator[InputCodes]
    ) -> Iterator[SumProduct]:
        """Yield the reads of one load, whose polarity is `sign`. Every second one is negated."""
        inputs, outputs = edges if transposed else edges[::-1]
        # A calibration corrects each line, so the host then adds up an entry's lines.
        gather = (outputs.apart if self._curve.per_cell else outputs.on).line_map
        product, spread = None, inputs.apart.line_map
        for number, x in enumerate(input_codes):
            # A product is used again where it can be, since making one checks it, which is slow.
            if product is None or product.x is not x:
                product = SumProduct(
                    self.array.index, x, gather, 0, inputs=spread, transposed=transposed
                )
            negate = number % 2 == 1
            yield varied(product, negate=negate, subtract=negate != (sign < 0))

    def _copies(self, effort: Effort, stream: Stream) -> Iterator[tuple[Pair[Edge], int]]:
        """Yield the lines and the polarity of each write."""
        edges, usable = self.edges, self._curve.usable
        for copy in range(effort.copies):
            if copy:
                edges = edges[0].moved(usable[0], stream), edges[1].moved(usable[1], stream)
            for sign in self._pulses:
                yield edges, sign

    def _write(self, edges: Pair[Edge], sign: int, coarse: bool) -> list[Operation]:
        """Return the updates that write the tile, or its negative, on a reset array."""
        if edges is self.edges and (sign, coarse) in self._writes:
            return self._writes[sign, coarse]
        pulses, rows, columns = self._pulses[sign], edges[0].on, edges[1].on
        first, second = pulses.coarse if coarse else pulses.fine
        invert = sign < 0
        if self._curve.per_cell:  # the counts are of the cells as they lie, with their sign
            rows, columns = (Placement(np.arange(each.width)[None]) for each in (rows, columns))
            invert = False
        # With a row firing in every slot, each pulse of a column is one coincidence.
        index, hot, on_rows = self.array.index, OneHot(len(first), SLOTS), rows.line_map
        negated = replace(columns, signs=-columns.signs).line_map
        # Half the rounds negate both lines. That writes the same, but disturbs the other way.
        updates: list[Operation] = [
            MappedUpdate(index, hot, second, rows=on_rows, columns=negated, invert=not invert),
            MappedUpdate(index, hot, first, rows=on_rows, columns=columns.line_map, invert=invert),
        ] * (pulses.rounds // 2)
        if edges is self.edges:
            self._writes[sign, coarse] = updates
        return updates

    def _input_codes(
        self, levels: Floats, replicas: int, pairs: int, coarse: bool, stream: Stream
    ) -> Iterator[InputCodes]:
        """Yield each read's codes. Reads and an input's replicas round at evenly spaced levels."""
        # Inputs of a few codes are rounded at random, or they would shrink toward zero together.
        is_faint = np.vecdot(levels, levels).min() < FAINT_LEVEL**2 * levels.shape[1]
        offset = stream.uniform(levels.shape) if is_faint else 0.0

        def coded(levels: Floats, middle: float) -> InputCodes:
            widths = self.array.model.pulse_widths(levels, self.array.info.max_input_code)
            widths += (offset + middle) % 1 / replicas
            if replicas == 1:
                return np.floor(widths).astype(np.int8)
            exact = widths[:, None, :] + np.arange(replicas)[:, None] / replicas
            return np.floor(exact).astype(np.int8).reshape(len(levels), -1)

        if dither := self._dither(pairs):
            for _ in range(pairs):
                added = dither * (2 * stream.uniform(levels.shape) - 1)
                yield coded(levels * (1 - dither) + added, 0.5)
                yield coded(levels * (1 - dither) - added, 0.5)
            return
        # A vector and its negative share an upload, unless their rounding would show.
        is_shared = not is_faint and (coarse or self._error > SHARED_ROUNDING_ERROR)
        reads, kinds = 2 * pairs, math.isqrt(pairs) * (1 if is_shared else 2)
        for share in cuts(reads, math.ceil(reads / kinds)):
            codes = coded(levels, (share.start + share.stop) / (2 * reads))
            yield from [codes] * (share.stop - share.start)

    def _dither(self, pairs: int) -> float:
        """Return the share of the inputs' range for random numbers, which cancel in each pair.

        An ADC with next to no noise would round every read alike without them.
        """
        info = self.array.info
        is_quiet = self.array.model.read_noise < QUIET_CODES * info.adc_range / info.max_adc_code
        return DITHER if is_quiet and pairs > 2 else 0.0

    def _corrected(self, codes: Floats, levels: Floats, transposed: bool) -> Floats:
        """Return each entry's output from its lines' mean codes, by the calibration."""
        model, (inputs, outputs) = self.array.model, self.sides(transposed)
        on_lines = model.centred_outputs(outputs.apart.spread(codes), transposed)
        if len(self._pulses) == 1:  # else the stuck cells have cancelled
            self.array.count_host(
                model.remove_stuck(on_lines, inputs.on.spread(levels), transposed)
            )
        return outputs.on.gather(on_lines)

    def _foresee(self, weights: Floats, stream: Stream) -> None:
        self._foreseen = (
            self._foreseen_one_way(weights, False, stream),
            self._foreseen_one_way(weights.T, True, stream),
        )

    def _foreseen_one_way(self, matrix: Floats, transposed: bool, stream: Stream) -> _Foreseen:
        model, (inputs, outputs) = self.array.model, self.sides(transposed)
        entries = matrix * outputs.scale[:, None]
        found = Checksums.of(entries, np.arange(len(entries)), self._checksums, stream)
        signs = found.signs[:LEAST_CHECKSUMS]
        if len(signs) < LEAST_CHECKSUMS:
            signs = np.vstack([signs, stream.signs((LEAST_CHECKSUMS - len(signs), len(matrix)))])
        # A checksum's square is, on average, the squared length of the outputs.
        gain = ADC_HEADROOM * len(inputs.on.lines) / model.output_range
        gain /= math.sqrt(LEAST_CHECKSUMS * len(matrix))
        sizes = signs @ matrix * gain
        checksums = np.vstack([found.values / math.sqrt(self._checksums), sizes]).T
        squares = np.einsum("ij,ij->j", entries, entries)
        # A tile of mostly zeros gives faint outputs. Inputs peak at about twice their scale.
        noise = 2 * model.output_noise**2 * (outputs.scale @ outputs.scale)
        noise /= len(inputs.on.lines) ** 2 * len(outputs.on.lines) * len(self._pulses)
        signal = squares @ (inputs.scale / inputs.scale.max()) ** 2
        wanted = float(noise) / max(USUAL_READ_ERROR**2 * float(signal), TINY)
        reads = math.ceil(min(max(wanted, 1), MAX_USUAL_READS))
        return _Foreseen(checksums, found.signs.T.astype(np.int8), squares, reads)
