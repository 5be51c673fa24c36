"""Signed weights on a rig's cells: updates, products and resets, from whatever methods it has."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.operations import Update
from firmware_protocol.pulses import coincidences
from hwlink.rigs.access import RigAccess
from hwlink.rigs.scale import Scale
from hwlink_base.checks import Floats
from hwlink_base.errors import warn

RESET_ROUNDS = 8
RESET_STEPS, RESET_NOISES = 0.6, 1.5  # a cell this near to zero is left alone
STUCK_SHARE = 0.05  # of the movement that a burst should have given
REPEAT_COSINE = 0.9  # an input this like an earlier one is taken for a repeat of it
VECTORS_AT_ONCE = 256


class Weights:
    """Each weight is one cell against the zero level, or one cell against its right neighbour."""

    def __init__(self, rig: RigAccess, scale: Scale, is_differential: bool) -> None:
        self._rig = rig
        self._zero, self._unit = scale.zero_reading, scale.reading_per_weight
        self._step = 2 / scale.steps
        self._noise = scale.read_noise / abs(self._unit)
        self._signs = (1, -1) if is_differential else (1,)
        self.cells_per_weight = len(self._signs)
        self.shape = rig.shape[0], rig.shape[1] // self.cells_per_weight
        self._stuck_at: dict[tuple[int, int], float] = {}

    def pulses_in(self, update: Update) -> int:
        """Return how many pulses an update gives to all cells together."""
        return int(coincidences(*update.trains()).sum(dtype=np.int64)) * self.cells_per_weight

    def update(self, update: Update) -> None:
        """Give each cell one pulse for each coincidence of its two trains."""
        if "pulse_lines" in self._rig.methods:
            for rows, columns, count in _crossings(update):
                for side, sign in enumerate(self._signs):
                    cells = [self.cells_per_weight * column + side for column in columns]
                    self._rig.pulse_lines(rows, cells, sign * count)
            return
        for row, column, count in _bursts(update):
            for side, sign in enumerate(self._signs):
                self._rig.pulse(row, self.cells_per_weight * column + side, sign * count)

    def products(self, x: Floats, outputs: int, transposed: bool) -> Floats:
        """Return the first `outputs` of W @ x or W.T @ x, for each row of `x` (from -1 to 1)."""
        if ("transposed_product" if transposed else "product") in self._rig.methods:
            return np.array([self._parallel_product(each, transposed)[:outputs] for each in x])
        parts = np.split(x, range(VECTORS_AT_ONCE, len(x), VECTORS_AT_ONCE))
        return np.vstack([self._composed_products(each, outputs, transposed) for each in parts])

    def reset(self) -> None:
        """Take every cell to the zero level."""
        if "reset_cells" in self._rig.methods:
            self._rig.reset_cells()
            return
        cells = list(np.ndindex(self.shape[0], self.shape[1] * self.cells_per_weight))
        were_stuck = len(self._stuck_at)
        for row, column in cells:
            self._reset_cell(row, column)
        if were_stuck < len(self._stuck_at) == len(cells):
            reading = self._zero + self._unit * float(np.median([*self._stuck_at.values()]))
            warn(
                f"no cell of the rig could be reset: they read about {reading:.3g}, and the "
                f"scale's zero is {self._zero:.3g}; give it in the unit of read(), or omit it"
            )

    def _level(self, row: int, column: int) -> float:
        return (self._rig.read(row, column) - self._zero) / self._unit

    def _weight(self, row: int, column: int) -> float:
        if self.cells_per_weight == 1:
            return self._level(row, column)
        return (self._level(row, 2 * column) - self._level(row, 2 * column + 1)) / 2

    def _composed_products(self, x: Floats, outputs: int, transposed: bool) -> Floats:
        # Different inputs share one reading of a cell. A repeat is there to average the noise,
        # or to measure it, so it gets readings of its own.
        unit = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-9)
        repeats = np.tril(np.abs(unit @ unit.T) > REPEAT_COSINE, -1).sum(axis=1)
        results = np.zeros((len(x), outputs))
        for repeat in np.unique(repeats):
            inputs = x[repeats == repeat]
            weights = np.zeros((x.shape[1], outputs))
            for line in np.flatnonzero(inputs.any(axis=0)).tolist():
                cells = ((line, each) if transposed else (each, line) for each in range(outputs))
                weights[line] = [self._weight(*cell) for cell in cells]
            results[repeats == repeat] = inputs @ weights
        return results

    def _parallel_product(self, x: Floats, transposed: bool) -> Floats:
        driven = x if transposed else np.outer(x, self._signs).ravel()
        inputs = np.zeros(self._rig.shape[not transposed])
        inputs[: len(driven)] = driven
        readings = self._rig.product(inputs, transposed)
        levels: Floats = (readings - self._zero * inputs.sum()) / self._unit
        if transposed:
            levels = levels[: self.shape[1] * len(self._signs)].reshape(self.shape[1], -1)
            levels = levels @ np.array(self._signs, np.float64)
        return levels / self.cells_per_weight

    def _reset_cell(self, row: int, column: int) -> None:
        """Read, pulse towards zero, and repeat, learning the cell's own step on the way."""
        level, step, failures = self._level(row, column), self._step, 0
        clear = max(4 * self._noise, self._step)  # a movement that is surely not noise
        if abs(level - self._stuck_at.get((row, column), np.inf)) < 2 * clear:
            return
        self._stuck_at.pop((row, column), None)
        for _ in range(RESET_ROUNDS):
            if abs(level) <= max(RESET_STEPS * step, RESET_NOISES * self._noise):
                return
            # A shorted or open cell reads far outside the range, and must not draw a flood.
            count = -round(min(max(level, -2), 2) / step)
            self._rig.pulse(row, column, count)
            before, level = level, self._level(row, column)
            moved = (level - before) * np.sign(count)
            if abs(count) * step < 2 * clear:
                continue
            if moved > max(clear, STUCK_SHARE * abs(count) * step):
                step = max(moved / abs(count), self._step / 4)
            elif (failures := failures + 1) == 2:
                self._stuck_at[row, column] = level
                return


