"""Edition 1's accumulation: each block is a chunk of its own, whose codes the host downloads."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from firmware_protocol.codes import InputCodes
from firmware_protocol.lowering import fits_lowered
from firmware_protocol.operations import Product, Update
from firmware_protocol.packing import Job
from hwlink.checksums import CHECKSUMS, Audit
from hwlink.crossbar.accumulate import filling
from hwlink.crossbar.accumulate.chunks import Accumulator, Chunk
from hwlink.crossbar.accumulate.draining import Panel, PanelCutter, entries
from hwlink.crossbar.accumulate.plan import Accumulation, AccumulationPlan
from hwlink.crossbar.accumulate.tolerance import TolerancePlanner
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, code_pairs
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.model import Pair, evened
from hwlink.crossbar.placement import Placement
from hwlink.crossbar.reading import ClipRetry
from hwlink_base.checks import Floats
from hwlink_base.cutting import halves
from hwlink_base.hadamard import hadamard_signs
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream


def blocks_together(plan: AccumulationPlan, size: int, columns: int) -> int:
    """Let up to 16 blocks run together, which fills the programs."""
    length = plan.block_rows
    return min(max((1 << 22) // (max(size, length) * (columns + length)), 1), 16)


class FirstPlanner(TolerancePlanner):
    """It weighs chip time alone, and takes an error of gain for one that stays."""

    margin = 0.95

    def _row_cost_ns(self, plan: AccumulationPlan, trial: Ledger) -> float:
        return trial.chip_time_ns / plan.block_rows

    def _errors(self, plan: AccumulationPlan) -> Pair[float]:
        miss, audit = self._missed(*self._known(plan.seed, plan.block_rows), plan)
        return float(np.sum(miss**2) / audit.power), audit.response - 1


class FirstAccumulator(Accumulator):
    """Four checksums over all the rows judge each block, and correct nothing."""

    def _in_chunks(self, u: Floats, v: Floats, first_row: int) -> Accumulation:
        plan, size, columns = self._plan, u.shape[1], v.shape[1]
        total, audit = np.zeros((size, columns)), Audit.empty(columns)
        together, length = plan.chunk_rows(size, columns), plan.block_rows
        for start in range(0, len(u), together):
            blocks = []
            for at in range(start, min(start + together, len(u)), length):
                stream = Stream(plan.seed, "block", first_row + at)
                blocks.append(Chunk.of(u[at : at + length], v[at : at + length], stream))
            for block, found in zip(blocks, self._drain(blocks, plan), strict=True):
                signs, true, signal = self._checksums(block)
                total += found
                audit += Audit.of_checksums(true, signs @ found, signal)
        return Accumulation(total, audit)

    def _true_checksums(self, chunk: Chunk) -> Floats:
        return self._checksums(chunk)[1]

    def _checksums(self, block: Chunk) -> tuple[Floats, Floats, Floats]:
        """Return the checksums' signs, their true values, and each column's expected length."""
        u, v, size = block.u, block.v, block.u.shape[1]
        signs = block.stream.signs((CHECKSUMS, size))
        true = signs @ u.T @ v
        flops = 2 * CHECKSUMS * (u.size + size * v.shape[1]) + 2 * (CHECKSUMS + 1) * v.size
        if not block.has_signs and not self._plan.independent:
            v = v * column_norms(u.T)[:, None] / math.sqrt(size)
            flops += 2 * u.size + v.size
        self._ledger.host_flops += flops
        signal = column_norms(v) * math.sqrt(size)
        if not self._plan.independent:
            signal = np.maximum(signal, column_norms(true) / math.sqrt(CHECKSUMS))
        return signs, true, signal


class _FirstCutter(PanelCutter):
    def most_outputs(self, probes: int) -> int:
        return self._array.info.result_codes // (2 * probes)


def drain_by_host(
    array: Array,
    shape: Pair[int],
    chunks: Sequence[Chunk],
    plan: AccumulationPlan,
    retry: ClipRetry,
) -> list[Floats]:
    """Return about `u.T @ v` for each block."""
    totals, precisions = np.zeros((2, len(chunks), chunks[0].u.shape[1], chunks[0].v.shape[1]))
    cutter = _FirstCutter(array, shape, plan)
    jobs = (
        job
        for block, total, precision in zip(chunks, totals, precisions, strict=True)
        for panel in cutter.panels(block, total, precision)
        for job in _jobs(array, panel, plan)
    )
    for reads, (job, panel, on, scale) in array.runner.run_each(jobs):
        halvings, rows = 0, on[0].lines[0]
        while True:
            clips = array.model.clipped(np.vstack(reads), True).sum(axis=1)
            if not retry.again(clips, halvings, panel.top_code).any():
                break
            halvings += 1  # the array has moved on, so the whole job runs again
            weaker = _read(array, panel, on, halvings)
            reads = array.runner.run([weaker if isinstance(op, Product) else op for op in job])
        cells = panel.decoded(array, np.subtract(*reads, dtype=np.float64), halvings)
        cells /= array.model.gain[1][: on[1].width]
        panel.add(cells[np.searchsorted(np.sort(rows), rows)], on, scale)
    return [entries(array, *each) for each in zip(totals, precisions, strict=True)]


def _jobs(
    array: Array, panel: Panel, plan: AccumulationPlan
) -> Iterator[tuple[Job, tuple[Job, Panel, Pair[Placement], Floats]]]:
    """Yield a panel's job, or those of its halves if it does not fit a program."""
    whole, model, stream = panel.chunk, array.model, panel.chunk.stream
    on, waiting = panel.lines.place(stream), [slice(0, len(whole.u))]
    panel.count(on)
    read = _read(array, panel, on, 0)
    while waiting:
        rows = waiting.pop()
        block = replace(whole, u=whole.u[rows], v=whole.v[rows])
        weights, scale = _scaled(array, block, plan, len(panel.probes))
        u, v = on[0].spread(block.u), on[1].spread(weights)
        array.count_host(CODING_FLOPS * (u.size + v.size))
        if model.lean:
            v = np.hstack(evened(v, model.lean))
        codes = code_pairs(u, v, model.step, plan.pulses, stream)
        update = Update(array.index, *codes, slots=plan.slots, coding=plan.coding)
        job = filling.both_polarities(array, update, (read, read), stream)
        if len(block.u) == 1 or fits_lowered(job, array.info):
            yield job, (job, panel, on, scale)
        else:
            waiting += reversed(halves(rows))


