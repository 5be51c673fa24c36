"""Modelled cells that take a rig's place in a dry run."""

from typing import Any

import numpy as np

from hwlink.rigs.access import OPTIONAL_METHODS
from hwlink.rigs.scale import Scale
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

ASSUMED_SCALE = Scale(-1, 1, 400)
STEP_SPREAD = 0.1  # on identical cells, jobs would choose other plans than on real ones


class StandIn:
    """A rig of this shape and scale, with only those optional methods that are in `methods`."""

    def __init__(self, shape: tuple[int, int], methods: frozenset[str], scale: Scale) -> None:
        self.shape = shape
        self._scale = scale
        self._weights = np.zeros(shape)
        self._steps = 2 / scale.steps * np.exp(STEP_SPREAD * Stream(0, "dry run").normal(shape))
        for name in set(OPTIONAL_METHODS) - methods:
            setattr(self, name, None)

    def pulse(self, row: int, column: int, count: int) -> None:
        self._move((row, column), count)

    def pulse_lines(self, rows: list[int], columns: list[int], count: int) -> None:
        self._move(np.ix_(rows, columns), count)

    def read(self, row: int, column: int) -> float:
        return float(self._readings(self._weights[row, column]))

    def product(self, x: Floats) -> Floats:
        return self._readings(self._weights) @ x

    def transposed_product(self, x: Floats) -> Floats:
        return x @ self._readings(self._weights)

    def clear(self) -> None:
        """Set every weight to exactly 0."""
        self._weights[:] = 0

    reset_cells = clear

    def _move(self, cells: Any, count: int) -> None:
        weights, travel = self._weights[cells], count * self._steps[cells]
        if shrink := self._scale.step_shrink:
            limit = np.sign(count) / shrink
            travel = (weights - limit) * np.expm1(-shrink * abs(travel))
        self._weights[cells] = np.minimum(np.maximum(weights + travel, -1), 1)

    def _readings(self, weights: Floats) -> Floats:
        return self._scale.zero_reading + weights * self._scale.reading_per_weight
