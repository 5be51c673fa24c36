"""The model behind the paper's plots: least squares on a stream of rows, through a sketch."""

import math
from dataclasses import dataclass

from hwlink.cost import model
from hwlink.cost.model import Cost, Range
from hwlink.crossbar import Ledger
from hwlink.crossbar.accumulate.filling import SCALING_FLOPS
from hwlink.crossbar.coding import CODING_FLOPS
from hwlink_base.hadamard import hadamard_order

# The host's bookkeeping, as the ledger counts it: means, checksums and merging.
_SIGN_FLOPS = 2  # for each entry of S
_ENTRY_FLOPS = 15  # for each entry of the data
_SUM_FLOPS = 8  # for each entry of a sum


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


def drained_work(problem: Workload, block_rows: int, sum_rows: int) -> Ledger:
    """Return what `hwlink.sketch` spends on all the tiles together, without its trial blocks.

    Each block runs twice and is read with Hadamard probes. The board adds the readings of
    `sum_rows` rows, and the host then decodes them once.
    """
    blocks, sums = (math.ceil(problem.rows / rows) for rows in (block_rows, sum_rows))
    down, across = problem.layout
    probes = hadamard_order(math.ceil(problem.size / down))
    # Each tile has its own copy of a row to scale and code, and of the signs to pack.
    coding = (SCALING_FLOPS + CODING_FLOPS) * problem.columns * down + problem.size * across
    checking = _SIGN_FLOPS * problem.size + _ENTRY_FLOPS * problem.columns
    decoding = (2 * probes + _SUM_FLOPS) * problem.size * problem.columns
    return Ledger(
        updates=2 * problem.rows * problem.tiles,
        products=2 * blocks * probes * problem.tiles,
        resets=2 * blocks * problem.tiles,
        board_additions=2 * blocks * probes * problem.columns * down,
        host_flops=problem.rows * (coding + checking) + sums * decoding,
    )


def hybrid_drained(problem: Workload, block_rows: int, sum_rows: int) -> Cost:
    """Do `drained_work`, with the tiles side by side and the host after them, and solve."""
    work, tiles = drained_work(problem, block_rows, sum_rows), problem.tiles
    read = model.TRANSPORT + model.MULTIPLY + model.COMBINE  # the last is the board's addition
    write = model.TRANSPORT * 2 + model.OUTER_PRODUCT
    # Only a sum's last readings leave the board. Sums have twice the bits of codes.
    sent = work.products / 2 * math.ceil(problem.rows / sum_rows)
    sent /= math.ceil(problem.rows / block_rows)
    in_turn = write * (work.updates + work.resets) + read * work.products
    in_turn += model.TRANSPORT * (2 * sent)
    on_array = Cost(in_turn.time_us * (1 / tiles), in_turn.energy_uj)
    return on_array + model.gpu_at_peak(work.host_flops) + _solve(problem.size, problem.columns)


def gains(digital: Cost, analog: Cost) -> tuple[Range, Range]:
    """Return how many times less time, and energy, `analog` takes."""

    def ratio(theirs: Range, ours: Range) -> Range:
        return Range(theirs.low / ours.high, theirs.high / ours.low)

    return ratio(digital.time_us, analog.time_us), ratio(digital.energy_uj, analog.energy_uj)
