"""Every cell driven to both its bounds. This shows the stuck cells, and the ADCs' gains."""

from dataclasses import dataclass

import numpy as np

from hwlink.calibration.curve import kept_while_read
from hwlink.calibration.measurement import SURE, Mask, Measurement, measured
from hwlink.calibration.routines.reading import CellReader, Readout, Swing
from hwlink.calibration.routines.scale import CellScale
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError

STUCK_SWING = 0.03  # of a typical cell's
STUCK_ERRORS = 4.5  # or this many standard errors, if that is more
DEAF_GAIN = 0.25  # of the typical line's
MIN_WORKING_SHARE = 0.25  # of the best line's working cells
_GAIN_PASSES = 8


@dataclass(frozen=True, eq=False)
class Extremes:
    """The cells at their upper and lower bounds, as one direction's ADCs show them."""

    upper: Readout
    lower: Readout
    swing: Swing
    moves: Mask


def measure_extremes(
    reader: CellReader,
    scale: CellScale,
    repeats: int,
    transposed: bool,
    *,
    with_scatter: bool = False,
) -> Extremes:
    """Saturate the cells each way, and read them."""
    upper, lower = (
        reader.read(
            reader.tester.pulses(count), repeats, scale.reach, transposed, with_scatter=with_scatter
        )
        for count in (scale.saturating_pulses, -scale.saturating_pulses)
    )
    return extremes_of(reader, scale, upper, lower)


def extremes_of(reader: CellReader, scale: CellScale, upper: Readout, lower: Readout) -> Extremes:
    """Judge two readings of saturated cells by what `reader` knows."""
    swing = reader.swing_of(upper, lower)
    threshold = np.maximum(STUCK_SWING * scale.reach, STUCK_ERRORS * np.sqrt(swing.variance))
    return Extremes(upper, lower, swing, swing.half > threshold)


def bound_scatter(reader: CellReader, full: Extremes) -> Floats | float:
    """Return each cell's own variance at its bounds: 0 if, as at a hard bound, none is seen."""
    readouts = full.upper, full.lower
    noise = np.mean([reader.noise_variance(each) for each in readouts], axis=0)
    seen = np.mean([each.scatter for each in readouts], axis=0)
    own = (seen - noise) / full.upper.scatter_share
    typical = float(own[full.moves].mean())
    error = float(np.std(own[full.moves])) / np.sqrt(full.moves.sum())
    if typical < max(SURE * error, 0.2 * float(noise[full.moves].mean())):
        return 0.0
    # One cell's own figure is rough, so it counts only where it stands out.
    scatter: Floats = np.where(own > 3 * typical + 2 * noise, own, typical)
    return scatter


def line_gains(
    forward: Extremes, backward: Extremes, moves: Mask, leak_rate_per_s: Floats
) -> tuple[Measurement, Measurement]:
    """Return the gains of the rows' and the columns' ADCs, with their mean fixed at 1.

    A cell reads `row_gain * w` one way and `column_gain * w` the other. Its own weight drops out of
    the ratio, so only one factor, common to all gains and all weights, stays unknown.
    """
    seen = [
        (each.upper.mean - each.lower.mean)
        / 2
        / kept_while_read(each.upper.duration_s, leak_rate_per_s)
        for each in (forward, backward)
    ]
    # A line whose ADC is deaf shows nothing of its cells, and must not spoil the lines across it.
    rows, columns = (
        np.sum(swing * moves, axis=axis) / np.maximum(moves.sum(axis=axis), 1)
        for swing, axis in zip(seen, (1, 0), strict=True)
    )
    least = DEAF_GAIN * max(
        np.quantile(each[each != 0], 0.75) for each in (rows, columns) if each.any()
    )
    both = moves & (rows > least)[:, None] & (columns > least)
    if not both.any():
        raise CalibrationError(
            "the cells can be read in one direction only; check the ADCs with hwlink selftest"
        )
    by_rows, by_columns = seen[0] * both, seen[1] * both
    known_rows, known_columns = both.sum(axis=1) > 0, both.sum(axis=0) > 0
    columns = np.ones(both.shape[1])
    for _ in range(_GAIN_PASSES):
        rows = _ratio(by_rows.sum(axis=1), (by_columns / columns).sum(axis=1), known_rows)
        columns = _ratio(
            by_columns.sum(axis=0), (by_rows / rows[:, None]).sum(axis=0), known_columns
        )
    mean = np.mean([*rows[known_rows], *columns[known_columns]])
    variance = (forward.swing.variance + backward.swing.variance) * both

    def result(gains: Floats, known: Mask, axis: int) -> Measurement:
        error = _ratio(np.sqrt(variance.sum(axis=axis)), by_rows.sum(axis=axis), known)
        is_deaf = ~known & moves.any(axis=axis)
        return measured(np.where(known, gains / mean, np.where(is_deaf, 0, 1)), error, known)

    return result(rows, known_rows, 1), result(columns, known_columns, 0)


def live_lines(moves: Mask, gain: Measurement, axis: int) -> Measurement:
    """Return each line's share of working cells. It passes if enough work, and its ADC does."""
    share = moves.mean(axis=axis)
    return measured(share, 0, gain.passed & (share >= MIN_WORKING_SHARE * share.max()))


def _ratio(above: Floats, below: Floats, known: Mask) -> Floats:
    return np.divide(above, below, out=np.ones_like(above), where=known)
