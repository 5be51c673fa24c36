"""Writing a matrix: one row at a time by counted pulses, then verified and corrected."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.operands import OneHot, Packed
from firmware_protocol.operations import MappedUpdate, Operation, Update
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import MIN_GAIN
from hwlink.crossbar.placement import Placement
from hwlink.crossbar.reading import multiply, read_matrix
from hwlink.crossbar.tracking import CurveTracker, GainTracker, cell_counts, common_pulses
from hwlink_base.checks import Floats
from hwlink_base.errors import warn
from hwlink_base.hadamard import hadamard_order
from hwlink_base.norms import SIGNIFICANT, peaks
from hwlink_base.streams import Stream

SLOTS = 63
NIBBLE = 7
SPOT_OUTPUTS = 400  # of each kind, in the products that stand for the next program
MIN_MADE_UP = 0.85  # if more leaks before the next program, writing larger cannot make up for it
DELAY_DOUBT = 0.75  # of the time until the next program
MAX_VERIFYING_READS = 16
WRITE_FLOPS = 30  # for each cell and round


@dataclass(frozen=True, repr=False)
class WriteReport:
    """How a write went. Errors are in fractions of full scale.

    - `rms_error`: what the next program will see, if it follows at once and is short.
    - `max_error`: of any cell in the last read, with that read's own noise left in.
    - `rounds`: of pulses, each followed by a read.
    - `converged`: whether `rms_error` is within the tolerance.
    - `dead_cells`: known to the calibration. They count as 0, in the errors too.
    """

    rms_error: float
    max_error: float
    rounds: int
    converged: bool
    dead_cells: int = 0

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return f"<WriteReport: rms error {self.rms_error:.2g}, {outcome}, rounds: {self.rounds}>"


class _Later(NamedTuple):
    """How the weights that a later program sees differ from those that a read saw."""

    noise: float  # of one output
    kept: float = 1.0
    scatter: float = 0.0  # rms, beside that loss


def row_updates(array: Array, pulses: NDArray[np.integer], stream: Stream) -> list[Operation]:
    """Return updates that give each cell exactly its signed count of pulses."""
    updates: list[Operation] = []
    common, count = common_pulses(array, pulses), len(pulses)
    remaining = pulses.astype(np.int32) - common
    # With a row firing in every slot, each pulse of a column is one coincidence.
    every_slot = OneHot(count, SLOTS)
    while (rows := np.flatnonzero(remaining.any(axis=1))).size:
        part = np.clip(remaining, -SLOTS, SLOTS)
        v, train = part[rows].astype(np.int8), stream.word()
        hot, lines = every_slot, None
        if len(rows) < count:
            hot, lines = OneHot(len(rows), SLOTS), Placement(rows[None]).line_map
        packed = Packed.nibbles(1, v) if np.abs(v).max() <= NIBBLE else v
        updates.append(MappedUpdate(array.index, hot, packed, rows=lines, first_train=train))
        remaining -= part
    while common.any():
        part = np.clip(common, -SLOTS, SLOTS)
        u = np.full((1, count), SLOTS, np.int8)
        updates.append(
            Update(array.index, u, part[None].astype(np.int8), first_train=stream.word())
        )
        common = common - part
    return updates


def zeroing(array: Array, stream: Stream) -> list[Operation]:
    """Return a reset, and pulses that take away the level that it is known to leave."""
    model, job = array.model, list[Operation]([array.reset(stream)])
    if model.calibration:
        level = math.sqrt(np.mean(model.reset_level**2))
        if level > max(model.reset_noise, model.step):
            most = level / (MIN_GAIN * model.step) + SLOTS
            pulses = np.clip(cell_counts(model, np.zeros(model.works.shape)), -most, most)
            job += row_updates(array, np.rint(pulses).astype(np.int32), stream)
    return job


def write_matrix(
    array: Array, target: Floats, tolerance: float, max_rounds: int, stream: Stream
) -> WriteReport:
    """Reset the array, and pulse it toward `target` until its error is within `tolerance` rms."""
    shape = len(target), target.shape[1]
    order = hadamard_order(shape[1])
    later, size = _Later(array.model.output_noise), math.sqrt(np.mean(target**2))
    repeats = verifying_reads(later.noise**2 / order, tolerance)
    read_variance = later.noise**2 / order / repeats
    tracker = (
        CurveTracker(array, target, read_variance, repeats * order * array.info.product_ns * 1e-9)
        if array.model.calibration
        else GainTracker(array, target, read_variance)
    )
    job: list[Operation] = [array.reset(stream)]
    error, rounds, makes_up = math.inf, 0, False
    while rounds < max_rounds:
        job += row_updates(array, tracker.next_pulses(), stream)
        seen = read_matrix(array, shape, "hadamard", repeats, False, stream, job)
        array.count_host(WRITE_FLOPS * target.size)
        job, rounds = [], rounds + 1
        previous, kept = error, later.kept
        if rounds == 1:
            later = _try_later(array, seen, order * repeats, stream)
            kept = later.kept**2  # that program has cost one more gap
        read_variance = tracker.read_variance = later.noise**2 / order / repeats
        seen_error = rms_error(array, kept * seen, target, kept**2 * read_variance)
        # What is made up for depends on when the next program comes.
        doubt = DELAY_DOUBT * (1 - kept) * size if makes_up else 0
        error = math.hypot(seen_error, later.scatter, doubt)
        if error <= tolerance or (error > 0.97 * previous and rounds >= tracker.least_rounds):
            break
        tracker.learn(seen)
        repeats = verifying_reads(later.noise**2 / order, tolerance)
        if rounds == 1 and later.kept < 1:
            if isinstance(tracker, GainTracker):
                tracker.expect_leak(later.kept)
            makes_up = later.kept > MIN_MADE_UP and (1 - later.kept) * size > tolerance
            if makes_up:
                tracker.target = target / later.kept
    warn_if_missed(error, target, tolerance, read_variance, 1 - later.kept)
    return write_report(array, error, seen, target, tolerance, rounds)


def verifying_reads(variance: float, tolerance: float) -> int:
    """Return how many readouts, each with this `variance` in a cell, can verify a `tolerance`."""
    return min(max(math.ceil(3 * variance / tolerance**2), 1), MAX_VERIFYING_READS)


def rms_error(array: Array, seen: Floats, target: Floats, read_variance: float) -> float:
    """Return how far the working cells are from their target, without the read's own noise."""
    squares = (seen - target)[array.model.works[: len(target), : target.shape[1]]] ** 2
    return math.sqrt(max(float(squares.mean()) - read_variance, 0)) if squares.size else 0.0


