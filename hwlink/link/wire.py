"""Frames over a transport: numbering, counting, the debug log and reconnecting."""

import copy
import logging
import time
from collections.abc import Iterable

from firmware_protocol import messages
from firmware_protocol.frames import MAX_FRAME_BYTES, Frame, FrameDecoder
from hwlink.link.address import Address
from hwlink.link.stats import LinkStats
from hwlink.link.transports import Transport, TransportError, open_transport
from hwlink_base.errors import ProtocolError

SEQUENCE_MODULUS = 2**16
REOPEN_PAUSE_S = 0.1
HEARD_BYTES = 40

log = logging.getLogger("hwlink.link")


class Wire:
    """An open link. `send` and `receive` raise TransportError if it breaks."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.stats = LinkStats()
        self.created_at = time.monotonic()
        self.heard_at = 0.0  # when the last byte came
        self.first_heard = b""
        self._sequence = 0
        self._decoder = FrameDecoder()
        self._transport: Transport = open_transport(address)
        self.is_open = True

    @property
    def is_message_based(self) -> bool:
        """Whether each write must be followed by the read of its reply."""
        return self._transport.is_message_based

    def frame(self, request: messages.Request, session: int) -> Frame:
        """Give a request the next sequence number; even a retry gets one of its own."""
        self._sequence = (self._sequence + 1) % SEQUENCE_MODULUS
        return messages.to_frame(request, session, self._sequence)

    def send(self, frames: Iterable[Frame]) -> None:
        """Write the frames. Small ones share a write, and none is split between two."""
        batch = b""
        for frame in frames:
            self._trace("->", frame)
            data = frame.encode()
            self.stats.frames += 1
            if len(batch) + len(data) > MAX_FRAME_BYTES:
                if not self.send_bytes(batch):
                    return  # the rest would only block as well; they count as lost
                batch = b""
            batch += data
        if batch:
            self.send_bytes(batch)

    def send_bytes(self, data: bytes) -> bool:
        """Write at most one frame's worth of bytes, as they are; False if the line is full."""
        self.stats.bytes_sent += len(data)
        if self.is_message_based:
            # The rest of an unfinished reply will not come, and a read for it would time out.
            self.stats.discarded_bytes += self._decoder.pending_bytes
            self.forget_input()
        return self._transport.write(data)

    def receive(self) -> list[Frame]:
        """Return the frames that have come, after a short wait at most."""
        data = self._transport.read(max(1, self._decoder.needed_bytes))
        discarded_before = self._decoder.discarded_bytes
        if data:
            self.heard_at = time.monotonic()
            self.first_heard += data[: HEARD_BYTES - len(self.first_heard)]
            self.stats.bytes_received += len(data)
            frames = self._decoder.feed(data)
        else:
            frames = self._frames_behind_a_stump()
        self.stats.discarded_bytes += self._decoder.discarded_bytes - discarded_before
        for frame in frames:
            self._trace("<-", frame)
        return frames

    def forget_input(self) -> None:
        """Drop any part of a frame that has been received."""
        self._decoder = FrameDecoder()

    def reopen(self, deadline: float) -> None:
        """Close and open again, trying until `deadline`."""
        self._transport.close()
        self.forget_input()
        while True:
            time.sleep(REOPEN_PAUSE_S)
            try:
                self._transport = open_transport(self.address, deadline - time.monotonic())
            except TransportError:
                if time.monotonic() >= deadline:
                    raise
            else:
                self.stats.reconnects += 1
                return

    def close(self) -> None:
        """Let go of the port."""
        self.is_open = False
        self._transport.close()

    def _frames_behind_a_stump(self) -> list[Frame]:
        # Adapters, networks and slow boards all pause in mid-frame, so silence alone does not
        # condemn an unfinished frame. A whole frame behind it does.
        if not self._decoder.pending_bytes:
            return []
        trial = copy.deepcopy(self._decoder)
        if frames := trial.idle():
            self._decoder = trial
        return frames

    def _trace(self, arrow: str, frame: Frame) -> None:
        if log.isEnabledFor(logging.DEBUG):
            try:
                text = repr(messages.from_frame(frame))
            except ProtocolError as error:
                text = str(error)
            log.debug(
                "%s %s #%d %s, %d bytes: %s%s",
                *(self.address, arrow, frame.sequence, text, len(frame.payload)),
                *(frame.payload[:16].hex(" "), " ..." if len(frame.payload) > 16 else ""),
            )
