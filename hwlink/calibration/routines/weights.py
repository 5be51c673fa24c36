"""From what the ADCs show to the cells' own weights."""

from dataclasses import dataclass

import numpy as np

from firmware_protocol.packing import Job
from hwlink.calibration.curve import kept_while_read
from hwlink.calibration.distortion import wire_factor
from hwlink.calibration.measurement import Measurement
from hwlink.calibration.routines.reading import CellReader, Readout
from hwlink_base.checks import Floats


@dataclass(frozen=True, eq=False)
class CellWeights:
    """The cells as a read began, in fractions of full scale."""

    mean: Floats
    variance: Floats  # of the mean, from the ADC alone
    scatter: Floats  # the cells' own variance between repeats; noise can take it below zero
    scatter_doubt: float  # by how much all of that may be off, as the ADC's noise is
    repeats: int


@dataclass(frozen=True, eq=False)
class Corrections:
    """What stands between a cell and its code."""

    reader: CellReader
    row_gain: Measurement
    column_gain: Measurement
    full_width: float  # of the widest pulse, where 1 is as stated
    leak_rate_per_s: Floats
    doubt: Floats | float = 0.0  # the relative error that all this leaves in a cell's weight

    def read(
        self, preparation: Job, repeats: int, level: float, *, with_scatter: bool = False
    ) -> CellWeights:
        """Read every cell, as `CellReader.read` does, and correct the reading."""
        return self.weights(
            self.reader.read(preparation, repeats, level, with_scatter=with_scatter)
        )

    def line_gain(self, transposed: bool) -> Floats:
        """Return what a weight of 1 reads as, on each output line, in a shape that suits cells."""
        lines = self.column_gain if transposed else self.row_gain
        gain = np.where(lines.passed, lines.values, 1) * self.full_width
        return gain if transposed else gain[:, None]

    def weights(self, readout: Readout) -> CellWeights:
        """Undo the gains, the leak during the read, and the wires' loss."""
        gain = self.line_gain(readout.transposed)
        gain = gain * kept_while_read(readout.duration_s, self.leak_rate_per_s)
        gain = gain / wire_factor(readout.mean / gain, self.reader.wire_loss)
        noise = self.reader.noise_variance(readout)
        return CellWeights(
            readout.mean / gain,
            self.reader.mean_variance(readout) / gain**2,
            (readout.scatter - noise) / readout.scatter_share / gain**2,
            readout.noise_doubt * float(np.median(noise / gain**2)) / readout.scatter_share,
            readout.repeats,
        )
