"""Choosing, shuffling and replicating an array's lines.

Entries lie on fresh lines each time, so that the cells' faults average out, and do not add up to a
pattern that looks like data.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from firmware_protocol.operands import IDLE, LineMap
from hwlink.crossbar.model import ArrayModel, Pair
from hwlink_base.checks import Floats, Indices
from hwlink_base.streams import Stream

CHOICE = 1.35  # lines to choose from, for each one needed; those passed over still cost link bytes
COUNTING_VARIANCE = 0.004  # of the signal's: whole pulses and rounded codes
POOR = 0.1  # a cell that loses this share of its signal's variance is worth a spare column


@dataclass(frozen=True, eq=False)
class Placement:
    """The lines on which a vector's entries lie. Spare lines hold some entries once more."""

    lines: Indices  # replicas x entries
    signs: Floats | float = 1.0  # of each of those
    spares: Indices = field(default_factory=lambda: np.arange(0))
    doubled: Indices = field(default_factory=lambda: np.arange(0))  # what the spares hold

    @cached_property
    def width(self) -> int:
        """How many lines an operation must cover."""
        return int(max(self.lines.max(), self.spares.max(initial=0))) + 1

    @property
    def unsigned(self) -> "Placement":
        """The same lines without their signs."""
        return replace(self, signs=1.0)

    @cached_property
    def line_map(self) -> LineMap:
        """The same placement, for a board to do the spreading and the gathering."""
        entry, negate = np.full(self.width, IDLE), np.zeros(self.width, bool)
        entry[self.lines], entry[self.spares] = np.arange(self.lines.shape[1]), self.doubled
        negate[self.lines] = np.less(self.signs, 0)
        return LineMap(entry, self.lines.shape[1], negate)

    def spread(self, vectors: Floats) -> Floats:
        """Return vectors (one in each row) with each entry on all its lines."""
        on_lines = np.zeros((len(vectors), self.width))
        on_lines[:, self.lines] = vectors[:, None, :] * self.signs
        on_lines[:, self.spares] = vectors[:, self.doubled]
        return on_lines

    def gather(self, on_lines: Floats) -> Floats:
        """Return the sum over each entry's lines."""
        total: Floats = (on_lines[:, self.lines] * self.signs).sum(axis=1)
        total[:, self.doubled] += on_lines[:, self.spares]
        return total


def shuffled(
    lines: Indices,
    entries: int,
    replicas: int,
    stream: Stream,
    *,
    spares: int = 0,
    signed: bool = False,
) -> Placement:
    """Shuffle `replicas` of each entry over the first of `lines`, with the last ones in pairs."""
    alone = entries * replicas - spares
    paired = lines[alone:][stream.permutation(2 * spares)]
    order = stream.permutation(entries * replicas)
    chosen = np.concatenate([lines[:alone], paired[:spares]])[order].reshape(replicas, -1)
    signs = stream.signs(chosen.shape) if signed else 1.0
    return Placement(chosen, signs, paired[spares:], np.flatnonzero(order >= alone))


class BestLines:
    """The best lines for blocks of one size, and how far each cell's reading is trusted."""

    def __init__(
        self,
        model: ArrayModel,
        usable: Pair[Indices],
        size: Pair[int],
        replicas: int,
        probes: int,
        wait_s: float,
    ) -> None:
        self._size, self._replicas, needed = size, replicas, replicas * size[1]
        rows = usable[0][: math.ceil(CHOICE * size[0])]
        columns = usable[1][: math.ceil(CHOICE * needed)]
        shape = rows[-1] + 1, columns[-1] + 1
        gain, variance = _response(model, shape if model.calibration else (1, 1), probes, wait_s)
        # What a reading weighs among its replicas, and what it then holds of the signal.
        self.weight: Floats = np.broadcast_to(gain / variance, shape)
        self.precision: Floats = np.broadcast_to(gain * (gain / variance), shape)
        self._rows, self._columns, self._spares = rows[: size[0]], columns[:needed], 0
        if not model.calibration:  # stated cells are all alike
            return
        lost = 1 / (1 + self.precision)
        best_rows = np.argsort(lost[np.ix_(rows, columns)].sum(axis=1), kind="stable")
        self._rows = np.sort(rows[best_rows[: size[0]]])
        lost = lost[np.ix_(self._rows, columns)]
        best_columns = np.argsort(lost.sum(axis=0), kind="stable")
        flawed = int(np.count_nonzero(lost.max(axis=0) > POOR))
        # Replicas cover one another's flaws already.
        self._spares = 0 if replicas > 1 else min(len(columns) - needed, flawed, needed)
        self._columns = columns[best_columns[: needed + self._spares]]

    def place(self, stream: Stream, *, signed: bool = False) -> Pair[Placement]:
        """Shuffle a block over the lines, with the worst columns in pairs."""
        rows = shuffled(self._rows, self._size[0], 1, stream, signed=signed)
        columns = shuffled(
            self._columns, self._size[1], self._replicas, stream, spares=self._spares, signed=signed
        )
        return rows, columns

    def maps(self, count: int, stream: Stream) -> list[Pair[LineMap]]:
        """Return `count` shuffles with random signs and no spares, as a board takes them."""
        rows = _fresh_maps(self._rows, self._size[0], count, stream)
        columns = _fresh_maps(self._columns, self._size[1], count, stream)
        return list(zip(rows, columns, strict=True))


def _fresh_maps(lines: Indices, entries: int, count: int, stream: Stream) -> list[LineMap]:
    entry = np.full((count, lines.max() + 1), IDLE)
    words = stream.words(entry.size).reshape(entry.shape)
    entry[:, lines] = words[:, : len(lines)].argsort(axis=1, kind="stable") % entries
    return LineMap.several(entry, entries, words & 1 == 1)


def _response(model: ArrayModel, shape: Pair[int], probes: int, wait_s: float) -> Pair[Floats]:
    """Return each cell's gain, and the variance of its reading for a signal of variance 1."""
    used, lean, fill = np.s_[: shape[0], : shape[1]], model.lean, model.fill
    # The two polarities' difference holds the mean of the two steps.
    both_steps = model.up_step[used] / (1 + lean) + model.down_step[used] / (1 - lean)
    gain = both_steps / (2 * model.step)
    room = np.minimum(model.upper[used], -model.lower[used]) / np.maximum(gain * fill, 1e-9)
    clipping = np.exp(-room * (1.55 + 0.35 * room))  # close to what a bound cuts off a normal
    fixed = model.reset_noise**2 + model.output_noise**2 / probes
    counting = COUNTING_VARIANCE + 4 * model.pulse_spread**2 * model.step / fill
    # The inputs make up for the typical leak, so only a cell's difference from it is left.
    gain *= np.exp(-np.clip(wait_s * (model.leak_rate_per_s[used] - 1 / model.leak_time_s), -1, 20))
    return gain, fixed / (2 * fill**2) + gain**2 * (counting + clipping)
