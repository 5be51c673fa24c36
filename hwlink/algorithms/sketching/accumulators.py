"""The two ways to sum a sketch on the array: drained block by block, or once, as in the paper.

Both centre the columns on the host, so that the array spends its range on what varies, and both
put the means back exactly.
"""

import dataclasses
import math

import numpy as np

from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.settings import Settings
from hwlink.crossbar.accumulate.matrix import sketching_matrix
from hwlink.crossbar.accumulate.plan import AccumulationPlan, replica_count
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.checksums import CHECKSUMS, Audit
from hwlink.crossbar.model import FILL
from hwlink.crossbar.reading import RANDOM_PROBES_PER_LINE
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

FIRST_BATCH_ROWS = 1920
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


def _running_mean(
    mean: Floats, rows_before: int, rows: Floats, scratch: Floats | None = None
) -> Floats:
    """Return the mean with `rows` taken in. That of a constant column is exact."""
    start = mean if rows_before else rows[0]
    moved: Floats = start + np.subtract(rows, start, out=scratch).sum(axis=0) / (
        rows_before + len(rows)
    )
    return moved


class Drained:
    """Short blocks, each read out at once and added on the host. Nothing stays on the array."""

    def __init__(
        self, chip: Crossbar, settings: Settings, plan: AccumulationPlan, columns: int
    ) -> None:
        self._chip, self._settings, self._plan = chip, settings, plan
        self._batch_rows = plan.batch_rows(settings.size, columns)
        self._sum_rows = plan.sum_rows(settings.size, columns)

    def batch_rows(self, done: int) -> int:
        """Return how many rows to add next. The first are fewer, for an early checkpoint."""
        if done or not self._plan.sums:
            return self._batch_rows
        return min(self._batch_rows, max(FIRST_BATCH_ROWS, self._plan.block_rows))

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Return `total` with `rows` added. If this raises, `total` is still good."""
        first_row, done, length = self._settings.first_row, total.rows, self._sum_rows
        u, v = _next_columns(self._settings, first_row + done, len(rows)), np.empty_like(rows)
        centred, mean, ones = total.centred.copy(), total.mean, total.ones
        for start in range(0, len(rows), length):
            block, old_mean = slice(start, start + length), mean
            mean = _running_mean(old_mean, done + start, rows[block], v[block])
            np.subtract(rows[block], mean, out=v[block])
            centred += np.outer(ones, old_mean - mean)
            ones = ones + u[block].sum(axis=0)
            self._chip.count(host_flops=3 * centred.size)
        found = self._chip.accumulate(
            u, v, plan=self._plan, first_row=first_row + done, details=True
        )
        self._chip.count(host_flops=u.size + 5 * v.size)
        audit, spans = total.audit + found.audit, ((first_row, first_row + done + len(rows)),)
        if audit.blocks >= AUDIT_EARLY_BLOCKS:
            audit.require_response()
        return dataclasses.replace(
            total,
            centred=centred + found.matrix,
            mean=mean,
            row_spans=spans,
            ones=ones,
            audit=audit,
        )

    def finish(self, total: Sketch) -> Sketch:
        """Return the finished sketch, once it has been judged."""
        total.audit.require_response()
        total.audit.warn_if_noisy("drain more often, add repeats, or calibrate the chip")
        return total


class Undrained:
    """The paper's recipe: one reset, one update for each row, and one readout by random probes."""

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
        self._vectors = Stream(seed, "checksums").signs((CHECKSUMS, settings.size))
        self._true = np.zeros((CHECKSUMS, columns))
        self._signal = self._centre = self._scale = np.zeros(columns)

    def batch_rows(self, done: int) -> int:
        """Return how many rows to add next."""
        return UNDRAINED_BATCH_ROWS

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
        self._chip.count(host_flops=(2 * CHECKSUMS + 1) * u.size + (2 * CHECKSUMS + 5) * v.size)
        spans = ((settings.first_row, settings.first_row + done + len(rows)),)
        return dataclasses.replace(
            total, mean=mean, row_spans=spans, ones=total.ones + u.sum(axis=0)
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
        centred = found + np.outer(total.ones, self._centre - total.mean)
        return dataclasses.replace(total, centred=centred, audit=audit)
