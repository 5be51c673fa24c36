"""Edition 1's routines of calibration. They read every code, and take the plain cell on trust."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from firmware_protocol import MappedUpdate, Update
from firmware_protocol.codes import InputCodes
from firmware_protocol.operands import spread
from firmware_protocol.operations import Operation
from firmware_protocol.packing import Job
from hwlink.calibration.measurement import (
    BEYOND_CHANCE,
    UNMEASURED,
    Mask,
    Measurement,
    measured,
    pooled,
)
from hwlink.calibration.routines.adc import Converters, converters_from_signs
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.leak import MIN_LEAK, Leak, LeakRates, no_leak, trial_leak
from hwlink.calibration.routines.pulse_noise import spread_from
from hwlink.calibration.routines.reading import CellReader, Readout
from hwlink.calibration.routines.response import (
    MAX_STEP_ERROR,
    MIDWAY_LENGTH,
    SHRINK_PASSES,
    SWEEP_LENGTHS,
    FittedCurves,
    on_array,
    pulses_of,
)
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.routines.sweeps import NOISE_POINTS, CurveFit, SweepPoints, sweep
from hwlink.calibration.routines.weights import Corrections
from hwlink.calibration.tester import SIGNAL, SLOTS, ArrayTester, ReadSigns, SummedReads
from hwlink_base.checks import Floats


class FirstTester(ArrayTester):
    """Takes over from a new tester, and sends only the operations of protocol 1."""

    def __init__(self, tester: ArrayTester) -> None:
        vars(self).update(vars(tester))

    def pulses(
        self, count: int, burst: int = SLOTS, lines: tuple[Mask, Mask] | None = None
    ) -> list[Operation]:
        """Return updates with a code for every line. Those that repeat share their operands."""
        mapped = super().pulses(count, burst, lines)
        plain: dict[int, Update] = {}
        for each in mapped:
            assert isinstance(each, MappedUpdate)
            if id(each) not in plain:
                u, v = spread(each.u, each.rows), spread(each.v, each.columns)
                plain[id(each)] = Update(self.array, u, v, slots=each.slots, invert=each.invert)
        return [plain[id(each)] for each in mapped]

    def _burst(self, count: int, wanted: int) -> tuple[int, int]:
        return super()._burst(count, wanted)[0], SLOTS

    def summed_part_size(self, preparation: Job, transposed: bool, passes: int = 1) -> int:
        """The board's sums set no limit, as they are not used."""
        return self.part_size(preparation, transposed, passes)

    def summed_reads(
        self,
        preparation: Job,
        x: InputCodes,
        transposed: bool,
        repeats: Sequence[int],
        watched: Mask,
        *,
        passes: int = 1,
        turns: tuple[ReadSigns, ReadSigns] = SIGNAL,
    ) -> Iterator[SummedReads]:
        """Read each preparation once, with a code for every input line, and yield it by itself."""
        x = np.pad(x, ((0, 0), (0, self.lines(transposed)[0] - x.shape[1])))
        for codes in self.products(preparation, x, transposed, sum(repeats)):
            clips = np.abs(codes[:, watched]).max(initial=0) >= self.info.max_adc_code
            yield SummedReads(codes.astype(np.float64), 1, 1, bool(clips))


class FirstConverters(Converters):
    """ADCs whose reads are never added up on the board, however noisy they are."""

    @property
    def is_dithered(self) -> bool:
        """Never."""
        return False


class FirstReader(CellReader):
    """A reader that has no doubt of the ADCs' noise."""

    def _read(
        self, preparation: Job, repeats: int, with_scatter: bool, groups: int, transposed: bool
    ) -> Readout | None:
        readout = super()._read(preparation, repeats, with_scatter, groups, transposed)
        return None if readout is None else replace(readout, noise_doubt=0.0)


def measure_converters(tester: ArrayTester, transposed: bool, rounds: int) -> Converters:
    """Read each input just four times: x, -x, -x, x."""
    signs = np.array([1, -1, -1, 1], np.int8)
    return FirstConverters(**vars(converters_from_signs(tester, transposed, rounds, signs)))


