"""Cutting a result into parts that fit the array, and turning a part's readings into entries."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firmware_protocol.packing import vectors_that_fit
from hwlink.crossbar.accumulate.filling import pair_time_ns
from hwlink.crossbar.accumulate.plan import AccumulationPlan, Block, replica_count
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.placement import CHOICE, BestLines, Placement
from hwlink.crossbar.reading import ADC_HEADROOM
from hwlink_base.checks import Floats
from hwlink_base.errors import CalibrationError, DeviceError
from hwlink_base.hadamard import hadamard_order, hadamard_signs

MIN_PROBED_LINES = 47  # fewer rows are read with as many probes, to average the read noise


@dataclass(frozen=True, eq=False)
class Part:
    """One run of some of the result's rows and columns, which fit the array together."""

    block: Block  # cut to those
    total: Floats  # a view of the weighted sum of its readings
    precision: Floats  # and of the sum of what they hold of the signal
    lines: BestLines
    probed_lines: int  # the probes are those of this many lines, cut to its rows
    top_code: int  # their amplitude

    @property
    def probes(self) -> Floats:
        """The probes' signs: probes x rows."""
        return hadamard_signs(self.probed_lines)[:, : len(self.total)]

    def decoded(self, array: Array, differences: Floats, halvings: int) -> Floats:
        """Return weights (rows x outputs), from the codes of one polarity less the other's."""
        # Whole numbers up to here, so every BLAS gives the same bits.
        cells, info = self.probes.T @ differences, array.info
        array.count_host(2 * self.probes.size * cells.shape[1] + CODING_FLOPS * cells.size)
        gain = array.model.input_gain(self.top_code >> halvings)
        return cells * (info.adc_range / info.max_adc_code * gain / (2 * len(self.probes)))

    def add(self, cells: Floats, on: Pair[Placement], scale: Floats) -> None:
        """Add weights (rows x column lines), each by what its cell is known to be worth."""
        rows, columns = on[0].lines[0], on[1]
        self.total[...] += columns.gather(cells * self.lines.weight[rows, : columns.width]) * scale

    def count(self, on: Pair[Placement]) -> None:
        """Note what the cells of one placement will tell of each entry."""
        self.precision[...] += on[1].unsigned.gather(self.lines.precision[on[0].lines[0]])


class Layout:
    """Cuts blocks into parts, for the usable lines among the array's first `shape`."""

    def __init__(self, array: Array, shape: Pair[int], plan: AccumulationPlan) -> None:
        self._array, self._plan = array, plan
        self._rows, self._columns = array.model.usable(shape)
        if not (len(self._rows) and len(self._columns)):
            raise CalibrationError(
                f"the first {shape[0]}x{shape[1]} cells are all on dead lines; use a larger region"
            )
        if plan.sums and self._outputs(hadamard_order(1)) < 1:
            raise DeviceError(
                f"a board of {array.info.result_codes} result codes has too few for sums; "
                "connect with edition=1"
            )
        self._best: dict[tuple[int, ...], BestLines] = {}

    def parts(self, block: Block, total: Floats, precision: Floats) -> Iterator[Part]:
        """Yield a block's parts, each as many times as the plan repeats it."""
        plan, model, info = self._plan, self._array.model, self._array.info
        # A part's probes and both its readings must leave room in a program.
        most_rows = min(len(self._rows), math.isqrt(info.memory_bytes // 3), self._outputs(4))
        for across in _even_slices(total.shape[0], max(most_rows, 1)):
            u = block.u[:, across]
            most_columns = self._outputs(hadamard_order(u.shape[1]))
            columns = self._columns[: max(np.searchsorted(self._columns, most_columns), 1)]
            probed = self._probed_lines(u.shape[1], int(columns[-1]) + 1)
            output_rms = model.fill * plan.drive * plan.gain * math.sqrt(u.shape[1])
            headroom = model.output_range / (ADC_HEADROOM * output_rms)
            top = max(int(info.max_input_code * min(headroom, 1)), 1)
            probes = hadamard_order(probed)
            for along in _even_slices(total.shape[1], len(columns)):
                v, place = block.v[:, along], (across, along)
                pairs = min(len(u), plan.block_rows)
                best = self._best_lines(columns, (u.shape[1], v.shape[1]), pairs, probes)
                part = Part(
                    dataclasses.replace(block, u=u, v=v),
                    total[place],
                    precision[place],
                    best,
                    probed,
                    top,
                )
                yield from [part] * (plan.repeats if v.any() else 0)

    def _outputs(self, probes: int) -> int:
        """Return how many lines can be read with so many probes, in both polarities."""
        info = self._array.info
        return (
            info.sum_count // probes - 1 if self._plan.sums else info.result_codes // (2 * probes)
        )

    def _probed_lines(self, rows: int, outputs: int) -> int:
        width = int(self._rows[: math.ceil(CHOICE * rows)][-1]) + 1
        most = vectors_that_fit(self._array.info, 3 * width)
        orders = ((n, hadamard_order(n)) for n in range(MIN_PROBED_LINES, rows, -1))
        return next((n for n, o in orders if o <= most and outputs <= self._outputs(o)), rows)

    def _best_lines(self, columns: Indices, size: Pair[int], pairs: int, probes: int) -> BestLines:
        array, key = self._array, (*size, pairs)
        if key not in self._best:
            # A board with little memory for results reads fewer columns than the array has.
            copies = replica_count(self._plan.replicas, size[1], len(self._columns))
            copies = min(copies, max(len(columns) // size[1], 1))
            busy_ns = pairs * pair_time_ns(array, self._plan.slots) + probes * array.info.product_ns
            usable = self._rows, columns
            self._best[key] = BestLines(array.model, usable, size, copies, probes, busy_ns * 0.5e-9)
        return self._best[key]


def entries(total: Floats, precision: Floats) -> Floats:
    """Turn weighted sums into entries.

    The 1 keeps the noise of a feeble cell from being blown up. It shrinks every entry a little, and
    the mean undoes that, so that the result as a whole has no bias.
    """
    used = precision[:, precision.any(axis=0)]
    return total / ((precision + 1) * (np.mean(used / (used + 1)) if used.size else 1))


def _even_slices(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(start, start + size) for start in range(0, count, size)]
