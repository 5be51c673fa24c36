"""The cost model in the appendix of "Multi-Function Multi-Way Analog Technology for Sustainable
Machine Intelligence Computation" (arXiv 2401.13754): its variables, and its primitives.
"""

import math
from dataclasses import dataclass

from hwlink_base.checks import whole_number

PAPER_TILES = 64
PAPER_SIZE = 2048
MAX_TILES = MAX_SIZE = 1 << 30
_DIGITS = 12  # hides the last bits of binary arithmetic on decimal figures


@dataclass(frozen=True)
class Range:
    """A model's `low` and `high` value of one figure. Ranges add, and multiply by a number."""

    low: float
    high: float

    def __add__(self, other: "Range") -> "Range":
        return Range(self.low + other.low, self.high + other.high)

    def __mul__(self, factor: float) -> "Range":
        return Range(self.low * factor, self.high * factor)

    def as_dict(self) -> dict[str, float]:
        """Return the two values by name."""
        return {"low": float(f"{self.low:.{_DIGITS}g}"), "high": float(f"{self.high:.{_DIGITS}g}")}


@dataclass(frozen=True)
class Cost:
    """A model's time in microseconds (`time_us`) and energy in microjoules (`energy_uj`).

    Each is a `Range`. Costs add, and multiply by a count.
    """

    time_us: Range
    energy_uj: Range

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.time_us + other.time_us, self.energy_uj + other.energy_uj)

    def __mul__(self, count: float) -> "Cost":
        return Cost(self.time_us * count, self.energy_uj * count)

    def as_dict(self) -> dict[str, dict[str, float]]:
        """Return the cost as plain data."""
        return {"time_us": self.time_us.as_dict(), "energy_uj": self.energy_uj.as_dict()}


@dataclass(frozen=True, kw_only=True)
class Primitive:
    """The `Cost` of one operation on the paper's accelerator (`analog`) and GPU (`digital`)."""

    analog: Cost
    digital: Cost


# The paper's variables, each for one tile of 2048x2048.
WRITE_COLUMN = Cost(Range(1, 10), Range(2, 100))
TRANSPORT = Cost(Range(0.005, 0.020), Range(0.001, 0.010))
MULTIPLY = Cost(Range(0.1, 0.1), Range(0.2, 0.5))
COMBINE = Cost(Range(0.005, 0.020), Range(0.001, 0.010))
OUTER_PRODUCT = Cost(Range(0.1, 0.1), Range(0.2, 0.5))

# Its GPU: one pass over a 16K x 16K matrix of 16-bit numbers, and the peak that its plots assume.
BYTES_PER_CELL = 2
GPU_PASS_BYTES = BYTES_PER_CELL * PAPER_TILES * PAPER_SIZE**2
GPU_PASS_US = 250.0
GPU_PASS_UJ = 12_000.0
GPU_PEAK_FLOPS_PER_US = 1e7
GPU_POWER_W = GPU_PASS_UJ / GPU_PASS_US


def gpu_moving(cells: float) -> Cost:
    """Return the cost of bringing this many matrix entries through the GPU's main memory."""
    return _gpu_busy(GPU_PASS_US * BYTES_PER_CELL * cells / GPU_PASS_BYTES)


def gpu_at_peak(flops: float) -> Cost:
    """Return the cost of arithmetic that never waits for memory."""
    return _gpu_busy(flops / GPU_PEAK_FLOPS_PER_US)


def _gpu_busy(time_us: float) -> Cost:
    time = Range(time_us, time_us)
    return Cost(time, time * GPU_POWER_W)


def primitives(tiles: int = PAPER_TILES, size: int = PAPER_SIZE) -> dict[str, Primitive]:
    """Return the paper's table for `tiles` tiles of `size` x `size` that hold one square matrix.

    The keys are matrix_write, product, update, vector_read and matrix_read. The variables keep
    the paper's values at every size; the GPU's figures are scaled by the bytes of the matrix.
    InputError is raised unless both arguments are whole numbers from 1 to 2^30.
    """
    tiles = whole_number(tiles, "tiles", 1, MAX_TILES)
    size = whole_number(size, "size", 1, MAX_SIZE)

    def on_all_tiles(step: Cost, rounds: float = 1) -> Cost:
        return Cost(step.time_us * rounds, step.energy_uj * tiles)

    vector = on_all_tiles(TRANSPORT)
    product = vector + on_all_tiles(MULTIPLY) + on_all_tiles(COMBINE, math.log2(tiles))
    matrix = gpu_moving(tiles * size**2)
    return {
        "matrix_write": Primitive(analog=on_all_tiles(WRITE_COLUMN) * size, digital=matrix),
        "product": Primitive(analog=product, digital=matrix + vector),
        "update": Primitive(
            analog=vector * 2 + on_all_tiles(OUTER_PRODUCT), digital=matrix + vector * 2
        ),
        "vector_read": Primitive(analog=vector, digital=vector),
        "matrix_read": Primitive(
            analog=(product + vector) * (size * math.sqrt(tiles)), digital=matrix
        ),
    }
