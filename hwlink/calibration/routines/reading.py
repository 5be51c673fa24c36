"""Reading every cell of an array, through ADCs that have been measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from firmware_protocol.packing import Job
from hwlink.calibration.distortion import AdcCurve, wire_factor
from hwlink.calibration.measurement import Mask
from hwlink.calibration.routines.adc import ROUNDING_VARIANCE, Converters
from hwlink.calibration.tester import ArrayTester
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError
from hwlink_base.hadamard import hadamard_signs

MIN_PROBES = 100  # so that a small array is read as finely as a large one
CREST = 3.3  # a probe's largest output, in deviations, when all the cells are alike
SAMPLE_LINES = 25
SCATTER_SAMPLES = 3000
_CODE_PARTS = 1024  # straightened codes are rounded to these, so that they add up exactly


@dataclass(frozen=True, eq=False)
class Readout:
    """Repeated reads of every cell (rows x columns), in weights by the ADC's stated scale."""

    mean: Floats
    scatter: Floats  # the variance from one repeat to the next; 0 if all were summed at once
    repeats: int
    noise_gain: Floats  # for each line: one cell's variance, for an ADC variance of 1 code squared
    noise_doubt: float  # of that, relative: noise may enter before the ADC's bend or after it
    scatter_share: float  # how much of the cells' own variance shows; under 1 in a read in parts
    duration_s: float
    transposed: bool


@dataclass(frozen=True, eq=False)
class Swing:
    """Cells that were pulsed up and down, with the wires' loss undone."""

    half: Floats  # half the distance between the two
    middle: Floats
    variance: Floats  # of either


