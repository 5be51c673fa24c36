"""Whether a calibration still holds: a few of its readings are taken again, and compared.

Each limit is a tolerance for real drift, plus a margin that noise hardly ever passes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from firmware_protocol.backend import Backend
from hwlink.calibration.measurement import Mask
from hwlink.calibration.record import Calibration
from hwlink.calibration.routines.adc import Reader, measure_converters
from hwlink.calibration.routines.extremes import Extremes, measure_extremes
from hwlink.calibration.routines.leak import swing_after
from hwlink.calibration.routines.pwm import measure_pwm
from hwlink.calibration.routines.response import sweep
from hwlink.calibration.routines.weights import Corrections, Weights
from hwlink.calibration.tester import ArrayTester, board_of
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.progress import track

REPEATS = 2
ADC_ROUNDS = 4
OFFSET_TOLERANCE_CODES = 0.2
PWM_TOLERANCE_CODES = 0.5
NOISE_TOLERANCE = 0.15
TOLERANCE = 0.03  # of steps, bounds, gains and levels
LEAK_TOLERANCE = 0.025  # of a full cell's charge: about 7% of the time constant
CELL_TOLERANCE = 0.15  # for a single cell
MAX_NOISE_GROWTH = 1.4  # of the pulses' and the reset's noise
_ERRORS = 6  # standard errors
_SURPRISE = 14  # minus the logarithm of a chance of one in a million


@dataclass(frozen=True)
class Finding:
    """How much one thing has changed, and how much it may. Units are in the name, or relative."""

    name: str
    change: float
    limit: float

    @property
    def passed(self) -> bool:
        """Whether the change is within its limit."""
        return abs(self.change) <= self.limit


@dataclass(frozen=True)
class CheckReport:
    """What `check` found."""

    findings: tuple[Finding, ...]
    payload_bytes: int
    chip_time_s: float

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that are beyond their limits."""
        return tuple(each for each in self.findings if not each.passed)

    @property
    def holds(self) -> bool:
        """Whether the calibration still describes the chip."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.holds


def check(backend: Backend, calibration: Calibration | PathLike, *, seed: int = 0) -> CheckReport:
    """Say whether `calibration` still holds. One of another chip raises CalibrationError."""
    if not isinstance(calibration, Calibration):
        calibration = Calibration.load(calibration)
    calibration.require_match(board_of(backend))
    tester = ArrayTester(backend, calibration.array, seed, "check")
    findings: list[Finding] = []
    with track("Checking", len(_Check.STAGES)) as advance:
        again = _Check(tester, calibration)
        for stage in _Check.STAGES:
            # The later stages need a cell that works; if none does, the first two have said so.
            if again.still_works.any() or stage in _Check.STAGES[:2]:
                findings += stage(again)
            advance(1)
    tester.clear()
    return CheckReport(tuple(findings), tester.payload_bytes, tester.chip_time_ns * 1e-9)


class _Check:
    def __init__(self, tester: ArrayTester, old: Calibration) -> None:
        self._old, self._scale = old, old.scale
        self._reader = Reader(
            tester, *(measure_converters(tester, t, ADC_ROUNDS) for t in (False, True))
        )
        width = 1 - old.pwm_loss_codes / tester.info.max_input_code
        self._rate = 1 / old.leak_time_s.values
        self._fix = Corrections(self._reader, old.row_gain, old.column_gain, width, self._rate)
        self._full = measure_extremes(self._reader, self._scale, 1, tester.transposed)
        self._old_swing = (old.upper_bound.values - old.lower_bound.values) / 2
        self._typical_swing = float(np.median(self._old_swing[old.usable]))
        self._swing, self._variance = self._swing_of(self._full)
        self._margin = _ERRORS * np.sqrt(self._variance)
        has_stuck = self._swing < np.minimum(self._old_swing / 4, self._old_swing - self._margin)
        self.still_works: Mask = old.usable & ~has_stuck

    def _swing_of(self, full: Extremes) -> tuple[Floats, Floats]:
        """Return the swing in weights, and the variance of its difference from the old one."""
        upper, lower, old = self._fix.weights(full.upper), self._fix.weights(full.lower), self._old
        variance = upper.variance + lower.variance
        variance = variance + old.upper_bound.uncertainty**2 + old.lower_bound.uncertainty**2
        # A cell that is still on its way, or near a soft bound, keeps some of its pulses' noise.
        step = (old.up_step.values + old.down_step.values) / 2
        is_on_way = ~(old.upper_bound.passed & old.lower_bound.passed)
        loose = np.maximum(is_on_way, old.step_shrink.values**8) * np.abs(self._old_swing)
        variance = variance + 4 * float(old.pulse_spread.values) ** 2 * step * loose
        return (upper.mean - lower.mean) / 2, variance / 4

    def converters(self) -> Iterator[Finding]:
        old, now = self._old, (self._reader.rows, self._reader.columns)
        live = np.concatenate([old.live_rows.passed, old.live_columns.passed])
        offsets = (
            [each.offset_codes for each in now],
            [old.row_offset_codes, old.column_offset_codes],
        )
        seen, known = (np.concatenate([each.values for each in side])[live] for side in offsets)
        variance = sum(np.concatenate([each.uncertainty for each in side]) ** 2 for side in offsets)
        margin = _ERRORS * math.sqrt(np.max(np.asarray(variance)[live]))
        change = seen - known
        limit = _rms_limit(np.asarray(variance)[live], OFFSET_TOLERANCE_CODES)
        yield Finding("ADC offsets, rms, codes", _rms(change), limit)
        yield Finding("ADC offsets, worst, codes", _worst(change), OFFSET_TOLERANCE_CODES + margin)

        noise = _rms(np.concatenate([each.read_noise.values for each in now])[live])
        error = _rms(np.concatenate([each.read_noise.uncertainty for each in now])[live])
        unit = max(old.read_noise, self._reader.tester.weight_per_code)
        limit = NOISE_TOLERANCE + _ERRORS * 1.2 * error / math.sqrt(live.sum()) / unit
        yield Finding("read noise", (noise - old.read_noise) / unit, limit)

    def cells(self) -> Iterator[Finding]:
        old, used = self._old, self.still_works
        yield Finding("newly stuck cells", int(np.count_nonzero(old.usable & ~used)), 0)
        is_heard = (old.live_columns if self._reader.tester.transposed else old.live_rows).passed
        is_heard = is_heard if self._reader.tester.transposed else is_heard[:, None]
        stuck, tolerance = old.stuck & is_heard, CELL_TOLERANCE * self._typical_swing
        upper, lower = self._fix.weights(self._full.upper), self._fix.weights(self._full.lower)
        moved = np.maximum(*(np.abs(each.mean - old.stuck_level.values) for each in (upper, lower)))
        count = int(np.count_nonzero(stuck & (moved > tolerance + 2 * self._margin)))
        yield Finding("stuck cells that moved", count, 0)
        if used.any():
            change = self._swing - self._old_swing
            yield from _compare("bounds", change[used], self._old_swing[used], self._variance[used])

    def gains(self) -> Iterator[Finding]:
        transposed = self._reader.tester.transposed
        across = self._swing_of(measure_extremes(self._reader, self._scale, 1, not transposed))
        size, worst = self._old_swing * self.still_works, Finding("ADC gains, worst", 0, TOLERANCE)
        for axis, (swing, variance) in (
            (int(not transposed), (self._swing, self._variance)),
            (int(transposed), across),
        ):
            power = np.maximum(np.sum(size**2, axis=axis), 1e-12)
            change = np.sum((swing - size) * size, axis=axis) / power
            limit = TOLERANCE + _ERRORS * np.sqrt(np.sum(variance * size**2, axis=axis)) / power
            line = int(np.argmax(np.abs(change) / limit))
            if abs(change[line]) / limit[line] > abs(worst.change) / worst.limit:
                worst = Finding(worst.name, float(change[line]), float(limit[line]))
        yield worst

    def steps(self) -> Iterator[Finding]:
        old, used = self._old, self.still_works
        count, spread = int(old.curves.midway_pulses), float(old.pulse_spread.values)
        for name, sign, then, step, start in (
            ("up", 1, old.curves.midway_weights[0], old.up_step, old.lower_bound),
            ("down", -1, old.curves.midway_weights[1], old.down_step, old.upper_bound),
        ):
            now = sweep(self._fix, self._scale, sign, count, REPEATS)
            walk = (spread * step.values) ** 2 * count * (1 + old.step_shrink.values**8)
            # A read in parts shares the cells' noise out among them.
            walk = np.maximum(walk, walk[used].mean())
            variance = (now.variance + walk / REPEATS) * (1 + REPEATS / old.settings["repeats"])
            change, travel = now.mean - then, then - start.values
            yield from _compare(f"{name} steps", change[used], travel[used], variance[used])
            yield self._noise(f"noise of {name} pulses", now, float(walk[used].mean()))

    def reset(self) -> Iterator[Finding]:
        old, used = self._old, self.still_works
        now = self._fix.weights(self._reader.read((), REPEATS, 0))
        own = float(old.reset_noise.values + old.reset_noise.uncertainty) ** 2
        variance = now.variance + own / REPEATS + old.reset_level.uncertainty**2
        change = (now.mean - old.reset_level.values)[used]
        size = np.full_like(change, self._typical_swing)
        yield from _compare("reset levels", change, size, variance[used])
        yield self._noise("reset noise", now, own)

    def leak(self) -> Iterator[Finding]:
        old, used, full = self._old, self.still_works, self._full
        typical_s = float(np.median(old.leak_time_s.values[used]))
        wait_s = min(0.7 * typical_s, old.settings["max_wait_s"] / 2)
        left, variance = swing_after(self._reader, self._scale, wait_s, 1)
        kept = np.exp(-wait_s * self._rate)
        doubt = full.swing * kept * wait_s * old.leak_time_s.uncertainty * self._rate**2
        # Here the ADC's noise counts twice, and so does whatever varies at the bounds.
        variance = variance + kept**2 * (full.variance + 2 * self._variance) + doubt**2
        change, name = left - kept * full.swing, f"charge left after {wait_s:.2g} s"
        yield from _compare(name, change[used], full.swing[used], variance[used], LEAK_TOLERANCE)

    def pwm(self) -> Iterator[Finding]:
        rate, old = float(np.mean(self._rate[self.still_works])), self._old.pwm_width_codes
        now = measure_pwm(self._reader, self._scale, self.still_works, rate, 1)
        margin = _ERRORS * float(np.hypot(now.uncertainty, old.uncertainty).max())
        change = _worst(now.values - old.values)
        yield Finding("PWM widths, worst, codes", change, PWM_TOLERANCE_CODES + margin)

    def _noise(self, name: str, now: Weights, own_variance: float) -> Finding:
        """Compare the scatter of two repeats, the ADC's noise included, with what it should be."""
        used = self.still_works
        adc = REPEATS * float(now.variance[used].mean())
        expected = own_variance + adc
        ratio = math.sqrt(max(float(now.scatter[used].mean()) + adc, 0) / expected)
        allowed = (MAX_NOISE_GROWTH**2 * own_variance + 1.3 * adc) / expected
        return Finding(
            name, max(ratio - 1, 0), math.sqrt(allowed * _chi_limit(int(used.sum()))) - 1
        )

    STAGES: tuple[Callable[["_Check"], Iterator[Finding]], ...] = (
        converters, cells, gains, steps, reset, leak, pwm,
    )  # fmt: skip


