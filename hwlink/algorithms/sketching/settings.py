"""A sketch's options."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from firmware_protocol.pulses import CODINGS, SLOT_COUNTS, Coding
from hwlink.random_matrix import DISTRIBUTIONS, Distribution, RandomMatrix, checked_band
from hwlink_base.checks import one_of, real_number, suggestion, whole_number
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_BLOCK_REPEATS, MAX_BLOCK_ROWS
from hwlink_base.streams import MAX_SEED


class SketchOptions(TypedDict, total=False):
    """The options of `sketch`, which `lstsq` and `classify` pass on to it."""

    band: int | None
    distribution: Distribution
    slots: int
    coding: Coding | None
    drain_every: int | Literal["auto"] | None
    repeats: int
    replicas: int | None
    tolerance: float | None


@dataclass(frozen=True, kw_only=True)
class SketchSettings:
    """Everything but the data and the device that decides a sketch."""

    size: int
    seed: int
    first_row: int = 0
    band: int | None = None
    distribution: Distribution = "rademacher"
    slots: int = 63
    coding: Coding | None = None
    drain_every: int | Literal["auto"] | None = "auto"
    repeats: int = 1
    replicas: int | None = None
    tolerance: float | None = None

    @classmethod
    def checked(cls, **given: Any) -> "SketchSettings":
        """Return the settings, as plain Python values; a bad one raises InputError."""
        for key in given.keys() - {each.name for each in dataclasses.fields(cls)}:
            known = SketchOptions.__annotations__
            raise InputError(f"{key!r} is not an option of a sketch; {suggestion(key, known)}")
        raw = cls(**given)
        if raw.tolerance is not None and (raw.drain_every != "auto" or raw.repeats != 1):
            raise InputError("tolerance chooses drain_every and repeats; give it or them, not both")
        if raw.drain_every is None and raw.repeats != 1:
            raise InputError("drain_every=None accumulates once, so it has no repeats; omit them")
        coding = raw.coding or ("stochastic" if raw.drain_every is None else "counted")
        drain_every, replicas, tolerance = raw.drain_every, raw.replicas, raw.tolerance
        if drain_every not in (None, "auto"):
            drain_every = whole_number(drain_every, "drain_every", 1, MAX_BLOCK_ROWS)
        return cls(
            size=whole_number(raw.size, "the sketch size", 1),
            seed=whole_number(raw.seed, "seed", 0, MAX_SEED),
            first_row=whole_number(raw.first_row, "first_row", 0, 2**62),
            band=checked_band(raw.band),
            distribution=one_of(raw.distribution, "distribution", DISTRIBUTIONS),
            slots=one_of(raw.slots, "slots", SLOT_COUNTS),
            coding=one_of(coding, "coding", CODINGS),
            drain_every=drain_every,
            repeats=whole_number(raw.repeats, "repeats", 1, MAX_BLOCK_REPEATS),
            replicas=None if replicas is None else whole_number(replicas, "replicas", 1),
            tolerance=None if tolerance is None else real_number(tolerance, "tolerance", 0.001, 1),
        )


def matrix_of(settings: Mapping[str, Any]) -> RandomMatrix:
    """Return the S of a sketch's settings."""
    size, seed, distribution = settings["size"], settings["seed"], settings["distribution"]
    return RandomMatrix(size, seed, distribution, settings.get("band"))  # old files have no band
