"""What the host knows of an array. A board's own statement is a calibration that knows little."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes
from hwlink_base.checks import Floats, Indices

if TYPE_CHECKING:
    from hwlink.calibration import Calibration

T = TypeVar("T")
Mask = NDArray[np.bool_]
Pair = tuple[T, T]  # of rows, then of columns; so `transposed` picks a product's outputs

REACH_QUANTILE = 0.1
MIN_LEAN = 0.1  # of the whole array; below this, a sketch's two polarities cancel it well enough
MIN_GAIN = 0.25  # of a typical step; a weaker cell or line is not driven harder still
FILL = 0.25  # a block's rms, of the cells' range: bounds are then four deviations away
WORTH_IT = 0.94  # a trial changes how an array is driven if it cuts the error to this share
MEASURED_FILL = 0.3  # of a reach that nine cells in ten are known to pass


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayModel:
    """Maps are rows x columns, and weights are fractions of full scale."""

    info: BoardInfo
    calibration: str | None = None  # names the calibration, in saved results and checkpoints
    # A typical cell:
    step: float
    step_shrink: float
    leak_time_s: float
    reach: float = 1.0  # how far from zero most cells can go
    fill: float = FILL  # the rms weight to which a block of random terms is scaled
    reset_noise: float = 0.0
    pulse_spread: float = 0.0
    lean: float = 0.0  # (up - down) / (up + down) of the whole array, if it is worth undoing
    asymmetry: float = 0.0  # the rms of (up - down) / 2 that is left then, in typical steps
    disturb: Pair[float] = (0.0, 0.0)  # of a pulse on one line alone: fixed, and with its sign
    # Each cell:
    works: Mask  # neither stuck nor on a dead line
    up_step: Floats
    down_step: Floats
    up_shrink: Floats
    down_shrink: Floats
    upper: Floats
    lower: Floats
    leak_rate_per_s: Floats
    leak_level: Floats
    reset_level: Floats
    stuck_cells: Pair[Indices]  # those on live lines that hold charge
    stuck_levels: Floats
    # The lines and their converters:
    live: Pair[Mask]
    offset_codes: Pair[Floats]
    gain: Pair[Floats]
    read_noise: float
    pwm_loss_codes: float = 0.0
    output_range: float  # the largest output that no live line clips
    limit_codes: float = math.inf  # from its offset, if an ADC flattens before its last code
    linear_codes: Callable[..., Floats] | None = None  # undoes the ADCs' curve

    @cached_property
    def output_noise(self) -> float:
        """The standard deviation of one output in weights, its rounding included."""
        return math.hypot(self.read_noise, self.info.adc_range / self.info.max_adc_code / 2.5)

    def usable(self, shape: Pair[int]) -> Pair[Indices]:
        """Return the live lines among the first `shape`."""
        return np.flatnonzero(self.live[0][: shape[0]]), np.flatnonzero(self.live[1][: shape[1]])

    def travel(self, weights: Floats) -> Floats:
        """Return how far a cell of constant step would go on the pulses that reach `weights`."""
        if not (shrink := self.step_shrink):
            return weights
        return np.copysign(np.log1p(-np.minimum(shrink * np.abs(weights), 0.9)) / shrink, weights)

    def kept(self, elapsed_ns: NDArray[np.integer]) -> Floats:
        """Return, as a column, what a typical cell keeps, for up to one time constant."""
        return np.exp(-np.minimum(elapsed_ns * 1e-9 / self.leak_time_s, 1))[:, None]

    def pulse_widths(self, levels: Floats, top_code: int) -> Floats:
        """Return unrounded codes that are in proportion to `levels` once they lose their edges."""
        if not (loss := self.pwm_loss_codes):
            return levels * top_code
        return levels * (top_code - loss) + np.sign(levels) * loss

    def input_gain(self, top_code: int) -> float:
        """Return how many times wider the widest input pulse is than that of `top_code`."""
        loss = self.pwm_loss_codes
        return (self.info.max_input_code - loss) / max(top_code - loss, 0.5)

    def clipped(self, codes: AdcCodes, transposed: bool) -> Mask:
        """Say which codes (vectors x outputs) are at the ADC's limit, on lines that are alive."""
        clips: Mask = np.abs(codes) >= self.info.max_adc_code
        if self.limit_codes < self.info.max_adc_code:
            offsets = self.offset_codes[transposed][: codes.shape[1]]
            clips |= np.abs(codes - offsets) >= self.limit_codes
        clips &= self.live[transposed][: codes.shape[1]]
        return clips

    def outputs(self, codes: AdcCodes, transposed: bool) -> Floats:
        """Turn codes (vectors x outputs) into weights times full-scale inputs."""
        offsets = self.offset_codes[transposed][: codes.shape[1]]
        return self.centred_outputs(codes - offsets, transposed)

    def centred_outputs(self, codes: Floats, transposed: bool) -> Floats:
        """Do the same for codes that are free of the ADCs' offsets. It may overwrite them."""
        if self.linear_codes:
            codes = self.linear_codes(codes, transposed=transposed)
        info = self.info
        codes *= info.adc_range / info.max_adc_code / self.gain[transposed][: codes.shape[1]]
        return codes

    def remove_stuck(self, outputs: Floats, x: Floats, transposed: bool) -> int:
        """Take what stuck cells gave out of the products with `x`; return the flops."""
        sources, sinks = self.stuck_cells if transposed else self.stuck_cells[::-1]
        used = (sources < x.shape[1]) & (sinks < outputs.shape[1])
        stray = x[:, sources[used]] * self.stuck_levels[used]
        np.subtract.at(outputs.T, sinks[used], stray.T)
        return 2 * int(stray.size)


