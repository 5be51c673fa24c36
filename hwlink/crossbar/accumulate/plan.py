"""How an accumulation spends the chip, and what comes of it."""

import math
from dataclasses import dataclass
from typing import Any

from firmware_protocol.pulses import Coding
from hwlink.checksums import Audit
from hwlink.crossbar.coding import PulseSettings
from hwlink.edition import edition_numbered
from hwlink_base.checks import Floats

DEFAULT_BLOCK_ROWS = 96
CHUNK_ROWS = 4096  # that the board adds up before it is read; a checkpoint can follow each chunk
CHUNK_ENTRIES = 1 << 22
DEPENDENT_CHUNK_BLOCKS = 16
TOLERANCE_MARGIN = 0.9  # of a tolerance: what a chunk aims for, as its checksums are uncertain


@dataclass(frozen=True, kw_only=True)
class AccumulationPlan:
    """What `Crossbar.plan_accumulation` chose. Calls with the same plan send the same programs."""

    edition: int
    seed: int
    block_rows: int  # between resets
    repeats: int
    replicas: int | None  # None fills the spare columns
    slots: int
    coding: Coding
    independent: bool  # U is random, and unrelated to V
    tolerance: float | None = None  # a chunk whose checksums miss it is repeated more
    most_chunk_rows: int | None = None  # None suits it to the size of the result
    # What trials on the chip found:
    gain: float = 1.0  # of the readings, over what the model expects
    drive: float = 1.0  # how much harder the cells are driven than the model suggests
    step_shrink: float | None = None  # in place of the model's
    uses_calibration: bool = True  # False where the calibration made the trials worse

    @property
    def pulses(self) -> PulseSettings:
        """How the updates are coded."""
        return PulseSettings(self.slots, self.coding)

    def chunk_rows(self, size: int, columns: int) -> int:
        """Return how many rows run together. Give `accumulate` a stream in pieces of this many."""
        if self.most_chunk_rows:
            return self.most_chunk_rows
        blocks = edition_numbered(self.edition).part(chunk_blocks)(self, size, columns)
        return blocks * self.block_rows

    def batch_rows(self, size: int, columns: int) -> int:
        """Return `chunk_rows`, for programs that know it by this name."""
        return self.chunk_rows(size, columns)


def chunk_blocks(plan: AccumulationPlan, size: int, columns: int) -> int:
    """Return how many blocks make a chunk, for a result of `size` x `columns`."""
    length = plan.block_rows
    if plan.independent:
        most_rows = min(CHUNK_ROWS, CHUNK_ENTRIES / (size + columns))
        return math.ceil(most_rows / length)
    blocks = CHUNK_ENTRIES // (max(size, length) * (columns + length))
    return min(max(blocks, 1), DEPENDENT_CHUNK_BLOCKS)


@dataclass(frozen=True, eq=False)
class Accumulation:
    """About `U.T @ V`, and what checksums showed of its error."""

    matrix: Floats
    audit: Audit

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In an old pickle the audit is only a stand-in; see `hwlink.moved`.
        vars(self).update(state, audit=Audit(**vars(state["audit"])))