def _polarities(update: Update) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
    return np.sign(-update.u if update.invert else update.u), np.sign(update.v)


def _bursts(update: Update) -> Iterator[tuple[int, int, int]]:
    """Yield (row, column, count), cell by cell. Pulses of one sign in a row make one burst.

    Up and down pulses are never set off against each other: it is the cell that adds them.
    """
    row_signs, column_signs = _polarities(update)
    counts = coincidences(*update.trains()).astype(np.int8)
    by_cell = (counts * row_signs[:, :, None] * column_signs[:, None, :]).reshape(len(counts), -1).T
    cells, _ = np.nonzero(by_cell)
    if not cells.size:
        return
    pulses = by_cell[by_cell != 0].astype(np.int64)
    starts = np.flatnonzero(np.diff(2 * cells + (pulses > 0), prepend=-1))
    rows, columns = np.divmod(cells[starts], update.v.shape[1])
    totals = np.add.reduceat(pulses, starts)
    yield from zip(rows.tolist(), columns.tolist(), totals.tolist(), strict=True)


def _crossings(update: Update) -> Iterator[tuple[list[int], list[int], int]]:
    """Yield (rows, columns, count), update by update. Slots that fire the same lines are joined."""
    slots = np.arange(update.slots, dtype=np.uint64)[:, None]

    def lines_by_slot(trains: NDArray[np.uint64], is_driven: NDArray[np.bool_]) -> list[bytes]:
        return [each.tobytes() for each in ((trains >> slots) & 1 == 1) & is_driven]

    def listed(lines: bytes) -> list[int]:
        return [line for line, fires in enumerate(lines) if fires]

    for rows, columns, u, v in zip(*update.trains(), *_polarities(update), strict=True):
        for row_sign, column_sign in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            firing = lines_by_slot(rows, u == row_sign), lines_by_slot(columns, v == column_sign)
            for (some_rows, some_columns), count in Counter(zip(*firing, strict=True)).items():
                if any(some_rows) and any(some_columns):
                    yield listed(some_rows), listed(some_columns), row_sign * column_sign * count
