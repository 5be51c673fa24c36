"""Short matrices that stand for a long table in least squares."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwlink.algorithms.columns import is_constant
from hwlink.algorithms.regression.noise import ColumnNoise
from hwlink.algorithms.sketching.result import Sketch
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream


@dataclass(frozen=True, eq=False)
class Summary:
    """Rows whose Gram matrix is that of a centred table, or about that, with the table's means."""

    rows: Floats
    mean: Floats
    count: int  # of the table's rows
    noise: ColumnNoise | None = None  # the array's, in `rows`
    relative_noise: float = 0.0  # of a typical column

    @classmethod
    def of(
        cls, rows: Floats, mean: Floats, count: int, noise: ColumnNoise | None = None
    ) -> "Summary":
        """Return a summary in which the columns that vary by rounding alone are constant."""
        varies = np.where(is_constant(column_norms(rows) / math.sqrt(count), mean), 0.0, 1.0)
        return cls(rows * varies, mean, count, noise.scaled(varies) if noise else None)

    @classmethod
    def of_sketch(
        cls, sketch: Sketch, features: int, noise: ColumnNoise | None = None
    ) -> "Summary":
        """Return the summary that a sketch gives. By default its columns share no `noise`."""
        gain, root = sketch.audit.clear_gain(), math.sqrt(len(sketch.centred))
        sketch = sketch.without_gain_error()
        if noise is None:
            noise = ColumnNoise.independent(sketch.column_errors / root, features)
        else:
            noise = noise.scaled(np.full(len(sketch.mean), 1 / (gain * root)))
        found = cls.of(sketch.centred / root, sketch.mean, sketch.rows, noise)
        return dataclasses.replace(found, relative_noise=sketch.centred_error_estimate)


class Reduction:
    """A linear map of a stream's rows, whose blocks may gain columns that were 0 until then."""

    def __init__(self, length: int) -> None:
        self.count = 0
        self._rows = np.zeros((length, 1))  # the first column is the map of a column of ones
        self._first = self._sums = np.zeros(0)

    def add(self, block: Floats) -> None:
        """Take the next rows."""
        if gained := block.shape[1] - len(self._first):
            self._first = np.append(self._first, np.zeros(gained) if self.count else block[0])
            self._sums = np.append(self._sums, np.zeros(gained))
            self._rows = np.hstack([self._rows, np.zeros((len(self._rows), gained))])
        # Measured from the first row, little cancels, and a constant column is exactly 0.
        shifted = np.ones((len(block), 1 + block.shape[1]))
        np.subtract(block, self._first, out=shifted[:, 1:])
        self._sums = self._sums + shifted[:, 1:].sum(axis=0)
        self._rows = self._extended(shifted)
        self.count += len(block)

    def summary(self) -> Summary:
        """Return the summary of the rows so far."""
        shift = self._sums / self.count
        centred = self._rows[:, 1:] - np.outer(self._rows[:, 0], shift)
        return Summary.of(centred, self._first + shift, self.count)

    def to_plain(self) -> dict[str, Any]:
        """Return what has been gathered, as builtins and arrays."""
        return {"count": self.count, "rows": self._rows, "first": self._first, "sums": self._sums}

    def take_plain(self, plain: dict[str, Any]) -> None:
        """Go on from what `to_plain` returned."""
        self.count, self._rows = plain["count"], plain["rows"]
        self._first, self._sums = plain["first"], plain["sums"]

    def _extended(self, block: Floats) -> Floats:
        raise NotImplementedError


class Triangle(Reduction):
    """The R of the table's QR factors: an exact summary, for baselines."""

    def __init__(self) -> None:
        super().__init__(0)

    def _extended(self, block: Floats) -> Floats:
        return np.asarray(np.linalg.qr(np.vstack([self._rows, block]), "r"), np.float64)


class Fold(Reduction):
    """A small digital sketch of the rows, on which the whole problem is solved to judge a fit.

    It costs O(rows x columns) and has no analog noise, so it shows what that noise hides. Each row
    is added, with random signs, to two of its rows, by its number modulo two lengths, so that no
    two near rows share both. Its answer enters no fit, but refinement takes the rank from it.
    """

    def __init__(self, features: int, seed: int) -> None:
        self._period, self._seed = 2 * features + 64, seed
        super().__init__(2 * self._period + 1)

    def _extended(self, block: Floats) -> Floats:
        weights = Stream(self._seed, "fold", self.count).signs((2, len(block), 1)) / math.sqrt(2)
        sums = []
        for period, signs in enumerate(weights, self._period):
            start = self.count % period
            laid = np.zeros((-(-(start + len(block)) // period) * period, block.shape[1]))
            np.multiply(block, signs, out=laid[start : start + len(block)])
            sums.append(laid.reshape(-1, period, block.shape[1]).sum(axis=0))
        return np.asarray(self._rows + np.vstack(sums))
