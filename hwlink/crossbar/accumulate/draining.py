"""Draining: a chunk's `u.T @ v` in short blocks, each added up on the array and read at once.

A result that is larger than the array is cut into panels. For each panel, every block is run twice
with opposite polarity, and the board adds one reading to its sums and subtracts the other. That
removes up/down asymmetry, reset levels and ADC offsets. Reset, updates and reads share a program,
so no charge waits for the link. Probes go along the rows, which adds unrelated entries; columns may
be alike, add up, and clip. The host downloads the sums once, and decodes them.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_protocol.lowering import fits_lowered
from firmware_protocol.operands import IDLE, LineMap, Packed
from firmware_protocol.operations import ClearSums, SumProduct
from firmware_protocol.packing import Job, vectors_that_fit
from firmware_protocol.program import varied
from hwlink.crossbar.accumulate.chunks import Chunk
from hwlink.crossbar.accumulate.filling import CodedRows, both_polarities, filled, pair_time_ns
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS
from hwlink.crossbar.model import Pair, stated_model
from hwlink.crossbar.placement import CHOICE, BestLines, Placement
from hwlink.crossbar.reading import ADC_HEADROOM, ClipRetry
from hwlink_base.checks import Floats, Indices
from hwlink_base.cutting import halves, replica_count
from hwlink_base.errors import CalibrationError, DeviceError
from hwlink_base.hadamard import hadamard_decoded, hadamard_order, hadamard_signs

JOB_INSTRUCTIONS = 6
MIN_PROBED_LINES = 47  # fewer rows are read with as many probes, to average the read noise
# With a calibration, for each cell:
RATING_FLOPS = 35  # to find what its reading is worth, which is done anew for each chunk
WEIGHING_FLOPS = 14  # to weigh a reading by that, and turn it into an entry


def drain(
    array: Array,
    shape: Pair[int],
    chunks: Sequence[Chunk],
    plan: AccumulationPlan,
    retry: ClipRetry,
) -> list[Floats]:
    """Return about `u.T @ v` for each chunk, using the array's first `shape` cells."""
    array = as_planned(array, plan)
    cutter, results = PanelCutter(array, shape, plan), []
    if cutter.most_outputs(hadamard_order(1)) < 1:
        raise DeviceError(
            f"a board of {array.info.result_codes} result codes has too few for sums; "
            "connect with edition=1"
        )
    for chunk in chunks:
        total, precision = np.zeros((2, chunk.u.shape[1], chunk.v.shape[1]))
        for panel in cutter.panels(chunk, total, precision):
            _drain_panel(array, panel, plan, retry)
        results.append(entries(array, total, precision) / plan.gain)
    return results


def as_planned(array: Array, plan: AccumulationPlan) -> Array:
    """Return the array with the model that the plan's trials found to suit it."""
    model = array.model if plan.uses_calibration else stated_model(array.info, array.index)
    if plan.step_shrink is not None:
        model = dataclasses.replace(model, step_shrink=plan.step_shrink)
    return dataclasses.replace(array, model=model)


@dataclass(frozen=True, eq=False)
class Panel:
    """Some of the result's rows and columns, which fit the array together."""

    chunk: Chunk  # cut to those
    total: Floats  # a view of their weighted readings so far
    precision: Floats  # and of what those hold of the signal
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
        cells, flops = hadamard_decoded(differences, self.probed_lines, len(self.total))
        array.count_host(flops + CODING_FLOPS * cells.size)
        info = array.info
        gain = array.model.input_gain(self.top_code >> halvings)
        return cells * (info.adc_range / info.max_adc_code * gain / (2 * len(self.probes)))

    def add(self, cells: Floats, on: Pair[Placement], scale: Floats) -> None:
        """Add weights (rows x column lines), each by what its cell is known to be worth."""
        rows, columns = on[0].lines[0], on[1]
        self.total[...] += columns.gather(cells * self.lines.weight[rows, : columns.width]) * scale

    def count(self, on: Pair[Placement]) -> None:
        """Note what the cells of one placement will tell of each entry."""
        self.precision[...] += on[1].unsigned.gather(self.lines.precision[on[0].lines[0]])


