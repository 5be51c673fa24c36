"""Identical, noiseless cells that take a rig's place in a dry run."""

import numpy as np
from numpy.typing import ArrayLike

from hwlink.rigs.access import OPTIONAL_METHODS
from hwlink.rigs.scale import Scale
from hwlink_base.checks import Floats

ASSUMED_SCALE = Scale(-1, 1, 400)


class StandIn:
    """A rig of this shape and scale, with only those optional methods that are in `methods`."""

    def __init__(self, shape: tuple[int, int], methods: frozenset[str], scale: Scale) -> None:
        self.shape = shape
        self._scale = scale
        self._weights = np.zeros(shape)
        for name in set(OPTIONAL_METHODS) - methods:
            setattr(self, name, None)

    def pulse(self, row: int, column: int, count: int) -> None:
        self._weights[row, column] = self._moved(self._weights[row, column], count)

    def pulse_lines(self, rows: list[int], columns: list[int], count: int) -> None:
        cells = np.ix_(rows, columns)
        self._weights[cells] = self._moved(self._weights[cells], count)

    def read(self, row: int, column: int) -> float:
        return float(self._readings(self._weights[row, column]))

    def product(self, x: Floats) -> Floats:
        return self._readings(self._weights) @ x

    def transposed_product(self, x: Floats) -> Floats:
        return x @ self._readings(self._weights)

    def reset_cells(self) -> None:
        self._weights[:] = 0

    def _moved(self, weights: Floats, count: int) -> ArrayLike:
        travel, shrink = 2 * count / self._scale.steps, self._scale.step_shrink
        if shrink:
            limit = np.sign(count) / shrink
            travel = (weights - limit) * np.expm1(-shrink * abs(travel))
        return np.minimum(np.maximum(weights + travel, -1), 1)

    def _readings(self, weights: Floats) -> Floats:
        return self._scale.zero_reading + weights * self._scale.reading_per_weight
