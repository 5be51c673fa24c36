"""What the host believes about an array: the board's nominal figures, or a calibration's."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from hwlink_base.checks import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredCells:
    """What only a calibration can tell. Maps are rows x columns, in fractions of full scale."""

    works: NDArray[np.bool_]  # neither stuck nor on a dead line
    live_rows: NDArray[np.bool_]
    live_columns: NDArray[np.bool_]
    stuck_level: Floats  # 0 where the cell works, and on dead lines
    upper: Floats
    lower: Floats
    shrink: Floats
    reset_level: Floats
    leak_rate_per_s: Floats
    reset_noise: float
    pulse_spread: float
    lean: float  # (up - down) / (up + down) of the whole array; 0 unless it is worth undoing
    asymmetry: float  # the rms of (up - down) / 2 that is left then, in typical steps
    pwm_loss_codes: float
    output_range: float  # that every usable line can give


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayModel:
    """Maps are rows x columns, in fractions of full scale."""

    step: float  # of a typical cell
    up_step: Floats
    down_step: Floats
    step_shrink: float
    leak_time_s: float
    reach: float  # how far from zero most cells can go
    read_noise: float
    row_offset_codes: Floats
    column_offset_codes: Floats
    row_gain: Floats
    column_gain: Floats
    usable_rows: NDArray[np.intp]
    usable_columns: NDArray[np.intp]
    calibration: str | None = None  # names the calibration, in saved results and checkpoints
    measured: MeasuredCells | None = None


def evened(v: Floats, lean: Floats | float) -> tuple[Floats, Floats]:
    """Return `v` for positive rows and for negative ones, made up for steps of 1 +- `lean`."""
    shift = np.sign(v) * lean
    return v / (1 + shift), v / (1 - shift)


def nominal_model(info: BoardInfo, array: int) -> ArrayModel:
    """Return the model of an array of identical cells, as the board states them."""
    rows, columns = info.arrays[array]
    step = 1 / info.steps_to_full_scale
    return ArrayModel(
        step=step,
        up_step=np.broadcast_to(step, (rows, columns)),
        down_step=np.broadcast_to(step, (rows, columns)),
        step_shrink=info.step_shrink,
        leak_time_s=info.leak_time_s,
        reach=1.0,
        read_noise=info.read_noise,
        row_offset_codes=np.zeros(rows),
        column_offset_codes=np.zeros(columns),
        row_gain=np.ones(rows),
        column_gain=np.ones(columns),
        usable_rows=np.arange(rows),
        usable_columns=np.arange(columns),
    )
