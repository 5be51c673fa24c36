"""The model behind the paper's plots: least squares on a stream of rows, through a sketch."""

import math
from dataclasses import dataclass

from hwlink.cost import model
from hwlink.cost.model import Cost, Range
from hwlink.crossbar import Ledger
from hwlink.crossbar.accumulate.draining import RATING_FLOPS, WEIGHING_FLOPS
from hwlink.crossbar.accumulate.filling import SCALING_FLOPS
from hwlink.crossbar.coding import CODING_FLOPS
from hwlink_base.hadamard import decoding_flops, hadamard_order

# The host's bookkeeping, as the ledger counts it: means, checksums and merging.
_SIGN_FLOPS = 2  # for each entry of S
_ENTRY_FLOPS = 15  # for each entry of the data
_SUM_FLOPS = 5  # for each entry of a sum
# What `lstsq` adds to a sketch of l x n: its own checksums and the search for wild rows, and then
# the decompositions that take out the noise, state the errors and judge the fit.
_FIT_ENTRY_FLOPS = 12
_FIT_SKETCH_FLOPS = 11  # times l n^2
_FIT_SQUARE_FLOPS = 164  # times n^3


@dataclass(frozen=True)
class Workload:
    """`rows` x `columns` of data (the paper's m and n), and a sketch of `size` rows (its l)."""

    rows: int
    columns: int
    size: int
    tile_size: int = model.PAPER_SIZE

    @property
    def layout(self) -> tuple[int, int]:
        """How many tiles the sketch covers, down and across."""
        return math.ceil(self.size / self.tile_size), math.ceil(self.columns / self.tile_size)

    @property
    def tiles(self) -> int:
        """How many tiles hold the sketch."""
        return math.prod(self.layout)

    @property
    def band(self) -> int:
        """The rows of a band that is as high as a tile, or else of the whole sketch."""
        return min(self.size, self.tile_size)


def _solve(rows: int, columns: int) -> Cost:
    """Return the cost of least squares by Householder QR."""
    return model.gpu_at_peak(2 * rows * columns**2 - 2 * columns**3 / 3)


def unsketched(problem: Workload) -> Cost:
    """Solve the whole problem on the GPU at its peak: the baseline of the paper's plots."""
    return _solve(problem.rows, problem.columns)


def sketched_at_peak(problem: Workload) -> Cost:
    """Form the same dense sketch on the GPU, many rows at a time, and solve that."""
    flops = 2 * problem.rows * problem.size * problem.columns
    return model.gpu_at_peak(flops) + _solve(problem.size, problem.columns)


def sketched_by_rows(problem: Workload) -> Cost:
    """Form it one row at a time, passing over the sketch in main memory for each."""
    cells = problem.rows * problem.size * problem.columns
    return model.gpu_moving(cells) + _solve(problem.size, problem.columns)


def banded_at_peak(problem: Workload) -> Cost:
    """Bring the table through memory, add each row to one band at the GPU's peak, and solve."""
    entries = problem.rows * problem.columns
    sketching = model.gpu_moving(entries) + model.gpu_at_peak(2 * problem.band * entries)
    return sketching + _solve(problem.size, problem.columns)


def count_sketched(problem: Workload) -> Cost:
    """Add each row to one row of the sketch (CountSketch), and solve that.

    There is one addition for each entry, so the time is that of moving both rows through memory.
    """
    moved = model.gpu_moving(2 * problem.rows * problem.columns)
    return moved + _solve(problem.size, problem.columns)


def hybrid(problem: Workload, tiles: int | None = None) -> Cost:
    """Make one update a row, read the sketch once, and solve it; `tiles` draw power."""
    table = model.primitives(tiles or problem.tiles)
    read = table["product"].analog + table["vector_read"].analog
    on_array = table["update"].analog * problem.rows + read * problem.columns
    return on_array + _solve(problem.size, problem.columns)


