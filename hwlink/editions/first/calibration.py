"""Edition 1's stages of a calibration and of a check. They know of no further effects."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hwlink.calibration.checking import Recheck
from hwlink.calibration.findings import Finding
from hwlink.calibration.layout import unmeasured_effects
from hwlink.calibration.measurement import UNMEASURED, Measurement
from hwlink.calibration.record import Calibration
from hwlink.calibration.routines.adc import Converters
from hwlink.calibration.routines.extremes import Extremes, measure_extremes
from hwlink.calibration.routines.leak import Leak
from hwlink.calibration.routines.pwm import pwm_loss_codes
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.reset import reset_levels
from hwlink.calibration.routines.response import FittedCurves
from hwlink.calibration.routines.scale import CellScale, find_reach, pulses_to_bound
from hwlink.calibration.routines.weights import Corrections
from hwlink.calibration.stages import Pair, Stages
from hwlink.calibration.tester import ArrayTester
from hwlink.editions.first.measuring import (
    FirstReader,
    FirstTester,
    measure_converters,
    measure_leak,
    measure_response,
)

OFFSET_ERROR_CODES = 0.05
RANGES_TO_SATURATE = 12
CHECK_ROUNDS = 4


class FirstStages(Stages):
    """Stands in for Stages, and leaves out those that measure the further effects."""

    def __init__(self, tester: ArrayTester, repeats: int, max_wait_s: float) -> None:
        super().__init__(FirstTester(tester), repeats, max_wait_s)

    @cached_property
    def adcs(self) -> tuple[CellReader, Measurement]:
        self._begin("ADCs")
        return FirstReader(self.tester, self._converters(False), self._converters(True)), UNMEASURED

    def _converters(self, transposed: bool) -> Converters:
        rounds = 2 * self._repeats
        found = measure_converters(self.tester, transposed, rounds)
        offsets = found.offset_codes
        # A fine ADC has more noise in its codes, and needs more reads.
        more = float(np.median(offsets.uncertainty[offsets.passed]) / OFFSET_ERROR_CODES) ** 2
        if more > 1.5:
            found = measure_converters(self.tester, transposed, math.ceil(rounds * min(more, 8)))
        return found

    @cached_property
    def reader(self) -> CellReader:
        return self.adcs[0]

    @cached_property
    def scale(self) -> CellScale:
        reader = self.reader
        self._begin("scale")
        reach = find_reach(reader)
        pulses = pulses_to_bound(reader, reach)
        saturating = min(math.ceil(RANGES_TO_SATURATE * pulses), self.tester.most_pulses)
        return CellScale(reach.typical, pulses, saturating)

    @cached_property
    def extremes(self) -> Extremes:
        scale = self.scale
        self._begin("bounds")
        return measure_extremes(self.reader, scale, 2 * self._repeats, self.tester.transposed)

    @cached_property
    def leak(self) -> Leak:
        full = self.extremes
        self._begin("leak")
        return measure_leak(self.reader, self.scale, full, self._few_repeats, self._max_wait_s)

    @cached_property
    def gains(self) -> Pair:
        return self._gains_from_swings()

    @cached_property
    def corrections(self) -> Corrections:
        full_width = 1 - pwm_loss_codes(self.pwm) / self.tester.info.max_input_code
        rows, columns = self.gains
        return Corrections(self.reader, rows, columns, full_width, self._leak_rate)

    @cached_property
    def reset(self) -> Pair:
        cells, moves = self._after_reset, self.extremes.moves
        return reset_levels(self.corrections, self.scale, cells, moves, UNMEASURED)

    @cached_property
    def response(self) -> FittedCurves:
        corrections = self.corrections
        self._begin("pulse response")
        return measure_response(corrections, self.scale, self.extremes, self._repeats)

    def effects(self) -> dict[str, Any]:
        absent = unmeasured_effects(self.tester.info, self.tester.array, self.response.step_shrink)
        return {"effects_measured": False, **absent}

    def misfits(self) -> list[str]:
        return []

    def expected_readouts(self) -> int:
        return 30 * self._repeats


class FirstRecheck(Recheck):
    """Stands in for Recheck."""

    def __init__(self, tester: ArrayTester, old: Calibration) -> None:
        super().__init__(FirstTester(tester), old)

    @cached_property
    def adcs(self) -> tuple[CellReader, Measurement]:
        rows = measure_converters(self._tester, False, CHECK_ROUNDS)
        columns = measure_converters(self._tester, True, CHECK_ROUNDS)
        return FirstReader(self._tester, rows, columns), UNMEASURED

    def leak(self) -> Iterator[Finding]:
        return (each for each in super().leak() if not each.name.startswith("resting levels"))

    def effects(self) -> Iterator[Finding]:
        return iter(())
