"""A sum of outer products of any size: drained piece by piece, and judged by checksums."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hwlink.crossbar.accumulate.plan import Accumulation, AccumulationPlan, Block
from hwlink.crossbar.checksums import CHECKSUMS, Audit, folded
from hwlink.crossbar.ledger import Ledger
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

CHECKED_ENTRIES = 400  # of a sum of many blocks, if its size allows: its error is then known to 4%
MAX_CHECKSUMS = 32
MIN_GAIN_ENTRIES = 32  # from fewer checksums, a gain would be mostly the host's own product

Drain = Callable[[Sequence[Block], AccumulationPlan], list[Floats]]


def accumulate(
    drain: Drain, u: Floats, v: Floats, plan: AccumulationPlan, first_row: int, ledger: Ledger
) -> Accumulation:
    """Return about `u.T @ v`, from the pieces that `drain` sums."""
    size, columns = u.shape[1], v.shape[1]
    total, audit = np.zeros((size, columns)), Audit.empty(columns)
    batch_rows, length = plan.batch_rows(size, columns), plan.sum_rows(size, columns)
    for batch in range(0, len(u), batch_rows):
        blocks = [
            Block.of(
                u[at : at + length], v[at : at + length], Stream(plan.seed, "block", first_row + at)
            )
            for at in range(batch, min(batch + batch_rows, len(u)), length)
        ]
        for block, found in zip(blocks, drain(blocks, plan), strict=True):
            true, seen = _checksums(block, found, plan, ledger)
            signal = column_norms(block.v) * math.sqrt(size)
            if not plan.independent:
                signal = np.maximum(signal, column_norms(true) / math.sqrt(len(true)))
            checked = Audit.of_block(true, seen, signal)
            if plan.sums and checked.power >= MIN_GAIN_ENTRIES:
                # The probe saw other cells and other data, so the sum's own gain has the last word.
                checked.require_response()
                found /= checked.response
                checked = Audit.of_block(true, seen / checked.response, signal).pooled(len(true))
            total += found
            audit += checked
    return Accumulation(total, audit)


def _checksums(
    block: Block, found: Floats, plan: AccumulationPlan, ledger: Ledger
) -> tuple[Floats, Floats]:
    """Return the true checksums of a block's product, and those of the array's answer."""
    size, columns = found.shape
    if not plan.sums:
        signs = block.stream.signs((CHECKSUMS, size))
        ledger.host_flops += 2 * CHECKSUMS * (block.u.size + block.v.size + found.size)
        return (signs @ block.u.T) @ block.v, signs @ found
    # One reading stands for many blocks, so it takes more checksums. Each covers a share of the
    # rows, which makes all of them together as cheap to form as one.
    count = min(math.ceil(CHECKED_ENTRIES / columns), size // 4, MAX_CHECKSUMS)
    count = min(max(count, CHECKSUMS), size)
    signs = block.stream.signs((math.ceil(size / count),))
    ledger.host_flops += block.u.size + 2 * (count + 1) * block.v.size + found.size
    return folded(block.u.T, count, signs) @ block.v, folded(found, count, signs)
