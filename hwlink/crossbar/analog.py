"""A Crossbar on any Backend: the driver, the emulator or a recording."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from firmware_protocol.backend import Backend, BoardInfo, abandon
from firmware_protocol.program import Wait
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.draining import drain
from hwlink.crossbar.model import ArrayModel, nominal_model
from hwlink.crossbar.operations import products, readout, updates, writing
from hwlink.crossbar.operations.coding import PulseSettings, Rounding
from hwlink.crossbar.port import Port
from hwlink.crossbar.runner import Runner
from hwlink.crossbar.tiles.held import HeldMatrix
from hwlink.crossbar.tiles.turns import AnalogTiles
from hwlink_base.checks import Floats


class AnalogCrossbar(Crossbar):
    """One array of a board. It knows only what the board states, and what `model` adds."""

    def __init__(
        self, url: str, backend: Backend, array: int, model: ArrayModel, seed: int
    ) -> None:
        super().__init__(url, backend.info.arrays[array], seed)
        self._runner = Runner(backend, self._ledger)
        self._port = Port(self._runner, array, model)

    @property
    def info(self) -> BoardInfo:
        return self._runner.info

    @property
    def backend(self) -> Backend:
        return self._runner.backend

    def describe(self) -> dict[str, Any]:
        port = self._port
        return {**super().describe(), "array": port.array, "calibration": port.model.calibration}

    def batch(self) -> AbstractContextManager[None]:
        return self._runner.holding()

    def reset(self) -> None:
        self._runner.run([self._port.reset(self._stream)])

    def _drain(self, blocks: Sequence[drain.Block], settings: drain.DrainSettings) -> list[Floats]:
        return drain.drain(self._port, self._shape, blocks, settings)

    def _hold(self, matrix: Floats, seed: int) -> HeldMatrix:
        info, own = self.info, self._port
        # A region keeps to its own array.
        is_whole = self._shape == info.arrays[own.array]
        others = [
            Port(self._runner, array, nominal_model(info, array))
            for array, shape in enumerate(info.arrays)
            if is_whole and shape == self._shape and array != own.array
        ]
        return AnalogTiles([own, *others], self._shape, matrix, seed)

    def _wait(self, duration_ns: int) -> None:
        self._runner.run([Wait(duration_ns)])

    def _update(self, u: Floats, v: Floats, settings: PulseSettings) -> None:
        updates.add_outer_products(self._port, u, v, settings, self._stream)

    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats:
        outputs = self._shape[1 if transposed else 0]
        with self._runner.lock:
            return products.multiply(self._port, rows, outputs, transposed, rounding, self._stream)

    def _read_matrix(self, method: readout.Method, repeats: int, transposed: bool) -> Floats:
        with self._runner.lock:
            return readout.read_matrix(
                self._port, self._shape, method, repeats, transposed, self._stream
            )

    def _write_matrix(
        self, target: Floats, tolerance: float, max_rounds: int
    ) -> writing.WriteReport:
        with self._runner.lock:
            return writing.write_matrix(self._port, target, tolerance, max_rounds, self._stream)

    def _close(self, failed: bool) -> None:
        with self._runner.lock:
            if self._runner.is_closed:
                return
            self._runner.is_closed = True
            if failed:
                abandon(self.backend)
            else:
                self.backend.close()
