"""Seeded faults of a line, for testing what a script does on a bad day."""

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

from hwlink_base.checks import real_number, suggestion, whole_number
from hwlink_base.errors import InputError
from hwlink_base.streams import MAX_SEED, Stream

BYTE_FAULTS = ("flip", "drop", "repeat", "stray")
MAX_STRAY_BYTES = 8
_EVERY_KIND = {**dict.fromkeys(BYTE_FAULTS, 1e-4), "late": 2e-3, "stall": 2e-3}


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The chance of each fault, from 0 to 1. A value out of range raises InputError.

    - `flip`, `drop`: for each byte, in both directions, that it is changed, or lost.
    - `repeat`: that a byte comes twice; half the time, its whole transfer does.
    - `stray`: that up to 8 random bytes come before a byte.
    - `late`, `late_s`: that a transfer from the board comes late and out of turn, and by how long.
    - `stall`, `stall_s`: that the board stops reading at a transfer to it, and for how long.
    - `seed`: fixes which bytes are hit.
    """

    flip: float = 0.0
    drop: float = 0.0
    repeat: float = 0.0
    stray: float = 0.0
    late: float = 0.0
    stall: float = 0.0
    late_s: float = 0.1
    stall_s: float = 0.2
    seed: int = 0

    def __post_init__(self) -> None:
        for name in _EVERY_KIND:
            real_number(getattr(self, name), f"the chance of the fault {name}", 0, 1)
        real_number(self.late_s, "late_s", 0, 86_400)
        real_number(self.stall_s, "stall_s", 0, 86_400)
        whole_number(self.seed, "the faults' seed", 0, MAX_SEED)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a `text` such as `flip=1e-4,drop=1e-4,seed=3`, or raise InputError.

        The word `all` stands for some of each kind.
        """
        keys = [field.name for field in dataclasses.fields(cls)]
        items = [item.strip() for item in text.split(",") if item.strip()]
        values: dict[str, Any] = dict(_EVERY_KIND) if "all" in items else {}
        for key, _, number in (item.partition("=") for item in items if item != "all"):
            if (key := key.strip()) not in keys:
                raise InputError(f"{key!r} is not a fault; {suggestion(key, [*keys, 'all'])}")
            try:
                values[key] = int(number) if key == "seed" else float(number)
            except ValueError:
                example = "3" if key == "seed" else "0.0001"
                raise InputError(f"{key} needs a number; write e.g. {key}={example}") from None
        return cls(**values)


class Chance:
    """Picks the members of a sequence that a fault hits, however the sequence is cut up."""

    def __init__(self, faults: Faults, kind: str, direction: int) -> None:
        self._chance = getattr(faults, kind)
        self._stream = Stream(faults.seed, f"fault {kind}", direction)
        self._until_hit = self._gap()

    def hits(self, count: int) -> list[tuple[int, int]]:
        """Return the index of each hit among the next `count`, with a random word for it."""
        found = []
        while self._until_hit < count:
            found.append((int(self._until_hit), self._stream.word()))
            self._until_hit += 1 + self._gap()
        self._until_hit -= count
        return found

    def _gap(self) -> float:
        if self._chance in (0, 1):
            return 0 if self._chance else math.inf
        gap = math.log(self._stream.uniform((1,))[0]) / math.log1p(-self._chance)
        return math.floor(min(gap, 2.0**62))


class Damage:
    """The byte faults of one direction. It adds to `counts` what it does."""

    def __init__(self, faults: Faults, direction: int, counts: Counter[str]) -> None:
        kinds = [kind for kind in BYTE_FAULTS if getattr(faults, kind)]
        self._chances = {kind: Chance(faults, kind, direction) for kind in kinds}
        self._counts = counts

    def apply(self, data: bytes) -> bytes:
        """Return one transfer as it arrives."""
        changed: dict[int, bytes] = {}
        copies = 1
        for kind, chance in self._chances.items():
            for index, word in chance.hits(len(data)):
                self._counts[kind] += 1
                piece = changed.get(index, data[index : index + 1])
                if kind == "flip":
                    piece = bytes([piece[0] ^ (1 + word % 255)])
                elif kind == "drop":
                    piece = b""
                elif kind == "stray":
                    piece = word.to_bytes(8, "big")[: 1 + word % MAX_STRAY_BYTES] + piece
                elif word & 1:
                    piece *= 2
                else:
                    copies = 2
                changed[index] = piece
        parts, start = [], 0
        for index in sorted(changed):
            parts += [data[start:index], changed[index]]
            start = index + 1
        return b"".join([*parts, data[start:]]) * copies