def _scaled(array: Array, block: Chunk, plan: AccumulationPlan, probes: int) -> Pair[Floats]:
    """Return a block's `v` as weights, and each column's scale."""
    model, rows = array.model, len(block.v)
    peak, travel, energy = filling.sizes_of(block)
    ahead = filling.travel_ahead(travel, [slice(0, rows)])
    scale = filling.least_scale(model, energy.sum(axis=0), ahead[0])
    if not plan.independent:
        scale = np.maximum(scale, filling.scale_if_aligned(model, block.u, block.v / peak))
    divisor = np.maximum(scale, TINY) - model.step_shrink * (ahead - travel)
    until_read_ns = np.arange(rows, 0, -1) * filling.pair_time_ns(array, plan.slots)
    divisor *= model.kept(until_read_ns + probes * array.info.product_ns // 2)
    array.count_host(filling.SCALING_FLOPS * block.v.size)
    return block.v / peak / divisor, scale * peak


def _read(array: Array, panel: Panel, on: Pair[Placement], halvings: int) -> Product:
    lines = tuple(np.sort(on[0].lines[0]).tolist())
    x = _probe_codes(lines, panel.probed_lines, panel.top_code >> halvings)
    return Product(array.index, x, on[1].width, transposed=True)


@lru_cache(maxsize=16)
def _probe_codes(lines: tuple[int, ...], probed_lines: int, top: int) -> InputCodes:
    """Return the same array each time, which the board then stores once."""
    signs = hadamard_signs(probed_lines)
    codes = np.zeros((len(signs), lines[-1] + 1), np.int8)
    codes[:, lines] = signs[:, : len(lines)] * top
    return codes
