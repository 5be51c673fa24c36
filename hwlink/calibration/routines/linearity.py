"""The ADCs' curve, from the rule that lines driven together give all that each gives alone.

That rule holds whatever the cells, the wires and the pulse widths are, so it tests the ADC alone.
It fixes the curve up to a factor, which is chosen to give the curve a slope of 1 at zero.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.distortion import AdcCurve, powers
from hwlink.calibration.measurement import Measurement, measured
from hwlink.calibration.routines.adc import ROUNDING_VARIANCE
from hwlink.calibration.routines.linearity_fit import AdcFit, GroupCodes
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.tester import AS_GIVEN
from hwlink_base.checks import Floats

GROUPS = 13  # of lines; together they would drive the ADC to OVERDRIVE times its range
OVERDRIVE = 1.4
WEAK_GROUPS = (0.25, 0.25, 0.5)  # single lines, driven this hard, show the curve near zero
MIN_ADC_SLOPE = 0.4  # where the curve is flatter, a code counts as clipped
UNSEEN_COMPRESSION = 0.03
TYPICAL_CODE = 0.4  # of the limit: where the probes of a read mostly lie
_MOST_GROUPS = GROUPS + len(WEAK_GROUPS)


@dataclass(frozen=True, eq=False)
class Linearity:
    """The curve of the rows' and of the columns' ADCs."""

    compression: tuple[Measurement, Measurement]
    shape: Measurement
    limit_codes: Measurement
    doubt: float  # the relative error that is left in a read once the curve is undone
    line_doubts: list[Floats]  # the same for each row and each column, against the others
    misfit: float  # the part of `doubt` that no smooth curve explains
    lopsided: float  # how far the codes of x and -x differ in size, relative; 0 if not seen

    def curve(self, transposed: bool, max_code: int) -> AdcCurve:
        """Return the curve of the ADCs that a product uses."""
        lines = self.compression_of(transposed).values
        return AdcCurve(lines, self.shape.values, float(self.limit_codes.values), max_code)

    def compression_of(self, transposed: bool) -> Measurement:
        """Return the compression of the ADCs that a product uses."""
        rows, columns = self.compression
        return columns if transposed else rows


def measure_linearity(reader: CellReader, scale: CellScale, repeats: int) -> Linearity:
    """Drive ever more lines of full cells, and fit the curve that makes their codes add up."""
    top = reader.tester.info.max_adc_code
    by_rows, row_limit = _points(reader, scale, repeats, False)
    by_columns, column_limit = _points(reader, scale, repeats, True)
    points, limit = by_rows.beside(by_columns), min(row_limit, column_limit)
    fit = AdcFit(points, limit, top)
    # With no noise, lines that are alike round alike, so that more of them tell no more.
    noise = min(float(np.median(reader.side(t).variance_codes)) for t in (False, True))
    rounding_codes = math.sqrt(max(ROUNDING_VARIANCE - noise, 0) * GROUPS)
    coefficients, covariance = fit.best(least_codes=0.25 + 4 * rounding_codes)
    if not fit.is_smooth(coefficients):  # undoing it would do harm, so it only counts as an error
        coefficients, covariance = 0 * coefficients, 0 * covariance
    strength, strength_error = fit.of_lines(coefficients)

    # Scaled so that a curve of the first term alone has a shape of (1, 0, 0, 0).
    sizes = np.linspace(0, fit.highest_code / top, 32)
    bends = powers(sizes) @ coefficients
    size = math.copysign(math.sqrt(bends @ bends / (sizes @ sizes)), bends.sum())
    typical = powers(np.array(TYPICAL_CODE * min(limit, 2 * fit.highest_code) / top))
    gain_error = math.sqrt(typical @ covariance @ typical)
    misfit = fit.misfit(coefficients * strength[:, None], rounding_codes)
    common_error = math.hypot(gain_error, misfit) / typical[0]
    if not size:  # a slight curve may have gone unseen, above all on a small array
        unseen = min(gain_error, UNSEEN_COMPRESSION * typical[0])
        gain_error = math.hypot(unseen, typical @ fit.suspected())
        common_error = max(common_error, gain_error / typical[0])
    doubt = math.hypot(gain_error, misfit)
    errors = np.hypot(abs(size) * strength_error, common_error)
    lopsided = fit.lopsided(rounding_codes)
    is_sound = fit.has_points & (max(misfit, lopsided) < 0.01)
    rows, columns = (
        measured(size * strength[lines], errors[lines], is_sound[lines])
        for lines in (slice(reader.tester.shape[0]), slice(reader.tester.shape[0], None))
    )
    of_lines = abs(size) * strength_error * typical[0]
    rounding = rounding_codes * reader.tester.weight_per_code / (2 * GROUPS * scale.reach)
    shape_error = np.sqrt(np.diag(covariance)) / abs(size) if size else 0
    return Linearity(
        (rows, columns),
        measured(coefficients / (size or 1), shape_error, is_sound.any()),
        measured(limit, 0, True),
        doubt,
        np.split(np.hypot(of_lines, rounding), [reader.tester.shape[0]]),
        misfit,
        lopsided,
    )


def _points(
    reader: CellReader, scale: CellScale, repeats: int, transposed: bool
) -> tuple[GroupCodes, float]:
    """Return one direction's points, and the code up to which they show a usable curve."""
    tester, info, adcs = reader.tester, reader.tester.info, reader.side(transposed)
    groups, is_all = _groups(reader, scale, transposed)
    x = np.concatenate([groups, np.cumsum(groups, axis=0)]).astype(np.int8)
    x = np.stack([x, -x], axis=1).reshape(-1, x.shape[1])
    preparation = tester.pulses(scale.saturating_pulses)
    # Forward and then backward, so that the leak takes the same from every vector.
    sound = adcs.offset_codes.passed
    (summed,) = tester.summed_reads(
        preparation, np.concatenate([x, x[::-1]]), transposed, [repeats], sound, turns=AS_GIVEN
    )
    mean = (summed.total[: len(x)] + summed.total[: len(x) - 1 : -1]) / (2 * summed.reads)
    plus, minus = mean[::2], mean[1::2]
    alone, together = np.split((plus - minus) / 2, 2)
    even = np.split((plus + minus) / 2, 2)[1]
    margin = 0.08 * info.max_adc_code + 4 * np.sqrt(adcs.variance_codes + adcs.drift_codes**2)
    peak = np.split(np.maximum(np.abs(plus), np.abs(minus)), 2)[1]
    used = np.logical_and.accumulate(peak < info.max_adc_code - margin) & sound
    deaf = 0.02 * np.minimum(x[-2].sum() / info.max_input_code * scale.reach, info.adc_range)
    used &= together[-1] > max(
        0.1 * np.quantile(together[-1, sound], 0.75), deaf / tester.weight_per_code
    )

    limit = float(info.max_adc_code)
    levels = np.median(together[:, used[0]], axis=1) if used[0].any() else np.zeros(len(groups))
    rise, due = (np.sum(each * used[1:], axis=1) for each in (np.diff(together, axis=0), alone[1:]))
    is_flat = (rise < MIN_ADC_SLOPE * due) & (due > 0.3 * due.max(initial=0))
    if is_flat.any():
        limit = levels[max(int(np.argmax(is_flat)) - 1, 0)]
    elif not is_all and used[-1].sum() > used[0].sum() / 2:
        limit = levels[-1]
    variance = adcs.variance_codes / (4 * summed.reads)
    variance += np.maximum(ROUNDING_VARIANCE - adcs.variance_codes, 0.001)
    padding = ((0, _MOST_GROUPS - len(groups)), (0, 0))
    padded = [np.pad(each, padding) for each in (alone, together, even - even[0])]
    return GroupCodes(padded[0], padded[1], padded[2], np.pad(used, padding), variance), max(
        limit, 1
    )


def _groups(reader: CellReader, scale: CellScale, transposed: bool) -> tuple[Floats, bool]:
    """Return inputs that drive groups of the first lines, and whether that is all of the lines."""
    info, inputs = reader.tester.info, reader.tester.lines(transposed)[0]
    needed = OVERDRIVE * info.adc_range / scale.reach
    count = min(max(math.ceil(needed), GROUPS), inputs)
    code = info.max_input_code * min(needed / count, 1)
    weak = WEAK_GROUPS if inputs >= count + len(WEAK_GROUPS) else ()
    strong = min(count, GROUPS)
    groups = np.zeros((len(weak) + strong, len(weak) + count))
    groups[range(len(weak)), range(len(weak))] = weak
    groups[len(weak) + np.arange(count) % strong, len(weak) + np.arange(count)] = 1
    return np.ceil(groups * code), count < needed
