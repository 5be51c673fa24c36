"""The routines on one array, each by itself or all in order."""

import datetime
import logging
import math
from functools import cached_property

import numpy as np

from firmware_protocol.backend import Backend
from hwlink.calibration.layout import unmeasured_effects
from hwlink.calibration.measurement import Measurement, measured
from hwlink.calibration.record import Calibration, Curves
from hwlink.calibration.routines.adc import Converters, Reader, measure_converters
from hwlink.calibration.routines.extremes import Extremes, line_gains, live_lines, measure_extremes
from hwlink.calibration.routines.leak import measure_leak
from hwlink.calibration.routines.pwm import measure_pwm, pwm_loss_codes
from hwlink.calibration.routines.reset import measure_reset
from hwlink.calibration.routines.response import Response, measure_response
from hwlink.calibration.routines.scale import Scale, find_scale
from hwlink.calibration.routines.weights import Corrections
from hwlink.calibration.tester import ArrayTester
from hwlink_base.checks import real_number, whole_number
from hwlink_base.errors import CalibrationError
from hwlink_base.progress import track

DEFAULT_REPEATS = 8
DEFAULT_MAX_WAIT_S = 4.0
MIN_REPEATS, MAX_REPEATS = 2, 1000
OFFSET_ERROR_CODES = 0.05
CURVES_KEPT = 7
_log = logging.getLogger("calibration")

Pair = tuple[Measurement, Measurement]


