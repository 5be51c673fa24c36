"""A sum of outer products of any size: drained piece by piece, and judged by checksums."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hwlink.crossbar.accumulate.plan import SUM_MARGIN, Accumulation, AccumulationPlan, Block
from hwlink.crossbar.checksums import CHECKSUMS, Audit, folded
from hwlink.crossbar.coding import TINY, peaks
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.model import Pair
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms, power_of_two
from hwlink_base.streams import Stream

CHECKED_ENTRIES = 400  # of a sum of many blocks, if its size allows: its error is then known to 4%
MAX_CHECKSUMS = 32
MIN_GAIN_ENTRIES = 32  # from fewer checksums, a gain would be mostly the host's own product
TOP_UPS = 2  # times that a sum is repeated further to meet a tolerance
TOP_UP_ABOVE = 1.03  # of the error aimed for
LEAST_LEFT = 1e-6  # of terms that cancel; an exact sum's rounding is far below it
MAX_SUM = 1e306
BALANCING_FLOPS = 8  # for each entry

Drain = Callable[[Sequence[Block], AccumulationPlan], list[Floats]]


def accumulate(
    drain: Drain, u: Floats, v: Floats, plan: AccumulationPlan, first_row: int, ledger: Ledger
) -> Accumulation:
    """Return about `u.T @ v`, from the pieces that `drain` sums."""
    if plan.independent:
        return _summed(drain, u, v, plan, first_row, ledger)
    u, v, units = _balanced(u, v)
    ledger.host_flops += BALANCING_FLOPS * (u.size + v.size)
    found = _summed(drain, u, v, plan, first_row, ledger)
    # Where the blocks cancel each other, their errors are to be set against what is left.
    whole = Block(u, v, Stream(plan.seed, "whole sum", first_row), has_signs=False)
    audit = found.audit
    if audit.signal.any():
        left = max(_Judge(whole, plan, ledger).length_over(audit.signal), LEAST_LEFT)
        audit = dataclasses.replace(audit, signal=audit.signal * left)
    return Accumulation(found.matrix * np.outer(*units), audit)


def _balanced(u: Floats, v: Floats) -> tuple[Floats, Floats, Pair[Floats]]:
    """Return the factors with each pair of rows alike in size, and the units of their columns."""
    u_units, v_units = (power_of_two(np.abs(each).max(axis=0)) for each in (u, v))
    if float(u_units.max()) * float(v_units.max()) * len(u) > MAX_SUM:
        raise InputError("the sums of these products may overflow; give U or V in larger units")
    u, v = u / u_units, v / v_units
    roots = np.sqrt(peaks(u))[:, None], np.sqrt(peaks(v))[:, None]
    u, v = u / np.maximum(roots[0], TINY) * roots[1], v / np.maximum(roots[1], TINY) * roots[0]
    rms = column_norms(u) / math.sqrt(len(u))
    return u / np.where(rms > 0, rms, 1), v, (u_units * rms, v_units)


def _summed(
    drain: Drain, u: Floats, v: Floats, plan: AccumulationPlan, first_row: int, ledger: Ledger
) -> Accumulation:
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
            judge = _Judge(block, plan, ledger)
            result, done = judge.of(found), plan.repeats
            for _ in range(TOP_UPS if plan.sums else 0):
                # These data or these cells may be harder than the trial's.
                excess = result.audit.relative_error() / (SUM_MARGIN * (plan.tolerance or math.inf))
                if excess <= TOP_UP_ABOVE:
                    break
                more = math.ceil(done * min(excess**2 - 1, 2))
                (extra,) = drain([block], dataclasses.replace(plan, repeats=more))
                found, done = (done * found + more * extra) / (done + more), done + more
                result = judge.of(found)
            total += result.matrix
            audit += result.audit
    return Accumulation(total, audit)


class _Judge:
    """The true checksums of a block's product, to set beside those of the array's answer."""

    def __init__(self, block: Block, plan: AccumulationPlan, ledger: Ledger) -> None:
        size, columns = block.u.shape[1], block.v.shape[1]
        self._takes_out_gain = plan.sums
        self._checksums: Callable[[Floats], Floats]
        if plan.sums:
            # One reading stands for many blocks, so it takes more checksums. Each covers a share
            # of the rows, which makes all of them together as cheap to form as one.
            count = min(math.ceil(CHECKED_ENTRIES / columns), size // 4, MAX_CHECKSUMS)
            count = min(max(count, CHECKSUMS), size)
            signs = block.stream.signs((size,))
            self._checksums, flops = partial(folded, count=count, signs=signs), 1
        else:
            self._checksums = partial(np.matmul, block.stream.signs((CHECKSUMS, size)))
            flops = 2 * CHECKSUMS
        self._true = true = self._checksums(block.u.T) @ block.v
        ledger.host_flops += (
            flops * (block.u.size + size * columns) + 2 * (len(true) + 1) * block.v.size
        )
        terms = block.v
        if not block.has_signs and (plan.sums or not plan.independent):
            terms = terms * column_norms(block.u.T)[:, None] / math.sqrt(size)
            ledger.host_flops += 2 * block.u.size + terms.size
        self._signal = column_norms(terms) * math.sqrt(size)
        if not plan.independent:
            self._signal = np.maximum(self._signal, column_norms(true) / math.sqrt(len(true)))

    def length_over(self, signal: Floats) -> float:
        """Return the length of a typical column of the true product, over its `signal`."""
        return math.sqrt(np.mean((self._true[:, signal > 0] / signal[signal > 0]) ** 2))

    def of(self, found: Floats) -> Accumulation:
        """Return the array's answer with its audit."""
        seen = self._checksums(found)
        audit = Audit.of_block(self._true, seen, self._signal)
        if not self._takes_out_gain or audit.power < MIN_GAIN_ENTRIES:
            return Accumulation(found, audit)
        # The probe saw other cells and other data, so the sum's own gain has the last word.
        audit.require_response()
        gain = audit.response
        audit = Audit.of_block(self._true, seen / gain, self._signal).pooled(len(seen))
        return Accumulation(found / gain, audit)
