"""Drained accumulation: `u.T @ v` in short blocks, each summed on the array and read at once.

A block is run twice with opposite polarity and the two readings are subtracted, which removes
up/down asymmetry, reset levels and ADC offsets. Reset, updates and reads share a program, so no
charge waits for the link. Probes go along the rows, which sums unrelated entries; columns may be
alike, add up, and clip.

Either the board adds the readings of many blocks, or the host takes each one's codes.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from firmware_protocol.codes import InputCodes
from firmware_protocol.lowering import fits_lowered
from firmware_protocol.operands import IDLE, LineMap, Packed
from firmware_protocol.operations import ClearSums, Operation, Product, SumProduct
from firmware_protocol.packing import Job, vectors_that_fit
from firmware_protocol.program import varied
from hwlink.crossbar.accumulate.filling import Coded, Updates, cut_and_scaled
from hwlink.crossbar.accumulate.layout import Layout, Part, entries
from hwlink.crossbar.accumulate.plan import AccumulationPlan, Block
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Pair, stated_model
from hwlink.crossbar.placement import Placement
from hwlink.crossbar.reading import ClipRetry
from hwlink_base.checks import Floats
from hwlink_base.hadamard import hadamard_signs
from hwlink_base.streams import Stream

JOB_INSTRUCTIONS = 6


def drain(
    array: Array,
    shape: Pair[int],
    blocks: Sequence[Block],
    plan: AccumulationPlan,
    retry: ClipRetry,
) -> list[Floats]:
    """Return about `u.T @ v` for each block, using the array's first `shape` cells."""
    array = as_planned(array, plan)
    totals = np.zeros((len(blocks), blocks[0].u.shape[1], blocks[0].v.shape[1]))
    precisions, layout = np.zeros_like(totals), Layout(array, shape, plan)
    parts = (
        p for each in zip(blocks, totals, precisions, strict=True) for p in layout.parts(*each)
    )
    (_sum_on_board if plan.sums else _sum_on_host)(array, parts, plan, retry)
    if not array.model.calibration:  # no cell is known to be feeble
        return list(totals / np.where(precisions > 0, precisions, 1) / plan.gain)
    return [entries(*each) / plan.gain for each in zip(totals, precisions, strict=True)]


def as_planned(array: Array, plan: AccumulationPlan) -> Array:
    """Return the array with the model that the plan's probe found to suit it."""
    model = array.model if plan.uses_calibration else stated_model(array.info, array.index)
    if plan.step_shrink is not None:
        model = dataclasses.replace(model, step_shrink=plan.step_shrink)
    return dataclasses.replace(array, model=model)


def _job(array: Array, updates: Updates, reads: Sequence[Operation], stream: Stream) -> Job:
    job: list[Operation] = []
    for invert in (False, True):
        job += [array.reset(stream), *updates(invert), reads[invert]]
    return job


def _halves(rows: slice) -> Pair[slice]:
    middle = (rows.start + rows.stop) // 2
    return slice(rows.start, middle), slice(middle, rows.stop)