class PanelCutter:
    """Cuts chunks into panels, for the usable lines among the array's first `shape`."""

    def __init__(self, array: Array, shape: Pair[int], plan: AccumulationPlan) -> None:
        self._array, self._plan = array, plan
        self._rows, self._columns = array.model.usable(shape)
        if not (len(self._rows) and len(self._columns)):
            raise CalibrationError(
                f"the first {shape[0]}x{shape[1]} cells are all on dead lines; use a larger region"
            )
        self._best: dict[tuple[int, ...], BestLines] = {}

    def panels(self, chunk: Chunk, total: Floats, precision: Floats) -> Iterator[Panel]:
        """Yield a chunk's panels, each as many times as the plan repeats it."""
        # A panel's probes and both its readings must leave room in a program.
        in_memory = math.isqrt(self._array.info.memory_bytes // 3)
        most_rows = min(len(self._rows), in_memory, self.most_outputs(4))
        for across in _even_slices(total.shape[0], max(most_rows, 1)):
            u = chunk.u[:, across]
            rows, pairs = u.shape[1], min(len(u), self._plan.block_rows)
            readable = np.searchsorted(self._columns, self.most_outputs(hadamard_order(rows)))
            columns = self._columns[: max(readable, 1)]
            probed, top = self._probed_lines(rows, int(columns[-1]) + 1), self._top_code(rows)
            for along in _even_slices(total.shape[1], len(columns)):
                v, place = chunk.v[:, along], (across, along)
                lines = self._best_lines(columns, (rows, v.shape[1]), pairs, hadamard_order(probed))
                own = dataclasses.replace(chunk, u=u, v=v)
                panel = Panel(own, total[place], precision[place], lines, probed, top)
                if v.any():
                    yield from [panel] * self._plan.repeats

    def most_outputs(self, probes: int) -> int:
        """Return how many lines can be read with so many probes."""
        return self._array.info.sum_count // probes - 1

    def _top_code(self, rows: int) -> int:
        plan, model = self._plan, self._array.model
        output_rms = model.fill * plan.drive * plan.gain * math.sqrt(rows)
        headroom = model.output_range / (ADC_HEADROOM * output_rms)
        return max(int(self._array.info.max_input_code * min(headroom, 1)), 1)

    def _probed_lines(self, rows: int, outputs: int) -> int:
        width = int(self._rows[: math.ceil(CHOICE * rows)][-1]) + 1
        most_probes = vectors_that_fit(self._array.info, 3 * width)
        for lines in range(MIN_PROBED_LINES, rows, -1):
            probes = hadamard_order(lines)
            if probes <= most_probes and outputs <= self.most_outputs(probes):
                return lines
        return rows

    def _best_lines(self, columns: Indices, size: Pair[int], pairs: int, probes: int) -> BestLines:
        array, key = self._array, (*size, pairs)
        if key not in self._best:
            # A board with little memory for results reads fewer columns than the array has.
            replicas = replica_count(self._plan.replicas, size[1], len(self._columns))
            replicas = min(replicas, max(len(columns) // size[1], 1))
            busy_ns = pairs * pair_time_ns(array, self._plan.slots) + probes * array.info.product_ns
            usable, wait_s = (self._rows, columns), busy_ns * 0.5e-9
            self._best[key] = BestLines(array.model, usable, size, replicas, probes, wait_s)
            if array.model.calibration:
                array.count_host(RATING_FLOPS * self._best[key].weight.size)
        return self._best[key]


def _even_slices(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(start, start + size) for start in range(0, count, size)]


def _drain_panel(array: Array, panel: Panel, plan: AccumulationPlan, retry: ClipRetry) -> None:
    chunk, probes = panel.chunk, len(panel.probes)
    on = panel.lines.place(chunk.stream, signed=True)
    panel.count(on)
    filling = filled(array, chunk, plan, _block_rows(array, plan, on, probes), probes)
    coded = CodedRows(array, chunk, filling.weights, plan)
    # Stated cells are alike, so the board merges each block's fresh lines. Measured cells each have
    # their own weight, so they keep their lines, and each line has a sum of its own.
    kept = on if array.model.calibration else None
    used = np.sort(np.append(on[1].lines, on[1].spares))
    outputs = len(used) if kept else panel.total.shape[1]
    for halvings in itertools.count():
        array.runner.run_all(_jobs(array, panel, coded, filling.blocks, kept, halvings))
        sums, clips = array.read_sums(0, probes, outputs)
        # A clipped code cannot be taken out of a sum, so all of it runs again, with weaker probes.
        if not retry.again(clips, halvings, panel.top_code).any():
            break
    found = panel.decoded(array, sums, halvings)
    if kept:
        cells = np.zeros((len(found), on[1].width))
        cells[:, used] = found / array.model.gain[1][used]
        panel.add(cells, on, filling.scale)
        array.count_host(WEIGHING_FLOPS * found.size)
    else:
        panel.total[...] += found * (panel.lines.weight[0, 0] * filling.scale)


def _block_rows(array: Array, plan: AccumulationPlan, on: Pair[Placement], probes: int) -> int:
    """Return the plan's block length, or less if a block would not fit a program."""
    row_bytes = (on[0].width + on[1].width) * (2 if array.model.lean else 1)
    room = vectors_that_fit(array.info, 1, instructions=JOB_INSTRUCTIONS) - probes * on[0].width
    return max(min(plan.block_rows, room // row_bytes), 1)


def _jobs(
    array: Array,
    panel: Panel,
    coded: CodedRows,
    blocks: list[slice],
    kept: Pair[Placement] | None,
    halvings: int,
) -> Iterator[Job]:
    """Yield the job that clears the sums, and then one for each block."""
    stream = panel.chunk.stream
    if kept:
        maps, outputs = [(kept[0].line_map, kept[1].line_map)], _lines_apart(kept[1])
    else:
        maps = panel.lines.maps(len(blocks), stream)
        outputs = maps[0][1]
    probes = Packed.signs(panel.top_code >> halvings, panel.probes < 0)
    read = SumProduct(array.index, probes, outputs, 0, inputs=maps[0][0], transposed=True)
    yield [ClearSums(0, read.count)]
    waiting, next_maps = blocks[::-1], itertools.cycle(maps)
    while waiting:
        rows, on = waiting.pop(), next(next_maps)
        if not kept:
            read = varied(read, inputs=on[0], outputs=on[1])
        reads = read, varied(read, subtract=True)
        job = both_polarities(array, coded.update(rows, on), reads, stream)
        if coded.is_plain(rows) or rows.stop - rows.start == 1 or fits_lowered(job, array.info):
            yield job
        else:
            waiting += reversed(halves(rows))


def _lines_apart(columns: Placement) -> LineMap:
    """Return the map that gives each line in use a sum of its own."""
    is_used = columns.line_map.entry != IDLE
    return LineMap(np.where(is_used, np.cumsum(is_used) - 1, IDLE), int(is_used.sum()))


def entries(array: Array, total: Floats, precision: Floats) -> Floats:
    """Turn weighted readings into entries.

    The 1 keeps the noise of a feeble cell from being blown up. It shrinks every entry a little, and
    the mean undoes that, so that the result as a whole has no bias.
    """
    if not array.model.calibration:  # no cell is known to be feeble
        return total / np.where(precision > 0, precision, 1)
    used = precision[:, precision.any(axis=0)]
    shrinkage = np.mean(used / (used + 1)) if used.size else 1
    return total / ((precision + 1) * shrinkage)
