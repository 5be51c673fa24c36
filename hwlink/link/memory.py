"""The host's record of what lies in the board's memory, so that operands are uploaded once."""

from collections.abc import Iterable
from typing import NamedTuple

MAX_IDLE_OPERANDS = 32  # kept for later programs; bounds the work of a plan
MAX_REMEMBERED = 4096


class Plan(NamedTuple):
    """Where one program will lie."""

    addresses: dict[bytes, int]  # of every operand
    missing: list[bytes]  # the operands to upload
    instructions_address: int


class MemoryMap:
    """Operands are known by content, so an array that its owner has changed is a new operand."""

    def __init__(self, memory_bytes: int) -> None:
        self._memory_bytes = memory_bytes
        self._resident: dict[bytes, int] = {}  # least recently used first
        self._recurs: dict[int, bool] = {}  # by hash: it only steers what is evicted

    def plan(self, operands: Iterable[bytes], instruction_bytes: int) -> Plan:
        """Place a program that fits the memory, and forget whatever it may overwrite."""
        wanted = dict.fromkeys(operands)
        self._note_use(wanted)
        hits = {each: self._resident[each] for each in wanted if each in self._resident}
        idle = sorted((each for each in self._resident if each not in wanted), key=self._is_regular)
        idle = idle[-MAX_IDLE_OPERANDS:]
        spare_bytes = self._memory_bytes - instruction_bytes - sum(map(len, [*wanted, *idle]))
        while True:
            kept = {each: self._resident[each] for each in idle} | hits
            plan = self._place(kept, wanted, instruction_bytes) if spare_bytes >= 0 else None
            if plan:
                self._resident = kept
                return plan
            if idle:
                spare_bytes += len(idle.pop(0))
            elif hits:
                hits = {}  # they split the free space: lay everything out anew
            else:
                raise AssertionError("the program was not checked against the board")

    def confirm(self, plan: Plan) -> None:
        """Record that every upload of `plan` is stored."""
        self._resident = self._resident | plan.addresses

    def _is_regular(self, operand: bytes) -> bool:
        return self._recurs.get(hash(operand), False)

    def _note_use(self, operands: Iterable[bytes]) -> None:
        for key in map(hash, operands):
            self._recurs[key] = self._recurs.pop(key, None) is not None
        while len(self._recurs) > MAX_REMEMBERED:
            del self._recurs[next(iter(self._recurs))]

    def _place(
        self, kept: dict[bytes, int], wanted: Iterable[bytes], instruction_bytes: int
    ) -> Plan | None:
        gaps, start = [], 0
        for operand, address in sorted(kept.items(), key=lambda item: item[1]):
            if address > start:
                gaps.append([start, address])
            start = address + len(operand)
        gaps.append([start, self._memory_bytes])

        def take(size: int) -> int | None:
            for gap in gaps:
                if gap[1] - gap[0] >= size:
                    gap[0] += size
                    return gap[0] - size
            return None

        addresses = {each: kept[each] for each in wanted if each in kept}
        # Recurring operands go lowest, where they leave the rest of the memory in one piece.
        missing = [each for each in wanted if each not in kept]
        missing.sort(key=lambda each: (not self._is_regular(each), -len(each)))
        for operand in missing:
            if (place := take(len(operand))) is None:
                return None
            addresses[operand] = place
        place = take(instruction_bytes)
        return None if place is None else Plan(addresses, missing, place)
