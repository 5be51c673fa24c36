"""The array's scale, found from scratch: the stated figures only say where to start looking."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.routines.adc import Reader
from hwlink_base.errors import CalibrationError

SIGNIFICANT = 6  # standard errors
SATURATING_RANGES = 12  # brings even a cell with a tenth of the usual step to its bound
SEARCH_REPEATS = 2
_MAX_TRIES = 8


@dataclass(frozen=True)
class Scale:
    """A typical cell, roughly."""

    reach: float  # its bound, as the ADC shows it
    pulses: float  # from zero to there
    saturating_pulses: int


def find_scale(reader: Reader) -> Scale:
    """Find how far the cells go, and how many pulses that takes."""
    tester = reader.tester
    stated = tester.info.steps_to_full_scale
    count = min(math.ceil(2 * stated), tester.most_pulses)
    limit = min(512 * count, tester.most_pulses)
    swing, _ = reader.swing(count, SEARCH_REPEATS, 1)
    while True:
        count, before = min(8 * count, limit), swing
        swing, variance = reader.swing(count, SEARCH_REPEATS, 1)
        moves = swing > SIGNIFICANT * np.sqrt(variance)
        if moves.any() and (count == limit or np.median(before[moves] / swing[moves]) > 0.7):
            break
        if count == limit:
            raise CalibrationError(
                f"no cell of array {tester.array} moves, even with {count:,} pulses: all are "
                "stuck, or the pulses do not reach them; check the chip's supplies and its seating"
            )
    reach = float(np.median(swing[moves]))

    count = min(math.ceil(stated / 4), tester.most_pulses)
    for _ in range(_MAX_TRIES):
        moved, _ = reader.swing(count, 1, reach / 2)
        share = max(float(np.median(moved[moves])) / reach, 0.02)
        pulses = count / share
        better = min(max(round(0.3 * pulses), 1), tester.most_pulses)
        if 0.15 <= share <= 0.5 or better == count:
            break
        count = better
    return Scale(reach, pulses, min(math.ceil(SATURATING_RANGES * pulses), tester.most_pulses))
