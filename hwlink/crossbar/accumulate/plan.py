"""How a sum of outer products spends the chip, and what comes of it."""

import math
from dataclasses import dataclass

import numpy as np

from firmware_protocol.pulses import Coding
from hwlink.crossbar.checksums import Audit
from hwlink.crossbar.coding import PulseSettings
from hwlink.edition import edition_numbered
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

DEFAULT_BLOCK_ROWS = 96
MAX_BLOCK_ROWS = 65536
MAX_REPEATS = 1000
MAX_REPLICAS = 32  # more would only cost link bytes
BATCH_BLOCKS = 16  # run together, which fills the programs
BATCH_ENTRIES = 1 << 22
SUM_MARGIN = 0.9  # of a tolerance: what a sum aims for, as its checksums are themselves uncertain
SUM_ROWS = 4096  # that the board adds up before it is read; a checkpoint can follow each sum


@dataclass(frozen=True, kw_only=True)
class AccumulationPlan:
    """What `Crossbar.plan_accumulation` chose. Calls with the same plan send the same programs."""

    edition: int
    seed: int
    block_rows: int  # between readouts
    repeats: int
    replicas: int | None  # None fills the spare columns
    slots: int
    coding: Coding
    independent: bool  # U is random, and unrelated to V
    tolerance: float | None = None  # a sum whose checksums miss it is repeated more
    # What a probe of the chip found:
    gain: float = 1.0  # of the readings, over what the model expects
    drive: float = 1.0  # how much harder the cells are driven than the model suggests
    step_shrink: float | None = None  # in place of the model's
    uses_calibration: bool = True  # False where the calibration made the trials worse

    @property
    def sums(self) -> bool:
        """Whether the board adds the readings of many blocks."""
        return edition_numbered(self.edition).compact

    @property
    def pulses(self) -> PulseSettings:
        """How the updates are coded."""
        return PulseSettings(self.slots, self.coding)

    def batch_rows(self, size: int, columns: int) -> int:
        """Return how many rows run together. Give `accumulate` a stream in pieces of this many."""
        length = self.block_rows
        if self.sums and self.independent:
            return length * math.ceil(min(SUM_ROWS, BATCH_ENTRIES / (size + columns)) / length)
        return length * min(
            max(BATCH_ENTRIES // (max(size, length) * (columns + length)), 1), BATCH_BLOCKS
        )

    def sum_rows(self, size: int, columns: int) -> int:
        """Return how many rows share their scales, and so should be centred together."""
        return self.batch_rows(size, columns) if self.sums else self.block_rows


@dataclass(frozen=True, eq=False)
class Accumulation:
    """About `U.T @ V`, and what checksums showed of its error."""

    matrix: Floats
    audit: Audit


@dataclass(frozen=True, eq=False)
class Block:
    """Rows whose outer products are summed on the array, with their own random numbers."""

    u: Floats
    v: Floats
    stream: Stream
    has_signs: bool  # every entry of u is +-1

    @classmethod
    def of(cls, u: Floats, v: Floats, stream: Stream) -> "Block":
        """Return the block of these rows."""
        return cls(u, v, stream, bool(np.all((u == 1) | (u == -1))))

    def cut(self, rows: slice) -> "Block":
        """Return some of the rows."""
        return Block(self.u[rows], self.v[rows], self.stream, self.has_signs)


def replica_count(wanted: int | None, columns: int, array_columns: int) -> int:
    """Return how many copies of `columns` columns to place side by side."""
    room = max(array_columns // columns, 1)
    if wanted is not None and wanted > room:
        raise InputError(
            f"{wanted} replicas of {columns} columns do not fit the array's {array_columns}; "
            f"use at most {room}"
        )
    return min(room, MAX_REPLICAS) if wanted is None else wanted
