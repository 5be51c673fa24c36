"""`digital://`: the same interface in exact floating point, as the baseline."""

from collections.abc import Callable, Sequence

import numpy as np

from firmware_protocol.backend import Backend, BoardInfo
from firmware_protocol.codes import InputCodes
from hwlink.crossbar.accumulate.chunks import Chunk
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.coding import PulseSettings, Rounding
from hwlink.crossbar.reading import Method
from hwlink.crossbar.session import Session
from hwlink.crossbar.tiles.interface import Matrix, TileReport, Tiles
from hwlink.crossbar.writing import WriteReport
from hwlink.edition import Edition
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError


class _Writes(Session[Callable[[], object]]):
    """Changes of the matrix, which a batch holds back and drops just as it does for a chip."""

    def do(self, write: Callable[[], object]) -> None:
        with self.lock:
            self.require_open()
            if self.held is None:
                write()
            else:
                self.held.append(write)

    def flush(self) -> None:
        with self.lock:
            self.require_open()
            for write in self.take_held():
                write()


class DigitalCrossbar(Crossbar):
    """A matrix with no noise, bounds or leak. Settings of pulses and reads change nothing."""

    def __init__(self, url: str, shape: tuple[int, int], edition: Edition) -> None:
        self._writes = _Writes(edition)
        info = BoardInfo(chip_id="digital", arrays=(shape,), simulated=True, read_noise=0)
        super().__init__(url, info, shape, self._writes, seed=0)
        self._cells = np.zeros(shape)

    @property
    def backend(self) -> Backend:
        raise InputError("digital:// has no codes and runs no programs; use sim:// or a board")

    @property
    def _weights(self) -> Floats:
        return self._cells[: self._shape[0], : self._shape[1]]

    def reset(self) -> None:
        self._writes.do(lambda: self._cells.fill(0))

    def _cell_access(self) -> "_ExactCells":
        return _ExactCells(self._cells, self.info, self._writes)

    def _drain(self, chunks: Sequence[Chunk], plan: AccumulationPlan) -> list[Floats]:
        self._writes.flush()
        self.count(host_flops=sum(2 * chunk.u.size * chunk.v.shape[1] for chunk in chunks))
        return [chunk.u.T @ chunk.v for chunk in chunks]

    def _tile(self, matrix: Matrix, seed: int, tolerance: float | None) -> Tiles:
        return _ExactTiles(matrix, self, self._writes)

    def _wait(self, duration_ns: int) -> None:
        self._writes.require_open()

    def _update(self, u: Floats, v: Floats, settings: PulseSettings) -> None:
        change = u.T @ v
        self._writes.do(lambda: np.add(self._weights, change, out=self._weights))
        self.count(host_flops=2 * u.size * v.shape[1])

    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats:
        self._writes.flush()
        self.count(host_flops=2 * len(rows) * self._weights.size)
        return rows @ (self._weights if transposed else self._weights.T)

    def _read_matrix(self, method: Method, repeats: int, transposed: bool) -> Floats:
        self._writes.flush()
        return self._weights.copy()

    def _write_matrix(self, target: Floats, tolerance: float, max_rounds: int) -> WriteReport:
        self.reset()
        self._writes.flush()
        self._weights[...] = target
        return WriteReport(rms_error=0.0, max_error=0.0, rounds=1, converged=True)


class _ExactCells:
    """Cells of exactly the stated step, behind an ADC that neither rounds nor clips."""

    def __init__(self, cells: Floats, info: BoardInfo, writes: _Writes) -> None:
        self._cells, self._info, self._writes = cells, info, writes
        self._codes_per_weight = info.max_adc_code / info.adc_range

    def pulse(self, rows: InputCodes, columns: InputCodes, count: int) -> None:
        self._add(np.outer(rows, columns).astype(np.float64) * count)

    def play(self, rows: InputCodes, columns: InputCodes) -> None:
        self._add(rows.astype(np.float64) @ columns.T)

    def product(self, x: InputCodes, outputs: int, transposed: bool) -> Floats:
        with self._writes.lock:
            self._writes.flush()
            weights = (self._cells if transposed else self._cells.T)[: x.shape[1], :outputs]
            return x @ weights * (self._codes_per_weight / self._info.max_input_code)

    def curve(
        self, row: int, column: int, bursts: Sequence[int], repeats: int, codes: bool
    ) -> Floats:
        with self._writes.lock:
            self._writes.flush()
            weights: Floats = (
                self._cells[row, column] + np.cumsum(bursts) / self._info.steps_to_full_scale
            )
            self._cells[row, column] = weights[-1]
        return weights * self._codes_per_weight if codes else weights

    def _add(self, steps: Floats) -> None:
        cells = self._cells[: len(steps), : steps.shape[1]]
        self._writes.do(lambda: np.add(cells, steps / self._info.steps_to_full_scale, out=cells))


class _ExactTiles:
    """The host's own matrix."""

    report = TileReport()

    def __init__(self, matrix: Matrix, chip: Crossbar, writes: _Writes) -> None:
        self._matrix, self._chip, self._writes = matrix, chip, writes
        self.last_errors: Floats = np.zeros(0)

    def multiply(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> Floats:
        self._writes.flush()
        self._chip.count(host_flops=2 * len(x) * self._matrix.size)
        self.last_errors = np.zeros(len(x))
        return x @ self._matrix if transposed else (self._matrix @ x.T).T

    def multiply_pair(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> None:
        return None  # there are no loads to save

    def share_checksums(self) -> None:
        pass

    def finer_for(self, error: float) -> float:
        return 1.0

    def least_tolerance(self) -> float:
        return 0.0

    def follow(self, u: Floats, v: Floats) -> None:
        self._writes.require_open()
