"""Outer-product updates of the tiles that are still on their arrays."""

import math
from collections.abc import Mapping
from typing import Protocol, Self, TypeVar

import numpy as np

from firmware_protocol.packing import Job
from firmware_protocol.program import Update
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, PulseSettings, code_pairs
from hwlink.crossbar.model import Pair
from hwlink.crossbar.tiles.checks import CheckProducts, Residents
from hwlink.crossbar.tiles.interface import Matrix, Window
from hwlink.crossbar.tiles.mapping import Edge, weights_of
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats
from hwlink_base.norms import peaks
from hwlink_base.streams import Stream

MAX_UPDATED_PEAK = 0.9  # of the cells' reach
MAX_SATURATION = 0.02  # the rms of what passes that peak, of the tile's: far below a write's error
MIN_UPDATED_RMS = 0.5  # of the tile's when it was written; the errors of that write do not shrink


class Updatable(Protocol):
    """What an update needs to know of a tile."""

    array: Array
    edges: Pair[Edge]
    checks: CheckProducts | None
    rounds: int
    step: float
    reach: float

    def holding(self, weights: Floats, stream: Stream) -> Self:
        """Return the tile that has other weights on the same lines."""


T = TypeVar("T", bound=Updatable)


def touches(u: Floats, v: Floats, window: Window) -> bool:
    """Say whether `u.T @ v` has a term in this window."""
    return bool(np.any(u[:, window[0]].any(axis=1) & v[:, window[1]].any(axis=1)))


def updated_in_place(
    tiles: Mapping[int, tuple[T, Window]],
    matrix: Matrix,
    u: Floats,
    v: Floats,
    residents: Residents,
    stream: Stream,
) -> dict[int, T]:
    """Add `u.T @ v`, which `matrix` has already, to those of the tiles that can take it.

    Return what they have become, by their places. The others leave their arrays.
    """
    jobs: list[tuple[Job, tuple[int, CheckProducts, T]]] = []
    for place, (tile, window) in tiles.items():
        if not residents.still_holds(tile.array, place):
            continue
        residence, entries = residents.on(tile.array), matrix[window]
        assert residence and tile.checks
        weights = weights_of(entries, window, tile.edges)
        rows, columns = tile.edges
        left, right = u[:, rows.index] / rows.scale, v[:, columns.index] / columns.scale
        updates = np.ceil(peaks(left) * peaks(right) / (SLOTS * tile.step)).sum()
        if (
            np.count_nonzero(weights) < np.count_nonzero(entries)  # some have no lines
            or not _fits(weights, tile.reach, residence.first_rms)
            or updates > tile.rounds * rows.on.lines.size  # a write takes fewer
        ):
            residents.evict(tile.array, "reloads_after_update")
            continue
        on_lines = rows.on.spread(left), columns.on.spread(right)
        codes = code_pairs(*on_lines, tile.step, PulseSettings(), stream)
        tile.array.count_host(CODING_FLOPS * (codes[0].size + codes[1].size))
        update = Update(tile.array.index, *codes, first_train=stream.word())
        new = tile.holding(weights, stream)
        assert new.checks
        job: Job = [*tile.checks.products, update, *new.checks.products]
        jobs.append((job, (place, tile.checks, new)))

    updated = {}
    for reads, (place, before, new) in residents.runner.run_each(jobs):
        residence, after = residents.on(new.array), new.checks
        assert residence and after
        if not residence.is_intact(before, before.read(reads[:2])):
            residents.evict(new.array, "reloads_after_decay")
        elif not residence.note_update(after, after.read(reads[2:])):
            residents.evict(new.array, "reloads_after_update")
        else:
            updated[place] = new
            residents.counts["updates_in_place"] += 1
    return updated


def _fits(weights: Floats, reach: float, first_rms: float) -> bool:
    """Say whether weights neither saturate the cells nor sink into the first write's errors."""
    rms = math.sqrt(np.mean(weights**2))
    beyond = np.maximum(np.abs(weights) - MAX_UPDATED_PEAK * reach, 0)
    saturates = math.sqrt(np.mean(beyond**2)) > MAX_SATURATION * rms
    return not saturates and rms >= MIN_UPDATED_RMS * first_rms
