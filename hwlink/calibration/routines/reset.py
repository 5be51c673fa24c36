"""Where a reset leaves each cell."""

import math

import numpy as np

from hwlink.calibration.measurement import Mask, Measurement, measured, pooled
from hwlink.calibration.routines.scale import Scale
from hwlink.calibration.routines.weights import Corrections

MAX_LEVEL = 0.1  # of a typical bound


def measure_reset(
    corrections: Corrections, scale: Scale, moves: Mask, repeats: int
) -> tuple[Measurement, Measurement]:
    """Return each cell's mean level after a reset, and the array's noise about those levels."""
    cells = corrections.weights(corrections.reader.read((), repeats, 0))
    variance = max(float(cells.scatter.sum()) / moves.sum(), 0)
    variance_error = float(np.std(cells.scatter)) * math.sqrt(moves.size) / moves.sum()
    noise = math.sqrt(variance)
    level_variance = cells.variance + variance / repeats
    level = np.where(moves, pooled(cells.mean, level_variance, moves), cells.mean)
    limit = MAX_LEVEL * scale.reach
    return (
        measured(level, np.sqrt(level_variance), moves & (np.abs(level) < limit)),
        measured(noise, math.sqrt(variance + variance_error) - noise, noise < limit),
    )