def _compare(
    name: str, change: Floats, size: Floats, variance: Floats, tolerance: float = TOLERANCE
) -> Iterator[Finding]:
    """Judge the cells' changes, against their `size`: all together, in rms, and one by one."""
    power = max(float(size @ size), 1e-12)
    typical = math.sqrt(power / len(size))
    margin = _ERRORS * math.sqrt(variance @ size**2) / power
    yield Finding(f"{name}, mean", float(change @ size) / power, tolerance + margin)
    limit = _rms_limit(variance, tolerance * typical)
    yield Finding(f"{name}, rms", _rms(change) / typical, limit / typical)
    far = np.abs(change) > CELL_TOLERANCE * typical + _ERRORS * np.sqrt(variance)
    yield Finding(f"{name}, cells far off", int(np.count_nonzero(far)), 0)


def _chi_limit(count: int) -> float:
    """Return a mean of `count` squared normal numbers that is hardly ever passed."""
    return 1 + 2 * math.sqrt(_SURPRISE / count) + 2 * _SURPRISE / count


def _rms_limit(variance: Floats, tolerance: float) -> float:
    return math.sqrt(tolerance**2 + float(variance.mean()) * _chi_limit(len(variance)))


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))


def _worst(values: Floats) -> float:
    return float(values[np.argmax(np.abs(values))])
