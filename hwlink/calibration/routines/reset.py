"""Where a reset leaves each cell."""

import math

import numpy as np

from hwlink.calibration.measurement import Mask, Measurement, measured, pooled
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.routines.weights import CellWeights, Corrections

MAX_LEVEL = 0.1  # of a typical bound


def reset_levels(
    corrections: Corrections,
    scale: CellScale,
    cells: CellWeights,
    moves: Mask,
    write_noise: Measurement,
) -> tuple[Measurement, Measurement]:
    """Return each cell's mean level, and the array's noise about it, from reads after resets."""
    variance = max(float(cells.scatter.sum()) / moves.sum(), 0)
    variance_error = float(np.std(cells.scatter)) * math.sqrt(moves.size) / moves.sum()
    level_variance = cells.variance + variance / cells.repeats
    level = np.where(moves, pooled(cells.mean, level_variance, moves), cells.mean)
    level_error = np.sqrt(level_variance + (corrections.doubt * level) ** 2)

    # Write noise is in every read, and is not the reset's.
    written = float(write_noise.values)
    doubt = float(np.nan_to_num(write_noise.uncertainty, posinf=0))
    written_error = (2 * written + doubt) * doubt
    variance_error = math.hypot(variance_error, written_error, cells.scatter_doubt)
    variance = max(variance - written**2, 0)
    noise, limit = math.sqrt(variance), MAX_LEVEL * scale.reach
    error = math.sqrt(variance + variance_error) - noise
    if doubt:  # a small difference of large numbers may as well be 0
        error = max(error, noise - math.sqrt(max(variance - variance_error, 0)))
    return (
        measured(level, level_error, moves & (np.abs(level) < limit)),
        measured(noise, error, noise < limit),
    )
