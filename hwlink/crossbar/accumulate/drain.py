"""Drained accumulation: `u.T @ v` for short blocks, each summed on the array and read at once.

A block is run twice with opposite polarity and the two readings are subtracted, which removes
up/down asymmetry, reset levels and ADC offsets. Reset, updates and reads share a program, so no
charge waits for the link. It goes on the best lines, and the copies of each entry are weighed by
what their cells are known to be worth.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.packing import Job, vectors_that_fit
from firmware_protocol.program import Operation, Product, Program
from hwlink.crossbar.accumulate.filling import coded, pair_time_ns, scaled
from hwlink.crossbar.accumulate.plan import AccumulationPlan, Block, replica_count
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.placement import CHOICE, BestLines, Placement
from hwlink.crossbar.reading import ADC_HEADROOM, ClipRetry
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError
from hwlink_base.hadamard import hadamard_order, hadamard_signs
from hwlink_base.streams import Stream

MIN_PROBED_LINES = 47  # fewer rows are read with as many probes, to average the read noise


@dataclass(frozen=True, eq=False)
class _Tile:
    """One placement of part of a block on the array, and how to read it back."""

    total: Floats  # the part of the result that it adds to
    rows: Placement
    columns: Placement
    weight: Floats  # of each cell's reading
    probed_lines: int  # the probes are those of this many lines, cut to its rows
    top_code: int  # the probes' amplitude


def drain(
    array: Array, shape: Pair[int], blocks: Sequence[Block], plan: AccumulationPlan
) -> list[Floats]:
    """Return about `u.T @ v` for each block, using the array's first `shape` cells."""
    totals = np.zeros((len(blocks), blocks[0].u.shape[1], blocks[0].v.shape[1]))
    precisions, retry = np.zeros_like(totals), ClipRetry(array.info)
    placer = _Placer(array, shape, plan)
    jobs = (
        (job, (job, tile, scale))
        for each in zip(blocks, totals, precisions, strict=True)
        for job, tile, scale in placer.jobs(*each)
    )
    for reads, (job, tile, scale) in array.runner.run_each(jobs):
        halvings = 0
        while retry.again(_clips(array, reads), halvings, tile.top_code).any():
            # The array has moved on, so the whole job runs again, with weaker probes.
            halvings += 1
            probe = _probe(array, tile, halvings)
            reads = array.runner.run([probe if isinstance(op, Product) else op for op in job])
        tile.total[...] += _decoded(array, tile, halvings, *reads) * scale
    retry.report()
    return [total / _divisor(each) for total, each in zip(totals, precisions, strict=True)]


def _clips(array: Array, reads: list[AdcCodes]) -> Indices:
    return np.array([array.model.clipped(codes, True).sum() for codes in reads])


def _divisor(precision: Floats) -> Floats:
    """Return what turns weighted sums into entries.

    The 1 keeps the noise of a feeble cell from being blown up. It shrinks every entry a little, and
    the mean undoes that, so that the sketch as a whole has no bias.
    """
    used = precision[:, precision.any(axis=0)]
    return (precision + 1) * (np.mean(used / (used + 1)) if used.size else 1)


def _even_slices(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(start, start + size) for start in range(0, count, size)]


