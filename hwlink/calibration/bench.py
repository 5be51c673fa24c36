"""The routines on one array, each by itself or all in order."""

import datetime

import numpy as np

from firmware_protocol.backend import Backend
from hwlink.calibration.measurement import Measurement, measured
from hwlink.calibration.record import Calibration, Curves
from hwlink.calibration.routines.extremes import live_lines
from hwlink.calibration.stages import Pair, Stages
from hwlink.calibration.tester import ArrayTester
from hwlink.edition import edition_of
from hwlink_base.checks import real_number, whole_number
from hwlink_base.errors import CalibrationError, warn
from hwlink_base.progress import track

DEFAULT_REPEATS = 8
DEFAULT_MAX_WAIT_S = 4.0
MIN_REPEATS, MAX_REPEATS = 2, 1000
CURVES_KEPT = 7


class Bench:
    """Measures one array. Each routine first runs those that it needs, and none runs twice.

    `backend`, `array`, `seed`, `repeats` and `max_wait_s` are those of `calibrate`; a bad one
    raises InputError. A routine overwrites the array's weights, and raises CalibrationError if
    nothing can be measured.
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
        tester = ArrayTester(backend, array, seed, "calibrate")
        repeats = whole_number(repeats, "repeats", MIN_REPEATS, MAX_REPEATS)
        max_wait_s = real_number(max_wait_s, "max_wait_s", 0.001, 1000)
        self._settings = {"seed": int(seed), "repeats": repeats, "max_wait_s": max_wait_s}
        self._stages = edition_of(backend).part(Stages)(tester, repeats, max_wait_s)

    def adc_offsets(self) -> Pair:
        """Return the offset of each row's and each column's ADC, in codes."""
        reader = self._stages.adcs[0]
        return reader.rows.offset_codes, reader.columns.offset_codes

    def read_noise(self) -> Pair:
        """Return the noise of each row's and each column's output, in weights."""
        reader = self._stages.adcs[0]
        return reader.rows.read_noise, reader.columns.read_noise

    def adc_gains(self) -> Pair:
        """Return the gain of each row's and each column's ADC. Their mean is 1 by convention."""
        return self._stages.gains

    def pwm_widths(self) -> Measurement:
        """Return the real width of each input code from 0 up, in codes."""
        return self._stages.pwm

    def reset_level(self) -> Pair:
        """Return each cell's weight after a reset, and the array's noise about it."""
        return self._stages.reset

    def steps(self) -> Pair:
        """Return each cell's up and down step at a weight of zero; both are positive."""
        up, down = self._stages.response.steps
        return up, down

    def bounds(self) -> Pair:
        """Return each cell's upper and lower bound, in weights."""
        upper, lower = self._stages.response.bounds
        return upper, lower

    def step_shrink(self) -> Measurement:
        """Return the fraction by which each cell's step has shrunk at its bound."""
        return self._stages.response.step_shrink

    def pulse_spread(self) -> Measurement:
        """Return the array's pulse-to-pulse noise, as a fraction of a step."""
        return self._stages.response.pulse_spread

    def leak_times(self) -> Measurement:
        """Return each cell's leak time constant in seconds; infinity if no leak shows."""
        return self._stages.leak.time_s

    def stuck_cells(self) -> Measurement:
        """Return the weight at which each cell is stuck. One that moves passes, with a 0."""
        full, corrections = self._stages.extremes, self._stages.corrections
        upper, lower = map(corrections.weights, (full.upper, full.lower))
        level = np.where(full.moves, 0, (upper.mean + lower.mean) / 2)
        variance = (upper.variance + lower.variance) / 4 + (corrections.doubt * level) ** 2
        variance += corrections.reader.bound_scatter / (2 * upper.repeats)
        return measured(level, np.sqrt(variance), full.moves)

    def live_lines(self) -> Pair:
        """Return each row's and each column's share of working cells. Dead lines do not pass."""
        moves, (rows, columns) = self._stages.extremes.moves, self._stages.gains
        return live_lines(moves, rows, 1), live_lines(moves, columns, 0)

    def calibration(self) -> Calibration:
        """Run every routine, and return all the results together.

        It warns if the chip is so unlike the model that the figures are only rough.
        """
        tester, stages = self._stages.tester, self._stages
        # With each one's rough share of the time.
        routines = (
            (self.adc_offsets, 25),
            (lambda: stages.extremes, 18),
            (self.leak_times, 9),
            (self.adc_gains, 3),
            (self.pwm_widths, 5),
            (self.reset_level, 5),
            (self.steps, 35),
        )
        with track("Calibrating", sum(share for _, share in routines)) as advance:
            for routine, share in routines:
                with tester.advancing(advance, share, self._expected_bytes(share)):
                    routine()
            effects = stages.effects()
        tester.clear()
        found = Calibration(
            board=tester.info,
            array=tester.array,
            date=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            settings=self._settings,
            payload_bytes=tester.payload_bytes,
            chip_time_s=tester.chip_time_ns * 1e-9,
            row_offset_codes=self.adc_offsets()[0],
            column_offset_codes=self.adc_offsets()[1],
            row_gain=self.adc_gains()[0],
            column_gain=self.adc_gains()[1],
            row_read_noise=self.read_noise()[0],
            column_read_noise=self.read_noise()[1],
            reset_level=self.reset_level()[0],
            reset_noise=self.reset_level()[1],
            up_step=self.steps()[0],
            down_step=self.steps()[1],
            upper_bound=self.bounds()[0],
            lower_bound=self.bounds()[1],
            live_rows=self.live_lines()[0],
            live_columns=self.live_lines()[1],
            pwm_width_codes=self.pwm_widths(),
            step_shrink=self.step_shrink(),
            pulse_spread=self.pulse_spread(),
            leak_time_s=self.leak_times(),
            stuck_level=self.stuck_cells(),
            **effects,
            scale=stages.scale,
            curves=self._curves(),
        )
        if not found.usable.any():
            raise CalibrationError(
                f"no working cell of array {tester.array} is on a live row and column; "
                "run hwlink selftest on this device"
            )
        for misfit in stages.misfits():
            warn(
                f"this chip does not fit calibration's model: {misfit}, "
                "so its figures are rough; mind their uncertainties, and run hwlink selftest"
            )
        return found

    def _expected_bytes(self, percent: float) -> float:
        """Guess a routine's traffic, for the progress bar, from the readouts in all."""
        tester = self._stages.tester
        inputs, outputs = tester.lines(tester.transposed)
        return percent / 100 * self._stages.expected_readouts() * 2.5 * max(inputs, 100) * outputs

    def _curves(self) -> Curves:
        """Keep cells from slow to quick."""
        response, moves = self._stages.response, self._stages.extremes.moves
        working, speed = np.argwhere(moves), sum(each.values[moves] for each in response.steps)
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
    """Measure all of one array of `backend`, such as `chip.backend`. Its weights are overwritten.

    - `array`: counts from 0; by default the board's choice.
    - `seed`: for the routines' own random numbers.
    - `repeats`: 2 to 1000. Errors fall as its square root, and the chip's time grows with it.
    - `max_wait_s`: the longest that cells are left to leak, in seconds.

    A chip that cannot be measured raises CalibrationError, and a bad argument InputError. It warns
    if the chip is so unlike the model that the figures are only rough.
    """
    bench = Bench(backend, array=array, seed=seed, repeats=repeats, max_wait_s=max_wait_s)
    return bench.calibration()