def _sum_on_board(
    array: Array, parts: Iterable[Part], plan: AccumulationPlan, retry: ClipRetry
) -> None:
    for part in parts:
        # Stated cells are alike, so the board merges each block's fresh lines. Measured cells
        # each have their own weight, so they keep their lines and are summed apart.
        on = part.lines.place(part.block.stream, signed=True)
        fixed = on if array.model.calibration else None
        part.count(on)
        lines = np.sort(np.append(on[1].lines, on[1].spares))
        outputs = len(lines) if fixed else part.total.shape[1]
        row_bytes = (on[0].width + on[1].width) * (2 if array.model.lean else 1)
        probe_bytes = len(part.probes) * on[0].width
        room = vectors_that_fit(array.info, 1, instructions=JOB_INSTRUCTIONS) - probe_bytes
        length = max(min(plan.block_rows, room // row_bytes), 1)
        weights, scale, blocks = cut_and_scaled(array, part.block, plan, length, len(part.probes))
        coded, halvings = Coded(array, dataclasses.replace(part.block, v=weights), plan), 0
        while True:
            jobs = _summing_jobs(array, part, coded, blocks, fixed, halvings)
            for _ in array.runner.run_each((job, None) for job in jobs):
                pass
            sums, clips = array.read_sums(0, len(part.probes), outputs)
            if not retry.again(clips, halvings, part.top_code).any():
                break
            halvings += 1  # a clipped code cannot be taken out of a sum, so all of it runs again
        found = part.decoded(array, sums, halvings)
        if fixed:
            cells = np.zeros((len(found), on[1].width))
            cells[:, lines] = found / array.model.gain[1][lines]
            part.add(cells, on, scale)
        else:
            part.total[...] += found * (part.lines.weight[0, 0] * scale)


def _summing_jobs(
    array: Array,
    part: Part,
    coded: Coded,
    blocks: list[slice],
    fixed: Pair[Placement] | None,
    halvings: int,
) -> Iterator[Job]:
    stream, waiting = part.block.stream, blocks[::-1]
    maps = (
        [(fixed[0].line_map, fixed[1].line_map)] if fixed else part.lines.maps(len(blocks), stream)
    )
    probes = Packed.signs(part.top_code >> halvings, part.probes < 0)
    outputs = _lines_apart(fixed[1]) if fixed else maps[0][1]
    read = SumProduct(array.index, probes, outputs, 0, inputs=maps[0][0], transposed=True)
    yield [ClearSums(0, read.count)]
    for on in itertools.cycle(maps):
        if not waiting:
            return
        rows, read = waiting.pop(), read if fixed else varied(read, inputs=on[0], outputs=on[1])
        job = _job(array, coded.updates(rows, on), [read, varied(read, subtract=True)], stream)
        if coded.is_plain(rows) or rows.stop - rows.start == 1 or fits_lowered(job, array.info):
            yield job
        else:
            waiting += _halves(rows)[::-1]


def _lines_apart(columns: Placement) -> LineMap:
    """Return the map that gives each line in use a sum of its own."""
    is_used = columns.line_map.entry != IDLE
    return LineMap(np.where(is_used, np.cumsum(is_used) - 1, IDLE), int(is_used.sum()))


def _sum_on_host(
    array: Array, parts: Iterable[Part], plan: AccumulationPlan, retry: ClipRetry
) -> None:
    def probe(part: Part, on: Pair[Placement], halvings: int) -> Product:
        lines = tuple(np.sort(on[0].lines[0]).tolist())
        x = _probe_codes(lines, part.probed_lines, part.top_code >> halvings)
        return Product(array.index, x, on[1].width, transposed=True)

    def jobs() -> Iterator[tuple[Job, tuple[Job, Part, Pair[Placement], Floats]]]:
        for part in parts:
            u, stream = part.block.u, part.block.stream
            on, waiting = part.lines.place(stream), [slice(0, len(u))]
            part.count(on)
            read = probe(part, on, 0)
            while waiting:
                block = part.block.cut(rows := waiting.pop())
                weights, scale, _ = cut_and_scaled(array, block, plan, len(u), len(part.probes))
                on_lines = Block(on[0].spread(block.u), on[1].spread(weights), stream, False)
                updates = Coded(array, on_lines, plan).updates(slice(0, len(weights)))
                job = _job(array, updates, [read, read], stream)
                if len(block.u) == 1 or fits_lowered(job, array.info):
                    yield job, (job, part, on, scale)
                else:
                    waiting += _halves(rows)[::-1]

    for reads, (job, part, on, scale) in array.runner.run_each(jobs()):
        halvings, model, rows = 0, array.model, on[0].lines[0]
        while retry.again(
            model.clipped(np.vstack(reads), True).sum(1), halvings, part.top_code
        ).any():
            halvings += 1  # the array has moved on, so the whole job runs again
            weaker = probe(part, on, halvings)
            reads = array.runner.run([weaker if isinstance(op, Product) else op for op in job])
        cells = part.decoded(array, np.subtract(*reads, dtype=np.float64), halvings)
        cells /= model.gain[1][: on[1].width]
        part.add(cells[np.searchsorted(np.sort(rows), rows)], on, scale)


@lru_cache(maxsize=16)
def _probe_codes(lines: tuple[int, ...], probed_lines: int, top: int) -> InputCodes:
    """Return the same array each time, which the board then stores once."""
    signs = hadamard_signs(probed_lines)
    codes = np.zeros((len(signs), lines[-1] + 1), np.int8)
    codes[:, lines] = signs[:, : len(lines)] * top
    return codes
