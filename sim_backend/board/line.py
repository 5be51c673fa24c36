"""One direction of a serial line: bytes take time, and arrive in order."""

import math
from collections import deque

from firmware_protocol.frames import BITS_PER_BYTE

PIECE_S = 0.002
PIECE_BYTES = 4096  # where there is no baud rate


class Line:
    """A queue whose bytes come out at `baud` (None for no limit), and `latency_s` later."""

    def __init__(self, baud: int | None, latency_s: float) -> None:
        self._byte_s = BITS_PER_BYTE / baud if baud else 0.0
        self._latency_s = latency_s
        self._pieces: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0
        self._stalled_until = 0.0
        self.held_bytes = 0

    @property
    def next_due(self) -> float:
        """When the next bytes come out."""
        return max(self._pieces[0][0], self._stalled_until) if self._pieces else math.inf

    def put(self, data: bytes, now: float) -> None:
        """Start sending `data`."""
        step = max(1, int(PIECE_S / self._byte_s)) if self._byte_s else PIECE_BYTES
        self._free_at = max(self._free_at, now)
        for start in range(0, len(data), step):
            piece = data[start : start + step]
            self._free_at += len(piece) * self._byte_s
            self._pieces.append((self._free_at + self._latency_s, piece))
        self.held_bytes += len(data)

    def take(self, now: float, enough_bytes: int) -> bytes:
        """Return bytes that have arrived, stopping once there are enough."""
        data = b""
        while self.next_due <= now and len(data) < enough_bytes:
            data += self._pieces.popleft()[1]
        self.held_bytes -= len(data)
        return data

    def stall(self, until: float) -> None:
        """Let nothing out before `until`."""
        self._stalled_until = until

    def clear(self) -> None:
        """Lose whatever is on its way."""
        self._pieces.clear()
        self._free_at, self.held_bytes = 0.0, 0
