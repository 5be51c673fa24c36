"""Each ADC line's offset and read noise."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from firmware_protocol.codes import InputCodes, average_reads
from hwlink.calibration.distortion import AdcCurve
from hwlink.calibration.measurement import SURE, Mask, Measurement, measured
from hwlink.calibration.tester import ArrayTester
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError

READS_IN_ROUND = 128
ROUNDING_VARIANCE = 1 / 6  # in codes squared: two conversions, and their rounded mean
MAX_OFFSET = 0.5  # of the ADC's range; a line beyond this has too little range left
MIN_NOISE_GROWTH = 1.15  # of its variance; less is taken for none
MAX_NOISE_RATIO = 2.0  # to the median line


@dataclass(frozen=True, eq=False)
class Converters:
    """The ADCs of one direction."""

    offset_codes: Measurement
    read_noise: Measurement  # in weights
    variance_codes: Floats  # between two reads of one level
    variance_error: float  # of the lines' mean of that, relative
    curve: AdcCurve
    drift_codes: float = 0.0

    @property
    def is_dithered(self) -> bool:
        """Whether there is noise enough for the rounding of equal reads to average out."""
        return bool(np.median(self.variance_codes) > 2 * ROUNDING_VARIANCE)


def small_inputs(tester: ArrayTester, transposed: bool, count: int) -> InputCodes:
    """Return random vectors whose outputs stay well within the ADC's range."""
    info, inputs = tester.info, tester.lines(transposed)[0]
    driven = tester.stream.uniform((count, inputs)) < max((info.adc_range / 3) ** 2, 0.5) / inputs
    x = np.rint(info.max_input_code * (2 * tester.stream.uniform(driven.shape) - 1) * driven)
    return np.asarray(x, np.int8)


def small_charges(tester: ArrayTester, count: int) -> list[int]:
    """Return random counts of pulses that fill the cells to about a fifth.

    That spreads the levels over the codes, so an ADC with no noise still shows a fraction of one.
    """
    charges = tester.info.steps_to_full_scale * (0.1 + 0.2 * tester.stream.uniform((count,)))
    return [int(each) for each in np.minimum(np.ceil(charges), tester.most_pulses)]


def measure_converters(tester: ArrayTester, transposed: bool, rounds: int) -> Converters:
    """Read x, -x, -x, x: their mean is the offset, and equal inputs differ by the noise."""
    # The more often an input is read, the more of the codes tell of the noise.
    signs = np.tile(np.array([1, -1, -1, 1], np.int8), 4)
    return converters_from_signs(tester, transposed, rounds, signs)