def measure_leak(
    reader: CellReader, scale: CellScale, full: Extremes, repeats: int, max_wait_s: float
) -> Leak:
    """Take any loss for an exponential leak, and a large one for a leak of all the cells."""
    start, loss, variance, long_s = trial_leak(reader, scale, full, max_wait_s)
    all_leak = loss.sum() > max(5 * math.sqrt(variance.sum()), MIN_LEAK * start.sum())
    if not all_leak and not np.any(loss > BEYOND_CHANCE * np.sqrt(variance)):
        return no_leak(full)
    rates = LeakRates(reader, scale, full, repeats, long_s, bool(all_leak))
    return rates.leak(misfit=0.0)


def measure_response(
    corrections: Corrections, scale: CellScale, full: Extremes, repeats: int
) -> FittedCurves:
    """Make every sweep, and fit each cell's two steps and one shrinkage for both ways."""
    moves = full.moves
    counts = sorted({pulses_of(corrections, scale, length) for length in SWEEP_LENGTHS})
    upper, lower = corrections.weights(full.upper), corrections.weights(full.lower)
    fits = []
    for sign, behind, ahead in ((1, lower, upper), (-1, upper, lower)):
        reads = [sweep(corrections, scale, sign, n, repeats, with_scatter=True) for n in counts]
        points = SweepPoints(sign, counts, reads, np.zeros(len(counts)), behind, ahead, 0.0)
        fits.append(CurveFit(points, scale, moves))
    values, shrink_error, pulse_spread = _fit(fits, moves)

    steps, bounds = [], []
    for fit in fits:
        error, ahead = fit.step_error(), fit.sweeps.ahead
        is_sound = fit.follows_curve() & (error < MAX_STEP_ERROR * fit.step)
        steps.append(on_array(moves, fit.step, error, is_sound))
        reached = np.zeros_like(moves)
        reached[moves] = fit.reaches_bound()
        bounds.append(measured(ahead.mean, np.sqrt(ahead.variance), reached))
    follows = fits[0].follows_curve() & fits[1].follows_curve()
    shrink = on_array(moves, values, shrink_error, follows, float(np.median(values)))
    return FittedCurves(
        tuple(steps),
        tuple(bounds),
        (shrink, shrink),
        shrink,
        pulse_spread,
        UNMEASURED,
        0.0,
        np.array(counts, np.float64),
        np.array([[each.mean for each in fit.sweeps.reads] for fit in fits]),
        counts.index(pulses_of(corrections, scale, MIDWAY_LENGTH)),
    )


def _fit(fits: list[CurveFit], moves: Mask) -> tuple[Floats, Floats, Measurement]:
    """Return the working cells' shrinkage, its error, and the pulses' spread."""
    shrink, noise = np.zeros(int(moves.sum())), _pulse_spread(fits, moves)
    for done in range(2 * SHRINK_PASSES):
        pull, weight = np.sum([fit.improve(shrink, float(noise.values), 0) for fit in fits], axis=0)
        weight = weight + 1e-6
        if done < SHRINK_PASSES:
            shrink = shrink + pull.sum() / weight.sum()
        else:
            shrink = pooled(shrink + pull / weight, 1 / weight, weight > 0)
        shrink, noise = np.clip(shrink, 0, 1), _pulse_spread(fits, moves)
    for fit in fits:
        fit.improve(shrink, float(noise.values), 0)
    return shrink, np.minimum(weight**-0.5, 1), noise


def _pulse_spread(fits: list[CurveFit], moves: Mask) -> Measurement:
    """Take all of the sweeps' scatter between repeats for the pulses' spread."""
    scatters, caused, walks = [], [], []
    for fit in fits:
        start = max(float(fit.sweeps.behind.scatter[moves].mean()), 0)
        points = zip(fit.sweeps.reads[:NOISE_POINTS], fit.walk(), fit.kept(), strict=False)
        for read, walk, kept in points:
            scatters.append(read.scatter.ravel())
            caused.append(scatters[-1].sum() - start * kept.sum())
            walks.append(walk.sum())
    scatter, walk = np.concatenate(scatters), sum(walks)
    error = float(np.std(scatter)) * math.sqrt(scatter.size) / walk
    return spread_from(max(sum(caused) / walk, 0), error)
