"""A Crossbar that corrects for what a calibration measured.

A dead cell is one that is stuck or on a dead line. Sketches go around such cells. But `W` has one
cell for each entry, so there a dead cell counts as 0, and every read and write of it says so.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import Backend
from hwlink.calibration import Calibration
from hwlink.crossbar.analog import AnalogCrossbar
from hwlink.crossbar.model import ArrayModel, MeasuredCells, evened
from hwlink.crossbar.operations import readout, updates
from hwlink.crossbar.operations.coding import CODING_FLOPS, TINY, PulseSettings, Rounding, peaks
from hwlink_base.checks import Floats
from hwlink_base.errors import warn

REACH_QUANTILE = 0.1
MIN_ASYMMETRY = 0.02  # of whole lines; below this, splitting updates by sign is not worth the time
MIN_LEAN = 0.1  # of the whole array; below this, a sketch's two polarities cancel it well enough
MIN_LINE_STEP = 0.25  # of a typical step; a weaker line is not driven harder still


def calibrated_model(found: Calibration) -> ArrayModel:
    """Return the model of a measured array."""
    works, info = found.usable, found.board
    up, down = found.up_step.values * works, found.down_step.values * works
    step = float(np.mean(up[works] + down[works])) / 2
    lean = float(np.mean(up[works] - down[works])) / (2 * step)
    lean = min(max(lean, MIN_LINE_STEP - 1), 1 - MIN_LINE_STEP) if abs(lean) > MIN_LEAN else 0.0
    uneven = (up / (1 + lean) - down / (1 - lean))[works] / (2 * step)
    lower, upper = found.bounds()
    # The gains take in what the widest pulse loses, so that full inputs need nothing more.
    width = 1 - found.pwm_loss_codes / info.max_input_code
    rows, columns = found.live_rows.passed, found.live_columns.passed
    row_gain = np.where(rows, found.row_gain.values * width, 1)
    column_gain = np.where(columns, found.column_gain.values * width, 1)
    codes_left = min(
        np.min(((info.max_adc_code - np.abs(offset.values)) / gain)[live])
        for offset, gain, live in (
            (found.row_offset_codes, row_gain, rows),
            (found.column_offset_codes, column_gain, columns),
        )
    )
    return ArrayModel(
        step=step,
        up_step=up,
        down_step=down,
        step_shrink=float(np.mean(found.step_shrink.values[works])),
        leak_time_s=float(np.median(found.leak_time_s.values[works])),
        reach=float(np.quantile([upper[works], -lower[works]], REACH_QUANTILE)),
        read_noise=found.read_noise,
        row_offset_codes=found.row_offset_codes.values,
        column_offset_codes=found.column_offset_codes.values,
        row_gain=row_gain,
        column_gain=column_gain,
        usable_rows=np.flatnonzero(rows),
        usable_columns=np.flatnonzero(columns),
        calibration=found.fingerprint,
        measured=MeasuredCells(
            works=works,
            live_rows=rows,
            live_columns=columns,
            stuck_level=found.stuck_level.values * rows[:, None] * columns,
            upper=upper,
            lower=lower,
            shrink=found.step_shrink.values,
            reset_level=found.reset_level.values * works,
            leak_rate_per_s=1 / found.leak_time_s.values,
            reset_noise=float(found.reset_noise.values),
            pulse_spread=float(found.pulse_spread.values),
            lean=lean,
            asymmetry=float(np.sqrt(np.mean(uneven**2))),
            pwm_loss_codes=found.pwm_loss_codes,
            output_range=float(codes_left) * info.adc_range / info.max_adc_code,
        ),
    )


@dataclass(frozen=True, eq=False)
class _Region:
    """What the corrections need of the cells in use."""

    dead_count: int
    stuck_cells: NDArray[np.intp]  # rows and columns of those that hold charge
    row_drive: Floats  # factors that even out the lines' steps; 0 on a dead line
    column_drive: Floats
    column_asymmetry: Floats


class CalibratedCrossbar(AnalogCrossbar):
    """One array of a board, with its calibration applied."""

    def __init__(self, url: str, backend: Backend, calibration: Calibration, seed: int) -> None:
        model = calibrated_model(calibration)
        super().__init__(url, backend, calibration.array, model, seed)
        assert model.measured is not None
        self._cells = model.measured
        self._regions: dict[tuple[int, int], _Region] = {}

    def _update(self, u: Floats, v: Floats, settings: PulseSettings) -> None:
        updates.check_range(u, v)
        region = self._region()
        u, v = u * region.row_drive, v * region.column_drive
        if np.sqrt(np.mean(region.column_asymmetry**2)) > MIN_ASYMMETRY:
            u, v = _split_by_sign(u, v, region.column_asymmetry)
        # The first pairs leak while the later ones are written.
        u /= self._kept(np.arange(len(u))[::-1] * self.info.update_time_ns(settings.slots))
        self._count_host(CODING_FLOPS * (u.size + v.size))
        updates.add_outer_products(self._port, u, v, settings, self._stream, check=False)

    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats:
        cells, region = self._cells, self._region()
        live = [cells.live_columns[: self._shape[1]], cells.live_rows[: self._shape[0]]]
        live_inputs, live_outputs = live[::-1] if transposed else live
        x = rows * live_inputs
        result = super()._multiply(self._widened(x), transposed, rounding)
        inputs, outputs = region.stuck_cells if transposed else region.stuck_cells[::-1]
        levels = cells.stuck_level[tuple(region.stuck_cells)]
        np.subtract.at(result.T, outputs, (x[:, inputs] * levels).T)
        result *= live_outputs / self._kept(np.arange(len(x)) * self.info.product_ns)
        self._count_host(2 * (len(x) * len(levels) + x.size + result.size))
        self._tell_of_dead_cells()
        return result

    def _read_matrix(self, method: readout.Method, repeats: int, transposed: bool) -> Floats:
        weights = super()._read_matrix(method, repeats, transposed)
        self._tell_of_dead_cells()
        return weights

    def _kept(self, elapsed_ns: NDArray[np.integer]) -> Floats:
        """Return, as a column, what a typical cell keeps, for up to one time constant."""
        return np.exp(-np.minimum(elapsed_ns * 1e-9 / self._port.model.leak_time_s, 1))[:, None]

    def _widened(self, x: Floats) -> Floats:
        """Return inputs that are in proportion to `x` once their pulses have lost their edges."""
        lost = self._cells.pwm_loss_codes / self.info.max_input_code
        return x * (1 - lost) + np.sign(x) * peaks(x)[:, None] * lost if lost else x

    def _tell_of_dead_cells(self) -> None:
        if count := self._region().dead_count:
            warn(
                f"{count:,} of the {self._shape[0]}x{self._shape[1]} cells are stuck or on dead "
                "lines, so those entries of W count as 0; hwlink.sketch works around such cells"
            )

    def _region(self) -> _Region:
        if self._shape not in self._regions:
            self._regions[self._shape] = _region(self._port.model, self._cells, self._shape)
        return self._regions[self._shape]


def _region(model: ArrayModel, cells: MeasuredCells, shape: tuple[int, int]) -> _Region:
    used = np.s_[: shape[0], : shape[1]]
    works, up, down = cells.works[used], model.up_step[used], model.down_step[used]
    gain = (up + down) / (2 * model.step)

    def drive(gains: Floats, axis: int) -> Floats:
        count = works.sum(axis=axis)
        factors: Floats = count / np.maximum(gains.sum(axis=axis), MIN_LINE_STEP * count + TINY)
        return factors

    # An outer product can scale whole rows and columns, but not one cell.
    row_drive = drive(gain, 1)
    asymmetry = (up - down).sum(axis=0) / np.maximum((up + down).sum(axis=0), TINY)
    return _Region(
        dead_count=int(np.count_nonzero(~works)),
        stuck_cells=np.argwhere(cells.stuck_level[used]).T,
        row_drive=row_drive,
        column_drive=drive(gain * row_drive[:, None], 0),
        column_asymmetry=np.clip(asymmetry, MIN_LINE_STEP - 1, 1 - MIN_LINE_STEP),
    )


def _split_by_sign(u: Floats, v: Floats, asymmetry: Floats) -> tuple[Floats, Floats]:
    """Drive positive and negative rows apart, so that each column knows which way it will step."""
    halves_u = np.stack([np.maximum(u, 0), np.minimum(u, 0)], axis=1).reshape(-1, u.shape[1])
    halves_v = np.stack(evened(v, asymmetry), axis=1).reshape(-1, v.shape[1])
    wanted = halves_u.any(axis=1)
    return (halves_u[wanted], halves_v[wanted]) if wanted.any() else (u, v)
