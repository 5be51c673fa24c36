"""The measurements that a calibration holds: their shapes, and the values that a file may give."""

import math

import numpy as np

from firmware_protocol.backend import BoardInfo
from hwlink.calibration.distortion import CURVE_TERMS
from hwlink.calibration.measurement import Measurement, measured

_LARGE = 1e6
# Each measurement's axes (rows, columns, input codes, terms of a curve), lowest and highest.
PLAIN_FIELDS: dict[str, tuple[str, float, float]] = {
    "row_offset_codes": ("r", -_LARGE, _LARGE),
    "column_offset_codes": ("c", -_LARGE, _LARGE),
    "row_gain": ("r", 0, _LARGE),
    "column_gain": ("c", 0, _LARGE),
    "row_read_noise": ("r", 0, _LARGE),
    "column_read_noise": ("c", 0, _LARGE),
    "pwm_width_codes": ("x", -_LARGE, _LARGE),
    "reset_level": ("rc", -_LARGE, _LARGE),
    "reset_noise": ("", 0, _LARGE),
    "up_step": ("rc", 0, _LARGE),
    "down_step": ("rc", 0, _LARGE),
    "upper_bound": ("rc", -_LARGE, _LARGE),
    "lower_bound": ("rc", -_LARGE, _LARGE),
    "step_shrink": ("rc", 0, 1),
    "pulse_spread": ("", 0, _LARGE),
    "leak_time_s": ("rc", 1e-12, math.inf),
    "stuck_level": ("rc", -_LARGE, _LARGE),
    "live_rows": ("r", 0, 1),
    "live_columns": ("c", 0, 1),
}
# What version 2 of the file added.
EFFECT_FIELDS: dict[str, tuple[str, float, float]] = {
    "up_shrink": ("rc", -1, 1),
    "down_shrink": ("rc", -1, 1),
    "write_noise": ("", 0, _LARGE),
    "leak_level": ("rc", -_LARGE, _LARGE),
    "disturb_drift": ("", -_LARGE, _LARGE),
    "disturb_signed": ("", -_LARGE, _LARGE),
    "wire_loss": ("", 0, _LARGE),
    "row_compression": ("r", -_LARGE, _LARGE),
    "column_compression": ("c", -_LARGE, _LARGE),
    "adc_curve_shape": ("t", -_LARGE, _LARGE),
    "adc_limit_codes": ("", 1, _LARGE),
    "adc_drift_codes": ("", 0, _LARGE),
    "adc_drift_time_s": ("", 1e-12, math.inf),
    "program_gap_s": ("", 0, _LARGE),
    "byte_time_s": ("", 0, _LARGE),
}
OF_THE_LINK = ("program_gap_s", "byte_time_s")


def shape_of(name: str, board: BoardInfo, array: int) -> tuple[int, ...]:
    """Return the shape of a measurement of this array."""
    sizes = (*board.arrays[array], board.max_input_code + 1, CURVE_TERMS)
    return tuple(sizes["rcxt".index(axis)] for axis in (PLAIN_FIELDS | EFFECT_FIELDS)[name][0])


def unmeasured_effects(board: BoardInfo, array: int, shrink: Measurement) -> dict[str, Measurement]:
    """Return the effects as absent, with no claim to know that they are."""
    absent = {
        "up_shrink": shrink.values,
        "down_shrink": shrink.values,
        "adc_limit_codes": board.max_adc_code,
        "adc_drift_time_s": math.inf,
    }
    return {
        name: measured(np.full(shape_of(name, board, array), absent.get(name, 0)), math.inf, False)
        for name in EFFECT_FIELDS
    }
