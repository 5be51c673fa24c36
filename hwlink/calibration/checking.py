"""Whether a calibration still holds: a few of its readings are taken again, and compared."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from firmware_protocol.backend import Backend
from hwlink.calibration.distortion import wire_load
from hwlink.calibration.findings import (
    CELL_TOLERANCE,
    TOLERANCE,
    CheckReport,
    Finding,
    chi_limit,
    compare,
    farthest,
    rms_limit,
)
from hwlink.calibration.measurement import BEYOND_CHANCE, Mask, Measurement
from hwlink.calibration.record import Calibration, adc_curve
from hwlink.calibration.routines.adc import measure_converters, with_every_line_driven
from hwlink.calibration.routines.disturb import measure_disturb
from hwlink.calibration.routines.extremes import Extremes, measure_extremes
from hwlink.calibration.routines.leak import swing_after
from hwlink.calibration.routines.linearity import measure_linearity
from hwlink.calibration.routines.offsets import measure_offsets
from hwlink.calibration.routines.pwm import measure_pwm
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.sweeps import sweep
from hwlink.calibration.routines.weights import CellWeights, Corrections
from hwlink.calibration.routines.wires import measure_wires
from hwlink.calibration.tester import ArrayTester, board_of
from hwlink.edition import edition_of
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.norms import rms
from hwlink_base.progress import track

REPEATS = 2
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
    return edition_of(backend).part(Recheck)(tester, calibration).report()


class Recheck:
    """The stages of a check. What several of them need is measured once, when first asked for."""

    def __init__(self, tester: ArrayTester, old: Calibration) -> None:
        self._tester, self._old, self._scale = tester, old, old.scale
        self._write_variance = float(old.write_noise.values) ** 2
        self._rate = 1 / old.leak_time_s.values
        self._old_swing = (old.upper_bound.values - old.lower_bound.values) / 2
        self._typical_swing = float(np.median(self._old_swing[old.usable]))

    def report(self) -> CheckReport:
        """Run the stages in order, and leave the array reset."""
        first = (self.converters, self.cells)
        later = (self.gains, self.steps, self.reset, self.leak, self.pwm, self.effects)
        findings: list[Finding] = []
        with track("Checking", len(first) + len(later)) as advance:
            for stage in first:
                findings += stage()
                advance(1)
            for stage in later:
                if self.still_works.any():  # if no cell does, the first stages have said so
                    findings += stage()
                advance(1)
        tester = self._tester
        tester.clear()
        return CheckReport(tuple(findings), tester.payload_bytes, tester.chip_time_ns * 1e-9)

    @cached_property
    def adcs(self) -> tuple[CellReader, Measurement]:
        """A reader that knows the offsets and the noise as they are now; and the offsets' drift."""
        tester = self._tester
        rows, columns = measure_converters(tester, False, 1), measure_converters(tester, True, 1)
        rows = with_every_line_driven(tester, rows, False)
        columns = with_every_line_driven(tester, columns, True)
        span_s = self._old.settings["max_wait_s"] / 4
        (rows, columns), drift = measure_offsets(tester, [rows, columns], OFFSET_ROUNDS, span_s)
        return CellReader(tester, rows, columns), drift

    @cached_property
    def still_works(self) -> Mask:
        """The cells that were usable, and have not stuck since."""
        swing, variance = self._swing
        margin = BEYOND_CHANCE * np.sqrt(variance)
        has_stuck = swing < np.minimum(self._old_swing / 4, self._old_swing - margin)
        works: Mask = self._old.usable & ~has_stuck
        return works

    @cached_property
    def _reader(self) -> CellReader:
        """A reader that also undoes what the calibration says bends a read."""
        reader = self.adcs[0].with_curves([adc_curve(self._old, t) for t in (False, True)])
        loss = float(self._old.wire_loss.values)
        return replace(reader, wire_loss=loss, bound_scatter=self._write_variance)

    @cached_property
    def _corrections(self) -> Corrections:
        old = self._old
        width = 1 - old.pwm_loss_codes / self._tester.info.max_input_code
        return Corrections(self._reader, old.row_gain, old.column_gain, width, self._rate)

    @cached_property
    def _full(self) -> Extremes:
        return measure_extremes(self._reader, self._scale, 1, self._tester.transposed)

    @cached_property
    def _swing(self) -> tuple[Floats, Floats]:
        return self._swing_of(self._full)

    def _swing_of(self, full: Extremes) -> tuple[Floats, Floats]:
        """Return the swing in weights, and the variance of its difference from the old one."""
        upper, lower, old = (
            self._corrections.weights(full.upper),
            self._corrections.weights(full.lower),
            self._old,
        )
        variance = upper.variance + lower.variance
        variance = variance + old.upper_bound.uncertainty**2 + old.lower_bound.uncertainty**2
        variance = variance + 2 * self._bound_scatter()
        return (upper.mean - lower.mean) / 2, variance / 4

    def _bound_scatter(self) -> Floats:
        """A cell still on its way, or near a soft bound, keeps some of its pulses' noise."""
        old = self._old
        step = (old.up_step.values + old.down_step.values) / 2
        is_on_way = ~(old.upper_bound.passed & old.lower_bound.passed)
        loose = np.where(is_on_way, 1, old.step_shrink.values**8) * np.abs(self._old_swing)
        scatter: Floats = 2 * float(old.pulse_spread.values) ** 2 * step * loose
        return scatter + self._write_variance

    def converters(self) -> Iterator[Finding]:
        """Compare the ADCs' offsets and their noise."""
        old, rows, columns = self._old, self._reader.rows, self._reader.columns
        live = np.concatenate([old.live_rows.passed, old.live_columns.passed])

        def of_live_lines(first: Measurement, second: Measurement) -> tuple[Floats, Floats]:
            values = np.concatenate([first.values, second.values])
            return values[live], np.concatenate([first.uncertainty, second.uncertainty])[live]

        seen, seen_error = of_live_lines(rows.offset_codes, columns.offset_codes)
        known, known_error = of_live_lines(old.row_offset_codes, old.column_offset_codes)
        change, variance = seen - known, seen_error**2 + known_error**2
        margin = BEYOND_CHANCE * math.sqrt(variance.max())
        limit = rms_limit(variance, OFFSET_TOLERANCE_CODES)
        yield Finding("ADC offsets, rms, codes", rms(change), limit)
        yield Finding(
            "ADC offsets, worst, codes", farthest(change), OFFSET_TOLERANCE_CODES + margin
        )

        noise, error = map(rms, of_live_lines(rows.read_noise, columns.read_noise))
        unit = max(old.read_noise, self._tester.weight_per_code)
        limit = NOISE_TOLERANCE + BEYOND_CHANCE * 1.2 * error / math.sqrt(live.sum()) / unit
        yield Finding("read noise", (noise - old.read_noise) / unit, limit)

    def cells(self) -> Iterator[Finding]:
        """Compare which cells are stuck, and the others' bounds."""
        old, used = self._old, self.still_works
        swing, variance = self._swing
        yield Finding("newly stuck cells", int(np.count_nonzero(old.usable & ~used)), 0)
        transposed = self._tester.transposed
        is_heard = old.live_columns.passed if transposed else old.live_rows.passed[:, None]
        stuck, tolerance = old.stuck & is_heard, CELL_TOLERANCE * self._typical_swing
        upper, lower = (
            self._corrections.weights(self._full.upper),
            self._corrections.weights(self._full.lower),
        )
        moved = np.maximum(*(np.abs(each.mean - old.stuck_level.values) for each in (upper, lower)))
        margin = BEYOND_CHANCE * np.sqrt(variance)
        count = int(np.count_nonzero(stuck & (moved > tolerance + 2 * margin)))
        yield Finding("stuck cells that moved", count, 0)
        if used.any():
            change = swing - self._old_swing
            yield from compare("bounds", change[used], self._old_swing[used], variance[used])

    def gains(self) -> Iterator[Finding]:
        """Compare each line's swing, read both ways, and report the worst line."""
        transposed = self._tester.transposed
        across = self._swing_of(measure_extremes(self._reader, self._scale, 1, not transposed))
        size, worst = self._old_swing * self.still_works, Finding("ADC gains, worst", 0, TOLERANCE)
        by_rows, by_columns = (across, self._swing) if transposed else (self._swing, across)
        for axis, (swing, variance) in ((1, by_rows), (0, by_columns)):
            power = np.maximum(np.sum(size**2, axis=axis), 1e-12)
            change = np.sum((swing - size) * size, axis=axis) / power
            limit = (
                TOLERANCE + BEYOND_CHANCE * np.sqrt(np.sum(variance * size**2, axis=axis)) / power
            )
            line = int(np.argmax(np.abs(change) / limit))
            if abs(change[line]) / limit[line] > abs(worst.change) / worst.limit:
                worst = Finding(worst.name, float(change[line]), float(limit[line]))
        yield worst

    def steps(self) -> Iterator[Finding]:
        """Repeat one sweep each way, and compare where it ends and how it scatters."""
        old, used = self._old, self.still_works
        count, spread = int(old.curves.midway_pulses), float(old.pulse_spread.values)
        for name, sign, then, step, start in (
            ("up", 1, old.curves.midway_weights[0], old.up_step, old.lower_bound),
            ("down", -1, old.curves.midway_weights[1], old.down_step, old.upper_bound),
        ):
            now = sweep(self._corrections, self._scale, sign, count, REPEATS, with_scatter=True)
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
        """Compare where a reset leaves the cells, and its noise."""
        old, used = self._old, self.still_works
        now = self._corrections.read((), REPEATS, 0, with_scatter=True)
        own = (
            float(old.reset_noise.values + old.reset_noise.uncertainty) ** 2 + self._write_variance
        )
        variance = now.variance + own / REPEATS + old.reset_level.uncertainty**2
        change = (now.mean - old.reset_level.values)[used]
        size = np.full_like(change, self._typical_swing)
        yield from compare("reset levels", change, size, variance[used])
        yield self._noise("reset noise", now, own)

    def leak(self) -> Iterator[Finding]:
        """Compare what one wait leaves of full cells, and the level toward which they go."""
        old, used, full = self._old, self.still_works, self._full
        typical_s = float(np.median(old.leak_time_s.values[used]))
        wait_s = min(0.7 * typical_s, old.settings["max_wait_s"] / 2)
        left, swing = swing_after(self._reader, self._scale, wait_s, 1), full.swing.half
        kept = np.exp(-wait_s * self._rate)
        doubt = swing * kept * wait_s * old.leak_time_s.uncertainty * self._rate**2
        # Here the ADC's noise counts twice, and so does whatever varies at the bounds.
        variance = left.variance + kept**2 * (full.swing.variance + 2 * self._swing[1]) + doubt**2
        change, name = left.half - kept * swing, f"charge left after {wait_s:.2g} s"
        yield from compare(name, change[used], swing[used], variance[used], LEAK_TOLERANCE)
        level = old.leak_level.values * self._corrections.line_gain(self._tester.transposed)
        change = left.middle - level - (full.swing.middle - level) * kept
        variance = variance + ((1 - kept) * _error(old.leak_level)) ** 2
        yield from compare("resting levels", change[used], swing[used], variance[used])

    def effects(self) -> Iterator[Finding]:
        """Compare the further effects. Those that a calibration did not measure must be absent."""
        plain_reader, drift = self.adcs
        old, scale, info = self._old, self._scale, self._tester.info
        yield _effect("ADC drift, codes", drift, old.adc_drift_codes, OFFSET_TOLERANCE_CODES)

        now = measure_linearity(plain_reader, scale, REPEATS)
        transposed, top = self._tester.transposed, info.max_adc_code
        curves = now.curve(transposed, top), adc_curve(old, transposed)
        output = math.sqrt(self._tester.lines(transposed)[0]) * scale.reach / info.adc_range
        size = min(output, *(each.limit_codes / top / 2 for each in curves))
        gains = [np.median(c.linear(np.full(len(c.compression), size * top))) for c in curves]
        known = old.column_compression if transposed else old.row_compression
        errors = (np.median(_error(each)) for each in (now.compression_of(transposed), known))
        limit = CURVE_TOLERANCE + BEYOND_CHANCE * size * math.hypot(*errors)
        yield Finding("ADC curve", float(gains[0] / gains[1] - 1), limit)

        reader = replace(self._reader, bound_scatter=self._bound_scatter())
        loss = measure_wires(reader, scale, self._full, REPEATS, 0).loss
        load = float(wire_load(self._full.upper.mean).max())
        limit = TOLERANCE + BEYOND_CHANCE * load * float(_error(loss))
        yield Finding(
            "wire loss, farthest cell", load * float(loss.values - old.wire_loss.values), limit
        )

        disturb, step = (
            measure_disturb(self._corrections, scale, self.still_works, 1),
            old.mean_step,
        )
        for name, seen, then in (
            ("one way", disturb.drift(step), old.disturb_drift),
            ("by sign", disturb.signed(step), old.disturb_signed),
        ):
            yield _effect(
                f"half-select disturb, {name}, steps", seen, then, DISTURB_TOLERANCE_STEPS
            )

    def pwm(self) -> Iterator[Finding]:
        """Compare the widths of the input codes."""
        rate, old = float(np.mean(self._rate[self.still_works])), self._old.pwm_width_codes
        now = measure_pwm(self._reader, self._scale, self.still_works, rate, 1)
        margin = BEYOND_CHANCE * float(np.hypot(now.uncertainty, old.uncertainty).max())
        change = farthest(now.values - old.values)
        yield Finding("PWM widths, worst, codes", change, PWM_TOLERANCE_CODES + margin)

    def _noise(self, name: str, now: CellWeights, own_variance: float) -> Finding:
        """Compare the scatter of two repeats, the ADC's noise included, with what it should be."""
        used = self.still_works
        adc = REPEATS * float(now.variance[used].mean())
        expected = own_variance + adc
        ratio = math.sqrt(max(float(now.scatter[used].mean()) + adc, 0) / expected)
        allowed = (MAX_NOISE_GROWTH**2 * own_variance + 1.3 * adc) / expected
        return Finding(name, max(ratio - 1, 0), math.sqrt(allowed * chi_limit(int(used.sum()))) - 1)


def _error(known: Measurement) -> Floats:
    """Return the uncertainty, with none for what was taken on trust."""
    return np.nan_to_num(known.uncertainty, posinf=0)


def _effect(name: str, now: Measurement, then: Measurement, tolerance: float) -> Finding:
    margin = BEYOND_CHANCE * math.hypot(_error(now), _error(then))
    limit = tolerance + EFFECT_TOLERANCE * abs(float(then.values)) + margin
    return Finding(name, float(now.values - then.values), limit)