class _Placer:
    """Cuts blocks into tiles, and puts those on the usable lines among the first `shape`."""

    def __init__(self, array: Array, shape: Pair[int], plan: AccumulationPlan) -> None:
        self._array, self._plan = array, plan
        self._rows, self._columns = array.model.usable(shape)
        if not (len(self._rows) and len(self._columns)):
            raise CalibrationError(
                f"the first {shape[0]}x{shape[1]} cells are all on dead lines; use a larger region"
            )
        self._best: dict[tuple[int, ...], BestLines] = {}

    def jobs(
        self, block: Block, total: Floats, precision: Floats
    ) -> Iterator[tuple[Job, _Tile, Floats]]:
        """Yield a block's jobs, and add to `precision` what their cells will tell of each entry."""
        model, info = self._array.model, self._array.info
        # A tile's probes and both its readings must leave room in a program.
        most_rows = min(len(self._rows), math.isqrt(info.memory_bytes // 3), info.result_codes // 8)
        for across in _even_slices(total.shape[0], max(most_rows, 1)):
            u = block.u[:, across]
            most_columns = max(info.result_codes // (2 * hadamard_order(u.shape[1])), 1)
            columns = self._columns[: max(np.searchsorted(self._columns, most_columns), 1)]
            probed = self._probed_lines(u.shape[1], int(columns[-1]) + 1)
            headroom = model.output_range / (ADC_HEADROOM * model.fill * math.sqrt(u.shape[1]))
            top = max(int(info.max_input_code * min(headroom, 1)), 1)
            for along in _even_slices(total.shape[1], len(columns)):
                v = block.v[:, along]
                best = self._best_lines(columns, (u.shape[1], v.shape[1]), len(u), probed)
                for _ in range(self._plan.repeats if v.any() else 0):
                    on_rows, on_columns = best.place(block.stream)
                    precision[across, along] += on_columns.gather(best.precision[on_rows.lines[0]])
                    tile = _Tile(
                        total[across, along], on_rows, on_columns, best.weight, probed, top
                    )
                    yield from self._tile_jobs(u, v, tile, block.stream)

    def _probed_lines(self, rows: int, outputs: int) -> int:
        width = int(self._rows[: math.ceil(CHOICE * rows)][-1]) + 1
        most = vectors_that_fit(self._array.info, 3 * width, 2 * outputs)
        fitting = (n for n in range(MIN_PROBED_LINES, rows, -1) if hadamard_order(n) <= most)
        return next(fitting, rows)

    def _best_lines(self, columns: Indices, size: Pair[int], pairs: int, probed: int) -> BestLines:
        array, key = self._array, (*size, pairs)
        if key not in self._best:
            copies = replica_count(self._plan.replicas, size[1], len(columns))
            probes = hadamard_order(probed)
            busy_ns = pairs * pair_time_ns(array, self._plan.slots) + probes * array.info.product_ns
            usable = self._rows, columns
            self._best[key] = BestLines(array.model, usable, size, copies, probes, busy_ns * 0.5e-9)
        return self._best[key]

    def _tile_jobs(
        self, u: Floats, v: Floats, tile: _Tile, stream: Stream
    ) -> Iterator[tuple[Job, _Tile, Floats]]:
        array = self._array
        weights, scale = scaled(array, u, v, self._plan, tile.probed_lines)
        on_rows, on_columns = tile.rows.spread(u), tile.columns.spread(weights)
        updates = coded(array, on_rows, on_columns, self._plan.pulses, stream)
        array.count_host(CODING_FLOPS * (on_rows.size + on_columns.size + 2 * v.size))
        job: list[Operation] = []
        for invert in (False, True):
            job += [array.reset(stream), *updates(invert), _probe(array, tile, 0)]
        if len(u) == 1 or Program(job).fits(array.info):
            yield job, tile, scale
            return
        for half in (slice(len(u) // 2), slice(len(u) // 2, None)):
            yield from self._tile_jobs(u[half], v[half], tile, stream)


@lru_cache(maxsize=16)
def _probe_codes(lines: tuple[int, ...], probed_lines: int, top: int) -> InputCodes:
    """Return the same array each time, which the board then stores once."""
    codes = np.zeros((hadamard_order(probed_lines), lines[-1] + 1), np.int8)
    codes[:, lines] = hadamard_signs(probed_lines)[:, : len(lines)] * top
    return codes


def _probe(array: Array, tile: _Tile, halvings: int) -> Product:
    # Probing along the rows sums unrelated entries; columns may be alike, add up, and clip.
    lines = tuple(np.sort(tile.rows.lines[0]).tolist())
    x = _probe_codes(lines, tile.probed_lines, tile.top_code >> halvings)
    return Product(array.index, x, tile.columns.width, transposed=True)


def _decoded(
    array: Array, tile: _Tile, halvings: int, plain: AdcCodes, inverted: AdcCodes
) -> Floats:
    model, info, rows, width = array.model, array.info, tile.rows.lines[0], tile.columns.width
    signs = hadamard_signs(tile.probed_lines)[:, : len(rows)]
    # Whole numbers up to here, so every BLAS gives the same bits.
    cells = signs.T @ np.subtract(plain, inverted, dtype=np.float64)
    array.count_host(2 * signs.size * width + CODING_FLOPS * cells.size)
    per_code = info.adc_range / info.max_adc_code * model.input_gain(tile.top_code >> halvings)
    cells *= per_code / (2 * len(signs)) / model.gain[1][:width]
    cells = cells[np.searchsorted(np.sort(rows), rows)]
    return tile.columns.gather(cells * tile.weight[rows, :width])
