"""A sum of outer products of any size: cut into blocks, drained, and judged by checksums."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hwlink.crossbar.accumulate.plan import Accumulation, AccumulationPlan, Block
from hwlink.crossbar.checksums import CHECKSUMS, Audit
from hwlink.crossbar.ledger import Ledger
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

Drain = Callable[[Sequence[Block], AccumulationPlan], list[Floats]]


def accumulate(
    drain: Drain, u: Floats, v: Floats, plan: AccumulationPlan, first_row: int, ledger: Ledger
) -> Accumulation:
    """Return about `u.T @ v`, from the blocks that `drain` sums."""
    size, columns = u.shape[1], v.shape[1]
    total, audit = np.zeros((size, columns)), Audit.empty(columns)
    batch_rows, length = plan.batch_rows(size, columns), plan.block_rows
    for batch in range(0, len(u), batch_rows):
        blocks = [
            Block(
                u[at : at + length], v[at : at + length], Stream(plan.seed, "block", first_row + at)
            )
            for at in range(batch, min(batch + batch_rows, len(u)), length)
        ]
        for block, found in zip(blocks, drain(blocks, plan), strict=True):
            signs = block.stream.signs((CHECKSUMS, size))
            true, signal = (signs @ block.u.T) @ block.v, column_norms(block.v) * math.sqrt(size)
            if not plan.independent:
                signal = np.maximum(signal, column_norms(true) / math.sqrt(CHECKSUMS))
            audit += Audit.of_block(true, signs @ found, signal)
            total += found
            ledger.host_flops += 2 * CHECKSUMS * (block.u.size + block.v.size + found.size)
    return Accumulation(total, audit)
