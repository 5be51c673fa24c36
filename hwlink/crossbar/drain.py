"""Drained accumulation: `u.T @ v` for short blocks, each summed on the array and read at once.

A block is run twice with opposite polarity and the two readings are subtracted, which removes
up/down asymmetry, reset levels and ADC offsets. Reset, updates and reads share a program, so no
charge waits for the link.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.program import Product, Update
from hwlink.crossbar.coding import CODING_FLOPS, TINY, PulseSettings, code_pairs, peaks
from hwlink.crossbar.port import Port
from hwlink.crossbar.products import lower_tops, report_clipping
from hwlink.crossbar.readout import hadamard_order, hadamard_signs
from hwlink.crossbar.runner import Job
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

FILL = 0.25  # a block's rms, of the cells' range: bounds are then four deviations away
ADC_HEADROOM = 6  # deviations of a probe's output that must fit the ADC
MAX_DECAY = 0.3  # of a block's first row, through the shrinking steps of those after it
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
    row_lines: NDArray[np.intp]
    column_lines: NDArray[np.intp]  # replicas x columns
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
    jobs = (
        job
        for block, total in zip(blocks, totals, strict=True)
        for job in _block_jobs(port, shape, block, total, settings)
    )
    limit, clipped = port.info.max_adc_code, 0
    for reads, (job, tile) in port.runner.run_each((job, (job, tile)) for job, tile in jobs):
        while (count := sum(np.count_nonzero(np.abs(r) >= limit) for r in reads)) and tile.tops[1:]:
            # The array has moved on, so the whole job runs again, with weaker probes.
            tile = dataclasses.replace(tile, tops=tile.tops[1:])
            probe = _probe(port, tile)
            reads = port.runner.run([probe if isinstance(op, Product) else op for op in job])
        clipped += int(count)
        _add_reading(port, tile, *reads)
    report_clipping(clipped, port.info)
    return [total / settings.repeats for total in totals]


def _even_slices(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(start, start + size) for start in range(0, count, size)]


def _block_jobs(
    port: Port, shape: tuple[int, int], block: Block, total: Floats, settings: DrainSettings
) -> Iterator[tuple[Job, _Tile]]:
    rows = port.model.usable_rows[port.model.usable_rows < shape[0]]
    columns = port.model.usable_columns[port.model.usable_columns < shape[1]]
    # A tile's probes and both its readings must leave room in a program.
    info = port.info
    most_rows = min(len(rows), math.isqrt(info.memory_bytes // 3), info.result_codes // 8)
    for across in _even_slices(total.shape[0], max(most_rows, 1)):
        u = block.u[:, across]
        order = hadamard_order(int(rows[u.shape[1] - 1]) + 1)
        room = max(min(len(columns), info.result_codes // (2 * order)), 1)
        for along in _even_slices(total.shape[1], room):
            v = block.v[:, along]
            replicas = replica_count(settings.replicas, v.shape[1], room)
            for _ in range(settings.repeats if v.any() else 0):
                # Fresh cells each time, so that their errors average out.
                row_lines = rows[block.stream.permutation(u.shape[1])]
                column_lines = columns[block.stream.permutation(replicas * v.shape[1])]
                place = _Tile(
                    total[across, along], row_lines, column_lines.reshape(replicas, -1), v[0], []
                )
                yield from _tile_jobs(port, u, v, place, settings.pulses, block.stream)


def _tile_jobs(
    port: Port, u: Floats, v: Floats, place: _Tile, pulses: PulseSettings, stream: Stream
) -> Iterator[tuple[Job, _Tile]]:
    fill = FILL * port.model.reach
    weights, scale = _scaled(port, u, v, fill, pulses.slots)
    headroom = port.info.adc_range / (ADC_HEADROOM * fill * math.sqrt(u.shape[1]))
    top = max(int(port.info.max_input_code * min(headroom, 1)), 1)
    tile = dataclasses.replace(place, scale=scale, tops=lower_tops(top))

    on_rows = np.zeros((len(u), tile.row_lines.max() + 1))
    on_columns = np.zeros((len(v), tile.column_lines.max() + 1))
    on_rows[:, tile.row_lines] = u
    on_columns[:, tile.column_lines] = weights[:, None, :]
    codes = code_pairs(on_rows, on_columns, port.model.step, pulses, stream)
    port.runner.ledger.host_flops += CODING_FLOPS * (on_rows.size + on_columns.size + 2 * v.size)
    probe = _probe(port, tile)
    job = [
        operation
        for invert in (False, True)
        for operation in (
            port.reset(stream),
            Update(
                port.array,
                *codes,
                slots=pulses.slots,
                coding=pulses.coding,
                first_train=stream.word(),
                invert=invert,
            ),
            probe,
        )
    ]
    if len(u) == 1 or port.runner.fits(job):
        yield job, tile
        return
    for half in (slice(len(u) // 2), slice(len(u) // 2, None)):
        yield from _tile_jobs(port, u[half], v[half], place, pulses, stream)


def _scaled(port: Port, u: Floats, v: Floats, fill: float, slots: int) -> tuple[Floats, Floats]:
    """Return `v` as weights that fill the cells to `fill` rms, and each column's scale."""
    model = port.model
    peak = np.maximum(peaks(v.T), TINY)
    unit = v / peak  # squares of this neither overflow nor vanish
    size_u = np.sqrt(np.mean(u * u, axis=1))[:, None]
    travel = np.abs(unit) * np.mean(np.abs(u), axis=1)[:, None]
    scale = np.maximum(
        np.linalg.norm(unit * size_u, axis=0) / fill,
        model.step_shrink * travel.sum(axis=0) / MAX_DECAY,
    )
    divisor = np.maximum(scale, TINY)
    # Later pulses and leakage wear down what earlier rows wrote, so those are written larger.
    later_travel = (np.cumsum(travel[::-1], axis=0)[::-1] - travel) / divisor
    until_read_ns = np.arange(len(u), 0, -1) * port.info.update_time_ns(slots)
    until_read_ns += hadamard_order(u.shape[1]) * port.info.product_ns // 2
    leak = np.exp(np.minimum(until_read_ns * 1e-9 / model.leak_time_s, 1))[:, None]
    return unit / divisor * leak / (1 - model.step_shrink * later_travel), scale * peak


@lru_cache(maxsize=16)
def _probe_codes(lines: int, top: int) -> InputCodes:
    """Return the same array each time, which the board then stores once."""
    return (hadamard_signs(lines) * top).astype(np.int8)


def _probe(port: Port, tile: _Tile) -> Product:
    # Probing along the rows sums unrelated entries; columns may be alike, add up, and clip.
    x = _probe_codes(int(tile.row_lines.max()) + 1, tile.tops[0])
    return Product(port.array, x, int(tile.column_lines.max()) + 1, transposed=True)


def _add_reading(port: Port, tile: _Tile, plain: AdcCodes, inverted: AdcCodes) -> None:
    model, info = port.model, port.info
    signs = hadamard_signs(int(tile.row_lines.max()) + 1)
    # Whole numbers up to here, so every BLAS gives the same bits.
    cells = signs.T @ np.subtract(plain, inverted, dtype=np.float64)
    port.runner.ledger.host_flops += 2 * signs.size * plain.shape[1] + CODING_FLOPS * cells.size
    per_code = info.adc_range / info.max_adc_code * info.max_input_code / tile.tops[0]
    cells *= per_code / (2 * len(signs)) / model.column_gain[: plain.shape[1]]
    copies = cells[tile.row_lines][:, tile.column_lines]
    tile.total[...] += copies.mean(axis=1) * tile.scale
