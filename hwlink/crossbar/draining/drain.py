"""Drained accumulation: `u.T @ v` for short blocks, each summed on the array and read at once.

A block is run twice with opposite polarity and the two readings are subtracted, which removes
up/down asymmetry, reset levels and ADC offsets. Reset, updates and reads share a program, so no
charge waits for the link.

With a calibration, a block goes on the best lines, and the copies of each entry are weighed by what
their cells are known to be worth.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.program import Operation, Product
from hwlink.crossbar.draining.filling import coded, pair_time_ns, scaled
from hwlink.crossbar.draining.placement import (
    CHOICE,
    Ground,
    Lines,
    Placement,
    at_random,
    cell_response,
)
from hwlink.crossbar.operations.coding import CODING_FLOPS, PulseSettings
from hwlink.crossbar.operations.products import lower_tops, report_clipping
from hwlink.crossbar.port import Port
from hwlink.crossbar.runner import Job
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError, InputError
from hwlink_base.hadamard import hadamard_order, hadamard_signs
from hwlink_base.streams import Stream

FILL = 0.25  # a block's rms, of the cells' range: bounds are then four deviations away
MEASURED_FILL = 0.3  # of a reach that nine cells in ten are known to pass
ADC_HEADROOM = 6  # deviations of a probe's output that must fit the ADC
MIN_PROBED_LINES = 47  # fewer rows are read with as many probes, to average the read noise
MAX_REPLICAS = 32  # more would only cost link bytes


@dataclass(frozen=True, eq=False)
class Block:
    """Rows whose outer products are to be summed. The columns of `u` are random and unrelated."""

    u: Floats
    v: Floats
    stream: Stream


@dataclass(frozen=True)
class DrainSettings:
    """How blocks are run. `replicas` None fills the spare columns."""

    pulses: PulseSettings
    repeats: int = 1
    replicas: int | None = None


@dataclass(frozen=True, eq=False)
class _Tile:
    """One placement of part of a block on the array, and how to read it back."""

    total: Floats  # the part of the result that it adds to
    lines: Placement
    probed_lines: int  # the probes are those of this many lines, cut to its rows
    ground: Ground | None  # None without a calibration
    scale: Floats  # of each column: result per weight
    tops: list[int]  # probe amplitudes: the present one, then those to retry with


def replica_count(wanted: int | None, columns: int, array_columns: int) -> int:
    """Return how many copies of `columns` columns to place side by side."""
    room = max(array_columns // columns, 1)
    if wanted is not None and wanted > room:
        raise InputError(
            f"{wanted} replicas of {columns} columns do not fit the array's {array_columns}; "
            f"use at most {room}"
        )
    return min(room, MAX_REPLICAS) if wanted is None else wanted


def drain(
    port: Port, shape: tuple[int, int], blocks: Sequence[Block], settings: DrainSettings
) -> list[Floats]:
    """Return about `u.T @ v` for each block, using the array's first `shape` cells."""
    totals = [np.zeros((block.u.shape[1], block.v.shape[1])) for block in blocks]
    placer = _Placer(port, shape, settings)
    divisors: list[Floats | int] = []

    def jobs() -> Iterator[tuple[Job, _Tile]]:
        for block, total in zip(blocks, totals, strict=True):
            precision = np.zeros(total.shape) if port.model.measured else None
            yield from placer.jobs(block, total, precision)
            divisors.append(settings.repeats if precision is None else _divisor(precision))

    clipped = 0
    for reads, (job, tile) in port.runner.run_each((job, (job, tile)) for job, tile in jobs()):
        while (count := sum(port.clipped(r, True).sum() for r in reads)) and tile.tops[1:]:
            # The array has moved on, so the whole job runs again, with weaker probes.
            tile = dataclasses.replace(tile, tops=tile.tops[1:])
            probe = _probe(port, tile)
            reads = port.runner.run([probe if isinstance(op, Product) else op for op in job])
        clipped += int(count)
        _add_reading(port, tile, *reads)
    report_clipping(clipped, port.info)
    return [total / divisor for total, divisor in zip(totals, divisors, strict=True)]


def _divisor(precision: Floats) -> Floats:
    """Return what turns weighted sums into entries.

    The 1 keeps the noise of a feeble cell from being blown up. It shrinks every entry a little, and
    the mean undoes that, so that the sketch as a whole has no bias.
    """
    used = precision[:, precision.any(axis=0)]
    return (precision + 1) * (np.mean(used / (used + 1)) if used.size else 1)


def _fill(port: Port) -> float:
    return (MEASURED_FILL if port.model.measured else FILL) * port.model.reach


def _even_slices(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(start, start + size) for start in range(0, count, size)]


