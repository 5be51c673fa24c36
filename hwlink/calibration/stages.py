"""The order of the routines. Each stage is measured when it is first asked for, and only once.

A stage that an edition does not measure is None.
"""

import dataclasses
import logging
import math
from functools import cached_property

import numpy as np

from hwlink.calibration.measurement import Measurement, measured, widened
from hwlink.calibration.routines.adc import Converters, measure_converters, with_every_line_driven
from hwlink.calibration.routines.disturb import measure_disturb
from hwlink.calibration.routines.extremes import (
    Extremes,
    bound_scatter,
    extremes_of,
    line_gains,
    measure_extremes,
)
from hwlink.calibration.routines.gap import measure_gap
from hwlink.calibration.routines.leak import Leak, measure_leak
from hwlink.calibration.routines.linearity import Linearity, measure_linearity
from hwlink.calibration.routines.offsets import measure_drift_time, measure_offsets
from hwlink.calibration.routines.pulse_noise import Jitter, measure_jitter
from hwlink.calibration.routines.pwm import measure_pwm, pwm_loss_codes
from hwlink.calibration.routines.reading import Reader
from hwlink.calibration.routines.reset import reset_levels
from hwlink.calibration.routines.response import Response, SideEffects, measure_response
from hwlink.calibration.routines.scale import Scale, find_scale
from hwlink.calibration.routines.steadiness import short_move, unsteadiness
from hwlink.calibration.routines.weights import Corrections, Weights
from hwlink.calibration.routines.wires import Wires, measure_wires
from hwlink.calibration.tester import ArrayTester
from hwlink_base.checks import Floats

OFFSET_ERROR_CODES = 0.05
_UNMEASURED = measured(0, math.inf, False)
_log = logging.getLogger("calibration")

Pair = tuple[Measurement, Measurement]


