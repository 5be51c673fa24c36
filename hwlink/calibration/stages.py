"""The order of the routines. Each stage is measured when it is first asked for, and only once."""

import dataclasses
import logging
import math
from functools import cached_property
from typing import Any

import numpy as np

from hwlink.calibration.measurement import UNMEASURED, Measurement, measured, widened
from hwlink.calibration.routines.adc import measure_converters, with_every_line_driven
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
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.reset import reset_levels
from hwlink.calibration.routines.response import FittedCurves, SideEffects, measure_response
from hwlink.calibration.routines.scale import CellScale, find_scale
from hwlink.calibration.routines.steadiness import short_move, unsteadiness
from hwlink.calibration.routines.weights import CellWeights, Corrections
from hwlink.calibration.routines.wires import Wires, measure_wires
from hwlink.calibration.tester import ArrayTester
from hwlink_base.checks import Floats

MAX_MODEL_MISS = 0.05  # relative; a chip that is further than this from the model earns a warning
MAX_READ_DOUBT = 0.02
_log = logging.getLogger("calibration")

Pair = tuple[Measurement, Measurement]


class Stages:
    """What has been measured of one array so far."""

    def __init__(self, tester: ArrayTester, repeats: int, max_wait_s: float) -> None:
        self.tester, self._repeats, self._max_wait_s = tester, repeats, max_wait_s
        self._few_repeats = math.ceil(repeats / 4)
        self._short_moves: dict[str, Floats] = {}

    @cached_property
    def adcs(self) -> tuple[CellReader, Measurement]:
        """A reader that knows the offsets and the noise; and the offsets' drift, in codes."""
        self._begin("ADCs")
        tester, sides = self.tester, []
        for transposed in (False, True):  # these reads are for the noise alone
            adcs = measure_converters(tester, transposed, self._repeats + 1)
            sides.append(with_every_line_driven(tester, adcs, transposed))
        sides, drift = measure_offsets(tester, sides, 4 * self._repeats, self._max_wait_s / 4)
        return CellReader(self.tester, sides[0], sides[1]), drift

    @cached_property
    def drift_time(self) -> Measurement:
        """The time in which the offsets drift."""
        adcs = self.adcs[0].side(self.tester.transposed)
        self._begin("drift")
        return measure_drift_time(self.tester, adcs, self._max_wait_s)

    @cached_property
    def scale(self) -> CellScale:
        """A typical cell, roughly."""
        reader = self.adcs[0]
        self._begin("scale")
        return find_scale(reader)

    @cached_property
    def linearity(self) -> Linearity:
        """The ADCs' curve."""
        scale = self.scale
        self._begin("ADC curve")
        return measure_linearity(self.adcs[0], scale, self._repeats)

    @cached_property
    def wires(self) -> Wires:
        """The wires' loss."""
        reader, full = self._first_extremes
        self._begin("wires")
        return measure_wires(reader, self.scale, full, 2 * self._repeats, self.linearity.doubt)

    @cached_property
    def reader(self) -> CellReader:
        """A reader that knows all that bends a read."""
        loss = float(self.wires.loss.values)
        return dataclasses.replace(self._first_extremes[0], wire_loss=loss)

    @property
    def read_doubt(self) -> Floats:
        """The relative error that the ADCs' curve and the wires leave in each cell's read."""
        doubt: Floats = np.hypot(self.linearity.doubt, self.wires.doubt)
        return doubt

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
        gains = self._gains_from_swings()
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
        full_width = 1 - pwm_loss_codes(self.pwm) / self.tester.info.max_input_code
        rows, columns = self.gains
        gain_error = columns.uncertainty if self.tester.transposed else rows.uncertainty[:, None]
        doubt = np.hypot(self.read_doubt, gain_error)
        return Corrections(self.reader, rows, columns, full_width, self._leak_rate, doubt)

    @cached_property
    def reset(self) -> Pair:
        """Each cell's level after a reset, and the noise about it."""
        write_noise = self.response.write_noise if self._jitter.is_seen else UNMEASURED
        cells, moves = self._after_reset, self.extremes.moves
        return reset_levels(self.corrections, self.scale, cells, moves, write_noise)

    @cached_property
    def side_effects(self) -> SideEffects:
        """What moves a cell or its reading, apart from its own pulses."""
        jitter, reset, moves = self._jitter, self._after_reset, self.extremes.moves
        self._begin("disturb")
        disturb = measure_disturb(self.corrections, self.scale, moves, self._few_repeats)
        return SideEffects(disturb, jitter, reset)

    @cached_property
    def response(self) -> FittedCurves:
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
        return unsteadiness(list(self._short_moves.values()))

    def effects(self) -> dict[str, Any]:
        """Return the fields of a Calibration that tell of effects beyond the plain cell."""
        response, linearity, disturb = self.response, self.linearity, self.side_effects.disturb
        up, down = response.steps
        step = float(np.mean((up.values + down.values)[self.extremes.moves])) / 2
        gain = self.corrections.line_gain(self.tester.transposed)
        return {
            "effects_measured": True,
            "up_shrink": response.shrinks[0],
            "down_shrink": response.shrinks[1],
            "write_noise": response.write_noise,
            "leak_level": self.leak.levels(gain, self.read_doubt),
            "disturb_drift": disturb.drift(step),
            "disturb_signed": disturb.signed(step),
            "wire_loss": self.wires.loss,
            "row_compression": linearity.compression[0],
            "column_compression": linearity.compression[1],
            "adc_curve_shape": linearity.shape,
            "adc_limit_codes": linearity.limit_codes,
            "adc_drift_codes": self.adcs[1],
            "adc_drift_time_s": self.drift_time,
            "program_gap_s": self.gap[0],
            "byte_time_s": self.gap[1],
        }

    def misfits(self) -> list[str]:
        """Say, in a phrase each, where the chip is too unlike the model."""
        linearity, jitter = self.linearity, self.side_effects.jitter
        phrases = []
        for miss, most, what in (
            (linearity.doubt, MAX_READ_DOUBT, "the ADC's curve is known only to {}"),
            (linearity.misfit, MAX_READ_DOUBT / 3, "the ADC's codes are uneven by {}"),
            (linearity.lopsided, MAX_READ_DOUBT / 2, "the ADC's two signs differ by {}"),
            (jitter.adc_misfit, 0.15, "the read noise varies by {} with level"),
            (self.wires.misfit, MAX_READ_DOUBT, "other cells change a cell's reading by {}"),
            (self.response.misfit, MAX_MODEL_MISS, "the fitted steps miss a short move by {}"),
            (self.unsteadiness, MAX_READ_DOUBT, "it changed by {} while it was measured"),
            (self.leak.misfit, 4 * MAX_MODEL_MISS, "the leak's rate changes by {} as it goes on"),
        ):
            if miss > most:
                phrases.append(what.format(f"{miss:.0%}" if miss > 0.03 else f"{miss:.1%}"))
        return phrases

    def expected_readouts(self) -> int:
        """Guess how many readouts of the whole array all the stages take, for the progress bar."""
        return 80

    def _repeat_short_move(self, when: str) -> None:
        self._begin(f"steadiness, {when}")
        self._short_moves[when] = short_move(self.adcs[0], self.scale, self._few_repeats)

    def _begin(self, routine: str) -> None:
        _log.info("measuring %s, after %d bytes", routine, self.tester.payload_bytes)
        self.tester.begin(routine)

    def _gains_from_swings(self) -> Pair:
        """Read the full cells the other way too, and compare the two ways."""
        rate, full, transposed = self._leak_rate, self.extremes, self.tester.transposed
        self._begin("gains")
        across = measure_extremes(self.reader, self.scale, self._few_repeats, not transposed)
        forward, backward = (across, full) if transposed else (full, across)
        return line_gains(forward, backward, full.moves, rate)

    @cached_property
    def _first_extremes(self) -> tuple[CellReader, Extremes]:
        """The cells at their bounds, before the wires' loss is known; and the reader so far."""
        reader, scale, tester = self.adcs[0], self.scale, self.tester
        top = tester.info.max_adc_code
        reader = reader.with_curves([self.linearity.curve(t, top) for t in (False, True)])
        self._repeat_short_move("first")
        self._begin("bounds")
        full = measure_extremes(
            reader, scale, 2 * self._repeats, tester.transposed, with_scatter=True
        )
        reader = dataclasses.replace(reader, bound_scatter=bound_scatter(reader, full))
        return reader, extremes_of(reader, scale, full.upper, full.lower)

    @property
    def _leak_rate(self) -> Floats:
        return 1 / self.leak.time_s.values

    @cached_property
    def _after_reset(self) -> CellWeights:
        corrections = self.corrections
        self._begin("reset")
        return corrections.read((), 2 * self._repeats, 0, with_scatter=True)

    @cached_property
    def _jitter(self) -> Jitter:
        moves = self.extremes.moves
        self._begin("write noise")
        return measure_jitter(self.reader, self.scale, moves, max(self._repeats, 4))
