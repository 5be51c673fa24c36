"""A board at the far end of an imperfect cable. No I/O: the server supplies bytes and the time."""

import math
import time
from collections import Counter

from firmware_protocol.frames import IDLE_GAP_S, MAX_FRAME_BYTES
from sim_backend.board.faults import Chance, Damage, Faults
from sim_backend.board.line import Line
from sim_backend.board.virtual import ByteBoard

MAX_HELD_BYTES = 1 << 18  # each way; beyond it, the host has to wait
TURN_BYTES = 2 * MAX_FRAME_BYTES  # fed to the board at once
_TO_BOARD, _TO_HOST = 0, 1


class Cable:
    """The host's bytes go to `send`; `work` lets time pass; the board's come out in `arrived`."""

    def __init__(
        self, board: ByteBoard, faults: Faults, baud: int | None, latency_s: float
    ) -> None:
        self.injected: Counter[str] = Counter()
        self.arrived = bytearray()
        self._board = board
        self._faults = faults
        self._to_board = Line(baud, 0.0)
        self._to_host = Line(baud, latency_s)  # an adapter holds bytes on their way to the host
        self._late_replies = Line(None, faults.late_s)
        self._damage = [Damage(faults, way, self.injected) for way in (_TO_BOARD, _TO_HOST)]
        self._stalls = Chance(faults, "stall", _TO_BOARD)
        self._delays = Chance(faults, "late", _TO_HOST)
        self._idle_at = math.inf

    @property
    def has_room(self) -> bool:
        """Whether more bytes may be sent."""
        return self._to_board.held_bytes < MAX_HELD_BYTES

    @property
    def next_due(self) -> float:
        """When `work` next has something to do, on the monotonic clock."""
        due = [self._late_replies.next_due]
        if len(self.arrived) < MAX_HELD_BYTES:
            due.append(self._to_host.next_due)
        if self._board_may_speak:
            due.append(self._to_board.next_due if self._to_board.held_bytes else self._idle_at)
        return min(due)

    def send(self, data: bytes) -> None:
        """Take one transfer from the host."""
        now = time.monotonic()
        if self._stalls.hits(1):
            self.injected["stall"] += 1
            self._to_board.stall(now + self._faults.stall_s)
        self._to_board.put(self._damage[_TO_BOARD].apply(data), now)

    def work(self, *, host_is_silent: bool) -> None:
        """Give the board a turn, and move on the bytes that are due."""
        now = time.monotonic()
        if self._board_may_speak:
            if data := self._to_board.take(now, TURN_BYTES):
                self._reply(self._board.feed(data))
                self._idle_at = time.monotonic() + IDLE_GAP_S
            elif host_is_silent and not self._to_board.held_bytes and now >= self._idle_at:
                self._idle_at = math.inf
                self._reply(self._board.idle())
        now = time.monotonic()
        self._to_host.put(self._late_replies.take(now, MAX_HELD_BYTES), now)
        self.arrived += self._to_host.take(now, MAX_HELD_BYTES - len(self.arrived))

    def unplug(self) -> None:
        """Lose everything in transit, as the host has gone."""
        for line in (self._to_board, self._to_host, self._late_replies):
            line.clear()
        self.arrived.clear()
        if self._idle_at < math.inf:
            self._idle_at = math.inf
            self._board.idle()

    @property
    def _board_may_speak(self) -> bool:
        return self._to_host.held_bytes + self._late_replies.held_bytes < MAX_HELD_BYTES

    def _reply(self, data: bytes) -> None:
        if not data:
            return
        line = self._to_host
        if self._delays.hits(1):
            self.injected["late"] += 1
            line = self._late_replies
        line.put(self._damage[_TO_HOST].apply(data), time.monotonic())