def converters_from_signs(
    tester: ArrayTester, transposed: bool, rounds: int, signs: InputCodes
) -> Converters:
    """Read small inputs, each once with every one of `signs`, and return what the codes show."""
    info = tester.info
    x = small_inputs(tester, transposed, READS_IN_ROUND // len(signs))
    x = (x[:, None] * signs[:, None]).reshape(READS_IN_ROUND, -1)
    reads = [
        codes
        for charge in small_charges(tester, rounds)
        for codes in tester.products(tester.pulses(charge), x, transposed)
    ]
    sets = np.reshape(reads, (-1, len(signs), tester.lines(transposed)[1])).astype(np.float64)
    in_range: Mask = np.abs(sets).max(axis=1) < info.max_adc_code
    is_readable = in_range.mean(axis=0) > 0.25
    used = in_range | ~is_readable
    count = used.sum(axis=0)

    def average(values: Floats) -> Floats:
        mean: Floats = np.sum(values * used, axis=0) / count
        return mean

    offset = average(sets.mean(axis=1))
    offset_variance = average((sets.mean(axis=1) - offset) ** 2) / count
    plus, minus = (sets[:, signs == each].var(axis=1, ddof=1) for each in (1, -1))
    variance = average(plus + minus) / 2
    noise = _analog_noise_codes(variance) * tester.weight_per_code
    is_sound = is_readable & (np.abs(offset) < MAX_OFFSET * info.max_adc_code)
    if not is_sound.any():
        raise CalibrationError(
            f"every {'column' if transposed else 'row'} ADC of array {tester.array} is at or near "
            "its rail, so nothing can be measured; check the supplies, then run hwlink selftest"
        )
    limit = MAX_NOISE_RATIO * max(float(np.median(noise[is_sound])), tester.weight_per_code / 2)
    noise_error = np.sqrt(variance) * tester.weight_per_code / np.sqrt(2 * (len(signs) - 2) * count)
    return Converters(
        measured(offset, np.sqrt(offset_variance), is_sound),
        measured(noise, noise_error, is_sound & (noise <= limit)),
        variance,
        math.sqrt(2 / ((len(signs) - 2) * count[is_sound].sum())),
        AdcCurve.straight(len(offset), info.max_adc_code),
    )


def with_every_line_driven(tester: ArrayTester, adcs: Converters, transposed: bool) -> Converters:
    """Return the ADCs with the noise that a read of the cells has, if that is more.

    Noise that comes from the cells grows with the inputs, and a read drives every line in full.
    """
    info, (inputs, outputs) = tester.info, tester.lines(transposed)
    room = tester.part_size((), transposed)
    if room < 2:
        return adcs
    copies, rounds = min(room, 32), math.ceil(100 / outputs)
    sets = np.empty((rounds, copies, outputs))
    for index in range(rounds):
        x = np.tile(tester.stream.signs((inputs,)) * info.max_input_code, (copies, 1))
        (codes,) = tester.products((), x.astype(np.int8), transposed)
        sets[index] = codes
    used = adcs.offset_codes.passed & (np.abs(sets).max(axis=(0, 1)) < info.max_adc_code)
    if not used.any():
        return adcs
    variance = sets.var(axis=1, ddof=1).mean(axis=0)[used]
    before = max(float(adcs.variance_codes[used].mean()), 2 * ROUNDING_VARIANCE)
    error = max(math.sqrt(2 / (rounds * (copies - 1))), float(np.std(variance)) / before / 2)
    growth, error = float(variance.mean()) / before, error / math.sqrt(used.sum())
    if growth < MIN_NOISE_GROWTH + SURE * error:
        return adcs
    variance_codes = adcs.variance_codes + (growth - 1) * before
    noise, old = _analog_noise_codes(variance_codes) * tester.weight_per_code, adcs.read_noise
    return replace(
        adcs,
        read_noise=measured(noise, np.hypot(old.uncertainty, (noise - old.values) / 2), old.passed),
        variance_codes=variance_codes,
        variance_error=math.hypot(error, (1 - 1 / growth) / 4),
    )


def _analog_noise_codes(variance_codes: Floats) -> Floats:
    """Return the noise ahead of the ADC that makes its codes vary by this much."""
    noises, variances = _variance_table()
    plain = np.sqrt(np.maximum(variance_codes - ROUNDING_VARIANCE, 0))
    faint = np.sqrt(np.interp(variance_codes, variances, noises**2))
    return np.where(variance_codes > variances[-1], plain, faint)


@cache
def _variance_table() -> tuple[Floats, Floats]:
    """Tabulate the codes' variance for noise below a code, where rounding hides part of it."""
    noises, levels = np.linspace(0, 0.8, 33), (np.arange(32) + 0.5) / 16
    codes = np.arange(-5, 8, dtype=np.int16)
    pairs = average_reads(codes[:, None], codes[None, :]).astype(np.float64)
    edges = np.arange(-5.5, 8)[None, :] - levels[:, None]
    variances = [0.0]
    for noise in noises[1:]:
        # One conversion has sqrt(2) times the noise of the mean of two.
        chances = np.diff(np.vectorize(math.erf)(edges / (2 * noise)), axis=1) / 2
        mean, square = (np.einsum("la,ab,lb->l", chances, pairs**n, chances) for n in (1, 2))
        variances.append(float(np.mean(square - mean**2)))
    return np.asarray(noises, np.float64), np.array(variances)
