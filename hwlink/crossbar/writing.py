"""Writing a matrix: one row at a time by counted pulses, then verified and corrected."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.program import Operation, Update
from hwlink.crossbar.array import Array
from hwlink.crossbar.reading import read_matrix
from hwlink.crossbar.tracking import CurveTracker, GainTracker
from hwlink_base.checks import Floats
from hwlink_base.errors import warn
from hwlink_base.hadamard import hadamard_order
from hwlink_base.streams import Stream

SLOTS = 63
MAX_READ_REPEATS = 16
WRITE_FLOPS = 30  # for each cell and round


@dataclass(frozen=True)
class WriteReport:
    """How a write went, as its last read saw it. Errors are in fractions of full scale."""

    rms_error: float  # with the read's own noise taken out
    max_error: float  # with the read's own noise left in
    rounds: int
    converged: bool
    dead_cells: int = 0  # known to the calibration; they count as 0, in the errors too


def row_updates(array: Array, pulses: NDArray[np.integer], stream: Stream) -> list[Operation]:
    """Return updates that give each cell exactly its signed count of pulses."""
    updates: list[Operation] = []
    remaining = pulses.astype(np.int32)
    # With a row firing in every slot, each pulse of a column is one coincidence.
    every_slot = SLOTS * np.eye(len(pulses), dtype=np.int8)
    while (rows := np.flatnonzero(remaining.any(axis=1))).size:
        part = np.clip(remaining, -SLOTS, SLOTS)
        u = every_slot if len(rows) == len(pulses) else every_slot[rows]
        updates.append(
            Update(array.index, u, part[rows].astype(np.int8), first_train=stream.word())
        )
        remaining -= part
    return updates


def write_matrix(
    array: Array, target: Floats, tolerance: float, max_rounds: int, stream: Stream
) -> WriteReport:
    """Reset the array, and pulse it toward `target` until a read is within `tolerance` rms."""
    rows, columns = target.shape
    order = hadamard_order(columns)
    once_variance = array.model.output_noise**2 / order
    repeats = min(max(math.ceil(3 * once_variance / tolerance**2), 1), MAX_READ_REPEATS)
    read_variance = once_variance / repeats
    works = array.model.works[:rows, :columns]
    tracker = (
        CurveTracker(array, target, read_variance, repeats * order * array.info.product_ns * 1e-9)
        if array.model.calibration
        else GainTracker(array, target, read_variance)
    )
    job: list[Operation] = [array.reset(stream)]
    error, rounds = math.inf, 0
    while rounds < max_rounds:
        job += row_updates(array, tracker.next_pulses(), stream)
        seen = read_matrix(array, (rows, columns), "hadamard", repeats, False, stream, job)
        array.count_host(WRITE_FLOPS * target.size)
        job, rounds, previous = [], rounds + 1, error
        squares = (seen - target)[works] ** 2
        error = math.sqrt(max(float(squares.mean()) - read_variance, 0)) if squares.size else 0
        if error <= tolerance or (error > 0.97 * previous and rounds >= tracker.least_rounds):
            break
        tracker.learn(seen)
    # Over a few cells, the read's own noise cannot be taken out exactly.
    if error**2 > (2 * tolerance) ** 2 + 4 * read_variance * math.sqrt(2 / target.size):
        warn(
            f"write_matrix reached an rms error of {error:.3f}, not {tolerance:g}: cells are "
            "stuck, at their bounds or leaking; use smaller weights or a wider tolerance"
        )
    if dead := int(np.count_nonzero(~works)):
        missed = target[~works]
        error = math.sqrt((error**2 * (target.size - dead) + missed @ missed) / target.size)
        if count := np.count_nonzero(np.abs(missed) > tolerance):
            warn(
                f"{count:,} entries of W lie on stuck cells or dead lines, and count as 0, which "
                f"makes the rms error {error:.3f}; hwlink.sketch works around such cells"
            )
    return WriteReport(error, float(np.abs(seen - target).max()), rounds, error <= tolerance, dead)
