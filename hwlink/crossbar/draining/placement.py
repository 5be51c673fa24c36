"""Which cells a drained block lies on, and how far each cell's reading is trusted."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hwlink.crossbar.port import Port
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

Lines = NDArray[np.intp]

CHOICE = 1.35  # lines to choose from, for each one needed; those passed over still cost link bytes
COUNTING_VARIANCE = 0.004  # of the signal's: whole pulses and rounded codes
POOR = 0.1  # a cell that loses this share of its signal's variance is worth a spare column


@dataclass(frozen=True, eq=False)
class Placement:
    """The lines of a block's rows and columns. Spare lines hold one more copy of some columns."""

    rows: Lines
    columns: Lines  # replicas x columns
    spares: Lines
    doubled: Lines  # the columns that the spares copy

    @property
    def width(self) -> int:
        """How many column lines an operation must cover."""
        return int(max(self.columns.max(), self.spares.max(initial=0))) + 1

    def spread(self, v: Floats) -> Floats:
        """Return vectors with each entry on all its column lines."""
        on_lines = np.zeros((len(v), self.width))
        on_lines[:, self.columns] = v[:, None, :]
        on_lines[:, self.spares] = v[:, self.doubled]
        return on_lines

    def gather(self, on_lines: Floats) -> Floats:
        """Return the sum over each column's lines."""
        total: Floats = on_lines[:, self.columns].sum(axis=1)
        total[:, self.doubled] += on_lines[:, self.spares]
        return total


def at_random(
    rows: Lines, columns: Lines, size: tuple[int, int], replicas: int, stream: Stream
) -> Placement:
    """Shuffle a block over the first lines, so that the cells' errors average out over blocks."""
    row_lines = rows[stream.permutation(size[0])]
    column_lines = columns[stream.permutation(replicas * size[1])]
    return Placement(row_lines, column_lines.reshape(replicas, -1), columns[:0], columns[:0])


class Ground:
    """The best lines of a calibrated array for blocks of one size, and what their cells tell."""

    def __init__(
        self,
        cells: tuple[Floats, Floats],
        rows: Lines,
        columns: Lines,
        size: tuple[int, int],
        replicas: int,
    ) -> None:
        self._replicas, needed = replicas, replicas * size[1]
        rows, columns = rows[: math.ceil(CHOICE * size[0])], columns[: math.ceil(CHOICE * needed)]
        gain, variance = cells
        self.weight: Floats = gain / variance  # of a reading, in a sum over copies
        self.precision: Floats = gain * self.weight  # what that sum then holds of the signal
        lost = 1 / (1 + self.precision)
        best_rows = np.argsort(lost[np.ix_(rows, columns)].sum(axis=1), kind="stable")
        self._rows = np.sort(rows[best_rows[: size[0]]])
        lost = lost[np.ix_(self._rows, columns)]
        best_columns = np.argsort(lost.sum(axis=0), kind="stable")
        flawed = int(np.count_nonzero(lost.max(axis=0) > POOR))
        # Replicas cover one another's flaws already.
        self._spare_count = 0 if replicas > 1 else min(len(columns) - needed, flawed, needed)
        self._columns = columns[best_columns[: needed + self._spare_count]]

    def place(self, stream: Stream) -> Placement:
        """Shuffle a block over the lines, with the worst columns in pairs."""
        rows = self._rows[stream.permutation(len(self._rows))]
        alone = len(self._columns) - 2 * self._spare_count
        paired = self._columns[alone:][stream.permutation(2 * self._spare_count)]
        lines = np.concatenate([self._columns[:alone], paired[: self._spare_count]])
        order = stream.permutation(len(lines))
        columns, spares = lines[order].reshape(self._replicas, -1), paired[self._spare_count :]
        return Placement(rows, columns, spares, np.flatnonzero(order >= alone))


def cell_response(port: Port, fill: float, probes: int, wait_s: float) -> tuple[Floats, Floats]:
    """Return each cell's gain, and the variance of its reading for a signal of variance 1."""
    model, cells = port.model, port.model.measured
    assert cells is not None
    # The two polarities' difference holds the mean of the two steps.
    gain = (model.up_step / (1 + cells.lean) + model.down_step / (1 - cells.lean)) / (
        2 * model.step
    )
    room = np.minimum(cells.upper, -cells.lower) / np.maximum(gain * fill, 1e-9)
    clipping = np.exp(-room * (1.55 + 0.35 * room))  # close to what a bound cuts off a normal
    fixed = cells.reset_noise**2 + port.output_noise**2 / probes
    counting = COUNTING_VARIANCE + 4 * cells.pulse_spread**2 * model.step / fill
    # The inputs make up for the typical leak, so only a cell's difference from it is left.
    gain *= np.exp(-np.clip(wait_s * (cells.leak_rate_per_s - 1 / model.leak_time_s), -1, 20))
    return gain, fixed / (2 * fill**2) + gain**2 * (counting + clipping)
