"""Signed weights on a rig's cells: updates, products and resets, from whatever methods it has."""

import itertools
from collections import Counter
from collections.abc import Generator, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.operations import Update
from firmware_protocol.pulses import coincidences
from hwlink.rigs.access import Lines, RigAccess
from hwlink.rigs.scale import Scale
from hwlink_base.checks import Floats
from hwlink_base.errors import warn

RESET_ROUNDS = 8
RESET_STEPS, RESET_NOISES = 0.6, 1.5  # a cell this near to zero is left alone
STUCK_SHARE = 0.05  # of the movement that a burst should have given
REPEAT_COSINE = 0.9  # an input this like an earlier one is taken for a repeat of it
VECTORS_AT_ONCE = 256
UNVERIFIED_PULSES = 4  # so few land within a step, which is not worth reading the whole array
Cell = tuple[int, int]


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

    def pulses_in(self, update: Update) -> NDArray[np.int64]:
        """Return how many pulses an update gives to each of the rig's cells."""
        counts = coincidences(*update.trains()).sum(axis=0, dtype=np.int64)
        counts = counts.repeat(self.cells_per_weight, axis=1)
        pulses = np.zeros(self._rig.shape, np.int64)
        pulses[: len(counts), : counts.shape[1]] = counts
        return pulses

    def update(self, update: Update) -> None:
        """Give each cell one pulse for each coincidence of its two trains."""
        if "pulse_trains" in self._rig.methods:
            for rows, columns, direction in _trains(update):
                for side, sign in enumerate(self._signs):
                    self._rig.pulse_trains(
                        *self._on_all_lines(rows, columns, side), sign * direction
                    )
        elif "pulse_lines" in self._rig.methods:
            for some_rows, some_columns, count in _crossings(update):
                for side, sign in enumerate(self._signs):
                    cells = [self.cells_per_weight * column + side for column in some_columns]
                    self._rig.pulse_lines(some_rows, cells, sign * count)
        else:
            bursts: dict[Cell, list[int]] = {}
            for row, column, count in _bursts(update):
                for side, sign in enumerate(self._signs):
                    cell = row, self.cells_per_weight * column + side
                    bursts.setdefault(cell, []).append(sign * count)
            for cell in self._toured(bursts):
                for count in bursts[cell]:
                    self._rig.pulse(*cell, count)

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
        if "read_all" in self._rig.methods:
            self._reset_together(cells)
        else:
            for cell in self._toured(cells):
                self._reset_cell(cell)
        if were_stuck < len(self._stuck_at) == len(cells):
            reading = self._zero + self._unit * float(np.median([*self._stuck_at.values()]))
            warn(
                f"no cell of the rig could be reset: they read about {reading:.3g}, and the "
                f"scale's zero is {self._zero:.3g}; give it in the unit of read(), or omit it"
            )

    def _toured(self, cells: Iterable[Cell]) -> list[Cell]:
        """Return cells in a snake along the rows, begun at the end nearer to the switch's place.

        The switch then comes to each cell once, and seldom changes both of its lines.
        """
        tour = sorted(cells, key=lambda cell: (cell[0], -cell[1] if cell[0] % 2 else cell[1]))
        row = self._rig.selected[0]
        if tour and abs(tour[-1][0] - row) < abs(tour[0][0] - row):
            tour.reverse()
        return tour

    def _on_all_lines(self, rows: Lines, columns: Lines, side: int) -> tuple[Lines, Lines]:
        all_rows, all_columns = (np.zeros((len(rows), count), bool) for count in self._rig.shape)
        all_rows[:, : rows.shape[1]] = rows
        all_columns[:, side :: self.cells_per_weight][:, : columns.shape[1]] = columns
        return all_rows, all_columns

    def _levels(self, readings: Floats) -> Floats:
        return (readings - self._zero) / self._unit

    def _level(self, cell: Cell) -> float:
        return (self._rig.read(*cell) - self._zero) / self._unit

    def _composed_products(self, x: Floats, outputs: int, transposed: bool) -> Floats:
        # Different inputs share one reading of a cell. A repeat is there to average the noise,
        # or to measure it, so it gets readings of its own.
        unit = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-9)
        is_like = np.abs(unit @ unit.T) > REPEAT_COSINE
        readouts = np.tril(is_like, -1).sum(axis=1)
        if "read_all" in self._rig.methods:
            # Such reads are slow and may disturb, so inputs that are alike by chance share one.
            readouts %= is_like.sum(axis=1)[x.any(axis=1)].min(initial=len(x))
        numbers = np.unique(readouts)
        is_driven = np.array([x[readouts == number].any(axis=0) for number in numbers])
        weights = self._read_weights(is_driven, outputs, transposed)
        results = np.zeros((len(x), outputs))
        for number, read in zip(numbers, weights, strict=True):
            results[readouts == number] = x[readouts == number] @ read
        return results

    def _read_weights(self, is_driven: Lines, outputs: int, transposed: bool) -> Floats:
        """Return weights (readouts x inputs x outputs), read on each readout's driven lines."""
        count, inputs = is_driven.shape
        levels = np.zeros((count, *self._rig.shape))
        if "read_all" in self._rig.methods:
            for readout in np.flatnonzero(is_driven.any(axis=1)).tolist():
                levels[readout] = self._levels(self._rig.read_all())
        else:
            rows, columns = (inputs, outputs) if transposed else (outputs, inputs)
            readouts_of = [np.flatnonzero(each).tolist() for each in is_driven.T]
            for row, column in self._toured(np.ndindex(rows, columns * self.cells_per_weight)):
                for readout in readouts_of[row if transposed else column // self.cells_per_weight]:
                    levels[readout, row, column] = self._level((row, column))
        if self.cells_per_weight == 2:
            levels = (levels[:, :, :-1:2] - levels[:, :, 1::2]) / 2
        return (levels if transposed else levels.swapaxes(1, 2))[:, :inputs, :outputs]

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

    def _reset_cell(self, cell: Cell) -> None:
        last = self._rig.last_readings[cell]
        level = self._level(cell) if np.isnan(last) else (last - self._zero) / self._unit
        zeroing = self._zeroing(cell, level)
        count = next(zeroing)
        while count:
            self._rig.pulse(*cell, count)
            count = zeroing.send(self._level(cell))

    def _reset_together(self, cells: list[Cell]) -> None:
        """Take all cells through the same rounds, so that one read serves them all."""
        last = self._rig.last_readings
        levels = self._levels(self._rig.read_all() if np.isnan(last).any() else last)
        zeroings = {cell: self._zeroing(cell, levels[cell]) for cell in cells}
        counts = {cell: next(each) for cell, each in zeroings.items()}
        while counts := {cell: count for cell, count in counts.items() if count}:
            for cell in self._toured(counts):
                self._rig.pulse(*cell, counts[cell])
            if max(map(abs, counts.values())) <= UNVERIFIED_PULSES:
                return
            levels = self._levels(self._rig.read_all())
            counts = {cell: zeroings[cell].send(levels[cell]) for cell in counts}

    def _zeroing(self, cell: Cell, level: float) -> Generator[int, float, None]:
        """Yield the bursts that take a cell to zero, and then 0. Send its level after each.

        It learns the cell's own step on the way.
        """
        step, failures = self._step, 0
        clear = max(4 * self._noise, self._step)  # a movement that is surely not noise
        if abs(level - self._stuck_at.get(cell, np.inf)) < 2 * clear:
            yield 0
        self._stuck_at.pop(cell, None)
        for _ in range(RESET_ROUNDS):
            if abs(level) <= max(RESET_STEPS * step, RESET_NOISES * self._noise):
                break
            # A shorted or open cell reads far outside the range, and must not draw a flood.
            count, before = -round(min(max(level, -2), 2) / step), level
            level = yield count
            moved = (level - before) * np.sign(count)
            if abs(count) * step < 2 * clear:
                continue
            if moved > max(clear, STUCK_SHARE * abs(count) * step):
                step = max(moved / abs(count), self._step / 4)
            elif (failures := failures + 1) == 2:
                self._stuck_at[cell] = level
                break
        yield 0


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


def _phases(update: Update) -> Iterator[tuple[Lines, Lines, int]]:
    """Yield the rows' and the columns' trains (slots x lines) of each polarity, and their sign.

    Slots in which no cell is pulsed are left out, and the others keep their order.
    """
    slots = np.arange(update.slots, dtype=np.uint64)[:, None]
    for rows, columns, u, v in zip(*update.trains(), *_polarities(update), strict=True):
        row_fires, column_fires = (rows >> slots) & 1 == 1, (columns >> slots) & 1 == 1
        for row_sign, column_sign in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
            some_rows, some_columns = row_fires & (u == row_sign), column_fires & (v == column_sign)
            meets = some_rows.any(axis=1) & some_columns.any(axis=1)
            if meets.any():
                yield some_rows[meets], some_columns[meets], row_sign * column_sign


def _trains(update: Update) -> Iterator[tuple[Lines, Lines, int]]:
    """Yield an update's phases, with successive ones of one sign joined into one train."""
    for sign, phases in itertools.groupby(_phases(update), key=lambda phase: phase[2]):
        rows, columns, _ = zip(*phases, strict=True)
        yield np.vstack(rows), np.vstack(columns), sign


def _crossings(update: Update) -> Iterator[tuple[list[int], list[int], int]]:
    """Yield (rows, columns, count), phase by phase. Slots that fire the same lines are joined."""

    def listed(lines: bytes) -> list[int]:
        return [line for line, fires in enumerate(lines) if fires]

    for rows, columns, sign in _phases(update):
        firing = zip(map(bytes, rows), map(bytes, columns), strict=True)
        for (some_rows, some_columns), count in Counter(firing).items():
            yield listed(some_rows), listed(some_columns), sign * count
