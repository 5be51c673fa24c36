"""The gap between two programs, timed by how much the cells leak in it."""

import math

import numpy as np

from firmware_protocol import Program
from hwlink.calibration.measurement import UNMEASURED, Measurement, measured, significant
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.scale import CellScale
from hwlink_base.checks import Floats

CODES = (400, 2000, 400, 400)  # in each read; a longer one keeps the link busy longer
MIN_SHARE_LEFT = 0.05
CLOCK_ERROR = 0.05  # relative, as the cells are a clock only as far as their leak is known


def measure_gap(
    reader: CellReader, scale: CellScale, full: Extremes, leak_rate_per_s: Floats
) -> tuple[Measurement, Measurement]:
    """Return the gap's fixed part and what each byte adds, in seconds.

    They do not pass if the cells do not leak, or have emptied by the next program.
    """
    tester, info, transposed = reader.tester, reader.tester.info, reader.tester.transposed
    adcs, (inputs, outputs) = reader.side(transposed), tester.lines(transposed)
    lines = min(max(int(0.4 * reader.output_range(transposed) / scale.reach), 1), inputs)
    swing, rate = full.swing.half * full.moves, leak_rate_per_s
    if not transposed:
        swing, rate = swing.T, rate.T
    swing, rate = swing[:lines], rate[:lines]
    mean_rate = float(np.sum(swing * rate)) / max(float(swing.sum()), 1e-9)
    if mean_rate <= 0:
        return UNMEASURED, UNMEASURED
    times_s = np.concatenate([[-0.01, 0], np.geomspace(1e-3, 6, 80)]) / mean_rate
    left = [np.sum(swing * np.exp(-np.clip(rate * t, -1, 50))) for t in times_s]
    kept = np.array(left) / swing.sum()
    noise = math.sqrt(max(float(np.median(adcs.variance_codes)), 0.1))
    room = tester.part_size(tester.pulses(scale.saturating_pulses), transposed)
    sizes, gaps_s, errors_s = [], [], []
    for codes in CODES:
        signs = np.resize([1, -1], max(min(codes // outputs, room) // 2 * 2, min(room, 2)))
        read = tester.product(
            np.outer(signs, np.full(lines, info.max_input_code)).astype(np.int8), transposed
        )
        totals = np.zeros(2)
        for way in (1, -1):
            pulses = tester.pulses(way * scale.saturating_pulses)
            seen = np.array(tester.run([tester.reset(), *pulses, read]) + tester.run([read]))
            straight = adcs.curve.linear(seen - adcs.offset_codes.values)
            totals += way * (signs @ straight) @ adcs.offset_codes.passed
        growth = float(adcs.curve.noise_growth(seen[0] - adcs.offset_codes.values).mean())
        if not totals[1] > MIN_SHARE_LEFT * totals[0] > 0:
            return measured(np.interp(-MIN_SHARE_LEFT, -kept, times_s), math.inf, False), UNMEASURED
        share = totals[1] / totals[0]
        error = noise * math.sqrt(4 * seen[0].size * growth) / totals[0]
        low, gap_s, high = np.interp([-share - error, -share, error - share], -kept, times_s)
        sizes.append(seen[0].nbytes + Program([read]).memory_bytes)
        gaps_s.append(gap_s - len(signs) * info.product_ns * 1e-9)
        errors_s.append(max((high - low) / 2, error / mean_rate))
    return _line(np.array(sizes, np.float64), np.array(gaps_s), np.array(errors_s))


def _line(sizes: Floats, gaps_s: Floats, errors_s: Floats) -> tuple[Measurement, Measurement]:
    terms = 2 if sizes.max() > 2 * sizes.min() else 1
    design = np.vander(sizes, terms, increasing=True) / errors_s[:, None]
    covariance = np.linalg.inv(design.T @ design)
    fitted = covariance @ design.T @ (gaps_s / errors_s)
    # A real link's delay varies from one program to the next.
    misses = gaps_s / errors_s - design @ fitted
    variance = np.diag(covariance) * max(float(misses @ misses) / (len(sizes) - terms), 1)
    errors = np.sqrt(variance + (CLOCK_ERROR * fitted) ** 2)
    gap_s = max(float(fitted[0]), 0)
    if terms == 1:  # any part of it may be the bytes'
        return measured(gap_s, errors[0] + gap_s / 2, True), UNMEASURED
    return measured(gap_s, errors[0], True), significant(max(fitted[1], 0), errors[1])
