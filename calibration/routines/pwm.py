"""The width that each input code really has."""

import numpy as np

from calibration.measurement import Mask, Measurement, measured
from calibration.routines.adc import Reader
from calibration.routines.survey import Scale
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError

MAX_ERROR_CODES = 0.5


def measure_pwm(
    reader: Reader, scale: Scale, moves: Mask, leak_rate_per_s: float, repeats: int
) -> Measurement:
    """Return the width of each code from 0 up, in codes, as the mean of both directions.

    The scale is fixed by giving the straight line through the upper codes a slope of 1.
    """
    top = reader.rig.info.max_input_code
    codes = np.arange(top + 1)
    total, precision = np.zeros(top + 1), 0.0
    for transposed in (False, True):
        outputs = _sweep(reader, scale, moves, leak_rate_per_s, repeats, transposed)
        per_code = outputs.T @ codes / (codes @ codes)  # of each output line
        variance = (np.median(reader.side(transposed).variance_codes) + 0.1) / (2 * repeats)
        total += outputs @ per_code / variance
        precision += per_code @ per_code / variance
    widths, error = total / precision, precision**-0.5
    widths /= _line(widths)[0]
    return measured(widths, error, np.abs(widths - codes) <= MAX_ERROR_CODES + 3 * error)


def pwm_loss_codes(widths: Measurement) -> float:
    """Return what every pulse loses at its edges: 0 unless the measurement is sure of a loss."""
    loss = -_line(widths.values)[1]
    return loss if loss > max(3 * float(widths.uncertainty.max()), 0.02) else 0.0


def _line(widths: Floats) -> tuple[float, float]:
    first = len(widths) // 4
    slope, intercept = np.polyfit(np.arange(first, len(widths)), widths[first:], 1)
    return float(slope), float(intercept)


def _sweep(
    reader: Reader,
    scale: Scale,
    moves: Mask,
    leak_rate_per_s: float,
    repeats: int,
    transposed: bool,
) -> Floats:
    """Return the outputs (codes x lines) of a few lines of full cells, driven with every code."""
    rig, info = reader.rig, reader.rig.info
    preparation = rig.pulses(scale.saturating_pulses)
    best_first = np.argsort(-moves.sum(axis=int(transposed)), kind="stable")
    watched = reader.side(transposed).offset_codes.passed
    levels = np.outer(np.arange(info.max_input_code + 1), [1, -1]).ravel()
    since_pulses_s = np.arange(len(levels)) % rig.part_size(preparation, transposed) * 1e-9
    kept = np.exp(-np.minimum(since_pulses_s * info.product_ns * leak_rate_per_s, 3))
    lines = min(max(round(0.5 * info.adc_range / scale.reach), 1), len(best_first))
    while lines:
        x = np.zeros((len(levels), len(best_first)), np.int8)
        x[:, best_first[:lines]] = levels[:, None]
        codes = np.array(list(rig.products(preparation, x, transposed, repeats)))[:, :, watched]
        in_range = np.abs(codes).max(axis=(0, 1)) < info.max_adc_code
        if in_range.mean() > 0.5:
            mean = codes.mean(axis=0)[:, in_range]
            outputs: Floats = (mean[::2] - mean[1::2]) / (kept[::2] + kept[1::2])[:, None]
            return outputs
        lines //= 2
    raise CalibrationError("one line of full cells clips the ADC; check the board's ADC range")
