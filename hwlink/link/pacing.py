"""How large a frame to send, and how long to wait for its reply, learnt from the replies."""

from collections import deque

from firmware_protocol.frames import MIN_FRAME_LIMIT_BYTES

FRAME_TIME_S = 0.25  # on a slow line, frames stay this short, so that silence means something
MIN_PATIENCE_S = 0.02
MAX_PATIENCE_S = 1.0
# Together these settle where about one frame in twelve is lost, near the best throughput.
SHRINK, GROWTH = 0.8, 1.02
JUDGED_FRAMES = 200
HOPELESS_LOSS = 0.8


class Pacing:
    """The adaptive figures of one connection."""

    def __init__(self, limit_bytes: int, byte_s: float) -> None:
        """Begin with the board's frame limit, and the handshake's time for each byte."""
        self._limit_bytes = limit_bytes
        self._resize(FRAME_TIME_S / max(byte_s, 1e-9))
        self._reply_s = 0.05  # a decaying maximum of the wait for one reply
        self._losses: deque[bool] = deque(maxlen=JUDGED_FRAMES)

    @property
    def frame_bytes(self) -> int:
        """The size of the next frame that carries data."""
        return int(self._frame_bytes)

    @property
    def is_hopeless(self) -> bool:
        """Whether so many frames are lost that the work would only crawl."""
        return sum(self._losses) > HOPELESS_LOSS * JUDGED_FRAMES

    @property
    def is_lossless(self) -> bool:
        """Whether no frame has been lost of late."""
        return not any(self._losses)

    def patience_s(self, probes: int) -> float:
        """Return the silence to bear before a probe, after `probes` unanswered ones."""
        first_s = max(MIN_PATIENCE_S, 2 * self._reply_s)
        return min(first_s * 1.5 ** min(probes, 20), MAX_PATIENCE_S)

    def answered(self, wait_s: float | None) -> None:
        """Note a reply; `wait_s` is None if the wait says nothing about the line."""
        self._losses.append(False)
        if wait_s is None:
            return
        self._reply_s = max(min(wait_s, 2 * self._reply_s + 0.01), 0.9 * self._reply_s)
        if wait_s < FRAME_TIME_S:
            self._resize(self._frame_bytes * GROWTH)
        elif wait_s > 2 * FRAME_TIME_S:
            self._resize(self._frame_bytes * SHRINK)

    def lost(self) -> None:
        """Note that a request or its reply was lost."""
        self._losses.append(True)
        self._resize(self._frame_bytes * SHRINK)

    def _resize(self, frame_bytes: float) -> None:
        self._frame_bytes = min(max(frame_bytes, MIN_FRAME_LIMIT_BYTES), self._limit_bytes)