def evened(v: Floats, lean: Floats | float) -> Pair[Floats]:
    """Return `v` for positive rows and for negative ones, made up for steps of 1 +- `lean`."""
    shift = np.sign(v) * lean
    return v / (1 + shift), v / (1 - shift)


def stated_model(info: BoardInfo, array: int) -> ArrayModel:
    """Return the model of an array of identical cells, as the board states them."""
    shape = rows, columns = info.arrays[array]
    step = 1 / info.steps_to_full_scale
    return ArrayModel(
        info=info,
        step=step,
        step_shrink=info.step_shrink,
        leak_time_s=info.leak_time_s,
        works=np.broadcast_to(True, shape),
        up_step=np.broadcast_to(step, shape),
        down_step=np.broadcast_to(step, shape),
        up_shrink=np.broadcast_to(info.step_shrink, shape),
        down_shrink=np.broadcast_to(info.step_shrink, shape),
        upper=np.broadcast_to(1.0, shape),
        lower=np.broadcast_to(-1.0, shape),
        leak_rate_per_s=np.broadcast_to(1 / info.leak_time_s, shape),
        leak_level=np.broadcast_to(0.0, shape),
        reset_level=np.broadcast_to(0.0, shape),
        stuck_cells=(np.arange(0), np.arange(0)),
        stuck_levels=np.zeros(0),
        live=(np.ones(rows, bool), np.ones(columns, bool)),
        offset_codes=(np.zeros(rows), np.zeros(columns)),
        gain=(np.ones(rows), np.ones(columns)),
        read_noise=info.read_noise,
        output_range=info.adc_range,
    )


def measured_model(found: "Calibration", info: BoardInfo) -> ArrayModel:
    """Return the model of a calibrated array, on the board that now states `info`."""
    works, board = found.usable, found.board
    up, down = found.up_step.values * works, found.down_step.values * works
    step = found.mean_step
    lean = float(np.mean(up[works] - down[works])) / (2 * step)
    lean = min(max(lean, MIN_GAIN - 1), 1 - MIN_GAIN) if abs(lean) > MIN_LEAN else 0.0
    uneven = (up / (1 + lean) - down / (1 - lean))[works] / (2 * step)
    lower, upper = found.bounds()
    reach = float(np.quantile([upper[works], -lower[works]], REACH_QUANTILE))
    live = found.live_rows.passed, found.live_columns.passed
    # The gains take in what the widest pulse loses, so that full inputs need nothing more.
    width = 1 - found.pwm_loss_codes / board.max_input_code
    gain = (
        np.where(live[0], found.row_gain.values * width, 1),
        np.where(live[1], found.column_gain.values * width, 1),
    )
    offsets = found.row_offset_codes.values, found.column_offset_codes.values
    limit_codes = float(found.adc_limit_codes.values)
    room = [np.minimum(board.max_adc_code - np.abs(each), limit_codes) for each in offsets]
    codes_left = min(np.min((room[side] / gain[side])[live[side]]) for side in (0, 1))
    stuck_rows, stuck_columns = np.nonzero(found.stuck_level.values * np.outer(*live))
    return ArrayModel(
        info=info,
        calibration=found.fingerprint,
        step=step,
        step_shrink=float(np.mean(found.step_shrink.values[works])),
        leak_time_s=float(np.median(found.leak_time_s.values[works])),
        reach=reach,
        fill=MEASURED_FILL * reach,
        reset_noise=float(found.reset_noise.values),
        pulse_spread=float(found.pulse_spread.values),
        lean=lean,
        asymmetry=float(np.sqrt(np.mean(uneven**2))),
        disturb=(
            step * float(found.disturb_drift.values),
            step * float(found.disturb_signed.values),
        ),
        works=works,
        up_step=up,
        down_step=down,
        up_shrink=found.up_shrink.values,
        down_shrink=found.down_shrink.values,
        upper=upper,
        lower=lower,
        leak_rate_per_s=1 / found.leak_time_s.values,
        leak_level=found.leak_level.values * works,
        reset_level=found.reset_level.values * works,
        stuck_cells=(stuck_rows, stuck_columns),
        stuck_levels=found.stuck_level.values[stuck_rows, stuck_columns],
        live=live,
        offset_codes=offsets,
        gain=gain,
        read_noise=found.read_noise,
        pwm_loss_codes=found.pwm_loss_codes,
        output_range=float(codes_left) * board.adc_range / board.max_adc_code,
        limit_codes=limit_codes,
        linear_codes=found.linear_codes if found.effects_measured else None,
    )
