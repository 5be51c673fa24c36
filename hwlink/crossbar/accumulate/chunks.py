"""`u.T @ v` of any size: the device drains the rows chunk by chunk, and checksums judge each."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hwlink.checksums import CHECKSUMS, Audit, folded
from hwlink.crossbar.accumulate.plan import TOLERANCE_MARGIN, Accumulation, AccumulationPlan
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.model import Pair
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms, peaks, power_of_two
from hwlink_base.streams import Stream

CHECKED_ENTRIES = 400  # of a chunk's result, if its size allows: its error is then known to 4%
MAX_CHECKSUMS = 32
MIN_GAIN_ENTRIES = 32  # from fewer checksums, a gain would be mostly the host's own product
TOP_UPS = 2  # times that a chunk is repeated further to meet a tolerance
TOP_UP_ABOVE = 1.03  # of the error aimed for
LEAST_LEFT = 1e-6  # of terms that cancel; an exact result's rounding is far below it
MAX_RESULT = 1e306
BALANCING_FLOPS = 8  # for each entry


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows that share their scales and are read back together, with their own random numbers."""

    u: Floats
    v: Floats
    stream: Stream
    has_signs: bool  # every entry of u is +-1

    @classmethod
    def of(cls, u: Floats, v: Floats, stream: Stream) -> "Chunk":
        """Return the chunk of these rows."""
        return cls(u, v, stream, bool(np.all((u == 1) | (u == -1))))


Drain = Callable[[Sequence[Chunk], AccumulationPlan], list[Floats]]  # gives each one's `u.T @ v`


class Accumulator:
    """Follows a plan on the device whose `drain` is given."""

    def __init__(self, drain: Drain, plan: AccumulationPlan, ledger: Ledger) -> None:
        self._drain, self._plan, self._ledger = drain, plan, ledger

    def run(self, u: Floats, v: Floats, first_row: int) -> Accumulation:
        """Return about `u.T @ v`, for rows that start at `first_row` of a stream."""
        if self._plan.independent:
            return self._in_chunks(u, v, first_row)
        u, v, units = _balanced(u, v)
        self._ledger.host_flops += BALANCING_FLOPS * (u.size + v.size)
        found = self._in_chunks(u, v, first_row)
        audit = found.audit
        if audit.signal.any():
            # Where the chunks cancel each other, their errors are to be set against what is left.
            stream = Stream(self._plan.seed, "whole sum", first_row)
            true = self._true_checksums(Chunk(u, v, stream, has_signs=False))
            varies = audit.signal > 0
            left = math.sqrt(np.mean((true[:, varies] / audit.signal[varies]) ** 2))
            audit = dataclasses.replace(audit, signal=audit.signal * max(left, LEAST_LEFT))
        return Accumulation(found.matrix * np.outer(*units), audit)

    def _in_chunks(self, u: Floats, v: Floats, first_row: int) -> Accumulation:
        size, columns = u.shape[1], v.shape[1]
        total, audit = np.zeros((size, columns)), Audit.empty(columns)
        length = self._plan.chunk_rows(size, columns)
        for start in range(0, len(u), length):
            rows = slice(start, start + length)
            stream = Stream(self._plan.seed, "block", first_row + start)
            found = self._drained(Chunk.of(u[rows], v[rows], stream))
            total += found.matrix
            audit += found.audit
        return Accumulation(total, audit)

    def _drained(self, chunk: Chunk) -> Accumulation:
        plan = self._plan
        (mean,) = self._drain([chunk], plan)
        judge = _Judge(chunk, plan, self._ledger)
        found, repeats = judge.of(mean), plan.repeats
        if plan.tolerance is None:
            return found
        # These data or these cells may be harder than the trial's.
        for _ in range(TOP_UPS):
            excess = found.audit.relative_error() / (TOLERANCE_MARGIN * plan.tolerance)
            if excess <= TOP_UP_ABOVE:
                break
            more = math.ceil(repeats * min(excess**2 - 1, 2))
            (extra,) = self._drain([chunk], dataclasses.replace(plan, repeats=more))
            mean = (repeats * mean + more * extra) / (repeats + more)
            repeats += more
            found = judge.of(mean)
        return found

    def _true_checksums(self, chunk: Chunk) -> Floats:
        return _Judge(chunk, self._plan, self._ledger).true


def _balanced(u: Floats, v: Floats) -> tuple[Floats, Floats, Pair[Floats]]:
    """Return the factors with each pair of rows alike in size, and the units of their columns."""
    u_units = power_of_two(np.abs(u).max(axis=0))
    v_units = power_of_two(np.abs(v).max(axis=0))
    if float(u_units.max()) * float(v_units.max()) * len(u) > MAX_RESULT:
        raise InputError("the sums of these products may overflow; give U or V in larger units")
    u, v = u / u_units, v / v_units
    u_root, v_root = np.sqrt(peaks(u))[:, None], np.sqrt(peaks(v))[:, None]
    u = u / np.maximum(u_root, TINY) * v_root
    v = v / np.maximum(v_root, TINY) * u_root
    rms = column_norms(u) / math.sqrt(len(u))
    return u / np.where(rms > 0, rms, 1), v, (u_units * rms, v_units)


class _Judge:
    """The true checksums of a chunk's product, to set beside those of the array's answer.

    Each covers a share of the result's rows, so all of them together are as cheap to form as one.
    """

    def __init__(self, chunk: Chunk, plan: AccumulationPlan, ledger: Ledger) -> None:
        size, columns = chunk.u.shape[1], chunk.v.shape[1]
        wanted = min(math.ceil(CHECKED_ENTRIES / columns), size // 4, MAX_CHECKSUMS)
        self._count = min(max(wanted, CHECKSUMS), size)
        self._signs = chunk.stream.signs((size,))
        self.true = folded(chunk.u.T, self._count, self._signs) @ chunk.v
        ledger.host_flops += chunk.u.size + size * columns + 2 * (self._count + 1) * chunk.v.size
        terms = chunk.v
        if not chunk.has_signs:
            terms = terms * column_norms(chunk.u.T)[:, None] / math.sqrt(size)
            ledger.host_flops += 2 * chunk.u.size + terms.size
        self._signal = column_norms(terms) * math.sqrt(size)
        if not plan.independent:
            shown = column_norms(self.true) / math.sqrt(self._count)
            self._signal = np.maximum(self._signal, shown)

    def of(self, found: Floats) -> Accumulation:
        """Return the array's answer with its audit."""
        seen = folded(found, self._count, self._signs)
        audit = Audit.of_checksums(self.true, seen, self._signal)
        if audit.power < MIN_GAIN_ENTRIES:
            return Accumulation(found, audit)
        # The trials saw other cells and other data, so the chunk's own gain has the last word.
        audit.require_response()
        gain = audit.response
        audit = Audit.of_checksums(self.true, seen / gain, self._signal).pooled(len(seen))
        return Accumulation(found / gain, audit)
