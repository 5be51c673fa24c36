"""The two ways to sum a sketch on the array: drained block by block, or once, as in the paper.

Both centre the columns on the host, so that the array spends its range on what varies, and both
put the means back exactly.
"""

import dataclasses
import math

import numpy as np

from hwlink.algorithms.sketching.audit import CHECKSUMS, Audit, checksum_vectors, column_norms
from hwlink.algorithms.sketching.matrix import sketching_matrix
from hwlink.algorithms.sketching.planning import Plan
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.settings import Settings
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.draining.drain import FILL, Block, replica_count
from hwlink.crossbar.operations.readout import RANDOM_PROBES_PER_LINE
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

BATCH_BLOCKS = 16  # handed to the Crossbar together, which fills its programs with them
BATCH_ENTRIES = 1 << 22
UNDRAINED_BATCH_ROWS = 8192
UNDRAINED_HEADROOM = 4  # a stream that fills the first batch is scaled for this many batches
PAPER_PROBES = 10_000
AUDIT_EARLY_BLOCKS = 8  # by now a dead array is beyond doubt, and the rest need not be spent


def _next_columns(settings: Settings, first_row: int, count: int) -> Floats:
    """Return the columns of S for the next rows, as rows."""
    return sketching_matrix(
        settings.size,
        count,
        seed=settings.seed,
        distribution=settings.distribution,
        first_row=first_row,
    ).T


def _running_mean(mean: Floats, rows_before: int, rows: Floats) -> Floats:
    """Return the mean with `rows` taken in. That of a constant column is exact."""
    start = mean if rows_before else rows[0]
    moved: Floats = start + (rows - start).sum(axis=0) / (rows_before + len(rows))
    return moved


def _bookkeeping_flops(size: int, rows: Floats) -> int:
    return (2 * CHECKSUMS + 1) * len(rows) * size + (2 * CHECKSUMS + 5) * rows.size


class Drained:
    """Short blocks, each read out at once and added on the host. Nothing stays on the array."""

    def __init__(self, chip: Crossbar, settings: Settings, plan: Plan, columns: int) -> None:
        self._chip, self._settings, self._plan = chip, settings, plan
        per_block = max(settings.size, plan.block_rows) * (columns + plan.block_rows)
        self.batch_rows = plan.block_rows * min(max(BATCH_ENTRIES // per_block, 1), BATCH_BLOCKS)

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Return `total` with `rows` added. If this raises, `total` is still good."""
        settings, length = self._settings, self._plan.block_rows
        first_row, done = settings.first_row, total.rows
        u = _next_columns(settings, first_row + done, len(rows))
        blocks, means = [], [total.mean]
        for start in range(0, len(rows), length):
            part = rows[start : start + length]
            means.append(_running_mean(means[-1], done + start, part))
            stream = Stream(settings.seed, "block", first_row + done + start)
            blocks.append(Block(u[start : start + length], part - means[-1], stream))
        sums = self._chip._drain(blocks, settings.drain_settings(self._plan.repeats))

        centred, ones, audit = total.centred.copy(), total._ones, total._audit
        for block, found, old_mean, mean in zip(blocks, sums, means, means[1:], strict=False):
            centred += np.outer(ones, old_mean - mean)
            centred += found
            ones = ones + block.u.sum(axis=0)
            vectors = checksum_vectors(settings.size, block.stream)
            signal = column_norms(block.v) * math.sqrt(settings.size)
            audit += Audit.of_block((vectors @ block.u.T) @ block.v, vectors @ found, signal)
        per_block = (2 * CHECKSUMS + 3) * centred.size
        self._chip._count_host(_bookkeeping_flops(settings.size, rows) + per_block * len(blocks))
        self._chip._count_digital(rows.size * settings.size)
        if audit.blocks >= AUDIT_EARLY_BLOCKS:
            audit.require_response()
        spans = ((first_row, first_row + done + len(rows)),)
        return dataclasses.replace(
            total, centred=centred, mean=means[-1], row_spans=spans, _ones=ones, _audit=audit
        )

    def finish(self, total: Sketch) -> Sketch:
        """Return the finished sketch, once it has been judged."""
        total._audit.require_response()
        total._audit.warn_if_noisy("drain more often, add repeats, or calibrate the chip")
        return total


class Undrained:
    """The paper's recipe: one reset, one update for each row, and one readout by random probes."""

    batch_rows = UNDRAINED_BATCH_ROWS

    def __init__(self, chip: Crossbar, settings: Settings, columns: int) -> None:
        if settings.size > chip.shape[0] or columns > chip.shape[1]:
            raise InputError(
                f"a {settings.size}x{columns} sketch does not fit the {chip.shape[0]}x"
                f"{chip.shape[1]} array in one accumulation; leave drain_every at its default"
            )
        self._replicas = replica_count(settings.replicas, columns, chip.shape[1])
        seed = Stream(settings.seed, "undrained", settings.first_row).word()
        self._chip = chip.region(settings.size, columns * self._replicas, seed=seed)
        self._settings = settings
        self._vectors = checksum_vectors(settings.size, Stream(seed, "checksums"))
        self._true = np.zeros((CHECKSUMS, columns))
        self._signal = self._centre = self._scale = np.zeros(columns)

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Put `rows` on the array. The sketch returned lacks its matrix until `finish`."""
        settings, done = self._settings, total.rows
        mean = _running_mean(total.mean, done, rows)
        if not done:
            headroom = 1 if is_last else math.sqrt(UNDRAINED_HEADROOM)
            self._centre, self._scale = mean, column_norms(rows - mean) * headroom / FILL
            self._chip.reset()
        u, v = _next_columns(settings, settings.first_row + done, len(rows)), rows - self._centre
        if np.any((self._scale == 0) & v.any(axis=0)):
            raise InputError(
                f"a column is constant for {UNDRAINED_BATCH_ROWS} rows and then varies, so one "
                "accumulation cannot be scaled for it; leave drain_every at its default"
            )
        weights = np.tile(v / np.where(self._scale > 0, self._scale, 1), self._replicas)
        self._chip.update(u, weights, slots=settings.slots, coding=settings.coding or "stochastic")
        self._true += (self._vectors @ u.T) @ v
        self._signal = np.hypot(self._signal, column_norms(v) * math.sqrt(settings.size))
        self._chip._count_host(_bookkeeping_flops(settings.size, rows))
        spans = ((settings.first_row, settings.first_row + done + len(rows)),)
        return dataclasses.replace(
            total, mean=mean, row_spans=spans, _ones=total._ones + u.sum(axis=0)
        )

    def finish(self, total: Sketch) -> Sketch:
        """Read the array, forward and transposed, and return the finished sketch."""
        reads = [
            self._chip.read_matrix(
                "random",
                repeats=max(round(PAPER_PROBES / (RANDOM_PROBES_PER_LINE * lines)), 1),
                transposed=transposed,
            )
            for lines, transposed in zip(self._chip.shape, (True, False), strict=True)
        ]
        copies = np.mean(reads, axis=0).reshape(self._settings.size, self._replicas, -1)
        found = copies.mean(axis=1) * self._scale
        audit = Audit.of_block(self._true, self._vectors @ found, self._signal)
        audit.warn_if_noisy("one accumulation does not fit the cells; omit drain_every=None")
        centred = found + np.outer(total._ones, self._centre - total.mean)
        return dataclasses.replace(total, centred=centred, _audit=audit)
