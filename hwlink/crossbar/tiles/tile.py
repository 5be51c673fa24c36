"""One tile as the host knows it, and a visit of some vectors to it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from firmware_protocol.codes import AdcCodes
from firmware_protocol.packing import Job
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.tiles.checks import CHECKSUMS, Checks
from hwlink.crossbar.tiles.layout import Edge
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

PLANNING_FLOPS = 16 + 4 * CHECKSUMS  # for each cell: scales, pulses and checksums
Part = tuple[int, int]  # a window's place in the list of them, and the number of one of its slices


class Effort(NamedTuple):
    """What is spent on a tile's precision."""

    copies: int = 1  # writes, each on freshly shuffled lines
    reads: int = 1  # of each copy, with each vector and its negative; 0 leaves it to the tile
    coarse: bool = False  # four bits a weight will do


class Visit(NamedTuple):
    """Some vectors' turn on one tile."""

    part: Part
    vectors: Indices
    effort: Effort = Effort()
    halvings: int = 0
    writes: bool = False


class Reading(NamedTuple):
    """What a visit gave, with one row or entry for each vector, in the matrix's units."""

    values: Floats
    clips: Indices
    true: Floats  # the checksums, scaled so that their squares sum to about the product's
    seen: Floats  # the same, of `values`
    typical: Floats  # the square of the product's length if its terms were unrelated


class Turn(NamedTuple):
    """A visit's jobs. Only the last reads: any check products, and then what `decode` takes."""

    jobs: Iterable[Job]
    decode: Callable[[AdcCodes], Reading]


class Tile(ABC):
    """Part of a matrix, fitted to an array. Its edges come as (rows, columns)."""

    checks: Checks | None  # if it may stay on its array from one program to the next
    vectors_per_job: int
    rounds: int  # updates that write one row
    step: float  # of a typical cell
    reach: float
    needs_new_scales = False  # before it is written again

    def __init__(self, array: Array, edges: Pair[Edge], weights: Floats) -> None:
        self.array, self.edges = array, edges
        self.rms = math.sqrt(np.vdot(weights, weights) / weights.size)

    def sides(self, transposed: bool) -> Pair[Edge]:
        """Return the edge of a product's inputs, and that of its outputs."""
        return self.edges if transposed else self.edges[::-1]

    def loads(self, effort: Effort) -> int:
        """Return how many times a visit that writes does so."""
        return effort.copies

    def usual_reads(self, transposed: bool, vectors: int) -> int:
        """Return how often to read this many vectors when no tolerance is asked."""
        return 1

    @abstractmethod
    def holding(self, weights: Floats, stream: Stream) -> "Tile":
        """Return the tile that has other weights on the same lines."""

    @abstractmethod
    def turn(self, x: Floats, transposed: bool, visit: Visit, stream: Stream) -> Turn:
        """Return the jobs that multiply the rows of `x`, which hold just this tile's inputs."""
