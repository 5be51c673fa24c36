"""Modelled cells that take a rig's place in a dry run."""

from typing import Any

import numpy as np

from hwlink.rigs.access import (
    OPTIONAL_METHODS,
    Lines,
    checked_max_slots,
    checked_shape,
    optional_methods,
)
from hwlink.rigs.scale import Scale
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

ASSUMED_SCALE = Scale(-1, 1, 400)
STEP_SPREAD = 0.1  # on identical cells, jobs would choose other plans than on real ones


class StandIn:
    """A rig of this scale, with the shape and optional methods of `rig`, which is not called."""

    def __init__(self, rig: object, scale: Scale) -> None:
        self.shape = shape = checked_shape(rig)
        self.max_slots = checked_max_slots(rig)
        self.unsigned_inputs = getattr(rig, "unsigned_inputs", False)
        self._scale = scale
        self._weights = np.zeros(shape)
        self._steps = 2 / scale.steps * np.exp(STEP_SPREAD * Stream(0, "dry run").normal(shape))
        for name in set(OPTIONAL_METHODS) - optional_methods(rig):
            setattr(self, name, None)

    def pulse(self, row: int, column: int, count: int) -> None:
        self._move((row, column), count)

    def pulse_lines(self, rows: list[int], columns: list[int], count: int) -> None:
        self._move(np.ix_(rows, columns), count)

    def pulse_trains(self, rows: Lines, columns: Lines, sign: int) -> None:
        self._move(np.s_[:, :], sign * (rows.T.astype(np.int64) @ columns))

    def read_all(self) -> Floats:
        return self._readings(self._weights)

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

    def _move(self, cells: Any, count: Any) -> None:
        weights, travel = self._weights[cells], count * self._steps[cells]
        if shrink := self._scale.step_shrink:
            limit = np.sign(count) / shrink
            travel = (weights - limit) * np.expm1(-shrink * abs(travel))
        self._weights[cells] = np.minimum(np.maximum(weights + travel, -1), 1)

    def _readings(self, weights: Floats) -> Floats:
        return self._scale.zero_reading + weights * self._scale.reading_per_weight
