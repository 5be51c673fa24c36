"""Whether the chip stays the same while it is measured: one short move, repeated now and then."""

import math

import numpy as np

from hwlink.calibration.measurement import SURE
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.scale import CellScale
from hwlink_base.checks import Floats

LENGTH = 0.5  # of the pulses that take a typical cell from zero to its bound


def short_move(reader: CellReader, scale: CellScale, repeats: int) -> Floats:
    """Return how far a fixed count of pulses moves each of a sample of the cells."""
    sample = reader.sampling()
    count = min(math.ceil(LENGTH * scale.pulses), reader.tester.most_pulses)
    return sample.swing(count, repeats, LENGTH * scale.reach).half[sample.cells_read()]


def unsteadiness(moves: list[Floats]) -> float:
    """Return the largest relative change between any two such moves; 0 if noise explains it."""
    highest, lowest = max(moves, key=np.mean), min(moves, key=np.mean)
    change, size = highest - lowest, float(np.mean(highest))
    if change.size < 8 or size <= 0:  # too few cells to tell the noise from
        return 0.0
    error = float(np.std(change, ddof=1)) / math.sqrt(change.size - 6)
    return float(change.mean()) / size if change.mean() > (SURE + 0.5) * error else 0.0
