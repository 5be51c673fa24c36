"""The paper's own recipe for a sketch, in which the array is never drained."""

import dataclasses
import math

import numpy as np

from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import running_mean
from hwlink.algorithms.sketching.settings import SketchSettings, matrix_of
from hwlink.checksums import CHECKSUMS, Audit
from hwlink.crossbar import Crossbar
from hwlink_base.checks import Floats
from hwlink_base.cutting import replica_count
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

FILL = 0.25  # the rms of the whole result, of the cells' range; the paper states no gain
UNDRAINED_CHUNK_ROWS = 8192
UNDRAINED_HEADROOM = 4  # a stream that fills the first chunk is scaled for this many
PAPER_READOUTS = 1000  # over the lines: a random readout has ten probes a line, so 10,000 in all


class Undrained:
    """The paper's recipe: one reset, one update for each row, and one readout by random probes."""

    def __init__(self, chip: Crossbar, settings: SketchSettings, columns: int) -> None:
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

    def next_rows(self, done: int) -> int:
        """Return how many rows to add next."""
        return UNDRAINED_CHUNK_ROWS

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Put `rows` on the array. The sketch returned lacks its matrix until `finish`."""
        settings, done = self._settings, total.rows
        mean = running_mean(total.mean, done, rows)
        if not done:
            headroom = 1 if is_last else math.sqrt(UNDRAINED_HEADROOM)
            self._centre, self._scale = mean, column_norms(rows - mean) * headroom / FILL
            self._chip.reset()
        u = matrix_of(vars(settings)).columns(settings.first_row + done, len(rows)).T
        v = rows - self._centre
        if np.any((self._scale == 0) & v.any(axis=0)):
            raise InputError(
                f"a column is constant for {UNDRAINED_CHUNK_ROWS} rows and then varies, so one "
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
                repeats=max(round(PAPER_READOUTS / lines), 1),
                transposed=transposed,
            )
            for lines, transposed in zip(self._chip.shape, (True, False), strict=True)
        ]
        copies = np.mean(reads, axis=0).reshape(self._settings.size, self._replicas, -1)
        found = copies.mean(axis=1) * self._scale
        audit = Audit.of_checksums(self._true, self._vectors @ found, self._signal)
        audit.warn_if_noisy("one accumulation does not fit the cells; omit drain_every=None")
        centred = found + np.outer(total.ones, self._centre - total.mean)
        return dataclasses.replace(total, centred=centred, audit=audit)