class _Placer:
    """Cuts blocks into tiles, and puts those on the usable lines among the first `shape`."""

    def __init__(self, port: Port, shape: tuple[int, int], settings: DrainSettings) -> None:
        self._port, self._settings = port, settings
        self._rows: Lines = port.model.usable_rows[port.model.usable_rows < shape[0]]
        self._columns: Lines = port.model.usable_columns[port.model.usable_columns < shape[1]]
        if not (len(self._rows) and len(self._columns)):
            raise CalibrationError(
                f"the first {shape[0]}x{shape[1]} cells are all on dead lines; use a larger region"
            )
        self._grounds: dict[tuple[int, ...], Ground] = {}

    def jobs(
        self, block: Block, total: Floats, precision: Floats | None
    ) -> Iterator[tuple[Job, _Tile]]:
        """Yield a block's jobs, and add to `precision` what their cells will tell of each entry."""
        port, settings, info = self._port, self._settings, self._port.info
        # A tile's probes and both its readings must leave room in a program.
        most_rows = min(len(self._rows), math.isqrt(info.memory_bytes // 3), info.result_codes // 8)
        for across in _even_slices(total.shape[0], max(most_rows, 1)):
            u = block.u[:, across]
            most_columns = max(info.result_codes // (2 * hadamard_order(u.shape[1])), 1)
            columns = self._columns[: max(np.searchsorted(self._columns, most_columns), 1)]
            probed = self._probed_lines(u.shape[1], int(columns[-1]) + 1)
            for along in _even_slices(total.shape[1], len(columns)):
                v = block.v[:, along]
                size = u.shape[1], v.shape[1]
                replicas = replica_count(settings.replicas, size[1], len(columns))
                for _ in range(settings.repeats if v.any() else 0):
                    # Fresh cells each time, so that their errors average out.
                    if precision is None:
                        ground = None
                        lines = at_random(self._rows, columns, size, replicas, block.stream)
                    else:
                        ground = self._ground(columns, size, replicas, len(u), probed)
                        lines = ground.place(block.stream)
                        precision[across, along] += lines.gather(ground.precision[lines.rows])
                    place = _Tile(total[across, along], lines, probed, ground, v[0], [])
                    yield from _tile_jobs(port, u, v, place, settings.pulses, block.stream)

    def _probed_lines(self, rows: int, outputs: int) -> int:
        info = self._port.info
        width = int(self._rows[: math.ceil(CHOICE * rows)][-1]) + 1
        most = min(info.result_codes // (2 * outputs), info.memory_bytes // (3 * width))
        fitting = (n for n in range(MIN_PROBED_LINES, rows, -1) if hadamard_order(n) <= most)
        return next(fitting, rows)

    def _ground(
        self, columns: Lines, size: tuple[int, int], replicas: int, pairs: int, probed_lines: int
    ) -> Ground:
        port, key = self._port, (*size, replicas, pairs)
        if key not in self._grounds:
            busy_ns = pairs * pair_time_ns(port, self._settings.pulses.slots)
            probes = hadamard_order(probed_lines)
            busy_ns += probes * port.info.product_ns
            cells = cell_response(port, _fill(port), probes, busy_ns * 0.5e-9)
            self._grounds[key] = Ground(cells, self._rows, columns, size, replicas)
        return self._grounds[key]


def _tile_jobs(
    port: Port, u: Floats, v: Floats, place: _Tile, pulses: PulseSettings, stream: Stream
) -> Iterator[tuple[Job, _Tile]]:
    fill = _fill(port)
    weights, scale = scaled(port, u, v, fill, pulses.slots, place.probed_lines)
    headroom = port.output_range / (ADC_HEADROOM * fill * math.sqrt(u.shape[1]))
    top = max(int(port.info.max_input_code * min(headroom, 1)), 1)
    tile = dataclasses.replace(place, scale=scale, tops=lower_tops(top))

    on_rows = np.zeros((len(u), tile.lines.rows.max() + 1))
    on_rows[:, tile.lines.rows] = u
    on_columns = tile.lines.spread(weights)
    updates = coded(port, on_rows, on_columns, pulses, stream)
    port.runner.ledger.host_flops += CODING_FLOPS * (on_rows.size + on_columns.size + 2 * v.size)
    probe = _probe(port, tile)
    job: list[Operation] = []
    for invert in (False, True):
        job += [port.reset(stream), *updates(invert), probe]
    if len(u) == 1 or port.runner.fits(job):
        yield job, tile
        return
    for half in (slice(len(u) // 2), slice(len(u) // 2, None)):
        yield from _tile_jobs(port, u[half], v[half], place, pulses, stream)


@lru_cache(maxsize=16)
def _probe_codes(lines: tuple[int, ...], probed_lines: int, top: int) -> InputCodes:
    """Return the same array each time, which the board then stores once."""
    codes = np.zeros((hadamard_order(probed_lines), lines[-1] + 1), np.int8)
    codes[:, lines] = hadamard_signs(probed_lines)[:, : len(lines)] * top
    return codes


def _probe(port: Port, tile: _Tile) -> Product:
    # Probing along the rows sums unrelated entries; columns may be alike, add up, and clip.
    x = _probe_codes(tuple(np.sort(tile.lines.rows).tolist()), tile.probed_lines, tile.tops[0])
    return Product(port.array, x, tile.lines.width, transposed=True)


def _add_reading(port: Port, tile: _Tile, plain: AdcCodes, inverted: AdcCodes) -> None:
    info, lines = port.info, tile.lines
    signs = hadamard_signs(tile.probed_lines)[:, : len(lines.rows)]
    # Whole numbers up to here, so every BLAS gives the same bits.
    cells = signs.T @ np.subtract(plain, inverted, dtype=np.float64)
    port.runner.ledger.host_flops += 2 * signs.size * plain.shape[1] + CODING_FLOPS * cells.size
    per_code = info.adc_range / info.max_adc_code * info.max_input_code / tile.tops[0]
    if tile.ground:
        per_code = info.adc_range / info.max_adc_code * port.input_gain(tile.tops[0])
    cells *= per_code / (2 * len(signs)) / port.model.column_gain[: lines.width]
    cells = cells[np.searchsorted(np.sort(lines.rows), lines.rows)]
    if tile.ground:
        entries = lines.gather(cells * tile.ground.weight[lines.rows, : lines.width])
    else:
        entries = cells[:, lines.columns].mean(axis=1)
    tile.total[...] += entries * tile.scale
