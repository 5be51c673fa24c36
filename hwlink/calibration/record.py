"""A calibration, and its file. docs/calibration.md states the format."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.backend import BoardInfo
from hwlink.calibration.distortion import AdcCurve, wire_load
from hwlink.calibration.layout import (
    EFFECT_FIELDS,
    OF_THE_LINK,
    PLAIN_FIELDS,
    shape_of,
    unmeasured_effects,
)
from hwlink.calibration.measurement import Mask, Measurement, measured
from hwlink.calibration.routines.pwm import pwm_loss_codes
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.tester import MAX_RUN_PULSES
from hwlink_base.archive import load_archive, reading, save_archive
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_number, whole_number
from hwlink_base.errors import CalibrationError, FileError, ProtocolError

FORMAT_VERSION = 2
_KIND = "calibration"


@dataclass(frozen=True, eq=False)
class Curves:
    """Measured points of the pulse response: all of a few cells, and one of every cell."""

    cells: NDArray[np.int64]  # row and column of each
    pulses: Floats
    weights: Floats  # up and down x pulses x cells
    midway_pulses: NDArray[np.int64]  # one number
    midway_weights: NDArray[np.float32]  # up and down x rows x columns, for a check to compare


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration:
    """All that was measured on one `array` of one chip; `calibrate` and `load` make one.

    Weights are fractions of full scale, as the ADC's stated range shows it. docs/calibration.md
    lists every field, with its shape and meaning. Those that are a `Measurement` describe:

    - each cell's steps, bounds, reset level and leak, and whether it is stuck;
    - each line's ADC, and whether the line is alive;
    - the widths of input pulses, and the noise of pulses and resets;
    - further effects, such as disturb and the wires' loss. Unless `effects_measured`, they count as
      absent, with an infinite uncertainty.

    `board`, `date`, `settings`, `payload_bytes` and `chip_time_s` say how it was made.
    """

    board: BoardInfo
    array: int
    date: str  # ISO 8601, in UTC
    settings: Mapping[str, Any]
    payload_bytes: int  # programs and codes, as if no operand were ever on the board already
    chip_time_s: float

    row_offset_codes: Measurement
    column_offset_codes: Measurement
    row_gain: Measurement
    column_gain: Measurement
    row_read_noise: Measurement
    column_read_noise: Measurement
    pwm_width_codes: Measurement
    reset_level: Measurement
    reset_noise: Measurement
    up_step: Measurement
    down_step: Measurement
    upper_bound: Measurement
    lower_bound: Measurement
    step_shrink: Measurement
    pulse_spread: Measurement
    leak_time_s: Measurement
    stuck_level: Measurement  # passes, with a value of 0, where the cell moves
    live_rows: Measurement
    live_columns: Measurement

    # False in edition 1 and in files of version 1. The effects below then count as absent, with an
    # infinite uncertainty. An effect that was looked for and not found is exactly 0.
    effects_measured: bool
    up_shrink: Measurement
    down_shrink: Measurement
    write_noise: Measurement  # in weights; drawn anew whenever a cell is pulsed
    leak_level: Measurement  # the weight toward which a cell leaks
    disturb_drift: Measurement  # in mean steps, for each pulse on just one of a cell's lines
    disturb_signed: Measurement  # the same, for the part that follows that line's sign
    wire_loss: Measurement  # a wire segment's resistance x the conductance of a weight of 1
    row_compression: Measurement
    column_compression: Measurement
    adc_curve_shape: Measurement
    adc_limit_codes: Measurement  # a code this far from its offset counts as clipped
    adc_drift_codes: Measurement
    adc_drift_time_s: Measurement
    program_gap_s: Measurement
    byte_time_s: Measurement  # what each byte on the link adds to that gap

    scale: CellScale
    """@private Internal to hwlink: how far a typical cell moves."""
    curves: Curves
    """@private Internal to hwlink: sweeps for the plots and for `check`."""

    def __repr__(self) -> str:
        return f"<Calibration of {self.chip_id}, array {self.array}, {self.date}>"

    @property
    def chip_id(self) -> str:
        """The chip that was measured."""
        return self.board.chip_id

    @property
    def shape(self) -> tuple[int, int]:
        """The array's rows and columns."""
        return self.board.arrays[self.array]

    @property
    def stuck(self) -> Mask:
        """The cells that do not move."""
        return ~self.stuck_level.passed

    @property
    def usable(self) -> Mask:
        """The cells that move, and whose row and column are alive."""
        return self.stuck_level.passed & self.live_rows.passed[:, None] & self.live_columns.passed

    @property
    def read_noise(self) -> float:
        """The rms over the live lines of one output's noise, without the ADC's rounding."""
        rows = self.row_read_noise.values[self.live_rows.passed]
        columns = self.column_read_noise.values[self.live_columns.passed]
        return math.sqrt(np.mean(np.concatenate([rows, columns]) ** 2))

    @property
    def pwm_loss_codes(self) -> float:
        """What every input pulse loses at its edges."""
        return pwm_loss_codes(self.pwm_width_codes)

    @property
    def mean_step(self) -> float:
        """The usable cells' mean step at a weight of zero, up and down together."""
        return float(np.mean((self.up_step.values + self.down_step.values)[self.usable])) / 2

    @property
    def common_asymmetry(self) -> float:
        """The share by which up steps are above the mean step, and down steps below it."""
        return float(np.mean(self.up_step.values[self.usable])) / self.mean_step - 1

    @property
    def full_scale(self) -> float:
        """Half the usable cells' mean range. It is 1 if the ADC's range is as the board states."""
        lower, upper = self.bounds()
        return float(np.mean((upper - lower)[self.usable])) / 2

    def linear_codes(self, codes: ArrayLike, *, transposed: bool = False) -> Floats:
        """Undo the ADC's curve: return the codes that a linear ADC would have given.

        `codes` have had their offsets taken off. Their last axis runs over the first rows, or
        the first columns if the product was `transposed`.
        """
        return adc_curve(self, transposed).linear(codes)

    def through_wires(self, weights: ArrayLike) -> Floats:
        """Return the weights that a read sees, if the array's first cells hold `weights`."""
        held = np.asarray(weights, np.float64)
        loss = float(self.wire_loss.values)
        return held / (1 + loss * wire_load(held)) if loss else held

    @cached_property
    def fingerprint(self) -> str:
        """A short digest of the measured values, by which saved results name this calibration."""
        digest = hashlib.sha256(f"{self.chip_id} {self.array}".encode())
        for name in (each for each in _stored(self.effects_measured) if each not in OF_THE_LINK):
            found = getattr(self, name)
            digest.update(found.values.astype("<f4").tobytes() + found.passed.tobytes())
        return digest.hexdigest()[:16]

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds, with the typical one for a cell that met none."""

        def filled(bound: Measurement, sign: int) -> Floats:
            size = np.maximum(sign * bound.values, 0)
            typical = np.median(size[bound.passed]) if bound.passed.any() else size.max()
            return sign * np.where(bound.passed, size, np.maximum(size, typical))

        return filled(self.lower_bound, -1), filled(self.upper_bound, 1)

    def require_match(self, info: BoardInfo, array: int | None = None) -> None:
        """Raise CalibrationError unless this is of the chip that `info` states, and of `array`."""
        again = "run hwlink calibrate on this device"
        if info.chip_id != self.chip_id:
            raise CalibrationError(
                f"the calibration is of chip {self.chip_id!r}, but the device is chip "
                f"{info.chip_id!r}; use that chip's own file, or {again}"
            )
        if self.board.simulated and not info.simulated:
            raise CalibrationError(
                f"the calibration is of a simulated {self.chip_id!r}, not of the silicon; {again}"
            )
        if array not in (None, self.array):
            raise CalibrationError(
                f"the calibration is of array {self.array}, not array {array}; "
                f"use array {self.array}, or {again} with --array {array}"
            )
        if info.arrays[self.array : self.array + 1] != (self.shape,):
            raise CalibrationError(
                f"the calibration is of a {self.shape[0]}x{self.shape[1]} array {self.array}, "
                f"which this board does not have; {again}"
            )
        for key in ("input_bits", "adc_bits", "adc_range"):
            if getattr(info, key) != getattr(self.board, key):
                raise CalibrationError(
                    f"the calibration was made with {key} {getattr(self.board, key):g}, but the "
                    f"board now states {getattr(info, key):g}; {again}"
                )

    def save(self, path: PathLike) -> None:
        """Write the calibration to `path`, atomically, or raise FileError."""
        board = dataclasses.asdict(self.board)
        if math.isinf(self.board.leak_time_s):
            board["leak_time_s"] = None  # JSON has no infinity
        header = {
            "chip_id": board.pop("chip_id"),
            "array": self.array,
            "date": self.date,
            "settings": dict(self.settings),
            "board": board,
            "scale": dataclasses.asdict(self.scale),
            "payload_bytes": self.payload_bytes,
            "chip_time_s": self.chip_time_s,
            "effects_measured": self.effects_measured,
        }
        arrays = {f"curves.{key}": values for key, values in vars(self.curves).items()}
        for name in _stored(self.effects_measured):
            found = getattr(self, name)
            arrays[name] = found.values.astype("<f4")
            arrays[f"{name}.uncertainty"] = found.uncertainty.astype("<f4")
            arrays[f"{name}.passed"] = found.passed
        save_archive(path, _KIND, FORMAT_VERSION, header, arrays)

    @staticmethod
    def load(path: PathLike) -> "Calibration":
        """Read from `path` what `save` or `hwlink calibrate` wrote, or raise CalibrationError."""
        try:
            header, arrays = load_archive(path, _KIND, FORMAT_VERSION)
            with reading(path, _KIND):
                return _unpack(header, arrays)
        except FileError as error:
            raise CalibrationError(str(error)) from error


def adc_curve(found: Calibration, transposed: bool) -> AdcCurve:
    """Return the curve of the ADCs that a product uses."""
    lines = found.column_compression if transposed else found.row_compression
    limit_codes, top = float(found.adc_limit_codes.values), found.board.max_adc_code
    return AdcCurve(lines.values, found.adc_curve_shape.values, limit_codes, top)


def _stored(effects_measured: bool) -> dict[str, tuple[str, float, float]]:
    return PLAIN_FIELDS | EFFECT_FIELDS if effects_measured else PLAIN_FIELDS


def _unpack(header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Calibration:
    stated: dict[str, Any] = dict(header["board"], chip_id=str(header["chip_id"]))
    stated["arrays"] = tuple((int(rows), int(columns)) for rows, columns in stated["arrays"])
    stated["leak_time_s"] = stated["leak_time_s"] or math.inf
    try:
        board = BoardInfo(**stated)
    except ProtocolError:
        raise ValueError("its board's figures are impossible") from None
    array = whole_number(header["array"], "array", 0, len(board.arrays) - 1)
    effects_measured = header["format_version"] > 1 and bool(header["effects_measured"])
    found = {}
    for name, (_, low, high) in _stored(effects_measured).items():
        values, error, passed = (arrays[name + part] for part in ("", ".uncertainty", ".passed"))
        if {values.shape, error.shape, passed.shape} != {shape_of(name, board, array)}:
            raise ValueError(f"{name} does not have the array's shape")
        if not np.all((low <= values) & (values <= high) & (error >= 0)):
            raise ValueError(f"{name} holds an impossible value")
        found[name] = measured(values, error, passed)
    found = unmeasured_effects(board, array, found["step_shrink"]) | found
    scale = header["scale"]
    curves = Curves(*(arrays[f"curves.{each.name}"] for each in dataclasses.fields(Curves)))
    cells = np.ravel_multi_index(tuple(curves.cells.T), board.arrays[array])
    whole_number(curves.midway_pulses.item(), "midway_pulses", 1, MAX_RUN_PULSES)
    shapes = (2, len(curves.pulses), len(cells)), (2, *board.arrays[array])
    is_finite = all(np.isfinite(values).all() for values in vars(curves).values())
    if (curves.weights.shape, curves.midway_weights.shape) != shapes or not is_finite:
        raise ValueError("its curves do not match their cells")
    calibration = Calibration(
        board=board,
        array=array,
        date=str(header["date"]),
        settings=dict(header["settings"]),
        payload_bytes=whole_number(header["payload_bytes"], "payload_bytes", 0),
        chip_time_s=real_number(header["chip_time_s"], "chip_time_s", 0),
        scale=CellScale(
            real_number(scale["reach"], "reach", 1e-9),
            real_number(scale["pulses"], "pulses", 1e-3, 1e9),
            whole_number(scale["saturating_pulses"], "saturating_pulses", 1, MAX_RUN_PULSES),
        ),
        curves=curves,
        effects_measured=effects_measured,
        **found,
    )
    real_number(calibration.settings["max_wait_s"], "max_wait_s", 1e-6, 1000)
    whole_number(calibration.settings["repeats"], "repeats", 1)
    gains = [found[name] for name in ("row_gain", "column_gain")]
    if any(np.any(gain.passed & (gain.values == 0)) for gain in gains):
        raise ValueError("a live line has no gain")
    if not np.any(calibration.up_step.values[calibration.usable] > 0):
        raise ValueError("it has no working cell")
    return calibration
