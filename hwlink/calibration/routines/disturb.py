"""Half-select disturb: how far a cell moves for a pulse that only one of its two lines carries."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hwlink.calibration.measurement import Mask, Measurement, significant
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.routines.weights import Corrections
from hwlink.calibration.tester import SLOTS
from hwlink_base.checks import Floats
from hwlink_base.norms import SIGNIFICANT

RANGES = 8  # the pulses given, against those that take a cell from zero to its bound
MAX_MOVE = 0.4  # of a typical bound; beyond this the bounds would hide some of the move


@dataclass(frozen=True, eq=False)
class Disturb:
    """The mean move for one such pulse, in weights: rows and columns x positive and negative."""

    moves: Floats
    error: float  # of each
    shared_error: float  # from the reset level, which all four are measured from

    def drift(self, step: float) -> Measurement:
        """Return the part that is the same for both signs, in units of `step`."""
        return self._part(self.moves.mean(axis=1), self.shared_error, step)

    def signed(self, step: float) -> Measurement:
        """Return the part that follows the line's sign, in units of `step`."""
        return self._part((self.moves[:, 0] - self.moves[:, 1]) / 2, 0, step)

    def of_rows(self, sign: int) -> float:
        """Return the move for a row's pulse of this sign, or 0 if none is seen."""
        move = float(self.moves[0, 0 if sign > 0 else 1])
        return move if abs(move) > SIGNIFICANT * math.hypot(self.error, self.shared_error) else 0.0

    def _part(self, of_sides: Floats, shared_error: float, step: float) -> Measurement:
        error = math.hypot(self.error / 2, shared_error)
        found = significant(of_sides.mean() / step, error / step)
        apart = abs(of_sides[0] - of_sides[1]) / 2
        if apart < 4 * self.error / 2:
            return found
        # Rows and columns disturb differently, so no one figure is right for both.
        return Measurement(found.values, np.hypot(found.uncertainty, apart / step), ~found.passed)


def measure_disturb(
    corrections: Corrections, scale: CellScale, moves: Mask, repeats: int
) -> Disturb:
    """Pulse the rows with the columns idle, and the columns with the rows idle, each way."""
    tester, sample = corrections.reader.tester, corrections.reader.sampling()
    if (moves & sample.cells_read()).any():
        corrections, moves = replace(corrections, reader=sample), moves & sample.cells_read()
    reset = corrections.read((), 4 * repeats, 0, with_scatter=True)
    count = min(SLOTS * math.ceil(RANGES * scale.pulses / SLOTS), tester.most_pulses)
    level = abs(float(reset.mean[moves].mean()))
    only_rows = np.ones(tester.shape[0], bool), np.zeros(tester.shape[1], bool)
    only_columns = np.zeros(tester.shape[0], bool), np.ones(tester.shape[1], bool)
    while True:
        reads = []
        for lines in (only_rows, only_columns):
            for sign in (1, -1):
                pulses = tester.pulses(sign * count, lines=lines)
                reads.append(corrections.read(pulses, repeats, level))
        moved = np.array([np.mean((each.mean - reset.mean)[moves]) for each in reads])
        if np.abs(moved).max() < MAX_MOVE * scale.reach or count == SLOTS:
            break
        count = SLOTS * math.ceil(count / SLOTS / 8)
    own = max(float(reset.scatter[moves].mean()), 0)
    errors = [
        math.sqrt((np.mean(each.variance[moves]) + own / each.repeats) / moves.sum()) / count
        for each in (reads[0], reset)
    ]
    return Disturb(moved.reshape(2, 2) / count, *errors)
