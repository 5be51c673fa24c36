"""How wrong products are by their checksums, and the cheapest way to make them less so."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from firmware_protocol.backend import BoardInfo
from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.crossbar.checksums import MIN_RESPONSE, NOISY_ERROR, no_response
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.model import Indices
from hwlink.crossbar.tiles.interface import MAX_COPIES
from hwlink.crossbar.tiles.mapped import Room
from hwlink.crossbar.tiles.tile import Effort, Part, Reading
from hwlink_base.checks import Floats
from hwlink_base.errors import warn

BYTE_NS = 1000  # of a fast link; the real one must not decide what is sent
SIGNIFICANT = 3  # standard errors
MIN_OUTPUTS = 10  # of like size; the gain of fewer would be the host's own product
_HELD_READINGS = 32  # summed together, which is quicker


class Tally:
    """The checksums of some vectors' products, summed over tiles."""

    def __init__(self, vectors: int) -> None:
        # For each vector: miss x miss, miss x true, true x true, true^4, and its typical.
        self._sums = np.zeros((5, vectors))
        self._held: list[tuple[Indices, Floats, Floats, Floats]] = []

    def add(self, vectors: Indices, reading: Reading) -> None:
        """Take in a visit's reading."""
        self._held.append((vectors, reading.true, reading.seen, reading.typical))
        if len(self._held) >= _HELD_READINGS:
            self.sums()

    def sums(self) -> Floats:
        """Return the five sums of each vector."""
        if self._held:
            vectors, true, seen, typical = map(np.concatenate, zip(*self._held, strict=True))
            miss = seen - true
            pairs = (miss, miss), (miss, true), (true, true), (true * true, true * true)
            terms = [*(np.vecdot(*pair) for pair in pairs), typical]
            for total, each in zip(self._sums, terms, strict=True):
                total += np.bincount(vectors, each, len(total))
            self._held = []
        return self._sums

    def judge(self, array: int) -> None:
        """Raise DeviceError if an array has stopped answering; warn if it gives mostly error."""
        miss, cross, power, _, typical = self.sums().sum(axis=1)
        if miss <= NOISY_ERROR**2 * max(power, typical):
            return
        gain = 1 + cross / power if power > typical / 4 else 1
        scatter = miss - (gain - 1) ** 2 * power
        if gain < MIN_RESPONSE and scatter < power:
            raise no_response(f"array {array}", f"a gain of {gain:.2f}, not 1")
        warn(
            f"products on array {array} are unreliable: checksums are off by over "
            f"{NOISY_ERROR:.0%}; calibrate the chip, or ask for a tolerance"
        )


def gain_and_errors(tallies: list[Tally], result: Floats, corrects: bool) -> tuple[float, Floats]:
    """Return the gain that checksums clearly show, or 1; and each vector's error without it."""
    miss, cross, power, fourth, _ = sum((t.sums() for t in tallies), np.zeros((5, len(result))))
    off, squares = 0.0, result * result
    if corrects and fourth.any() and (spread := np.vdot(squares, squares)):
        total, outputs = power.sum(), squares.sum() ** 2 / spread
        found = float(cross.sum() / total)
        scatter = max(miss.sum() / total - found**2, 0)
        doubt = math.sqrt(scatter * (fourth.sum() / total**2 / 3 + 1 / outputs))
        if outputs >= MIN_OUTPUTS and SIGNIFICANT * doubt < abs(found) and found > -0.5:
            off = round(found, 5)  # the last digits vary with the BLAS
    return 1 + off, np.sqrt(np.maximum(miss - 2 * off * cross + off**2 * power, 0)) / (1 + off)


class Noise(NamedTuple):
    """Squared lengths in one read of one copy of a tile, for inputs of variance 1; and costs."""

    write: float  # which only more copies average
    read: float
    signal: float
    updates: int  # of one write
    room: Room


def efforts(noises: Mapping[Part, Noise], vectors: int, share: float) -> dict[Part, Effort]:
    """Return the efforts that leave this `share` of the signal's variance in the least time.

    A tile's reads balance its two kinds of noise against their costs. Its copies then grow with
    the root of its variance over its cost, as a stratified survey's samples do, up to MAX_COPIES.
    """
    found = {}
    for part, noise in noises.items():
        info, batch = noise.room.info, min(vectors, noise.room.vectors)
        # A rig states no times, and is taken to be like a board.
        write_ns = noise.updates * (info.update_ns or BoardInfo.update_ns)
        write_ns += BYTE_NS * (3 * noise.room.width + 8 * INSTRUCTION_BYTES)
        read_ns = 2 * (batch * (info.product_ns or BoardInfo.product_ns))
        read_ns += BYTE_NS * 2 * INSTRUCTION_BYTES
        best = math.sqrt(noise.read * write_ns / max(noise.write * read_ns, TINY))
        reads = max(min(round(best), noise.room.reads(batch)), 1)
        found[part] = reads, noise.write + noise.read / reads, write_ns + reads * read_ns
    total = sum(math.sqrt(left * cost) for _, left, cost in found.values())
    variance = max(share * sum(noise.signal for noise in noises.values()), TINY)
    chosen = {}
    for part, (reads, left, cost) in found.items():
        noise, exact = noises[part], math.sqrt(left / cost) * total / variance
        copies = max(math.ceil(min(exact, MAX_COPIES)), 1)
        # Whole copies give more than was asked, so fewer reads may do.
        spare = left * copies / exact - noise.write if exact else math.inf
        if spare > noise.read / reads:
            reads = max(math.ceil(noise.read / spare), 1)
        chosen[part] = Effort(copies, reads)
    return chosen


def variance_left(noises: Mapping[Part, Noise], chosen: Mapping[Part, Effort]) -> float:
    """Return the share of the signal's variance that these efforts should leave."""
    left = sum(
        (noise.write + noise.read / chosen[part].reads) / chosen[part].copies
        for part, noise in noises.items()
    )
    return left / max(sum(noise.signal for noise in noises.values()), TINY)
