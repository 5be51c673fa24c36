"""A Crossbar on any Backend: the driver, the emulator or a recording.

A dead cell is one that a calibration found stuck or on a dead line. Sketches go around such cells.
But `W` has one cell for each entry, so there a dead cell counts as 0, and every read of it says so.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from firmware_protocol.backend import Backend
from firmware_protocol.program import Wait
from hwlink.crossbar import reading, writing
from hwlink.crossbar.accumulate.chunks import Chunk
from hwlink.crossbar.accumulate.draining import drain
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.accumulate.trials import PlanTuner
from hwlink.crossbar.array import Array
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.cell_access import AnalogCells
from hwlink.crossbar.coding import PulseSettings, Rounding
from hwlink.crossbar.model import ArrayModel, stated_model
from hwlink.crossbar.runner import CountedBackend, Runner
from hwlink.crossbar.tiles.interface import Matrix, Tiles
from hwlink.crossbar.tiles.products import AnalogTiles
from hwlink.crossbar.tiles.tolerance import TolerantTiles
from hwlink.crossbar.updating import Updater
from hwlink.edition import edition_numbered
from hwlink.random_matrix import Distribution
from hwlink_base.checks import Floats
from hwlink_base.errors import warn


class AnalogCrossbar(Crossbar):
    """One array of a board. It knows only what `model` holds."""

    def __init__(self, url: str, runner: Runner, array: int, model: ArrayModel, seed: int) -> None:
        super().__init__(url, runner.info, runner.info.arrays[array], runner, seed)
        self._runner, self._backend = runner, CountedBackend(runner)
        self._array = Array(runner, array, model)
        self._updater = Updater(self._array)

    @property
    def backend(self) -> Backend:
        return self._backend

    def describe(self) -> dict[str, Any]:
        array = self._array
        facts = {**super().describe(), "array": array.index, "calibration": array.model.calibration}
        return facts | ({"composed": list(self._runner.composed)} if self._runner.composed else {})

    def live_rows(self) -> int:
        rows, _ = self._array.model.usable(self._shape)
        return max(len(rows), 1)  # with none, the sketch says what is wrong

    def reset(self) -> None:
        reading.run_alike(self._array, writing.zeroing(self._array, self._stream))

    def _cell_access(self) -> AnalogCells:
        return AnalogCells(self._array)

    def _drain(self, chunks: Sequence[Chunk], plan: AccumulationPlan) -> list[Floats]:
        retry = reading.ClipRetry(self.info)
        drained = edition_numbered(plan.edition).part(drain)
        results = drained(self._array, self._shape, chunks, plan, retry)
        retry.report()
        return results

    def _tuned(
        self,
        plan: AccumulationPlan,
        size: tuple[int, int],
        entries: Distribution,
        keeps_length: bool,
    ) -> AccumulationPlan:
        return PlanTuner(self._array, self._shape, size, entries).tuned(plan, keeps_length)

    def _tile(self, matrix: Matrix, seed: int, tolerance: float | None) -> Tiles:
        if tolerance:
            return TolerantTiles(self._like_arrays(), self._shape, matrix, seed, tolerance)
        return AnalogTiles(self._like_arrays(), self._shape, matrix, seed)

    def _like_arrays(self) -> list[Array]:
        """Return this array and the board's others of its shape. A region keeps to its own."""
        info, arrays = self.info, [self._array]
        if self._shape == info.arrays[self._array.index]:
            for index, shape in enumerate(info.arrays):
                if shape == self._shape and index != self._array.index:
                    arrays.append(Array(self._runner, index, stated_model(info, index)))
        return arrays

    def _wait(self, duration_ns: int) -> None:
        self._runner.run([Wait(duration_ns)])

    def _update(self, u: Floats, v: Floats, settings: PulseSettings) -> None:
        self._updater.add(u, v, settings, self._stream)

    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats:
        outputs = self._shape[transposed]
        result = reading.multiply(self._array, rows, outputs, transposed, rounding, self._stream)
        self._tell_of_dead_cells()
        return result

    def _read_matrix(self, method: reading.Method, repeats: int, transposed: bool) -> Floats:
        weights = reading.read_matrix(
            self._array, self._shape, method, repeats, transposed, self._stream
        )
        self._tell_of_dead_cells()
        return weights

    def _write_matrix(
        self, target: Floats, tolerance: float, max_rounds: int
    ) -> writing.WriteReport:
        return writing.write_matrix(self._array, target, tolerance, max_rounds, self._stream)

    def _tell_of_dead_cells(self) -> None:
        model, (rows, columns) = self._array.model, self._shape
        if model.calibration and (count := np.count_nonzero(~model.works[:rows, :columns])):
            warn(
                f"{count:,} of the {rows}x{columns} cells are stuck or on dead lines, so those "
                "entries of W count as 0; hwlink.sketch works around such cells"
            )
