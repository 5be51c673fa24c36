"""Where a measured curve changes direction, when no column says so."""

import numpy as np

from hwlink.calibration.pulse_response.noise import rough_scatter, smoothed, stray_readings
from hwlink_base.checks import Floats

_TURN = 0.3  # of the range: a retreat this large is a change of direction, and no noise


def without_strays(readings: Floats) -> Floats:
    """Return the readings with each gap or stray one filled in from its neighbours."""
    rows = np.flatnonzero(~np.isnan(readings))
    rows = rows[~stray_readings(readings[rows])]
    filled: Floats = np.interp(np.arange(len(readings)), rows, readings[rows])
    return filled


def directions(readings: Floats) -> Floats:
    """Return +1 or -1 for the pulses before each reading, by where the curve turns."""
    readings = without_strays(readings)
    if not np.ptp(readings):
        return np.ones(len(readings))
    readings = readings / np.ptp(readings)
    smooth = smoothed(readings, 0.007)[0]
    far, turns = _TURN * np.ptp(smooth), [0]
    first_far = int(np.argmax(np.abs(smooth - smooth[0]) > far))
    first = sign = 1 if smooth[first_far] > smooth[0] else -1
    # Coarse readings move a whole level at a time, and one level is no drop.
    moves = np.diff(readings)
    grain = float(np.abs(moves[moves != 0]).min())
    least_drop = max(8 * rough_scatter(readings), 1.5 * grain)
    while True:
        rest = sign * smooth[turns[-1] :]
        below = np.maximum.accumulate(rest) - rest
        if below.max() <= far:
            break
        end = int(np.argmax(below > far))
        near = int(np.flatnonzero(below[:end] < far / 3)[-1])
        begin = turns[-1] + max(3 * near - 2 * end, 0)
        around = sign * readings[begin : turns[-1] + end + 1]
        turns.append(max(begin + _corner(around, least_drop), turns[-1] + 1))
        sign = -sign
    ramps = np.searchsorted(turns[1:], np.arange(len(readings)))
    return np.asarray(first * (-1.0) ** ramps, np.float64)


def _corner(values: Floats, least_drop: float) -> int:
    """Return where two straight lines, fitted to `values`, best meet. A peak alone is too noisy."""
    if len(values) < 5:
        return int(np.argmax(values))
    falls = -np.diff(values)
    steepest = int(np.argmax(falls))
    if falls[steepest] > max(least_drop, 0.25 * np.ptp(values)):  # it drops at the turn
        return int(np.flatnonzero(falls[: steepest + 1] < falls[steepest] / 3).max(initial=-1)) + 1
    x = np.arange(len(values), dtype=np.float64)

    def misfit(corner: int) -> float:
        basis = np.column_stack([np.ones_like(x), x, np.maximum(x - corner, 0)])
        return float(np.sum((basis @ np.linalg.lstsq(basis, values)[0] - values) ** 2))

    return min(range(1, len(values) - 1, 1 + len(values) // 500), key=misfit)


def one_way(readings: Floats) -> int:
    """Return +1 if a curve only rises, -1 if it only falls, and 0 if it turns."""
    signs = directions(readings)
    return 0 if np.ptp(signs) else int(signs[0])


def ramp_starts(readings: Floats) -> list[int]:
    """Return the rows at which a curve leaps back to its start, if it otherwise goes one way."""
    readings = without_strays(readings)
    moves = np.diff(readings)
    leaps = np.flatnonzero(np.abs(moves) > 0.6 * np.ptp(readings)) + 1
    pieces = np.split(readings, leaps)
    if not len(leaps) or min(map(len, pieces)) < 5:
        return []
    ways = {*map(one_way, pieces), *(-np.sign(moves[leaps - 1])).tolist()}
    is_far = all(np.ptp(piece) > 0.5 * np.ptp(readings) for piece in pieces[:-1])
    return leaps.tolist() if len(ways) == 1 and is_far else []