class Stages:
    """What has been measured of one array so far."""

    def __init__(self, tester: ArrayTester, repeats: int, max_wait_s: float) -> None:
        self._tester, self._repeats, self._max_wait_s = tester, repeats, max_wait_s
        self._few_repeats = math.ceil(repeats / 4)
        self._short_moves: dict[str, Floats] = {}
        self._measures_effects = tester.edition.measures_chip

    @cached_property
    def adcs(self) -> tuple[Reader, Measurement]:
        """A reader that knows the offsets and the noise; and the offsets' drift, in codes."""
        self._begin("ADCs")
        sides, drift = [self._converters(False), self._converters(True)], _UNMEASURED
        if self._measures_effects:
            span_s = self._max_wait_s / 4
            sides, drift = measure_offsets(self._tester, sides, 4 * self._repeats, span_s)
        return Reader(self._tester, sides[0], sides[1]), drift

    @cached_property
    def drift_time(self) -> Measurement:
        """The time in which the offsets drift."""
        adcs = self.adcs[0].side(self._tester.transposed)
        self._begin("drift")
        return measure_drift_time(self._tester, adcs, self._max_wait_s)

    @cached_property
    def scale(self) -> Scale:
        """A typical cell, roughly."""
        reader = self.adcs[0]
        self._begin("scale")
        return find_scale(reader)

    @cached_property
    def linearity(self) -> Linearity | None:
        """The ADCs' curve."""
        if not self._measures_effects:
            return None
        scale = self.scale
        self._begin("ADC curve")
        return measure_linearity(self.adcs[0], scale, self._repeats)

    @cached_property
    def wires(self) -> Wires | None:
        """The wires' loss."""
        if not self.linearity:
            return None
        reader, full = self._first_extremes
        self._begin("wires")
        return measure_wires(reader, self.scale, full, 2 * self._repeats, self.linearity.doubt)

    @cached_property
    def reader(self) -> Reader:
        """A reader that knows all that bends a read."""
        loss = float(self.wires.loss.values) if self.wires else 0.0
        return dataclasses.replace(self._first_extremes[0], wire_loss=loss)

    @property
    def read_doubt(self) -> Floats | float:
        """The relative error that the ADCs' curve and the wires leave in each cell's read."""
        if not (self.linearity and self.wires):
            return 0.0
        return np.hypot(self.linearity.doubt, self.wires.doubt)

    @cached_property
    def extremes(self) -> Extremes:
        """The cells at their bounds."""
        first = self._first_extremes[1]
        return extremes_of(self.reader, self.scale, first.upper, first.lower)

    @cached_property
    def leak(self) -> Leak:
        """How the cells leak."""
        full = self.extremes
        self._begin("leak")
        return measure_leak(self.reader, self.scale, full, self._few_repeats, self._max_wait_s)

    @cached_property
    def gap(self) -> Pair:
        """The gap between programs, and what a byte adds to it."""
        rate = self._leak_rate
        self._begin("gap")
        return measure_gap(self.reader, self.scale, self.extremes, rate)

    @cached_property
    def gains(self) -> Pair:
        """The gains of the rows' and the columns' ADCs."""
        rate, full, transposed = self._leak_rate, self.extremes, self._tester.transposed
        self._begin("gains")
        across = measure_extremes(self.reader, self.scale, self._few_repeats, not transposed)
        forward, backward = (across, full) if transposed else (full, across)
        gains = line_gains(forward, backward, full.moves, rate)
        if not self.linearity:
            return gains
        rows, columns = (
            measured(gain.values, np.hypot(gain.uncertainty, doubt), gain.passed)
            for gain, doubt in zip(gains, self.linearity.line_doubts, strict=True)
        )
        return rows, columns

    @cached_property
    def pwm(self) -> Measurement:
        """The width of each input code."""
        moves = self.extremes.moves
        rate = float(np.mean(self._leak_rate[moves]))
        self._begin("PWM")
        return measure_pwm(self.reader, self.scale, moves, rate, self._few_repeats)

    @cached_property
    def corrections(self) -> Corrections:
        """All that stands between a cell and its code."""
        full_width = 1 - pwm_loss_codes(self.pwm) / self._tester.info.max_input_code
        rows, columns = self.gains
        gain_error = columns.uncertainty if self._tester.transposed else rows.uncertainty[:, None]
        doubt = np.hypot(self.read_doubt, gain_error) if self._measures_effects else 0.0
        return Corrections(self.reader, rows, columns, full_width, self._leak_rate, doubt)

    @cached_property
    def reset(self) -> Pair:
        """Each cell's level after a reset, and the noise about it."""
        has_jitter = self._jitter and self._jitter.is_seen
        write_noise = self.response.write_noise if has_jitter else _UNMEASURED
        cells, moves = self._after_reset, self.extremes.moves
        return reset_levels(self.corrections, self.scale, cells, moves, write_noise)

    @cached_property
    def side_effects(self) -> SideEffects | None:
        """What moves a cell or its reading, apart from its own pulses."""
        if not self._jitter:
            return None
        reset, moves = self._after_reset, self.extremes.moves
        self._begin("disturb")
        disturb = measure_disturb(self.corrections, self.scale, moves, self._few_repeats)
        return SideEffects(disturb, self._jitter, reset)

    @cached_property
    def response(self) -> Response:
        """Each cell's curve."""
        corrections, side = self.corrections, self.side_effects
        self._repeat_short_move("midway")
        self._begin("pulse response")
        found = measure_response(corrections, self.scale, self.extremes, self._repeats, side)
        self._repeat_short_move("last")
        return dataclasses.replace(
            found,
            steps=tuple(widened(each, self.unsteadiness) for each in found.steps),
            bounds=tuple(widened(each, self.unsteadiness) for each in found.bounds),
        )

    @property
    def unsteadiness(self) -> float:
        """By how much the chip has changed during the stages so far, relative."""
        return unsteadiness(list(self._short_moves.values())) if self._short_moves else 0.0

    def _repeat_short_move(self, when: str) -> None:
        if self._measures_effects:
            self._begin(f"steadiness, {when}")
            self._short_moves[when] = short_move(self.adcs[0], self.scale, self._few_repeats)

    def _begin(self, routine: str) -> None:
        _log.info("measuring %s, after %d bytes", routine, self._tester.payload_bytes)
        self._tester.begin(routine)

    def _converters(self, transposed: bool) -> Converters:
        tester, rounds = self._tester, 2 * self._repeats
        if self._measures_effects:  # these are then for the noise alone
            found = measure_converters(tester, transposed, self._repeats + 1)
            return with_every_line_driven(tester, found, transposed)
        found = measure_converters(tester, transposed, rounds)
        offsets = found.offset_codes
        # A fine ADC has more noise in its codes, and needs more reads.
        more = float(np.median(offsets.uncertainty[offsets.passed]) / OFFSET_ERROR_CODES) ** 2
        if more > 1.5:
            found = measure_converters(tester, transposed, math.ceil(rounds * min(more, 8)))
        return found

    @cached_property
    def _first_extremes(self) -> tuple[Reader, Extremes]:
        """The cells at their bounds, before the wires' loss is known; and the reader so far."""
        reader, scale, tester = self.adcs[0], self.scale, self._tester
        if self.linearity:
            top = tester.info.max_adc_code
            reader = reader.with_curves([self.linearity.curve(t, top) for t in (False, True)])
        self._repeat_short_move("first")
        self._begin("bounds")
        full = measure_extremes(
            reader, scale, 2 * self._repeats, tester.transposed, with_scatter=True
        )
        if self._measures_effects:
            reader = dataclasses.replace(reader, bound_scatter=bound_scatter(reader, full))
        return reader, extremes_of(reader, scale, full.upper, full.lower)

    @property
    def _leak_rate(self) -> Floats:
        return 1 / self.leak.time_s.values

    @cached_property
    def _after_reset(self) -> Weights:
        corrections = self.corrections
        self._begin("reset")
        return corrections.read((), 2 * self._repeats, 0, with_scatter=True)

    @cached_property
    def _jitter(self) -> Jitter | None:
        if not self._measures_effects:
            return None
        moves = self.extremes.moves
        self._begin("write noise")
        return measure_jitter(self.reader, self.scale, moves, max(self._repeats, 4))