@dataclass(frozen=True)
class BandedRun:
    """`hwlink.sketch` of a `problem`, with whole bands as high as a tile, and `drain_every`.

    Each block runs twice and is read with Hadamard probes. The board adds up the readings of
    `sum_rows` rows of one band, and the host then decodes them once.
    """

    problem: Workload
    drain_every: int
    sum_rows: int
    is_calibrated: bool

    def work(self) -> Ledger:
        """Return the counts of its ledger, without the trial blocks."""
        problem, (bands, across) = self.problem, self.problem.layout
        whole_sums, rest = divmod(math.ceil(problem.rows / bands), self.sum_rows)
        blocks = whole_sums * math.ceil(self.sum_rows / self.drain_every)
        blocks = bands * (blocks + math.ceil(rest / self.drain_every))
        # Each tile across has its own copy of a row's signs to pack.
        per_row = (_SIGN_FLOPS + across) * problem.band
        per_row += (_ENTRY_FLOPS + SCALING_FLOPS + CODING_FLOPS) * problem.columns
        cells = problem.band * problem.columns
        per_sum = decoding_flops(self._probes, problem.band) * problem.columns
        per_sum += (CODING_FLOPS + _SUM_FLOPS) * cells
        if self.is_calibrated:
            per_sum += WEIGHING_FLOPS * cells + RATING_FLOPS * cells // across
        return Ledger(
            updates=2 * problem.rows * across,
            products=2 * blocks * self._probes * across,
            resets=2 * blocks * across,
            board_additions=2 * blocks * self._probes * problem.columns,
            host_flops=problem.rows * per_row + self._sums * per_sum,
        )

    def parts(self, *, side_by_side: bool = True, is_lstsq: bool = False) -> dict[str, Cost]:
        """Return the cost of each step of a fit. No two of them overlap.

        side_by_side: all the tiles work at once. hwlink itself gives one array their work in turn.
        is_lstsq: the call is `lstsq` with `decorrelate=False`, and not `sketch` and one QR.
        """
        problem, work = self.problem, self.work()
        read = model.TRANSPORT + model.MULTIPLY + model.COMBINE  # the last is the board's addition
        write = model.TRANSPORT * 2 + model.OUTER_PRODUCT
        # Only a sum's last readings leave the board. Sums have twice the bits of codes.
        sent = 2 * self._sums * self._probes * problem.layout[1]
        in_turn = write * (work.updates + work.resets) + read * work.products
        in_turn += model.TRANSPORT * sent
        at_once = problem.tiles if side_by_side else 1
        solve = _solve(problem.size, problem.columns)
        return {
            "array": Cost(in_turn.time_us * (1 / at_once), in_turn.energy_uj),
            "memory": model.gpu_moving(problem.rows * problem.columns),
            "host": model.gpu_at_peak(work.host_flops),
            "solve": model.gpu_at_peak(fitting_flops(problem)) if is_lstsq else solve,
        }

    @property
    def _probes(self) -> int:
        return hadamard_order(self.problem.band)

    @property
    def _sums(self) -> int:
        bands = self.problem.layout[0]
        return bands * math.ceil(self.problem.rows / (bands * self.sum_rows))


def fitting_flops(problem: Workload) -> int:
    """Return the host flops that `lstsq` with bands and `decorrelate=False` adds to its sketch."""
    columns = problem.columns
    solving = (_FIT_SKETCH_FLOPS * problem.size + _FIT_SQUARE_FLOPS * columns) * columns**2
    return _FIT_ENTRY_FLOPS * problem.rows * columns + solving


def total(parts: dict[str, Cost]) -> Cost:
    """Return the cost of steps that follow one another."""
    first, *others = parts.values()
    return sum(others, first)


def gains(digital: Cost, analog: Cost) -> tuple[Range, Range]:
    """Return how many times less time, and energy, `analog` takes."""

    def ratio(theirs: Range, ours: Range) -> Range:
        return Range(theirs.low / ours.high, theirs.high / ours.low)

    return ratio(digital.time_us, analog.time_us), ratio(digital.energy_uj, analog.energy_uj)
