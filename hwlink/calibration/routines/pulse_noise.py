"""The two noises of pulses: their own spread, which adds up, and write noise, which does not."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.measurement import SURE, Mask, Measurement, measured, root_of
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.routines.sweeps import NOISE_POINTS, CurveFit
from hwlink_base.hadamard import hadamard_signs

PROBES = 8  # half as many serve where there are many lines
MAX_SPREAD_ERROR = 0.1
# Of the spread's square, for each share of its way to the bound that one pulse takes.
JUMP_ERROR = 1.5


@dataclass(frozen=True)
class Jitter:
    """How much a cell's reading changes at random for one pulse."""

    square: float  # of the write noise, plus that of one pulse's own noise, in weights
    error: float
    adc_misfit: float = 0.0  # how far the ADC's noise here is from that at other levels, relative

    @property
    def is_seen(self) -> bool:
        """Whether it stands out of the ADC's noise."""
        return self.square > SURE * self.error


def measure_jitter(reader: CellReader, scale: CellScale, moves: Mask, repeats: int) -> Jitter:
    """Read the cells before and after one pulse up and one down, so the reset's noise drops out."""
    tester, info = reader.tester, reader.tester.info
    transposed, adcs = tester.transposed, reader.side(tester.transposed)
    most = max(int((reader.output_range(transposed) / scale.reach) ** 2), 1)
    lines = min(tester.lines(transposed)[0], most)
    pulses = [*tester.pulses(1), *tester.pulses(-1)]
    wanted = PROBES // 2 if len(adcs.variance_codes) > 50 else PROBES
    count = min(wanted, lines, tester.part_size(pulses, transposed, 3))
    x = (hadamard_signs(lines)[:count] * info.max_input_code).astype(np.int8)
    read = tester.product(x, transposed)
    codes = np.array(
        [tester.run([tester.reset(), read, read, *pulses, read]) for _ in range(repeats)]
    )
    cells = (moves if transposed else moves.T)[:lines].sum(axis=0)
    used = adcs.offset_codes.passed & (cells > 0)
    used &= np.abs(codes).max(axis=(0, 1, 2)) < info.max_adc_code
    if not used.any():
        return Jitter(0.0, math.inf)
    straight = adcs.curve.linear(codes - adcs.offset_codes.values)
    unpulsed, pulsed = np.var(np.diff(straight, axis=1), axis=0, ddof=1).mean(axis=1)[:, used] / 2
    share = math.sqrt(2 / (count * (repeats - 1) * used.sum()))
    # The ADC's noise is known better from before, unless it is another at these levels.
    noise, noise_error = adcs.variance_codes[used], math.hypot(2 * adcs.variance_error, 0.01)
    apart = abs(unpulsed.mean() - noise.mean()) / max(unpulsed.mean(), noise.mean(), 1e-9)
    misfit = apart / 2 if apart > SURE * math.hypot(share, noise_error) else 0.0
    if misfit:
        noise, noise_error = unpulsed, share
    # Rare, large errors make the lines differ by more than normal noise would.
    error = max(share * pulsed.mean(), float(np.std(pulsed - noise)) / math.sqrt(used.sum()))
    unit = tester.weight_per_code**2 / float(cells[used].mean())
    error = math.hypot(error, noise_error * noise.mean())
    square = float(np.mean(pulsed - noise))
    return Jitter(square * unit, error * unit, misfit if adcs.is_dithered else 0.0)


def pulse_noise(
    fits: list[CurveFit], moves: Mask, jitter: Jitter
) -> tuple[Measurement, Measurement]:
    """Return the pulses' spread, from the sweeps' scatter between repeats, and the write noise."""
    jitter_square = jitter.square if jitter.is_seen else 0.0
    step_square = float(np.mean([fit.single_step() ** 2 for fit in fits]))
    scatters, caused, walks, shrinking_walks, start_variance = [], [], [], [], 0.0
    for fit in fits:
        used = fit.shows_noise()
        if not used.any():
            used = np.ones_like(used)
        # Stuck cells count, since a read in parts shares the others' scatter out to them.
        counted = ~moves
        counted[moves] = used
        behind = fit.sweeps.behind.scatter[moves][used]
        start = float(behind.mean())
        start_variance += float(behind.var()) * behind.size * NOISE_POINTS**2
        shrinking_walks += list(fit.shrinking_walk()[:NOISE_POINTS, used].sum(axis=1))
        points = zip(fit.sweeps.reads[:NOISE_POINTS], fit.walk(), fit.kept(), strict=False)
        for read, walk, kept in points:
            # The start's scatter wears off, except for the write noise in it, which is drawn anew.
            renewed = float(np.sum(1 - kept[used])) if jitter_square else 0
            scatters.append(read.scatter[counted])
            caused.append(scatters[-1].sum() - start * kept[used].sum() - jitter_square * renewed)
            walks.append(max(walk[used].sum() - step_square * renewed, walk[used].sum() / 4))
    scatter, walk = np.concatenate(scatters), sum(walks)
    square = max(sum(caused) / walk, 0)
    error = float(np.std(scatter)) * math.sqrt(scatter.size) / walk

    doubt = max(read.scatter_doubt for fit in fits for read in fit.sweeps.reads[:NOISE_POINTS])
    error = math.hypot(error, math.sqrt(start_variance) / walk, doubt * scatter.size / walk)
    # A pulse's noise may depend on where the cell is. The points then disagree, or may suit
    # a noise that shrinks with the step just as well.
    apart, other_apart = (_disagreement(caused, each) for each in (walks, shrinking_walks))
    other = sum(caused) / max(sum(shrinking_walks), 1e-30)
    of_points = apart if apart > 2 * error else 0.0
    of_other = (square - other) / 1.5 if other_apart < 2 * max(apart, error) else 0.0
    error = math.hypot(error, of_points, of_other)
    # Cells with few steps meet their bounds within one pulse's noise, which the curve leaves out.
    jump = float(np.mean([np.mean(np.abs(fit.slope) * fit.single_step()) for fit in fits]))
    error = math.hypot(error, JUMP_ERROR * jump * square)
    if not jitter_square:
        return spread_from(square, error), root_of(jitter.square, jitter.error)
    write_error = math.hypot(jitter.error, (error + square / 4) * step_square)
    write_noise = root_of(jitter_square - square * step_square, write_error, sure=1)
    return spread_from(square, error), write_noise


def _disagreement(caused: list[float], walks: list[float]) -> float:
    """Return the deviation between the squares of the spread that the points give one by one."""
    walk = max(sum(walks), 1e-30)
    return float(np.std(caused - sum(caused) / walk * np.array(walks))) * len(walks) / walk


def spread_from(square: float, square_error: float) -> Measurement:
    """Return the pulses' spread from its measured square."""
    error = math.sqrt(square + square_error) - math.sqrt(square)
    return measured(math.sqrt(square), error, error < MAX_SPREAD_ERROR)
