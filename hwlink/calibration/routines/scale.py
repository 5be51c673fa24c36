"""The array's scale, found from scratch: the stated figures only say where to start looking."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.measurement import BEYOND_CHANCE, Mask
from hwlink.calibration.routines.reading import CellReader, Swing
from hwlink.calibration.tester import SLOTS
from hwlink_base.errors import CalibrationError

SATURATING_RANGES = 12  # brings even a cell with a tenth of the usual step to its bound
FEWER_RANGES = (2, 4)
SPARE_PULSES = 1.6  # over a count that was seen to bring every cell to its bound
SEARCH_REPEATS = 2
_MAX_COUNTS_TRIED = 8


@dataclass(frozen=True)
class CellScale:
    """A typical cell, roughly."""

    reach: float  # its bound, as the ADC shows it
    pulses: float  # from zero to there
    saturating_pulses: int


@dataclass(frozen=True, eq=False)
class Reach:
    """The cells after so many pulses that a typical one has stopped moving."""

    pulses: int
    swing: Swing
    moves: Mask

    @property
    def typical(self) -> float:
        """A typical cell's bound, as the ADC shows it."""
        return float(np.median(self.swing.half[self.moves]))


def find_scale(reader: CellReader) -> CellScale:
    """Find how far the cells go, and how many pulses that takes."""
    sample = reader.sampling()
    if sample.cells_read().sum() < reader.cells_read().sum():
        with suppress(CalibrationError):  # the few cells that work may lie on other lines
            return _find_scale(sample)
    return _find_scale(reader)


def _find_scale(reader: CellReader) -> CellScale:
    reach = find_reach(reader)
    pulses = pulses_to_bound(reader, reach)
    return CellScale(reach.typical, pulses, _saturating_pulses(reader, reach, pulses))


def find_reach(reader: CellReader) -> Reach:
    """Give ever more pulses, until more of them take the cells little further."""
    tester = reader.tester
    count = min(math.ceil(2 * tester.info.steps_to_full_scale), tester.most_pulses)
    limit = min(512 * count, tester.most_pulses)
    before = reader.swing(count, SEARCH_REPEATS, 1)
    while True:
        count = min(8 * count, limit)
        swing = reader.swing(count, SEARCH_REPEATS, 1)
        moves = swing.half > BEYOND_CHANCE * np.sqrt(swing.variance)
        has_stopped = moves.any() and np.median(before.half[moves] / swing.half[moves]) > 0.7
        if has_stopped or (moves.any() and count == limit):
            return Reach(count, swing, moves)
        if count == limit:
            raise CalibrationError(
                f"no cell of array {tester.array} moves, even with {count:,} pulses: all are "
                "stuck, or the pulses do not reach them; check the chip's supplies and its seating"
            )
        before = swing


def pulses_to_bound(reader: CellReader, reach: Reach) -> float:
    """Return the pulses from zero to a typical bound, from a move of about a third of the way."""
    tester = reader.tester
    count = min(math.ceil(tester.info.steps_to_full_scale / 4), tester.most_pulses)
    for _ in range(_MAX_COUNTS_TRIED):
        moved = reader.swing(count, 1, reach.typical / 2).half
        share = max(float(np.median(moved[reach.moves])) / reach.typical, 0.02)
        pulses = count / share
        better = min(max(round(0.3 * pulses), 1), tester.most_pulses)
        if 0.15 <= share <= 0.5 or better == count:
            break
        count = better
    return pulses


def _saturating_pulses(reader: CellReader, reach: Reach, pulses: float) -> int:
    """Return a count that brings every cell to its bound.

    Pulses wear cells out. Where every cell has been seen, fewer may be shown to be enough.
    """
    plenty = _in_trains(reader, SATURATING_RANGES * pulses)
    if not reader.cells_read().all() or reach.pulses < plenty / 2:
        return plenty
    for ranges in FEWER_RANGES:
        trial = reader.swing(_in_trains(reader, ranges * pulses), SEARCH_REPEATS, 1)
        short = (reach.swing.half - trial.half) / np.sqrt(reach.swing.variance + trial.variance)
        if np.abs(short).max() < 5 and abs(short.mean()) < 4 / math.sqrt(short.size):
            return _in_trains(reader, SPARE_PULSES * ranges * pulses)
    return plenty


def _in_trains(reader: CellReader, pulses: float) -> int:
    """Round a count up. In whole trains, the rows carry no pulse that the columns do not meet."""
    return min(SLOTS * math.ceil(pulses / SLOTS), reader.tester.most_pulses)
