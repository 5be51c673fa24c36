"""Whether a calibration still holds: a few of its readings are taken again, and compared."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from firmware_protocol.backend import Backend
from hwlink.calibration.distortion import wire_load
from hwlink.calibration.findings import (
    CELL_TOLERANCE,
    ERRORS,
    TOLERANCE,
    CheckReport,
    Finding,
    chi_limit,
    compare,
    farthest,
    rms_limit,
)
from hwlink.calibration.measurement import Mask, Measurement
from hwlink.calibration.record import Calibration, adc_curve
from hwlink.calibration.routines.adc import measure_converters, with_every_line_driven
from hwlink.calibration.routines.disturb import measure_disturb
from hwlink.calibration.routines.extremes import Extremes, measure_extremes
from hwlink.calibration.routines.leak import swing_after
from hwlink.calibration.routines.linearity import measure_linearity
from hwlink.calibration.routines.offsets import measure_offsets
from hwlink.calibration.routines.pwm import measure_pwm
from hwlink.calibration.routines.reading import Reader
from hwlink.calibration.routines.sweeps import sweep
from hwlink.calibration.routines.weights import Corrections, Weights
from hwlink.calibration.routines.wires import measure_wires
from hwlink.calibration.tester import ArrayTester, board_of
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.norms import rms
from hwlink_base.progress import track

REPEATS = 2
ADC_ROUNDS = 4
OFFSET_ROUNDS = 8
CURVE_TOLERANCE = 0.01  # of a typical output
DISTURB_TOLERANCE_STEPS = 0.001
EFFECT_TOLERANCE = 0.2  # of a drift or a disturb, beside its tolerance in units
OFFSET_TOLERANCE_CODES = 0.2
PWM_TOLERANCE_CODES = 0.5
NOISE_TOLERANCE = 0.15
LEAK_TOLERANCE = 0.025  # of a full cell's charge: about 7% of the time constant
MAX_NOISE_GROWTH = 1.4  # of the pulses' and the reset's noise


def check(backend: Backend, calibration: Calibration | PathLike, *, seed: int = 0) -> CheckReport:
    """Say whether `calibration`, or the one in that file, still holds for `backend`.

    The array's weights are overwritten. `seed` is for the check's own random numbers. A damaged
    file, or a calibration of another chip, raises CalibrationError.
    """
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
        rounds = 1 if tester.edition.measures_chip else ADC_ROUNDS
        sides = [measure_converters(tester, t, rounds) for t in (False, True)]
        self._drift = None
        if tester.edition.measures_chip:
            sides = [with_every_line_driven(tester, sides[t], bool(t)) for t in (0, 1)]
            span_s = old.settings["max_wait_s"] / 4
            sides, self._drift = measure_offsets(tester, sides, OFFSET_ROUNDS, span_s)
        self._write_variance = float(old.write_noise.values) ** 2
        self._plain_reader = Reader(tester, sides[0], sides[1])
        self._reader = replace(
            self._plain_reader.with_curves([adc_curve(old, t) for t in (False, True)]),
            wire_loss=float(old.wire_loss.values),
            bound_scatter=self._write_variance,
        )
        width = 1 - old.pwm_loss_codes / tester.info.max_input_code
        self._rate = 1 / old.leak_time_s.values
        self._fix = Corrections(self._reader, old.row_gain, old.column_gain, width, self._rate)
        self._full = measure_extremes(self._reader, self._scale, 1, tester.transposed)
        self._old_swing = (old.upper_bound.values - old.lower_bound.values) / 2
        self._typical_swing = float(np.median(self._old_swing[old.usable]))
        self._swing, self._variance = self._swing_of(self._full)
        self._margin = ERRORS * np.sqrt(self._variance)
        has_stuck = self._swing < np.minimum(self._old_swing / 4, self._old_swing - self._margin)
        self.still_works: Mask = old.usable & ~has_stuck

    def _swing_of(self, full: Extremes) -> tuple[Floats, Floats]:
        """Return the swing in weights, and the variance of its difference from the old one."""
        upper, lower, old = self._fix.weights(full.upper), self._fix.weights(full.lower), self._old
        variance = upper.variance + lower.variance
        variance = variance + old.upper_bound.uncertainty**2 + old.lower_bound.uncertainty**2
        variance = variance + 2 * self._bound_scatter()
        return (upper.mean - lower.mean) / 2, variance / 4

    def _bound_scatter(self) -> Floats:
        """A cell still on its way, or near a soft bound, keeps some of its pulses' noise."""
        old = self._old
        step = (old.up_step.values + old.down_step.values) / 2
        is_on_way = ~(old.upper_bound.passed & old.lower_bound.passed)
        loose = np.maximum(is_on_way, old.step_shrink.values**8) * np.abs(self._old_swing)
        scatter: Floats = 2 * float(old.pulse_spread.values) ** 2 * step * loose
        return scatter + self._write_variance

    def converters(self) -> Iterator[Finding]:
        old, now = self._old, (self._reader.rows, self._reader.columns)
        live = np.concatenate([old.live_rows.passed, old.live_columns.passed])
        offsets = (
            [each.offset_codes for each in now],
            [old.row_offset_codes, old.column_offset_codes],
        )
        seen, known = (np.concatenate([each.values for each in side])[live] for side in offsets)
        variance = sum(np.concatenate([each.uncertainty for each in side]) ** 2 for side in offsets)
        margin = ERRORS * math.sqrt(np.max(np.asarray(variance)[live]))
        change = seen - known
        limit = rms_limit(np.asarray(variance)[live], OFFSET_TOLERANCE_CODES)
        yield Finding("ADC offsets, rms, codes", rms(change), limit)
        yield Finding(
            "ADC offsets, worst, codes", farthest(change), OFFSET_TOLERANCE_CODES + margin
        )

        noise = rms(np.concatenate([each.read_noise.values for each in now])[live])
        error = rms(np.concatenate([each.read_noise.uncertainty for each in now])[live])
        unit = max(old.read_noise, self._reader.tester.weight_per_code)
        limit = NOISE_TOLERANCE + ERRORS * 1.2 * error / math.sqrt(live.sum()) / unit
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
            yield from compare("bounds", change[used], self._old_swing[used], self._variance[used])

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
            limit = TOLERANCE + ERRORS * np.sqrt(np.sum(variance * size**2, axis=axis)) / power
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
            now = sweep(self._fix, self._scale, sign, count, REPEATS, with_scatter=True)
            walk = (spread * step.values) ** 2 * count * (1 + old.step_shrink.values**8)
            # A read in parts shares the cells' noise out among them.
            walk = np.maximum(walk, walk[used].mean()) + self._write_variance
            variance = (now.variance + walk / REPEATS) * (1 + REPEATS / old.settings["repeats"])
            if old.effects_measured:  # a slow cell whose bound was not found has no sure start
                variance = variance + np.where(start.passed, 0, start.uncertainty**2)
            change, travel = now.mean - then, then - start.values
            yield from compare(f"{name} steps", change[used], travel[used], variance[used])
            yield self._noise(f"noise of {name} pulses", now, float(walk[used].mean()))

    def reset(self) -> Iterator[Finding]:
        old, used = self._old, self.still_works
        now = self._fix.read((), REPEATS, 0, with_scatter=True)
        own = (
            float(old.reset_noise.values + old.reset_noise.uncertainty) ** 2 + self._write_variance
        )
        variance = now.variance + own / REPEATS + old.reset_level.uncertainty**2
        change = (now.mean - old.reset_level.values)[used]
        size = np.full_like(change, self._typical_swing)
        yield from compare("reset levels", change, size, variance[used])
        yield self._noise("reset noise", now, own)

    def leak(self) -> Iterator[Finding]:
        old, used, full = self._old, self.still_works, self._full
        typical_s = float(np.median(old.leak_time_s.values[used]))
        wait_s = min(0.7 * typical_s, old.settings["max_wait_s"] / 2)
        left, swing = swing_after(self._reader, self._scale, wait_s, 1), full.swing.half
        kept = np.exp(-wait_s * self._rate)
        doubt = swing * kept * wait_s * old.leak_time_s.uncertainty * self._rate**2
        # Here the ADC's noise counts twice, and so does whatever varies at the bounds.
        variance = left.variance + kept**2 * (full.swing.variance + 2 * self._variance) + doubt**2
        change, name = left.half - kept * swing, f"charge left after {wait_s:.2g} s"
        yield from compare(name, change[used], swing[used], variance[used], LEAK_TOLERANCE)
        if self._reader.tester.edition.measures_chip:
            level = old.leak_level.values * self._fix.line_gain(self._reader.tester.transposed)
            change = left.middle - level - (full.swing.middle - level) * kept
            variance = variance + ((1 - kept) * _error(old.leak_level)) ** 2
            yield from compare("resting levels", change[used], swing[used], variance[used])

    def effects(self) -> Iterator[Finding]:
        """A calibration that did not measure these took them as absent, and is held to that."""
        if self._drift is None:
            return
        old, scale, info = self._old, self._scale, self._reader.tester.info
        yield _effect("ADC drift, codes", self._drift, old.adc_drift_codes, OFFSET_TOLERANCE_CODES)

        now = measure_linearity(self._plain_reader, scale, REPEATS)
        transposed, top = self._reader.tester.transposed, info.max_adc_code
        curves = now.curve(transposed, top), adc_curve(old, transposed)
        output = math.sqrt(self._reader.tester.lines(transposed)[0]) * scale.reach / info.adc_range
        size = min(output, *(each.limit_codes / top / 2 for each in curves))
        gains = [np.median(c.linear(np.full(len(c.compression), size * top))) for c in curves]
        known = old.column_compression if transposed else old.row_compression
        errors = (np.median(_error(each)) for each in (now.compression[transposed], known))
        limit = CURVE_TOLERANCE + ERRORS * size * math.hypot(*errors)
        yield Finding("ADC curve", float(gains[0] / gains[1] - 1), limit)

        reader = replace(self._reader, bound_scatter=self._bound_scatter())
        loss = measure_wires(reader, scale, self._full, REPEATS, 0).loss
        load = float(wire_load(self._full.upper.mean).max())
        limit = TOLERANCE + ERRORS * load * float(_error(loss))
        yield Finding(
            "wire loss, farthest cell", load * float(loss.values - old.wire_loss.values), limit
        )

        disturb, step = measure_disturb(self._fix, scale, self.still_works, 1), old.mean_step
        for name, seen, then in (
            ("one way", disturb.drift(step), old.disturb_drift),
            ("by sign", disturb.signed(step), old.disturb_signed),
        ):
            yield _effect(
                f"half-select disturb, {name}, steps", seen, then, DISTURB_TOLERANCE_STEPS
            )

    def pwm(self) -> Iterator[Finding]:
        rate, old = float(np.mean(self._rate[self.still_works])), self._old.pwm_width_codes
        now = measure_pwm(self._reader, self._scale, self.still_works, rate, 1)
        margin = ERRORS * float(np.hypot(now.uncertainty, old.uncertainty).max())
        change = farthest(now.values - old.values)
        yield Finding("PWM widths, worst, codes", change, PWM_TOLERANCE_CODES + margin)

    def _noise(self, name: str, now: Weights, own_variance: float) -> Finding:
        """Compare the scatter of two repeats, the ADC's noise included, with what it should be."""
        used = self.still_works
        adc = REPEATS * float(now.variance[used].mean())
        expected = own_variance + adc
        ratio = math.sqrt(max(float(now.scatter[used].mean()) + adc, 0) / expected)
        allowed = (MAX_NOISE_GROWTH**2 * own_variance + 1.3 * adc) / expected
        return Finding(name, max(ratio - 1, 0), math.sqrt(allowed * chi_limit(int(used.sum()))) - 1)

    STAGES: tuple[Callable[["_Check"], Iterator[Finding]], ...] = (
        converters, cells, gains, steps, reset, leak, pwm, effects,
    )  # fmt: skip


def _error(known: Measurement) -> Floats:
    """Return the uncertainty, with none for what was taken on trust."""
    return np.nan_to_num(known.uncertainty, posinf=0)


def _effect(name: str, now: Measurement, then: Measurement, tolerance: float) -> Finding:
    margin = ERRORS * math.hypot(_error(now), _error(then))
    limit = tolerance + EFFECT_TOLERANCE * abs(float(then.values)) + margin
    return Finding(name, float(now.values - then.values), limit)