class Bench:
    """Measures one array. Each routine first runs those that it needs, and none runs twice.

    Errors fall as the square root of `repeats`, and time grows with it. `max_wait_s` is the longest
    that cells are left to leak. A routine overwrites the array's weights.
    """

    def __init__(
        self,
        backend: Backend,
        *,
        array: int | None = None,
        seed: int = 0,
        repeats: int = DEFAULT_REPEATS,
        max_wait_s: float = DEFAULT_MAX_WAIT_S,
    ) -> None:
        self._tester = ArrayTester(backend, array, seed, "calibrate")
        self._seed = int(seed)
        self._repeats = whole_number(repeats, "repeats", MIN_REPEATS, MAX_REPEATS)
        self._few_repeats = math.ceil(self._repeats / 4)
        self._max_wait_s = real_number(max_wait_s, "max_wait_s", 0.001, 1000)

    def adc_offsets(self) -> Pair:
        """Return the offset of each row's and each column's ADC, in codes."""
        return self._reader.rows.offset_codes, self._reader.columns.offset_codes

    def read_noise(self) -> Pair:
        """Return the noise of each row's and each column's output, in weights."""
        return self._reader.rows.read_noise, self._reader.columns.read_noise

    def adc_gains(self) -> Pair:
        """Return the gain of each row's and each column's ADC. Their mean is 1 by convention."""
        return self._gains

    def pwm_widths(self) -> Measurement:
        """Return the real width of each input code from 0 up, in codes."""
        return self._pwm

    def reset_level(self) -> Pair:
        """Return each cell's weight after a reset, and the array's noise about it."""
        return self._reset

    def steps(self) -> Pair:
        """Return each cell's up and down step at a weight of zero; both are positive."""
        return self._response.up_step, self._response.down_step

    def bounds(self) -> Pair:
        """Return each cell's upper and lower bound."""
        return self._response.upper_bound, self._response.lower_bound

    def step_shrink(self) -> Measurement:
        """Return the fraction by which each cell's step has shrunk at its bound."""
        return self._response.step_shrink

    def pulse_spread(self) -> Measurement:
        """Return the array's pulse-to-pulse noise, as a fraction of a step."""
        return self._response.pulse_spread

    def leak_times(self) -> Measurement:
        """Return each cell's leak time constant in seconds; infinity if no leak shows."""
        return self._leak

    def stuck_cells(self) -> Measurement:
        """Return the weight at which each cell is stuck. One that moves passes, with a 0."""
        full = self._extremes
        upper, lower = map(self._corrections.weights, (full.upper, full.lower))
        level = np.where(full.moves, 0, (upper.mean + lower.mean) / 2)
        return measured(level, np.sqrt(upper.variance + lower.variance) / 2, full.moves)

    def live_lines(self) -> Pair:
        """Return each row's and each column's share of working cells. Dead lines do not pass."""
        moves = self._extremes.moves
        return live_lines(moves, self._gains[0], 1), live_lines(moves, self._gains[1], 0)

    def calibration(self) -> Calibration:
        """Run every routine, and return all the results together."""
        # With each one's rough share of the time.
        routines = (
            (self.adc_offsets, 20),
            (lambda: self._extremes, 18),
            (self.leak_times, 10),
            (self.adc_gains, 3),
            (self.pwm_widths, 3),
            (self.reset_level, 8),
            (self.steps, 38),
        )
        with track("Calibrating", sum(share for _, share in routines)) as advance:
            for routine, share in routines:
                with self._tester.advancing(advance, share, self._expected_bytes(share)):
                    routine()
        tester, response = self._tester, self._response
        tester.clear()
        found = Calibration(
            board=tester.info,
            array=tester.array,
            date=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            settings={"seed": self._seed, "repeats": self._repeats, "max_wait_s": self._max_wait_s},
            payload_bytes=tester.payload_bytes,
            chip_time_s=tester.chip_time_ns * 1e-9,
            row_offset_codes=self.adc_offsets()[0],
            column_offset_codes=self.adc_offsets()[1],
            row_gain=self._gains[0],
            column_gain=self._gains[1],
            row_read_noise=self.read_noise()[0],
            column_read_noise=self.read_noise()[1],
            pwm_width_codes=self._pwm,
            reset_level=self._reset[0],
            reset_noise=self._reset[1],
            up_step=response.up_step,
            down_step=response.down_step,
            upper_bound=response.upper_bound,
            lower_bound=response.lower_bound,
            step_shrink=response.step_shrink,
            pulse_spread=response.pulse_spread,
            leak_time_s=self._leak,
            stuck_level=self.stuck_cells(),
            live_rows=self.live_lines()[0],
            live_columns=self.live_lines()[1],
            scale=self._scale,
            curves=self._curves(),
            effects_measured=False,
            **unmeasured_effects(tester.info, tester.array, response.step_shrink),
        )
        if not found.usable.any():
            raise CalibrationError(
                f"no working cell of array {tester.array} is on a live row and column; "
                "run hwlink selftest on this device"
            )
        return found

    def _expected_bytes(self, percent: float) -> float:
        """Guess a routine's traffic, for the progress bar: about 30 readouts to a repeat in all."""
        inputs, outputs = self._tester.lines(self._tester.transposed)
        return percent / 100 * 30 * self._repeats * 2.5 * max(inputs, 100) * outputs

    def _begin(self, routine: str) -> None:
        _log.info("measuring %s, after %d bytes", routine, self._tester.payload_bytes)
        self._tester.begin(routine)

    @cached_property
    def _reader(self) -> Reader:
        self._begin("ADCs")
        return Reader(self._tester, self._converters(False), self._converters(True))

    def _converters(self, transposed: bool) -> Converters:
        rounds = 2 * self._repeats
        found = measure_converters(self._tester, transposed, rounds)
        offsets = found.offset_codes
        # A fine ADC has more noise in its codes, and needs more reads.
        more = float(np.median(offsets.uncertainty[offsets.passed]) / OFFSET_ERROR_CODES) ** 2
        if more > 1.5:
            found = measure_converters(self._tester, transposed, math.ceil(rounds * min(more, 8)))
        return found

    @cached_property
    def _scale(self) -> Scale:
        reader = self._reader
        self._begin("scale")
        return find_scale(reader)

    @cached_property
    def _extremes(self) -> Extremes:
        scale = self._scale
        self._begin("bounds")
        return measure_extremes(self._reader, scale, 2 * self._repeats, self._tester.transposed)

    @cached_property
    def _leak(self) -> Measurement:
        full = self._extremes
        self._begin("leak")
        return measure_leak(self._reader, self._scale, full, self._few_repeats, self._max_wait_s)

    @cached_property
    def _gains(self) -> Pair:
        rate, full, transposed = 1 / self._leak.values, self._extremes, self._tester.transposed
        self._begin("gains")
        across = measure_extremes(self._reader, self._scale, self._few_repeats, not transposed)
        forward, backward = (across, full) if transposed else (full, across)
        return line_gains(forward, backward, full.moves, rate)

    @cached_property
    def _pwm(self) -> Measurement:
        moves = self._extremes.moves
        rate = float(np.mean(1 / self._leak.values[moves]))
        self._begin("PWM")
        return measure_pwm(self._reader, self._scale, moves, rate, self._few_repeats)

    @cached_property
    def _corrections(self) -> Corrections:
        full_width = 1 - pwm_loss_codes(self._pwm) / self._tester.info.max_input_code
        return Corrections(self._reader, *self._gains, full_width, 1 / self._leak.values)

    @cached_property
    def _reset(self) -> Pair:
        corrections = self._corrections
        self._begin("reset")
        return measure_reset(corrections, self._scale, self._extremes.moves, 2 * self._repeats)

    @cached_property
    def _response(self) -> Response:
        corrections, full = self._corrections, self._extremes
        self._begin("pulse response")
        upper, lower = corrections.weights(full.upper), corrections.weights(full.lower)
        return measure_response(corrections, self._scale, upper, lower, full.moves, self._repeats)

    def _curves(self) -> Curves:
        """Keep cells from slow to quick."""
        response, working = self._response, np.argwhere(self._extremes.moves)
        speed = (response.up_step.values + response.down_step.values)[self._extremes.moves]
        ranks = np.unique((np.linspace(0.02, 0.98, CURVES_KEPT) * len(working)).astype(np.intp))
        cells = working[np.argsort(speed, kind="stable")[ranks]].astype(np.int64)
        return Curves(
            cells,
            response.pulses,
            response.points[:, :, cells[:, 0], cells[:, 1]],
            np.array(response.pulses[response.midway], np.int64),
            response.points[:, response.midway].astype(np.float32),
        )


def calibrate(
    backend: Backend,
    *,
    array: int | None = None,
    seed: int = 0,
    repeats: int = DEFAULT_REPEATS,
    max_wait_s: float = DEFAULT_MAX_WAIT_S,
) -> Calibration:
    """Measure all of an array, by default the board's choice. `Bench` explains the options."""
    bench = Bench(backend, array=array, seed=seed, repeats=repeats, max_wait_s=max_wait_s)
    return bench.calibration()
