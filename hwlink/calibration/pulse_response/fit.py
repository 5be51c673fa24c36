"""One cell's pulse response, as a user measured it: readings in any unit, between pulses."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.curve import weight_after
from hwlink.calibration.measurement import Mask
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.progress import track

MIN_READINGS = 10
MAX_MISFIT = 0.25  # rms, of half the cell's range
TURN = 0.3  # of the range: a retreat this large is a change of direction, and no noise
_LAGS_IN_RUN = 16


@dataclass(frozen=True, eq=False)
class CellFit:
    """One cell's curve. Lengths are in the readings' own unit."""

    pulses: Floats
    readings: Floats
    fitted: Floats
    up_step: float
    down_step: float
    half_range: float
    shrink: float
    free_pulses: float  # those that met no bound, which is what the steps rest on
    walk: Floats  # the squares that pulse noise caused, their error, and those of a spread of 1
    saturates: bool
    is_reversed: bool  # its readings fall under positive pulses


def directions(readings: Floats) -> Floats:
    """Return +1 or -1 for the pulses before each reading, by where the trace turns."""
    span, turns = np.ptp(readings), [0]
    first_far = int(np.argmax(np.abs(readings - readings[0]) > TURN * span))
    first = sign = 1 if readings[first_far] > readings[0] else -1
    while True:
        rest = sign * readings[turns[-1] :]
        below = np.maximum.accumulate(rest) - rest
        if below.max() <= TURN * span:
            break
        end = int(np.argmax(below > TURN * span))
        near = int(np.flatnonzero(below[:end] < TURN * span / 3)[-1])
        begin = max(3 * near - 2 * end, 0)
        turns.append(turns[-1] + max(begin + _corner(rest[begin : end + 1]), 1))
        sign = -sign
    runs = np.searchsorted(turns[1:], np.arange(len(readings)))
    return np.asarray(first * (-1.0) ** runs, np.float64)


def _corner(values: Floats) -> int:
    """Return where two straight lines, fitted to `values`, best meet. A peak alone is too noisy."""
    x = np.arange(len(values), dtype=np.float64)

    def misfit(corner: int) -> float:
        basis = np.column_stack([np.ones_like(x), x, np.maximum(x - corner, 0)])
        return float(np.sum((basis @ np.linalg.lstsq(basis, values)[0] - values) ** 2))

    if len(values) < 5:
        return int(np.argmax(values))
    return min(range(1, len(values) - 1, 1 + len(values) // 500), key=misfit)


def fit_cells(traces: dict[str, tuple[Floats, Floats]]) -> dict[str, CellFit]:
    """Fit each named cell to its pulses and readings."""
    fits = {}
    with track("Fitting cells", len(traces)) as advance:
        for name, trace in traces.items():
            fits[name] = _fit_cell(*trace, name)
            advance(1)
    return fits


def _fit_cell(pulses: Floats, readings: Floats, name: str) -> CellFit:
    """Fit two steps, two bounds, the shrinkage and the start. `pulses` come before each reading."""
    from scipy.optimize import least_squares

    if len(readings) < MIN_READINGS:
        raise InputError(f"{name} has {len(readings)} readings; a fit needs {MIN_READINGS} or more")
    pulses = np.concatenate([[0], pulses[1:]])  # the fit finds the start by itself
    if not np.ptp(readings) or not pulses.any():
        raise InputError(f"{name} never changes, or gets no pulses; leave it out")
    unit = float(np.ptp(readings)) / 2
    y = (readings - readings.min()) / unit - 1
    runs = _runs(pulses)
    is_reversed = sum(sign * (y[run.stop - 1] - y[max(run.start - 1, 0)]) for sign, run in runs) < 0
    y = -y if is_reversed else y
    has_both = pulses.min() < 0 < pulses.max()

    def curve(guess: Floats) -> Floats:
        """Take the logarithms of the steps, the bounds, the shrinkage and the start."""
        centre, half = (guess[2] + guess[3]) / 2, (guess[2] - guess[3]) / 2
        weights, weight = np.empty_like(y), guess[5] - centre
        for sign, run in runs:
            travel = np.exp(guess[int(sign < 0 and has_both)]) * np.cumsum(np.abs(pulses[run]))
            # Far past the bound a growing step would overflow.
            rising = weight_after(sign * weight, np.minimum(travel, 50 * half), guess[4] / half)
            weights[run] = sign * np.minimum(rising, half)
            weight = weights[run.stop - 1]
        found: Floats = weights + centre
        return found

    def misses(guess: Floats) -> Floats:
        # A sweep that never levels off says little of the bounds; they then stay near its ends.
        return np.concatenate([curve(guess) - y, 0.1 * (guess[2:4] - (1, -1))])

    crossing = math.log(2 / max(np.abs(pulses[run]).sum() for _, run in runs))
    limits = ([-20, -20, 0.3, -4, -0.5, -2], [2, 2, 4, -0.3, 1, 2])
    starts = (
        np.array([step, step, 0.97, -0.97, 0.2, y[0]])
        for step in np.minimum(crossing + np.array([0, 1.2, 2.4]), 1)
    )
    best = min(
        (least_squares(misses, each, bounds=limits) for each in starts), key=lambda r: r.cost
    )
    fitted = curve(best.x)
    half = (best.x[2] - best.x[3]) / 2
    if (misfit := math.sqrt(np.mean((fitted - y) ** 2))) > MAX_MISFIT * half:
        raise InputError(
            f"{name} does not follow its pulses (the best curve misses by {misfit / 2:.0%} of its "
            "range); check the pulses and their directions, or leave it out"
        )
    steps = np.exp(best.x[:2] if has_both else best.x[[0, 0]])
    position = (fitted - (best.x[2] + best.x[3]) / 2) / half
    is_free = np.abs(position) < 0.9
    walk = _walk(y - fitted, pulses, runs, is_free, steps)
    at_bounds = min(np.count_nonzero(side * position > 0.999) for side in (1, -1))
    return CellFit(
        pulses=pulses,
        readings=readings,
        fitted=((-fitted if is_reversed else fitted) + 1) * unit + readings.min(),
        up_step=steps[0] * unit,
        down_step=steps[1] * unit,
        half_range=half * unit,
        shrink=float(best.x[4]),
        free_pulses=max(float(np.abs(pulses[is_free]).sum()), 1),
        walk=walk * unit**2,
        saturates=bool(at_bounds > 1 or best.x[4] * np.abs(position).max() > 0.7),
        is_reversed=bool(is_reversed),
    )


def _runs(pulses: Floats) -> list[tuple[int, slice]]:
    """Cut a trace where its direction changes."""
    pulsed = np.flatnonzero(pulses)
    signs = np.sign(pulses[pulsed])
    changes = np.flatnonzero(np.diff(signs)) + 1
    edges = itertools.pairwise([0, *pulsed[changes], len(pulses)])
    return [(int(s), slice(*edge)) for s, edge in zip(signs[[0, *changes]], edges, strict=True)]


def _walk(
    misses: Floats, pulses: Floats, runs: list[tuple[int, slice]], is_free: Mask, steps: Floats
) -> Floats:
    """Tell pulse noise from read noise: only the first grows with the pulses in between."""
    walk = variance = unit_walk = 0.0
    for sign, run in runs:
        free = is_free[run]
        miss, count = misses[run][free], np.cumsum(np.abs(pulses[run]))[free]
        lag = max(len(miss) // _LAGS_IN_RUN, 2)
        if len(miss) > 3 * lag:
            near, far = (np.mean((miss[n:] - miss[:-n]) ** 2) for n in (1, lag))
            between = np.mean(count[lag:] - count[:-lag]) - np.mean(np.diff(count))
            walk += len(miss) * (far - near)
            variance += len(miss) * (3 * near**2 + lag * (far - near) ** 2)
            # The fitted curve has taken up part of the walk.
            unit_walk += (len(miss) - 1.5 * lag) * between * steps[int(sign < 0)] ** 2
    return np.array([walk, math.sqrt(variance), unit_walk])
