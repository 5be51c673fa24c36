"""Wild rows: the few that outweigh all the others, whose noise on the array would swamp a fit.

The array gets a typical row in the place of each. The host then adds the difference to the sketch
exactly, so the result still stands for the same `S @ A`.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.settings import matrix_of
from hwlink.algorithms.sketching.sketcher import MAX_VALUE
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms

# A row's weight is its length in two columns at least, over that of all the tame rows so far.
WILD_WEIGHT = 0.5
GROSS_WEIGHT = 2  # half of the places are kept for these, since a stream may bring one late
LEAST_DEVIATIONS = 10  # in a short table even a common row has weight
ROWS_PER_WILD = 20


def most_wild_rows(features: int) -> int:
    """Return how many rows the host may take. More would let it solve the problem by itself."""
    return features


class WildRows:
    """The rows that the host has taken from a stream: `limit` of them at most."""

    def __init__(self, limit: int) -> None:
        self.numbers: list[int] = []  # counted from 0
        self.flops = 0
        self._limit, self._count = limit, 0
        self._differences: list[Floats] = []
        self._tame_lengths: Floats | float = 0.0

    def to_plain(self) -> dict[str, Any]:
        """Return the state as builtins and arrays."""
        return {
            "limit": self._limit,
            "count": self._count,
            "numbers": self.numbers,
            "differences": self._differences,
            "tame_lengths": self._tame_lengths,
            "flops": self.flops,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Undo `to_plain`."""
        wild = cls(plain["limit"])
        wild.numbers, wild._differences = list(plain["numbers"]), list(plain["differences"])
        wild._count, wild._tame_lengths = plain["count"], plain["tame_lengths"]
        wild.flops = plain["flops"]
        return wild

    def tamed(self, block: Floats) -> Floats:
        """Return the stream's next block, with the column medians in place of its wild rows."""
        first, self._count = self._count, self._count + len(block)
        room = min(self._limit, self._count // ROWS_PER_WILD) - len(self.numbers)
        columns = np.ascontiguousarray(block.T)
        if not self._limit or np.abs(columns).max() > MAX_VALUE:  # which the sketch refuses
            return block
        self.flops += 6 * block.size
        deviations = np.abs(columns - columns.mean(axis=1, keepdims=True))
        lengths = np.hypot(self._tame_lengths, column_norms(deviations.T))
        # Even `room` rows as large as the largest would have to leave little of a column.
        bound = np.sqrt(max(room, 0) + WILD_WEIGHT**-2) * deviations.max(axis=1)
        if room <= 0 or min(block.shape) < 2 or np.sum(bound > lengths) < 2:
            self._tame_lengths = lengths
            return block

        self.flops += 16 * block.size
        typical = np.median(columns, axis=1)
        differences = block - typical
        suspects = np.argsort(-_weights(differences, lengths), kind="stable")
        suspects = suspects[: min(room, len(block) // 2)]
        rest = column_norms(np.delete(differences, suspects, axis=0))
        weights = _weights(differences[suspects], np.hypot(self._tame_lengths, rest))
        least = max(WILD_WEIGHT, LEAST_DEVIATIONS / np.sqrt(self._count))
        tame = block.copy()
        for place in np.argsort(-weights, kind="stable"):
            is_scarce = 2 * len(self.numbers) >= self._limit
            if weights[place] > max(least, GROSS_WEIGHT * is_scarce):
                row = int(suspects[place])
                self.numbers.append(first + row)
                self._differences.append(differences[row].copy())
                tame[row] = typical
        self._tame_lengths = np.hypot(self._tame_lengths, column_norms(tame - typical))
        return tame

    def restored(self, sketch: Sketch) -> Sketch:
        """Return the sketch of the rows as they came, from that of the tamed ones."""
        # The sketch may not have reached all the rows that have been looked at.
        reached = [place for place, row in enumerate(self.numbers) if row < sketch.rows]
        if not reached:
            return sketch
        size, differences = len(sketch.centred), np.array(self._differences)[reached]
        matrix = matrix_of(sketch.settings)
        s = np.hstack([matrix.columns(self.numbers[place], 1) for place in reached])
        shift = differences.sum(axis=0) / sketch.rows
        centred = sketch.centred + s @ differences - np.outer(sketch.ones, shift)
        self.flops += 2 * size * (differences.size + len(shift))
        return dataclasses.replace(sketch, centred=centred, mean=sketch.mean + shift)


def _weights(rows: Floats, lengths: Floats) -> Floats:
    """Return each row's second largest share of a column. One large entry alone does no harm."""
    with np.errstate(over="ignore"):
        shares = np.abs(rows) / np.where(lengths > 0, lengths, np.inf)
    return np.partition(shares, -2, axis=1)[:, -2]
