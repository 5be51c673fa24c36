"""Each cell's leak time constant, from what is left of a full cell after a wait."""

import math

import numpy as np

from firmware_protocol.program import Wait
from hwlink.calibration.measurement import Measurement, measured
from hwlink.calibration.routines.adc import Reader
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.scale import SIGNIFICANT, Scale
from hwlink_base.checks import Floats

SHORT_WAIT = 1 / 6  # of the long one, for cells that have emptied by then
MIN_LOSS = 0.002  # less than this, in the longest wait, is no leak
MIN_READS_HELD = 10  # a cell passes if its time constant is as long as this many readouts
_MAX_TRIES = 10


def swing_after(reader: Reader, scale: Scale, wait_s: float, repeats: int) -> tuple[Floats, Floats]:
    """Return what is left of the cells' swing after a wait, and its variance."""
    wait = [Wait(round(wait_s * 1e9))]
    return reader.swing(scale.saturating_pulses, repeats, scale.reach, wait)


def measure_leak(
    reader: Reader, scale: Scale, full: Extremes, repeats: int, max_wait_s: float
) -> Measurement:
    """Return the time constants in seconds: infinity where no loss shows in `max_wait_s`."""
    moves, start = full.moves, np.where(full.moves, full.swing, 1)
    wait_s = min(reader.tester.info.leak_time_s, max_wait_s) / 2
    for _ in range(_MAX_TRIES):
        left, variance = swing_after(reader, scale, wait_s, 1)
        kept = float(np.median((left / start)[moves]))
        typical_s = wait_s / -math.log(min(max(kept, 0.001), 0.999))
        if kept > 0.1 and (kept < 0.8 or wait_s == max_wait_s):
            break
        wait_s = min(0.7 * typical_s, max_wait_s)
    loss, variance = (start - left)[moves], (variance + full.variance)[moves]
    all_leak = loss.sum() > max(5 * math.sqrt(variance.sum()), MIN_LOSS * start[moves].sum())
    if not all_leak and not np.any(loss > SIGNIFICANT * np.sqrt(variance)):
        return measured(np.full(moves.shape, math.inf), 0, moves)

    long_s = min(typical_s, max_wait_s)
    total, precision = np.zeros(moves.shape), np.zeros(moves.shape)
    for wait_s in (SHORT_WAIT * long_s, long_s):
        left, variance = swing_after(reader, scale, wait_s, repeats)
        floor = 2 * np.sqrt(variance)
        is_telling = (left > 2 * floor) | (wait_s < long_s)
        left = np.maximum(left, floor)
        weight = is_telling * wait_s**2 / (variance / left**2 + full.variance / start**2)
        total += weight * np.log(start / left) / wait_s
        precision += weight
    rate, error = total / precision, precision**-0.5
    leaks = moves & (rate > (0 if all_leak else SIGNIFICANT * error))
    time_s = np.divide(1, rate, out=np.full(moves.shape, math.inf), where=leaks)
    holds = time_s > MIN_READS_HELD * full.upper.duration_s
    return measured(time_s, np.where(leaks, time_s, 0) ** 2 * error, moves & holds)
