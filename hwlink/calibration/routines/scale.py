"""The array's scale, found from scratch: the stated figures only say where to start looking."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.routines.reading import Reader
from hwlink.calibration.tester import SLOTS
from hwlink_base.errors import CalibrationError

SIGNIFICANT = 6  # standard errors
SATURATING_RANGES = 12  # brings even a cell with a tenth of the usual step to its bound
FEWER_RANGES = (2, 4)
SPARE_PULSES = 1.6  # over a count that was seen to bring every cell to its bound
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
    sample = reader.sampling()
    if sample.cells_read().sum() < reader.cells_read().sum():
        with suppress(CalibrationError):  # the few cells that work may lie on other lines
            return _find_scale(sample)
    return _find_scale(reader)


def _find_scale(reader: Reader) -> Scale:
    tester = reader.tester
    stated = tester.info.steps_to_full_scale
    count = min(math.ceil(2 * stated), tester.most_pulses)
    limit = min(512 * count, tester.most_pulses)
    swing = reader.swing(count, SEARCH_REPEATS, 1).half
    while True:
        count, before = min(8 * count, limit), swing
        seen = reader.swing(count, SEARCH_REPEATS, 1)
        swing, moves = seen.half, seen.half > SIGNIFICANT * np.sqrt(seen.variance)
        if moves.any() and (count == limit or np.median(before[moves] / swing[moves]) > 0.7):
            break
        if count == limit:
            raise CalibrationError(
                f"no cell of array {tester.array} moves, even with {count:,} pulses: all are "
                "stuck, or the pulses do not reach them; check the chip's supplies and its seating"
            )
    reach, tried = float(np.median(swing[moves])), count

    count = min(math.ceil(stated / 4), tester.most_pulses)
    for _ in range(_MAX_TRIES):
        moved = reader.swing(count, 1, reach / 2).half
        share = max(float(np.median(moved[moves])) / reach, 0.02)
        pulses = count / share
        better = min(max(round(0.3 * pulses), 1), tester.most_pulses)
        if 0.15 <= share <= 0.5 or better == count:
            break
        count = better
    saturating = _in_trains(reader, SATURATING_RANGES * pulses)
    # Pulses wear cells out. Where every cell has been seen, fewer may be shown to be enough.
    if tester.edition.measures_chip and reader.cells_read().all() and tried >= saturating / 2:
        for ranges in FEWER_RANGES:
            trial = reader.swing(_in_trains(reader, ranges * pulses), SEARCH_REPEATS, 1)
            short = (swing - trial.half) / np.sqrt(seen.variance + trial.variance)
            if np.abs(short).max() < 5 and abs(short.mean()) < 4 / math.sqrt(short.size):
                saturating = _in_trains(reader, SPARE_PULSES * ranges * pulses)
                break
    return Scale(reach, pulses, saturating)


def _in_trains(reader: Reader, pulses: float) -> int:
    """Round a count up. In whole trains, the rows carry no pulse that the columns do not meet."""
    unit = SLOTS if reader.tester.edition.measures_chip else 1
    return min(unit * math.ceil(pulses / unit), reader.tester.most_pulses)
