"""The ADCs' offsets over many programs, which shows whether they drift, and how quickly."""

import dataclasses
import math

import numpy as np

from firmware_protocol import Wait
from firmware_protocol.operations import Operation
from hwlink.calibration.measurement import UNMEASURED, Measurement, measured, root_of
from hwlink.calibration.routines.adc import Converters, small_charges, small_inputs
from hwlink.calibration.tester import OFFSETS, ArrayTester
from hwlink_base.checks import Floats

OFFSET_READS = 64  # in a round
MAX_NOISE_FACTOR = 8
QUIET_VARIANCE_CODES = 4.0  # an ADC with more is read more often
MIN_DRIFT_CODES = 0.05
TIMES = 8  # at which a drift is followed, each a third of the next
HALF_RELATED = 0.85  # the time for half the variance, over a profile's `adc_drift_time_s`


def measure_offsets(
    tester: ArrayTester, sides: list[Converters], rounds: int, span_s: float
) -> tuple[list[Converters], Measurement]:
    """Return the rows' and columns' ADCs with finer offsets, and the rms drift of those in codes.

    The rounds are spread over `span_s`. An offset's uncertainty takes in its drift, since that is
    how far the offset may be from its mean when it is next used.
    """
    pause = Wait(round(span_s / (2 * rounds) * 1e9))
    rows, columns = sides
    seen = [
        _rounds(tester, rows, False, rounds, pause),
        _rounds(tester, columns, True, rounds, pause),
    ]
    if min(map(len, seen)) < 2:  # even small inputs clip
        return sides, UNMEASURED
    sound = np.concatenate([each.offset_codes.passed for each in sides])
    # Within a round, vectors differ by noise alone. What rounds differ by beyond that is drift.
    within = np.concatenate(
        [each.var(axis=1, ddof=1).mean(axis=0) / each.shape[1] for each in seen]
    )
    between = np.concatenate([each.mean(axis=1).var(axis=0, ddof=1) for each in seen])
    counts = np.concatenate([np.full(each.shape[2], len(each)) for each in seen])
    excess, error = between - within, np.sqrt(2 / (counts - 1)) * np.mean(between[sound])
    drift = root_of(
        np.mean(excess[sound]), np.mean(error[sound]) / math.sqrt(sound.sum()), MIN_DRIFT_CODES
    )
    of_lines = np.where(excess > 10 * error, excess, drift.values**2)
    uncertainty = np.sqrt(np.maximum(between, within) / counts + of_lines)
    finer = []
    for old, new, errors in zip(sides, seen, np.split(uncertainty, [tester.shape[0]]), strict=True):
        before = old.offset_codes
        values = np.where(before.passed, new.mean(axis=(0, 1)), before.values)
        offsets = measured(values, errors, before.passed)
        finer.append(
            dataclasses.replace(old, offset_codes=offsets, drift_codes=float(drift.values))
        )
    return finer, drift


def _rounds(
    tester: ArrayTester, adcs: Converters, transposed: bool, rounds: int, pause: Wait
) -> Floats:
    """Return the means of x and -x (rounds x vectors x lines), less the rounds that clipped."""
    # A vector costs a sum for each line, and a pass over the vectors costs an instruction.
    vectors = 4 if tester.lines(transposed)[1] > 50 else 16
    # A round must be read after one reset, which may change a drifting offset.
    charges = small_charges(tester, rounds)
    room = tester.summed_part_size([pause, *tester.pulses(max(charges))], transposed, 2)
    vectors = max(min(vectors, room), 2)
    sound, x = adcs.offset_codes.passed, small_inputs(tester, transposed, vectors)
    noisier = float(np.median(adcs.variance_codes[sound])) / QUIET_VARIANCE_CODES
    reads = round(OFFSET_READS * min(max(noisier, 1), MAX_NOISE_FACTOR))
    means = []
    for charge in charges:
        preparation = [pause, *tester.pulses(charge)]
        room = tester.part_size(preparation, transposed)
        passes = 2 * max(min(reads, room) // (2 * vectors), 1)
        (summed,) = tester.summed_reads(
            preparation, x, transposed, [1], sound, passes=passes, turns=OFFSETS
        )
        if not summed.clips:
            means.append(summed.total / summed.reads)
    return np.array(means)


def measure_drift_time(tester: ArrayTester, adcs: Converters, max_wait_s: float) -> Measurement:
    """Return the time after which a drifting offset is unrelated to what it was; infinity if none.

    The offsets are read again and again in one program, with no input.
    """
    transposed = tester.transposed
    outputs = tester.lines(transposed)[1]
    room = (tester.info.result_codes // outputs) // (TIMES + 1)
    if not adcs.drift_codes:
        return measured(math.inf, 0, True)
    if not room or tester.info.memory_bytes < 1024:
        return measured(math.inf, math.inf, False)
    read = tester.product(np.zeros((min(room, 8), 1), np.int8), transposed)
    times_s = max_wait_s / 3.0 ** np.arange(TIMES)[::-1]
    job: list[Operation] = [read]
    for wait_s in np.diff(times_s, prepend=0):
        job += [Wait(round(wait_s * 1e9)), read]
    tries = min(math.ceil(100 / outputs), 4)
    sound = adcs.offset_codes.passed
    seen = np.array([tester.run([tester.reset(), *job]) for _ in range(tries)]).mean(axis=2)
    moved = np.mean((seen[:, 1:] - seen[:, :1])[..., sound] ** 2, axis=(0, 2)) / 2
    moved -= np.mean(adcs.variance_codes[sound]) / len(read.x)
    lost = np.sqrt(np.maximum.accumulate(np.maximum(moved, 0))) / adcs.drift_codes
    half = math.sqrt(0.5)
    time_s = float(np.interp(half, lost, times_s)) / HALF_RELATED
    is_seen = lost[0] < half < lost[-1]
    return measured(time_s, time_s / 2 if is_seen else math.inf, is_seen)
