"""Writing a matrix: one row at a time by counted pulses, then verified and corrected."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.program import Operation, Update
from hwlink.crossbar.port import Port
from hwlink.crossbar.readout import hadamard_order, read_matrix
from hwlink_base.checks import Floats
from hwlink_base.errors import warn
from hwlink_base.streams import Stream

SLOTS = 63
MAX_READ_REPEATS = 16
# Cautious priors for weighing pulses against reads; they need only be roughly right.
STEP_DOUBT = 0.3
PULSE_NOISE = 0.3
RESET_DOUBT = 0.02
MIN_GAIN = 0.25
WRITE_FLOPS = 30  # for each cell and round


@dataclass(frozen=True)
class WriteReport:
    """How a write went, as its last read saw it. Errors are in fractions of full scale."""

    rms_error: float  # with the read's own noise taken out
    max_error: float  # with the read's own noise left in
    rounds: int
    converged: bool


def row_updates(port: Port, pulses: NDArray[np.integer], stream: Stream) -> list[Operation]:
    """Return updates that give each cell exactly its signed count of pulses."""
    updates: list[Operation] = []
    remaining = pulses.astype(np.int32)
    # With a row firing in every slot, each pulse of a column is one coincidence.
    every_slot = SLOTS * np.eye(len(pulses), dtype=np.int8)
    while (rows := np.flatnonzero(remaining.any(axis=1))).size:
        part = np.clip(remaining, -SLOTS, SLOTS)
        u = every_slot if len(rows) == len(pulses) else every_slot[rows]
        updates.append(Update(port.array, u, part[rows].astype(np.int8), first_train=stream.word()))
        remaining -= part
    return updates


def write_matrix(
    port: Port, target: Floats, tolerance: float, max_rounds: int, stream: Stream
) -> WriteReport:
    """Reset the array, and pulse it toward `target` until a read is within `tolerance` rms."""
    rows, columns = target.shape
    up, down = port.model.up_step[:rows, :columns], port.model.down_step[:rows, :columns]
    once_variance = port.output_noise**2 / hadamard_order(columns)
    repeats = min(max(math.ceil(3 * once_variance / tolerance**2), 1), MAX_READ_REPEATS)
    read_variance = once_variance / repeats
    # Each cell's weight and gain are tracked with their variances, so that a correction rests on
    # all the reads so far and not just on the noisy last one.
    weight, weight_variance = np.zeros_like(target), np.full_like(target, RESET_DOUBT**2)
    gain, gain_variance = np.ones_like(target), np.full_like(target, STEP_DOUBT**2)
    job: list[Operation] = [port.reset(stream)]
    error, rounds = math.inf, 0
    while rounds < max_rounds:
        step = np.where(target > weight, up, down)
        wanted = np.clip((target - weight) / np.maximum(gain, MIN_GAIN), -2, 2)
        pulses = np.rint(wanted / np.maximum(step, MIN_GAIN * port.model.step)).astype(np.int32)
        job += row_updates(port, pulses, stream)
        seen = read_matrix(port, (rows, columns), "hadamard", repeats, False, stream, job)
        port.runner.ledger.host_flops += WRITE_FLOPS * target.size
        job, rounds, previous = [], rounds + 1, error
        error = math.sqrt(max(float(np.mean((seen - target) ** 2)) - read_variance, 0))
        if error <= tolerance or error > 0.97 * previous:
            break
        move = pulses * step
        weight_variance += move**2 * gain_variance + PULSE_NOISE**2 * np.abs(move) * step
        surprise = (seen - weight - gain * move) / (weight_variance + read_variance)
        weight += gain * move + weight_variance * surprise
        gain += gain_variance * move * surprise
        gain_variance *= 1 - move**2 * gain_variance / (weight_variance + read_variance)
        weight_variance *= read_variance / (weight_variance + read_variance)
    if error > 2 * tolerance:
        warn(
            f"write_matrix reached an rms error of {error:.3f}, not {tolerance:g}: cells are "
            "stuck, at their bounds or leaking; use smaller weights or a wider tolerance"
        )
    return WriteReport(error, float(np.abs(seen - target).max()), rounds, error <= tolerance)
