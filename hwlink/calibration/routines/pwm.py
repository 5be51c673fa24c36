"""The width that each input code really has."""

import numpy as np

from hwlink.calibration.measurement import Mask, Measurement, measured
from hwlink.calibration.routines.adc import ROUNDING_VARIANCE
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.tester import AS_GIVEN
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError
from hwlink_base.norms import SIGNIFICANT

MAX_ERROR_CODES = 0.5


def measure_pwm(
    reader: CellReader, scale: CellScale, moves: Mask, leak_rate_per_s: float, repeats: int
) -> Measurement:
    """Return the width of each code from 0 up, in codes, as the mean of both directions.

    The scale is fixed by giving the straight line through the upper codes a slope of 1.
    """
    top = reader.tester.info.max_input_code
    codes = np.arange(top + 1)
    total, precision, rounding = np.zeros(top + 1), 0.0, 0.0
    for transposed in (False, True):
        outputs = _sweep(reader, scale, moves, leak_rate_per_s, repeats, transposed)
        per_code = outputs.T @ codes / (codes @ codes)  # of each output line
        noise = float(np.median(reader.side(transposed).variance_codes))
        variance = max(noise, ROUNDING_VARIANCE) / (2 * repeats)
        total += outputs @ per_code / variance
        precision += per_code @ per_code / variance
        # With no noise, lines that are alike round alike, so more of them do not help.
        rounding += max(ROUNDING_VARIANCE - noise, 0) / (8 * repeats * np.mean(per_code**2))
    widths, error = total / precision, (1 / precision + rounding) ** 0.5
    widths /= _line(widths)[0]
    return measured(widths, error, np.abs(widths - codes) <= MAX_ERROR_CODES + SIGNIFICANT * error)


def pwm_loss_codes(widths: Measurement) -> float:
    """Return what every pulse loses at its edges: 0 unless the measurement is sure of a loss."""
    loss = -_line(widths.values)[1]
    return loss if loss > max(SIGNIFICANT * float(widths.uncertainty.max()), 0.02) else 0.0


def _line(widths: Floats) -> tuple[float, float]:
    first = len(widths) // 4
    slope, intercept = np.polyfit(np.arange(first, len(widths)), widths[first:], 1)
    return float(slope), float(intercept)


def _sweep(
    reader: CellReader,
    scale: CellScale,
    moves: Mask,
    leak_rate_per_s: float,
    repeats: int,
    transposed: bool,
) -> Floats:
    """Return the outputs (codes x lines) of a few lines of full cells, driven with every code."""
    tester, info = reader.tester, reader.tester.info
    preparation = tester.pulses(scale.saturating_pulses)
    best_first = np.argsort(-moves.sum(axis=1 if transposed else 0), kind="stable")
    adcs = reader.side(transposed)
    levels = np.outer(np.arange(info.max_input_code + 1), [1, -1]).ravel()
    since_pulses_s = (
        np.arange(len(levels)) % tester.summed_part_size(preparation, transposed) * 1e-9
    )
    kept = np.exp(-np.minimum(since_pulses_s * info.product_ns * leak_rate_per_s, 3))
    lines = min(
        max(round(0.5 * reader.output_range(transposed) / scale.reach), 1),
        max(len(best_first) - 1, 1),
    )
    together = repeats if adcs.is_dithered else 1
    # A mean of reads may hide one that clipped.
    margin_codes = 3 * np.sqrt(adcs.variance_codes) if together > 1 else 0.0
    highest_code = info.max_adc_code - margin_codes
    while lines:
        x = np.zeros((len(levels), len(best_first)), np.int8)
        x[:, best_first[:lines]] = levels[:, None]
        width = best_first[: lines + 1].max() + 1
        reads: list[Floats] = []
        for _ in range(repeats // together):
            # One more line, the same for both signs, spreads the outputs between the ADC's codes.
            dither = np.rint(info.max_input_code * tester.stream.uniform((len(levels) // 2, 1)))
            x[:, best_first[lines : lines + 1]] = np.repeat(dither, 2, axis=0)
            (summed,) = tester.summed_reads(
                preparation,
                x[:, :width].copy(),
                transposed,
                [together],
                adcs.offset_codes.passed,
                turns=AS_GIVEN,
            )
            reads.append(summed.total / together)
        codes = np.array(reads) - adcs.offset_codes.values
        clips = (np.abs(reads) >= highest_code) | adcs.curve.flattens(codes)
        in_range = ~clips.any(axis=(0, 1)) & adcs.offset_codes.passed
        if in_range.sum() > adcs.offset_codes.passed.sum() / 2:
            mean = adcs.curve.linear(codes).mean(axis=0)[:, in_range]
            outputs: Floats = (mean[::2] - mean[1::2]) / (kept[::2] + kept[1::2])[:, None]
            return outputs
        lines //= 2
    raise CalibrationError("one line of full cells clips the ADC; check the board's ADC range")
