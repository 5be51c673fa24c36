"""From what the ADCs show to the cells' own weights."""

from dataclasses import dataclass

import numpy as np

from hwlink.calibration.curve import kept_while_read
from hwlink.calibration.measurement import Measurement
from hwlink.calibration.routines.adc import Reader
from hwlink.calibration.tester import Reading
from hwlink_base.checks import Floats


@dataclass(frozen=True, eq=False)
class Weights:
    """The cells as a read began, in fractions of full scale."""

    mean: Floats
    variance: Floats  # of the mean, from the ADC alone
    scatter: Floats  # the cells' own variance between repeats; noise can take it below zero


@dataclass(frozen=True, eq=False)
class Corrections:
    """What stands between a cell and its code."""

    reader: Reader
    row_gain: Measurement
    column_gain: Measurement
    full_width: float  # of the widest pulse, where 1 is as stated
    leak_rate_per_s: Floats

    def weights(self, reading: Reading) -> Weights:
        """Undo the gains, and the leak during the read."""
        lines = self.column_gain if reading.transposed else self.row_gain
        gain = np.where(lines.passed, lines.values, 1) * self.full_width
        gain = gain if reading.transposed else gain[:, None]
        gain = gain * kept_while_read(reading.duration_s, self.leak_rate_per_s)
        scatter = (reading.scatter - self.reader.noise_variance(reading)) / reading.scatter_share
        variance = self.reader.mean_variance(reading)
        return Weights(reading.mean / gain, variance / gain**2, scatter / gain**2)
