"""The wires' resistance: a full cell reads lower when the cells that share its wires are full."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.distortion import wire_factor, wire_load
from hwlink.calibration.measurement import UNMEASURED, Measurement, measured, unexplained
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.reading import CellReader
from hwlink.calibration.routines.scale import CellScale
from hwlink_base.checks import Floats

SPACING = 3  # of the lines whose cells are filled without their neighbours
MIN_WIRE_LOSS = 0.002  # of the farthest cell's reading; less than this is no loss
LOSS_ERROR = 0.01
_LOSS_PASSES = 8


@dataclass(frozen=True, eq=False)
class Wires:
    """What the wires lose."""

    loss: Measurement  # a segment's resistance x the conductance of a weight of 1
    doubt: Floats  # the relative error that is left in each cell's read once the loss is undone
    misfit: float  # how much a cell's read depends on other cells in some other way, relative


def measure_wires(
    reader: CellReader, scale: CellScale, full: Extremes, repeats: int, adc_doubt: float
) -> Wires:
    """Fill a ninth of the cells, and find the loss at which they read as they do among the rest."""
    tester = reader.tester
    rows, columns = (np.arange(lines)[::-1] % SPACING == 0 for lines in tester.shape)
    pulses = tester.pulses(scale.saturating_pulses, lines=(rows, columns))
    few, many = reader.read(pulses, repeats, scale.reach / math.sqrt(SPACING)), full.upper
    used = full.moves & np.outer(rows, columns) & (many.mean > scale.reach / 4)
    if not used.any() or many.mean.size == 1:
        return Wires(UNMEASURED, np.zeros(tester.shape), 0.0)
    variance = sum(
        reader.mean_variance(each) + reader.bound_scatter / each.repeats for each in (few, many)
    )
    error = np.sqrt(variance)[used]

    def misses(loss: float) -> Floats:
        alone, among = (wire_factor(each.mean, loss) for each in (few, many))
        apart: Floats = (few.mean * alone / among - many.mean)[used] / error
        return apart

    load = wire_load(many.mean)
    loss, nudge = 0.0, 0.005 / load.max()
    for _ in range(_LOSS_PASSES):
        now = misses(loss)
        slope = (misses(loss + nudge) - now) / nudge
        precision = max(float(slope @ slope), 1e-9)
        last, loss = loss, max(loss - float(slope @ now) / precision, 0)
        if abs(loss - last) < 0.1 * precision**-0.5:
            break
    # Part of an error in the ADC's curve looks like a loss, as the two reads' levels differ.
    loss_error = math.hypot(precision**-0.5, adc_doubt / 4 / float(load[used].mean()))
    if loss < max(4 * loss_error, MIN_WIRE_LOSS / load.max()):
        loss = 0.0
    size = many.mean[used]
    misfit = unexplained(misses(loss) * error / size, (error / size) ** 2)
    loss_error = math.hypot(loss_error, misfit / float(load[used].mean()), LOSS_ERROR * loss)
    doubt = np.hypot(misfit, loss_error * load if loss else np.zeros_like(load))
    return Wires(measured(loss, loss_error, misfit < 0.02), doubt, misfit)