@dataclass(frozen=True, eq=False)
class CellReader:
    """Reads cells with what is known so far. Later routines replace it with one that knows more."""

    tester: ArrayTester
    rows: Converters
    columns: Converters
    wire_loss: float = 0.0
    bound_scatter: Floats | float = 0.0  # a saturated cell's own variance between repeats

    def side(self, transposed: bool) -> Converters:
        """Return the ADCs that a product uses."""
        return self.columns if transposed else self.rows

    def with_curves(self, curves: Sequence[AdcCurve]) -> "CellReader":
        """Return a reader that undoes these curves of the rows' and the columns' ADCs."""
        rows, columns = replace(self.rows, curve=curves[0]), replace(self.columns, curve=curves[1])
        return replace(self, rows=rows, columns=columns)

    def sampling(self) -> "CellReader":
        """Return a reader of only some lines' cells, for figures of the whole array.

        The other cells read as 0.
        """
        transposed = self.tester.transposed
        adcs = self.side(transposed)
        sound = np.flatnonzero(adcs.offset_codes.passed)
        stride = max(len(sound) // SAMPLE_LINES, 1)
        chosen = np.isin(range(len(adcs.variance_codes)), sound[::stride])
        adcs = replace(adcs, offset_codes=replace(adcs.offset_codes, passed=chosen))
        return replace(self, columns=adcs) if transposed else replace(self, rows=adcs)

    def cells_read(self) -> Mask:
        """Say which cells `read` gives, in its default direction."""
        transposed = self.tester.transposed
        is_sound = self.side(transposed).offset_codes.passed
        return self._on_cells(is_sound.astype(float), transposed) > 0

    def output_range(self, transposed: bool) -> float:
        """Return the largest output, in weights, that the ADCs are known to convert."""
        curve, info = self.side(transposed).curve, self.tester.info
        top = np.median(curve.linear(np.full(len(curve.compression), curve.limit_codes)))
        return info.adc_range * float(top / info.max_adc_code)

    def read(
        self,
        preparation: Job,
        repeats: int,
        level: float,
        transposed: bool | None = None,
        *,
        with_scatter: bool = False,
    ) -> Readout:
        """Read every cell, expecting weights of about `level`, so that no sound line clips.

        Inputs are always full pulses, so PWM errors cannot enter. To lower the outputs, fewer lines
        are driven at once.
        """
        transposed = self.tester.transposed if transposed is None else transposed
        inputs, most = self.tester.lines(transposed)[0], self.output_range(transposed)
        groups = min(max(math.ceil(inputs * (CREST * level / most) ** 2), 1), inputs)
        while True:
            readout = self._read(preparation, repeats, with_scatter, groups, transposed)
            if readout is not None:
                return readout
            if groups == inputs:
                raise CalibrationError(
                    f"one cell alone drives the ADC beyond its range of +-{most:g}, "
                    "so the cells cannot be measured; check the board's ADC range and offsets"
                )
            groups = min(math.ceil(1.4 * groups), inputs)

    def noise_variance(self, readout: Readout) -> Floats:
        """Return the part of a readout's scatter that is the ADC's."""
        variance_codes = self.side(readout.transposed).variance_codes
        return self._on_cells(variance_codes * readout.noise_gain, readout.transposed)

    def mean_variance(self, readout: Readout) -> Floats:
        """Return the variance of a readout's mean. Rounding does not average out without noise."""
        noise = self.noise_variance(readout)
        rounding = self._on_cells(ROUNDING_VARIANCE * readout.noise_gain, readout.transposed)
        return noise / readout.repeats + np.maximum(rounding - noise, 0)

    def swing(self, count: int, repeats: int, level: float, after: Job = ()) -> Swing:
        """Read the cells after `count` pulses up, and after as many down."""
        up, down = (
            self.read([*self.tester.pulses(pulses), *after], repeats, level)
            for pulses in (count, -count)
        )
        return self.swing_of(up, down)

    def swing_of(self, up: Readout, down: Readout) -> Swing:
        """Return the swing between two readouts."""
        means, variance = [], np.zeros(self.tester.shape)
        for each in (up, down):
            factor = wire_factor(each.mean, self.wire_loss)
            means.append(each.mean * factor)
            variance += (self.mean_variance(each) + self.bound_scatter / each.repeats) * factor**2
        return Swing((means[0] - means[1]) / 2, (means[0] + means[1]) / 2, variance / 4)

    def _on_cells(self, of_lines: Floats, transposed: bool) -> Floats:
        return np.broadcast_to(of_lines if transposed else of_lines[:, None], self.tester.shape)

    def _probes(self, preparation: Job, groups: int, transposed: bool) -> tuple[Floats, int]:
        """Return the probes' signs, and how often they are read after each preparation."""
        tester, adcs = self.tester, self.side(transposed)
        inputs, room = tester.lines(transposed)[0], tester.part_size(preparation, transposed)
        signs = _grouped_signs(inputs, groups, MIN_PROBES)
        # A short set that is summed several times is as good as a long one, and takes fewer bytes.
        short = _grouped_signs(inputs, groups, MIN_PROBES // 4)
        passes = math.ceil(0.9 * len(signs) / len(short))
        if passes > 1 and adcs.is_dithered and room >= 2 * passes * len(short):
            signs = short
        else:
            passes = 1
        # An offset drops out of a whole set of probes. If it drifts, a part needs x and -x.
        is_in_parts = tester.summed_part_size(preparation, transposed, passes) < len(signs)
        if is_in_parts and adcs.drift_codes:
            passes += passes % 2
        return signs, passes

    def _read(
        self, preparation: Job, repeats: int, with_scatter: bool, groups: int, transposed: bool
    ) -> Readout | None:
        """Read the cells with their lines in this many groups. Return None if a code clips."""
        tester, adcs = self.tester, self.side(transposed)
        watched, curve = adcs.offset_codes.passed, adcs.curve
        signs, passes = self._probes(preparation, groups, transposed)
        x, order = (signs * tester.info.max_input_code).astype(np.int8), len(signs) // groups
        # The scatter shows only between sums, and each sum costs a readout's bytes.
        wanted = 1 + math.ceil(SCATTER_SAMPLES / math.prod(tester.shape)) if with_scatter else 1
        shares = [len(each) for each in np.array_split(range(repeats), min(wanted, repeats))]
        total, squares = np.zeros(tester.lines(transposed)), np.zeros(tester.lines(transposed))
        growth, count = np.ones(len(watched)), 0
        for summed in tester.summed_reads(
            preparation, x, transposed, shares, watched, passes=passes
        ):
            codes = summed.total
            mean = (codes - summed.offsets * adcs.offset_codes.values) / summed.reads * watched
            if summed.clips or curve.flattens(mean).any():
                return None
            if curve.compression.any():
                codes = np.rint(curve.linear(mean) * summed.reads * _CODE_PARTS) / _CODE_PARTS
                growth = curve.noise_growth(mean)
            cells = signs.T @ codes / passes  # exact, so every BLAS gives the same bits
            total, squares = total + cells, squares + cells * cells * passes / summed.reads
            count += 1
        unit = tester.weight_per_code / order * watched
        mean = total / repeats * unit
        scatter = (squares - total**2 / repeats) / max(count - 1, 1) * unit**2
        size = min(tester.summed_part_size(preparation, transposed, passes), len(x))
        share = 1.0
        if size < len(x):
            parts = (signs[start : start + size] for start in range(0, len(x), size))
            share = sum(np.sum((part @ part.T) ** 2) for part in parts) / (order**2 * x.shape[1])
        return Readout(
            mean if transposed else mean.T,
            scatter if transposed else scatter.T,
            repeats,
            tester.weight_per_code**2 / order / passes * growth,
            math.hypot(1 - 1 / float(growth.mean()), adcs.variance_error),
            float(share),
            passes * size * tester.info.product_ns * 1e-9,
            transposed,
        )


@lru_cache(maxsize=8)
def _grouped_signs(lines: int, groups: int, least: int) -> Floats:
    """Return orthogonal probes that each drive one group of lines. The groups take turns."""
    signs = hadamard_signs(math.ceil(max(lines, least) / groups))
    probes = np.zeros((len(signs), groups, lines))
    for group in range(groups):
        probes[:, group, group::groups] = signs[:, : len(range(group, lines, groups))]
    return probes.reshape(-1, lines)
