"""Quick figures of how a chip differs from its board's statement, and from an ideal cell.

None of these is a fault of the board, so they report and never fail. Each is a mean over a corner
of the array, with a standard error from the scatter between rows. Weights are in the units that
the board states. A calibration measures the same things cell by cell.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmware_protocol.operations import Operation, Product, Update, Wait
from hwlink.selftest.corner import Corner, power_of_two_within
from hwlink.selftest.report import Observation, Skipped
from hwlink_base.checks import Floats
from hwlink_base.norms import SIGNIFICANT

SAMPLES = 512  # codes behind one mean, where the board holds that many
STEP_LEVEL = 0.2  # of full scale; steps are measured here and at twice this, and traced back to 0
PAST_THE_BOUND = 4.0  # times the stated pulses to full scale
METHOD_ERROR = 0.02  # of the steps: tracing back assumes that they shrink evenly
REST_S = 0.25
FAR_LINES = 8


class Estimate(NamedTuple):
    """A figure and its standard error."""

    value: float
    error: float

    def stands_out(self, least: float, expected: float = 0.0) -> bool:
        """Say whether it is further from `expected` than both `least` and chance."""
        return abs(self.value - expected) > max(least, SIGNIFICANT * self.error)

    def __format__(self, style: str) -> str:
        return f"{self.value:{style}} +- {self.error:{style.lstrip('+')}}"


class _RowProbe(NamedTuple):
    """Products that drive `width` columns at a time, with each sign, so that offsets cancel."""

    read: Product
    width: int

    def weights(self, outputs: Floats) -> Floats:
        """Return the mean weight of each row."""
        weights: Floats = (outputs[0::2] - outputs[1::2]).mean(axis=0) / (2 * self.width)
        return weights


class _StepsAndBounds(NamedTuple):
    """For each row: the steps at a weight of 0, and half the distance between the bounds."""

    up: Floats
    down: Floats
    full_scale: Floats
    step_rounding: float
    scale_rounding: float


class _Rest(NamedTuple):
    """What a wait does: the share of charge that is kept, and where the rest has gone."""

    wait_s: float
    kept: Estimate
    pull: Estimate  # the resting level times the share that is lost
    drift_codes: Estimate  # the mean square of the offsets' change


class EffectChecks:
    """The measurements on one corner. Those that several checks share are made once."""

    def __init__(self, corner: Corner) -> None:
        self._corner, self._info = corner, corner.info
        self._ones = np.ones(corner.side)
        # Reads that noise does not dither keep their rounding error, however many are averaged.
        undithered = max(1 - 2 * self._info.read_noise / corner.code_weight, 0)
        self._rounding = undithered * corner.code_weight / math.sqrt(12)

    def checks(self) -> dict[str, Callable[[], Observation]]:
        """Return the checks by name."""
        return {
            "steps": self.steps,
            "ADC range": self.adc_range,
            "common asymmetry": self.common_asymmetry,
            "ADC linearity": self.adc_linearity,
            "wire loss": self.wire_loss,
            "half-select disturb": self.disturb,
            "reset level": self.reset_level,
            "leak": self.leak,
            "offset drift": self.offset_drift,
            "gap between programs": self.gap,
        }

    def steps(self) -> Observation:
        """The steps from 0 to the cells' own bound, which need no trust in the ADC's range."""
        cells, stated = self._steps_and_bounds, self._info.steps_to_full_scale
        steps = self._ratio(cells.full_scale, (cells.up + cells.down) / 2, 0, cells.step_rounding)
        steps = Estimate(steps.value, math.hypot(steps.error, METHOD_ERROR * steps.value))
        digits = 0 if steps.value > 30 else 1
        return Observation(
            f"{steps:.{digits}f} to full scale; the board states {stated:.3g}",
            {"steps_to_full_scale": steps.value},
            steps.stands_out(0.1 * stated, stated),
        )

    def adc_range(self) -> Observation:
        """Full cells are the one known weight, so what they read shows the ADC's true range."""
        cells, stated = self._steps_and_bounds, self._info.adc_range
        full = self._mean(cells.full_scale, cells.scale_rounding)
        true = Estimate(stated / full.value, stated * full.error / full.value**2)
        return Observation(
            f"{true:.1f} if the cells end at +-1, as they read {full.value:.2f}; "
            f"the board states {stated:.3g}",
            {"adc_range": true.value},
            full.stands_out(0.05, 1),
        )

    def common_asymmetry(self) -> Observation:
        """How much the up steps of all cells exceed the mean step."""
        up, down, _, rounding, _ = self._steps_and_bounds
        lean = self._ratio(up - down, up + down, 1.4 * rounding)
        return Observation(
            f"up steps differ by {lean:+.1%} from the mean of up and down",
            {"common_asymmetry": lean.value},
            lean.stands_out(0.02),
        )

    def adc_linearity(self) -> Observation:
        """A linear ADC reads all the columns together as the total of their quarters."""
        bend, reach = self._bend
        return Observation(
            f"it loses {bend:.1%} of an output at {reach:.0%} of its range",
            {"adc_compression": bend.value / reach},
            bend.stands_out(0.02),
        )

    def wire_loss(self) -> Observation:
        """The last cells read less once the others on their lines are filled and draw current."""
        corner = self._corner
        corner.reference_gain()
        shape = self._info.arrays[corner.array]
        count = min(FAR_LINES, min(shape) // 2)
        if not count:
            raise Skipped("the array has a single line")
        rows, columns = ((np.arange(lines) >= lines - count).astype(np.float64) for lines in shape)
        far = corner.write(rows, columns, level=min(0.5, self._info.adc_range / 4 / count))
        loads = [
            corner.write(u, v, level=1.0) for u, v in ((rows, 1 - columns), (1 - rows, columns))
        ]
        # The same pulses on the far cells' lines alone, so that disturb is alike in both.
        idle = [
            dataclasses.replace(loads[0], v=np.zeros((len(loads[0].v), 1), np.int8)),
            dataclasses.replace(loads[1], u=np.zeros((len(loads[1].u), 1), np.int8)),
        ]
        pairs = self._pairs(SAMPLES // count, 1, max(shape))
        x = np.tile(np.outer([1, -1], columns.astype(int) * self._info.max_input_code), (pairs, 1))
        probe, reset = _RowProbe(Product(corner.array, x, shape[0]), count), corner.reset()
        loaded, alone = (
            probe.weights(corner.run([reset, far, *others, probe.read])[0])[-count:]
            for others in (loads, idle)
        )
        loss = _ratio(alone - loaded, alone, 1.4 * self._rounding / count)
        return Observation(
            f"the last cells lose {loss:.1%} behind full lines",
            {"wire_loss": loss.value},
            loss.stands_out(0.01),
        )

    def disturb(self) -> Observation:
        """Cells move a little when only one of their two lines fires."""
        corner = self._corner
        step = self._mean(self._steps_and_bounds.up + self._steps_and_bounds.down).value / 2
        count = math.ceil(2 * self._info.steps_to_full_scale / 63)
        silent = np.zeros((count, 1), np.int8)

        def alone(sign: int) -> list[Operation]:
            firing = np.full((count, corner.side), 63 * sign, np.int8)
            return [Update(corner.array, firing, silent), Update(corner.array, silent, firing)]

        probe = self._probe_for(0.25, 3)
        start, raised, end = self._weights(probe, [corner.reset()], alone(1), alone(-1))
        unit = 2 * 63 * count * step
        rounding = self._rounding / probe.width / unit
        drift = self._mean((end - start) / (2 * unit), rounding)
        signed = self._mean((2 * raised - start - end) / (2 * unit), 1.3 * rounding)
        return Observation(
            f"a pulse on one line moves a cell {drift:+.2%} of a step up, "
            f"and {signed:+.2%} by its sign",
            {"disturb_drift": drift.value, "disturb_signed": signed.value},
            drift.stands_out(5e-4) or signed.stands_out(5e-4),
        )

    def reset_level(self) -> Observation:
        """The weight at which a reset leaves the cells."""
        corner, probe = self._corner, self._probe_for(0.25, 4)
        levels = self._weights(probe, *([corner.reset()] for _ in range(4)))
        level = self._mean(np.mean(levels, axis=0), self._rounding / probe.width)
        return Observation(
            f"a reset leaves the cells at {level:+.3f}",
            {"reset_level": level.value},
            level.stands_out(0.01),
        )

    def leak(self) -> Observation:
        """How fast the cells leak, and toward what level."""
        rest, stated_s = self._rest, self._info.leak_time_s
        stated = "no leak" if math.isinf(stated_s) else f"{stated_s:.3g} s"
        differs = rest.kept.stands_out(
            max(-0.25 * math.expm1(-rest.wait_s / stated_s), 0.01),
            math.exp(-rest.wait_s / stated_s),
        )
        if math.isinf(time_s := self._leak_time_s):
            return Observation(
                f"none shows in {rest.wait_s:.2g} s; the board states {stated}", {}, differs
            )
        level = Estimate(*(each / (1 - rest.kept.value) for each in rest.pull))
        return Observation(
            f"a time constant of {time_s:.2g} s, toward a resting level of {level:+.2f}; "
            f"the board states {stated}",
            {"leak_time_s": time_s, "leak_level": level.value},
            differs or level.stands_out(0.03),
        )

    def offset_drift(self) -> Observation:
        """How far the ADCs' offsets wander during a wait."""
        rest = self._rest
        square = rest.drift_codes
        if square.value <= max(0.1**2, SIGNIFICANT * square.error):
            least = math.sqrt(max(SIGNIFICANT * square.error, 0.1**2))
            return Observation(
                f"under {least:.2f} codes in {rest.wait_s:.2g} s", {"offset_drift_codes": 0.0}
            )
        codes = math.sqrt(square.value)
        return Observation(
            f"offsets move by {codes:.2f} codes in {rest.wait_s:.2g} s",
            {"offset_drift_codes": codes},
            True,
        )

    def gap(self) -> Observation:
        """What the cells lose while the link carries two short programs."""
        if math.isinf(time_s := self._leak_time_s):
            return Observation("it does not matter, as the cells do not leak", {})
        corner, probe = self._corner, self._probe_for(0.5, 1)
        (before,) = self._weights(probe, [corner.reset(), self._stripes])
        (after,) = self._weights(probe, [])
        kept = self._kept(before, after, probe)
        share = min(max(kept.value, 1e-3), 1)
        gap_s = Estimate(-time_s * math.log(share) + 0.0, time_s * kept.error / share)
        return Observation(
            f"{Estimate(*(1e3 * each for each in gap_s)):.1f} ms between two short ones, "
            f"in which cells lose {1 - share:.1%}",
            {"program_gap_s": gap_s.value},
            kept.stands_out(0.02, 1),
        )

    @cached_property
    def _bend(self) -> tuple[Estimate, float]:
        """The share of a large output that the ADC loses, and that output's share of its range."""
        corner, limit = self._corner, self._info.adc_range
        if corner.side < 4:
            raise Skipped("the array has too few lines")
        level = min(0.75 * limit / corner.side / corner.reference_gain(), 1.5)
        whole, parts = (self._probe(width, 2) for width in (corner.side, corner.side // 4))
        update = corner.write(self._ones, self._ones, level=level)
        first, second = corner.run([corner.reset(), update, whole.read, parts.read])
        together, apart = corner.side * whole.weights(first), corner.side * parts.weights(second)
        if np.abs(first[:, corner.live]).max() > limit - corner.code_weight / 2:
            raise Skipped("the ADC clips where the board's figures say that it should not")
        if (reach := self._mean(together).value / limit) < 0.05:
            raise Skipped("the array is too small to fill a twentieth of the ADC's range")
        # The quarters lose a quarter as much themselves.
        loss = self._ratio(apart - together, apart, 4.1 * self._rounding)
        return Estimate(loss.value / 0.75, loss.error / 0.75), reach

    def _straightened(self, outputs: Floats) -> Floats:
        """Undo the ADC's bend if it has a clear one, or it would pass for a wrong range."""
        with suppress(Skipped):
            bend, reach = self._bend
            if bend.stands_out(0.02):
                return outputs / (1 - bend.value * np.abs(outputs) / (reach * self._info.adc_range))
        return outputs

    @cached_property
    def _steps_and_bounds(self) -> _StepsAndBounds:
        corner = self._corner
        level = STEP_LEVEL / corner.reference_gain()
        near, full = self._probe_for(2 * STEP_LEVEL, 4), self._probe_for(1.0, 4)
        steps, bounds = [], []
        for sign in (1, -1):
            rise = corner.write(self._ones, sign * self._ones, level=level)
            fill = corner.write(self._ones, sign * self._ones, level=PAST_THE_BOUND)
            reads = corner.run(
                [corner.reset(), near.read, rise, near.read, rise, near.read, fill, full.read]
            )
            reads = [self._straightened(each) for each in reads]
            start, once, twice = map(near.weights, reads[:3])
            pulses = float(corner.pulse_counts(rise).mean())
            steps.append(sign * (4 * once - twice - 3 * start) / (2 * pulses))
            bounds.append(full.weights(reads[3]))
        full_scale = (bounds[0] - bounds[1]) / 2
        if min(self._mean(each).value for each in (steps[0] + steps[1], full_scale)) <= 0:
            raise Skipped("the cells do not follow the pulses' sign")
        rounding = 2.1 * self._rounding / near.width / pulses
        return _StepsAndBounds(
            steps[0], steps[1], full_scale, rounding, self._rounding / full.width
        )

    @cached_property
    def _stripes(self) -> Update:
        """An update that takes every other row up, and the rest down."""
        if self._corner.side < 4:
            raise Skipped("the array has too few lines")
        signs = np.resize([1.0, -1.0], self._corner.side)
        return self._corner.write(signs, self._ones, level=0.5 / self._corner.reference_gain())

    @cached_property
    def _rest(self) -> _Rest:
        corner, probe = self._corner, self._probe_for(0.5, 4)
        wait_s = min(REST_S, self._info.leak_time_s / 2)
        vectors = 2 * self._pairs(64, 8, corner.side)
        zeros = np.zeros((vectors, 1), np.int8)
        offsets = [Product(corner.array, zeros, corner.side, transposed=t) for t in (False, True)]
        waiting = Wait(round(wait_s * 1e9))
        reads = corner.run(
            [corner.reset(), *offsets, self._stripes, probe.read, waiting, probe.read, *offsets]
        )
        before, after = map(probe.weights, reads[2:4])
        kept = self._kept(before, after, probe)
        pull = self._mean(after - kept.value * before, self._rounding / probe.width)
        old, new = (np.hstack(each) / corner.code_weight for each in (reads[:2], reads[4:]))
        chance = float(np.mean(old.var(axis=0, ddof=1) + new.var(axis=0, ddof=1))) / vectors
        square = float(np.mean((new - old).mean(axis=0) ** 2)) - chance
        return _Rest(wait_s, kept, pull, Estimate(square, chance * math.sqrt(4 / old.shape[1])))

    @property
    def _leak_time_s(self) -> float:
        kept = self._rest.kept
        if kept.value > 1 or not kept.stands_out(0.005, 1):
            return math.inf
        return -self._rest.wait_s / math.log(max(kept.value, 1e-3))

    def _kept(self, before: Floats, after: Floats, probe: _RowProbe) -> Estimate:
        """Compare the stripes' contrast, which no resting level changes."""
        pairs = self._corner.live[0::2] | self._corner.live[1::2]
        old, new = ((each[0::2] - each[1::2])[pairs] for each in (before, after))
        rounding = self._rounding / probe.width if (new != old).any() else 0.0
        return _ratio(new, old, rounding)

    def _pairs(self, wanted: int, reads: int, lines: int) -> int:
        """Return how many pairs of vectors each of a program's `reads` can have."""
        info = self._info
        room = min(info.result_codes // reads, info.memory_bytes // 4) // (2 * lines)
        return max(min(wanted, room), 1)

    def _probe_for(self, level: float, reads: int) -> _RowProbe:
        """Return a probe that keeps cells at `level` to a quarter of the ADC's range."""
        most = int(min(max(self._info.adc_range / 4 / level, 1), self._corner.side))
        return self._probe(power_of_two_within(most), reads)

    def _probe(self, width: int, reads: int) -> _RowProbe:
        side = self._corner.side
        groups = np.kron(np.eye(side // width, dtype=int), np.outer([1, -1], np.ones(width, int)))
        rounds = max(self._pairs(SAMPLES // (2 * side), reads, side) * 2 // len(groups), 1)
        x = np.tile(groups * self._info.max_input_code, (rounds, 1))
        return _RowProbe(Product(self._corner.array, x, side), width)

    def _weights(self, probe: _RowProbe, *stages: Sequence[Operation]) -> list[Floats]:
        """Run the stages as one program, and return the rows' weights after each."""
        self._corner.reference_gain()
        outputs = self._corner.run([each for stage in stages for each in (*stage, probe.read)])
        return [probe.weights(each) for each in outputs]

    def _mean(self, by_row: Floats, rounding: float = 0.0) -> Estimate:
        return self._ratio(by_row, self._ones, rounding)

    def _ratio(self, top: Floats, bottom: Floats, *roundings: float) -> Estimate:
        live = self._corner.live
        return _ratio(top[live], bottom[live], *roundings)


def _ratio(
    top: Floats, bottom: Floats, top_rounding: float = 0.0, bottom_rounding: float = 0.0
) -> Estimate:
    """Return the ratio of two means over rows. The roundings are errors that all rows share."""
    if len(top) < 2 or bottom.mean() <= 0:
        raise Skipped("too few of its rows respond")
    scale = float(bottom.mean())
    ratio = float(top.mean()) / scale
    scatter = float(np.std(top - ratio * bottom, ddof=1)) / math.sqrt(len(top))
    return Estimate(ratio, math.hypot(scatter, top_rounding, ratio * bottom_rounding) / scale)
