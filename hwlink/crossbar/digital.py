"""`digital://`: the same interface in exact floating point, as the baseline."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from firmware_protocol.backend import Backend, BoardInfo
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.draining.drain import Block, DrainSettings
from hwlink.crossbar.operations.coding import PulseSettings, Rounding
from hwlink.crossbar.operations.readout import Method
from hwlink.crossbar.operations.writing import WriteReport
from hwlink.crossbar.tiles.held import ExactMatrix, HeldMatrix
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError


class DigitalCrossbar(Crossbar):
    """A matrix with no noise, bounds or leak. Settings of pulses and reads change nothing."""

    def __init__(self, url: str, shape: tuple[int, int]) -> None:
        super().__init__(url, shape, seed=0)
        self._cells = np.zeros(shape)
        self._info = BoardInfo(chip_id="digital", arrays=(shape,), simulated=True, read_noise=0)

    @property
    def info(self) -> BoardInfo:
        return self._info

    @property
    def backend(self) -> Backend:
        raise InputError("digital:// has no codes and runs no programs; use sim:// or a board")

    @property
    def _weights(self) -> Floats:
        return self._cells[: self._shape[0], : self._shape[1]]

    def batch(self) -> AbstractContextManager[None]:
        return nullcontext()

    def reset(self) -> None:
        self._cells[...] = 0

    def _drain(self, blocks: Sequence[Block], settings: DrainSettings) -> list[Floats]:
        self._count_host(sum(2 * block.u.size * block.v.shape[1] for block in blocks))
        return [block.u.T @ block.v for block in blocks]

    def _hold(self, matrix: Floats, seed: int) -> HeldMatrix:
        return ExactMatrix(matrix, self._count_host)

    def _wait(self, duration_ns: int) -> None:
        pass

    def _update(self, u: Floats, v: Floats, settings: PulseSettings) -> None:
        self._count_host(2 * u.size * v.shape[1])
        self._weights[...] += u.T @ v

    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats:
        self._count_host(2 * len(rows) * self._weights.size)
        return rows @ (self._weights if transposed else self._weights.T)

    def _read_matrix(self, method: Method, repeats: int, transposed: bool) -> Floats:
        return self._weights.copy()

    def _write_matrix(self, target: Floats, tolerance: float, max_rounds: int) -> WriteReport:
        self.reset()
        self._weights[...] = target
        return WriteReport(rms_error=0.0, max_error=0.0, rounds=1, converged=True)

    def _close(self, failed: bool) -> None:
        pass