def warn_if_missed(
    error: float, target: Floats, tolerance: float, read_variance: float, lost: float
) -> None:
    """Warn of an error over twice the tolerance. The share `lost` leaks between two programs."""
    # Over a few cells, the read's own noise cannot be taken out exactly.
    chance = read_variance * (4 * math.sqrt(2 / target.size) + 20 / target.size)
    if error**2 > (2 * tolerance) ** 2 + chance:
        cause = (
            "cells are stuck, at their bounds or leaking, or reads are bent; "
            "use smaller weights, a calibration or a wider tolerance"
        )
        if lost * math.sqrt(np.mean(target**2)) > error / 3:
            cause = (
                f"the cells lose {lost:.0%} between programs, while they wait for the "
                "link; use a faster link, or hwlink.TiledMatrix, which writes and reads at once"
            )
        warn(f"write_matrix reached an rms error of {error:.3f}, not {tolerance:g}: {cause}")


def write_report(
    array: Array, error: float, seen: Floats, target: Floats, tolerance: float, rounds: int
) -> WriteReport:
    """Return the report of a write whose working cells have this `error`. Dead ones warn."""
    works = array.model.works[: len(target), : target.shape[1]]
    if dead := int(np.count_nonzero(~works)):
        missed = target[~works]
        error = math.sqrt((error**2 * (target.size - dead) + missed @ missed) / target.size)
        if count := np.count_nonzero(np.abs(missed) > tolerance):
            warn(
                f"{count:,} entries of W lie on stuck cells or dead lines, and count as 0, which "
                f"makes the rms error {error:.3f}; hwlink.sketch works around such cells"
            )
    return WriteReport(error, float(np.abs(seen - target).max()), rounds, error <= tolerance, dead)


def _try_later(array: Array, seen: Floats, probes: int, stream: Stream) -> _Later:
    """Compare a few products, in a program of their own, with a read through so many probes.

    Vectors of signs are like those probes, and differ from them by the leak alone. Graded vectors
    also show what bends a read. They are sent twice, which shows the noise.
    """
    (rows, columns), info = seen.shape, array.info
    count, top = math.ceil(SPOT_OUTPUTS / rows), info.max_input_code
    graded = 2 * stream.uniform((count, columns)) - 1
    graded = np.rint(top * graded / peaks(graded)[:, None]) / top
    x = np.vstack([stream.signs((count, columns)), graded, graded])
    found = multiply(array, x, rows, False, "nearest", stream, both_signs=True)
    found = found.reshape(3, count, -1)
    expected, squares = (x @ seen.T).reshape(found.shape), np.vecdot(x, x).reshape(3, count, 1)
    array.count_host(2 * len(x) * seen.size)
    slack = SIGNIFICANT * math.sqrt(2 / (count * rows))  # of a variance

    noise = math.sqrt(np.mean((found[1] - found[2]) ** 2))
    noise = max(noise, info.adc_range / info.max_adc_code / 2.5)
    if abs((noise / array.model.output_noise) ** 2 - 1) < slack:
        noise = array.model.output_noise
    # Of one product, and of one cell in the read. The cells' errors recur in every product.
    own, blur, samples = noise**2 / 2, noise**2 / probes, count * rows
    kept = 1.0
    if (power := np.vdot(expected[0], expected[0]) - blur * columns * samples) > 0:
        doubt = math.sqrt((own + blur * max(columns, count)) / power)
        found_kept = max(float(np.vdot(found[0], expected[0]) / power), 0)
        kept = round(found_kept, 4) if 1 - found_kept > SIGNIFICANT * doubt else 1
    excess = np.mean(((found - kept * expected) ** 2 - own) / squares, axis=(1, 2)) - blur
    chance = 2 * slack * np.mean(own / squares, axis=(1, 2))
    chance += 2 * SIGNIFICANT * blur * math.sqrt(2 / min(samples, seen.size))
    return _Later(round(noise, 6), kept, math.sqrt(np.max(excess[excess > chance], initial=0)))
