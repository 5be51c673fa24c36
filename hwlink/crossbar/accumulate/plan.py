"""How a sum of outer products spends the chip, and what comes of it."""

from dataclasses import dataclass

from firmware_protocol.pulses import Coding
from hwlink.crossbar.checksums import Audit
from hwlink.crossbar.coding import PulseSettings
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

DEFAULT_BLOCK_ROWS = 96
MAX_BLOCK_ROWS = 65536
MAX_REPEATS = 1000
MAX_REPLICAS = 32  # more would only cost link bytes
BATCH_BLOCKS = 16  # run together, which fills the programs
BATCH_ENTRIES = 1 << 22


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

    @property
    def pulses(self) -> PulseSettings:
        """How the updates are coded."""
        return PulseSettings(self.slots, self.coding)

    def batch_rows(self, size: int, columns: int) -> int:
        """Return how many rows run together. Give `accumulate` a stream in pieces of this many."""
        per_block = max(size, self.block_rows) * (columns + self.block_rows)
        return self.block_rows * min(max(BATCH_ENTRIES // per_block, 1), BATCH_BLOCKS)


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


def replica_count(wanted: int | None, columns: int, array_columns: int) -> int:
    """Return how many copies of `columns` columns to place side by side."""
    room = max(array_columns // columns, 1)
    if wanted is not None and wanted > room:
        raise InputError(
            f"{wanted} replicas of {columns} columns do not fit the array's {array_columns}; "
            f"use at most {room}"
        )
    return min(room, MAX_REPLICAS) if wanted is None else wanted
