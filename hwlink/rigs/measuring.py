"""Measuring a rig's Scale on a few of its cells. Medians keep a stuck cell from spoiling it."""

import numpy as np

from hwlink.rigs.access import RigAccess
from hwlink.rigs.scale import Scale
from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError, warn
from hwlink_base.progress import track

SAMPLE_CELLS = 8
NOISE_READS = 8
LONGEST_BURST = 1 << 15
LONGEST_FRUITLESS_BURST = 1 << 11
SIGNIFICANT = 5  # times the scatter of a cell that is pulsed up and down once
SETTLED = 0.06  # of the swing: how far its ends may still move when the burst is doubled
STAIRS = 12  # bursts from one end of the range to the other
INNER = 0.8  # steps are judged within this weight, clear of hard bounds
SOFT_SHRINK = 0.3  # from here on, cells are drawn to the level where up and down steps are equal
USABLE_ZERO = 0.6  # how far from the middle the zero may lie, in weights
PRODUCT_TOLERANCE = 0.3
_REMEDY = "or pass scale=hwlink.rigs.Scale(low, high, steps)"


class _Sample:
    """Cells that lie on different lines, as far as the array allows, and are treated alike."""

    def __init__(self, rig: RigAccess) -> None:
        rows, columns = rig.shape
        count = min(SAMPLE_CELLS, rows * columns)
        self.rig = rig
        self.cells = [(k * rows // count, k % columns) for k in range(count)]

    def read(self) -> Floats:
        if "read_all" in self.rig.methods:
            readings = self.rig.read_all()
            return np.array([readings[cell] for cell in self.cells])
        return np.array([self.rig.read(*cell) for cell in self.cells])

    def after(self, count: int) -> Floats:
        """Pulse each cell, and return the readings."""
        self.rig.require_budget(abs(count), tuple(np.transpose(self.cells)))
        for cell in self.cells:
            self.rig.pulse(*cell, count)
        return self.read()


def measure_scale(rig: RigAccess) -> Scale:
    """Sweep a few cells from end to end. Raise DeviceError if they never move, or never stop."""
    sample = _Sample(rig)
    with track("Measuring the rig", 3) as advance:
        read_noise = _scatter([sample.read() for _ in range(NOISE_READS)])
        burst, lows, highs = _find_ends(sample)
        advance(1)
        swings = np.abs(highs - lows)
        moves = swings > np.median(swings) / 3
        sample.cells = [
            cell for cell, is_alive in zip(sample.cells, moves, strict=True) if is_alive
        ]
        low, high = float(np.median(lows[moves])), float(np.median(highs[moves]))
        middle, half = (low + high) / 2, (high - low) / 2
        lines = [_step_line(sample, way, burst, middle, half) for way in (1, -1)]
        advance(1)
        product_noise = _check_products(sample, burst)
        zero = _reset_level(sample, middle, half)
        advance(1)
    (up, up_slope), (down, down_slope) = lines
    if zero is None:
        is_soft = up_slope + down_slope > SOFT_SHRINK * (up + down)
        balance = (up - down) / (up_slope + down_slope) if is_soft else 0.0
        zero = float(np.clip(balance, -USABLE_ZERO, USABLE_ZERO))
    step = (up - up_slope * zero + down + down_slope * zero) / 2
    if not step > 0:
        raise DeviceError(f"the rig's cells take no steady steps; check the pulses, {_REMEDY}")
    return Scale(
        _rounded(low, half),
        _rounded(high, half),
        max(_rounded(2 / step, 2 / step), 2),
        zero=_rounded(middle + zero * half, half),
        step_shrink=round(float(np.clip((up_slope + down_slope) / 2 / step, 0, 1)), 2),
        read_noise=float(f"{read_noise:.2g}"),
        product_noise=float(f"{product_noise:.2g}"),
        call_times_s=rig.clock.call_times_s(),
    )


def _find_ends(sample: _Sample) -> tuple[int, Floats, Floats]:
    """Double a burst until the ends stay put. Return one that crosses the range, and the ends."""
    # This takes in noise that comes with each pulse, which repeated reads would not show.
    scatter = _scatter([sample.after(way) for way in (1, -1) * NOISE_READS][::2])
    burst, last_ends = 2, np.full(2, np.inf)
    while burst <= LONGEST_BURST:
        highs, lows = sample.after(burst), sample.after(-burst)
        ends, swing = np.median([lows, highs], axis=1), abs(np.median(highs - lows))
        if swing > SIGNIFICANT * scatter:
            if np.abs(ends - last_ends).max() < SETTLED * swing:
                return burst // 2, lows, highs
        elif burst >= LONGEST_FRUITLESS_BURST:
            raise DeviceError(
                f"the rig's cells do not move beyond their noise under {burst:,} pulses up and "
                f"down; check that pulse() reaches the cell that read() reads, {_REMEDY}"
            )
        burst, last_ends = 2 * burst, ends
    raise DeviceError(
        f"the rig's cells reach no bound in {LONGEST_BURST:,} pulses; use stronger ones, {_REMEDY}"
    )


def _step_line(
    sample: _Sample, way: int, burst: int, middle: float, half: float
) -> tuple[float, float]:
    """Cross the range in stairs. Return `a` and `b` of: step = a - b x way x weight."""
    count = max(burst // STAIRS, 1)
    while True:
        readings = [sample.after(-way * burst)]
        readings += [sample.after(way * count) for _ in range(min(2 * STAIRS, burst))]
        levels = way * (np.array(readings) - middle) / half
        midway, steps = (levels[1:] + levels[:-1]) / 2, np.diff(levels, axis=0) / count
        is_inner = np.abs(midway) + np.median(np.abs(steps[0])) * count / 2 < INNER
        if is_inner.sum() >= 3 * len(sample.cells) or count == 1:
            break
        count = max(count // 3, 1)
    if is_inner.sum() < 3 * len(sample.cells):  # the cells have very few levels
        return float(np.median(steps.max(axis=0))), 0.0
    # A slow cell has more stairs in the range than a quick one, and must not count for more.
    shares = np.broadcast_to(1 / np.maximum(is_inner.sum(axis=0), 1), steps.shape)
    slope, at_zero = np.polyfit(midway[is_inner], steps[is_inner], 1, w=shares[is_inner] ** 0.5)
    return float(at_zero), float(-slope)


def _check_products(sample: _Sample, burst: int) -> float:
    """See that the rig's own products agree with its reads, and return their noise."""
    rig, noise = sample.rig, 0.0
    for transposed, name in enumerate(("product", "transposed_product")):
        if name not in rig.methods:
            continue
        cell = sample.cells[-1]
        x = (np.arange(rig.shape[1 - transposed]) == cell[1 - transposed]).astype(np.float64)
        readings, outputs = [], []
        for count in (burst, -burst):
            rig.pulse(*cell, count)
            readings.append(rig.read(*cell))
            repeats = [rig.product(x, bool(transposed)) for _ in range(NOISE_READS)]
            outputs.append(np.mean(repeats, axis=0)[cell[transposed]])
        noise = max(noise, _scatter(repeats))
        swing = readings[0] - readings[1]
        if abs(outputs[0] - outputs[1] - swing) > PRODUCT_TOLERANCE * abs(swing) + 2 * noise:
            raise DeviceError(
                f"cell {cell} moved by {swing:.3g} in the rig's read(), but by "
                f"{outputs[0] - outputs[1]:.3g} in its {name}() at an input of 1; "
                "return both in one unit, and check the order of the lines"
            )
    return noise


def _reset_level(sample: _Sample, middle: float, half: float) -> float | None:
    """Return the weight, from the middle, at which the rig's own reset leaves cells, if usable."""
    if "reset_cells" not in sample.rig.methods:
        return None
    sample.rig.reset_cells()
    reading = float(np.median(sample.read()))
    if abs(level := (reading - middle) / half) <= USABLE_ZERO:
        return level
    warn(
        f"the rig's reset_cells() leaves cells at {reading:.3g}, near an end of their range, where "
        "they cannot go both ways; they are reset by pulses instead, so remove that method"
    )
    sample.rig.methods -= {"reset_cells"}
    return None


def _scatter(readings: list[Floats]) -> float:
    """Return the typical standard deviation among repeated readings of several cells or lines."""
    return float(np.sqrt(np.median(np.var(np.array(readings) - readings[0], axis=0, ddof=1))))


def _rounded(value: float, size: float) -> float:
    """Round to a thousandth of `size` or finer, so that a printed Scale is the one in use."""
    return round(float(value), 3 - int(np.floor(np.log10(abs(size)))))
