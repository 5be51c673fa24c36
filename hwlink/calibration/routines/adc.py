"""Each ADC line's offset and read noise."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from firmware_protocol.codes import average_reads
from firmware_protocol.packing import Job
from hwlink.calibration.measurement import Mask, Measurement, measured
from hwlink.calibration.tester import ROUNDING_VARIANCE, ArrayTester, Reading
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError

VECTORS = 32
MAX_OFFSET = 0.5  # of the ADC's range; a line beyond this has too little range left
MAX_NOISE_RATIO = 2.0  # to the median line


@dataclass(frozen=True, eq=False)
class Converters:
    """The ADCs of one direction."""

    offset_codes: Measurement
    read_noise: Measurement  # in weights
    variance_codes: Floats  # between two reads of one level


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads cells through ADCs whose noise, and whose lines at the rail, are known."""

    tester: ArrayTester
    rows: Converters
    columns: Converters

    def side(self, transposed: bool) -> Converters:
        """Return the ADCs that a product uses."""
        return self.columns if transposed else self.rows

    def read(
        self, preparation: Job, repeats: int, level: float, transposed: bool | None = None
    ) -> Reading:
        """Read every cell; see `ArrayTester.read`."""
        transposed = self.tester.transposed if transposed is None else transposed
        watched = self.side(transposed).offset_codes.passed
        return self.tester.read(preparation, repeats, level, watched, transposed)

    def noise_variance(self, reading: Reading) -> Floats:
        """Return the part of a reading's scatter that is the ADC's."""
        variance = self.side(reading.transposed).variance_codes * reading.noise_gain
        return np.broadcast_to(
            variance if reading.transposed else variance[:, None], self.tester.shape
        )

    def mean_variance(self, reading: Reading) -> Floats:
        """Return the variance of a reading's mean. Rounding does not average out without noise."""
        noise = self.noise_variance(reading)
        rounding = np.maximum(ROUNDING_VARIANCE * reading.noise_gain - noise, 0)
        return noise / reading.repeats + rounding

    def swing(
        self, count: int, repeats: int, level: float, after: Job = ()
    ) -> tuple[Floats, Floats]:
        """Return half the distance between `count` pulses up and down, and its variance."""
        up, down = (
            self.read([*self.tester.pulses(pulses), *after], repeats, level)
            for pulses in (count, -count)
        )
        return (up.mean - down.mean) / 2, (self.mean_variance(up) + self.mean_variance(down)) / 4


def measure_converters(tester: ArrayTester, transposed: bool, rounds: int) -> Converters:
    """Read x, -x, -x, x: their mean is the offset, and equal inputs differ by the noise.

    The cells hold a little charge, which spreads the levels over the codes. So an ADC with no
    noise still shows a fraction of a code.
    """
    info, inputs = tester.info, tester.lines(transposed)[0]
    driven = tester.stream.uniform((VECTORS, inputs)) < max((info.adc_range / 3) ** 2, 0.5) / inputs
    x = np.rint(info.max_input_code * (2 * tester.stream.uniform(driven.shape) - 1) * driven)
    x = np.stack([x, -x, -x, x], axis=1).reshape(-1, inputs).astype(np.int8)
    charges = info.steps_to_full_scale * (0.1 + 0.2 * tester.stream.uniform((rounds,)))
    reads = [
        codes
        for charge in np.minimum(np.ceil(charges), tester.most_pulses)
        for codes in tester.products(tester.pulses(int(charge)), x, transposed)
    ]
    fours = np.reshape(reads, (rounds * VECTORS, 4, -1)).astype(np.float64)
    in_range: Mask = np.abs(fours).max(axis=1) < info.max_adc_code
    is_readable = in_range.mean(axis=0) > 0.25
    used = in_range | ~is_readable
    count = used.sum(axis=0)

    def average(values: Floats) -> Floats:
        mean: Floats = np.sum(values * used, axis=0) / count
        return mean

    offset = average(fours.mean(axis=1))
    offset_variance = average((fours.mean(axis=1) - offset) ** 2) / count
    variance = average(((fours[:, :2] - fours[:, :1:-1]) ** 2).mean(axis=1)) / 2
    noise = _analog_noise_codes(variance) * tester.weight_per_code
    is_sound = is_readable & (np.abs(offset) < MAX_OFFSET * info.max_adc_code)
    if not is_sound.any():
        raise CalibrationError(
            f"every {'column' if transposed else 'row'} ADC of array {tester.array} is at or near "
            "its rail, so nothing can be measured; check the supplies, then run hwlink selftest"
        )
    limit = MAX_NOISE_RATIO * max(float(np.median(noise[is_sound])), tester.weight_per_code / 2)
    noise_error = np.sqrt(variance) * tester.weight_per_code / np.sqrt(4 * count)
    return Converters(
        measured(offset, np.sqrt(offset_variance), is_sound),
        measured(noise, noise_error, is_sound & (noise <= limit)),
        variance,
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
