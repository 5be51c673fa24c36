"""The model behind the paper's plots: least squares on a stream of rows, through a sketch."""

import math
from dataclasses import dataclass

from hwlink.cost import model
from hwlink.cost.model import Cost, Range


@dataclass(frozen=True)
class Problem:
    """`rows` x `columns` of data (the paper's m and n), and a sketch of `size` rows (its l)."""

    rows: int
    columns: int
    size: int

    @property
    def tiles(self) -> int:
        """How many of the paper's tiles hold the sketch."""
        return math.ceil(self.size / model.PAPER_SIZE) * math.ceil(self.columns / model.PAPER_SIZE)


def _solve(rows: int, columns: int) -> Cost:
    """Return the cost of least squares by Householder QR."""
    return model.gpu_at_peak(2 * rows * columns**2 - 2 * columns**3 / 3)


def unsketched(problem: Problem) -> Cost:
    """Solve the whole problem on the GPU at its peak: the baseline of the paper's plots."""
    return _solve(problem.rows, problem.columns)


def sketched_at_peak(problem: Problem) -> Cost:
    """Form the same dense sketch on the GPU, many rows at a time, and solve that."""
    flops = 2 * problem.rows * problem.size * problem.columns
    return model.gpu_at_peak(flops) + _solve(problem.size, problem.columns)


def sketched_by_rows(problem: Problem) -> Cost:
    """Form it one row at a time, passing over the sketch in main memory for each."""
    cells = problem.rows * problem.size * problem.columns
    return model.gpu_moving(cells) + _solve(problem.size, problem.columns)


def hybrid(problem: Problem, tiles: int | None = None) -> Cost:
    """Make one update a row, read the sketch once, and solve it; `tiles` draw power."""
    table = model.primitives(tiles or problem.tiles)
    read = table["product"].analog + table["vector_read"].analog
    on_array = table["update"].analog * problem.rows + read * problem.columns
    return on_array + _solve(problem.size, problem.columns)


def hybrid_drained(problem: Problem, block_rows: int) -> Cost:
    """Drain as `hwlink.sketch` does: each block twice, read by Hadamard probes, then decoded."""
    table = model.primitives(problem.tiles)
    probes = min(problem.size, model.PAPER_SIZE)
    read = table["product"].analog + table["vector_read"].analog * math.ceil(problem.size / probes)
    decoding = model.gpu_at_peak(2 * probes * problem.size * problem.columns)
    block = (table["update"].analog * (block_rows + 1) + read * probes) * 2 + decoding
    return block * math.ceil(problem.rows / block_rows) + _solve(problem.size, problem.columns)


def gains(digital: Cost, analog: Cost) -> tuple[Range, Range]:
    """Return how many times less time, and energy, `analog` takes."""

    def ratio(theirs: Range, ours: Range) -> Range:
        return Range(theirs.low / ours.high, theirs.high / ours.low)

    return ratio(digital.time_us, analog.time_us), ratio(digital.energy_uj, analog.energy_uj)
