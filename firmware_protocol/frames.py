"""Frames: how messages cross a byte stream that may flip, lose, repeat or invent bytes."""

import binascii
import struct
import zlib
from dataclasses import dataclass

from hwlink_base.errors import ProtocolError

PROTOCOL_VERSION = 1
SYNC = b"\xa5\x96"  # neither byte is a valid input code, so operands never imitate a frame
HEADER = struct.Struct("<2sBBIHH")  # sync, version, kind, session, sequence, payload length
HEADER_CRC = struct.Struct("<H")
HEADER_CRC_START = 0xFFFF
FRAME_CRC = struct.Struct("<I")
HEADER_BYTES = HEADER.size + HEADER_CRC.size
OVERHEAD_BYTES = HEADER_BYTES + FRAME_CRC.size
MAX_FRAME_BYTES = 4096  # PyVISA splits longer writes, which stalls a socket
MIN_FRAME_LIMIT_BYTES = 64
IDLE_GAP_S = 0.02
DEFAULT_BAUD = 921_600
BITS_PER_BYTE = 10  # on a UART: start, eight of data, stop
UART_BYTES_PER_S = DEFAULT_BAUD / BITS_PER_BYTE


@dataclass(frozen=True)
class Frame:
    """One message with its addressing. A reply repeats its request's session and sequence."""

    kind: int
    session: int
    sequence: int
    payload: bytes = b""
    version: int = PROTOCOL_VERSION

    def encode(self) -> bytes:
        """Return the bytes on the wire."""
        length = len(self.payload)
        if length + OVERHEAD_BYTES > MAX_FRAME_BYTES:
            raise ProtocolError(f"a payload of {length} bytes does not fit a frame; split it")
        try:
            head = HEADER.pack(SYNC, self.version, self.kind, self.session, self.sequence, length)
        except struct.error as error:
            raise ProtocolError(f"a frame's header field is out of range: {error}") from error
        body = head + HEADER_CRC.pack(binascii.crc_hqx(head, HEADER_CRC_START)) + self.payload
        return body + FRAME_CRC.pack(zlib.crc32(body))


class FrameDecoder:
    """Finds the good frames in a stream. Never raises, and keeps less than one frame of bytes."""

    def __init__(self, max_frame_bytes: int = MAX_FRAME_BYTES) -> None:
        self._max_frame_bytes = max_frame_bytes
        self._buffer = bytearray()
        self._frame_bytes = OVERHEAD_BYTES
        self.discarded_bytes = 0

    @property
    def pending_bytes(self) -> int:
        """How many bytes are held because they may begin a frame."""
        return len(self._buffer)

    @property
    def needed_bytes(self) -> int:
        """The fewest further bytes that could complete a frame."""
        return self._frame_bytes - len(self._buffer)

    def feed(self, data: bytes) -> list[Frame]:
        """Take the next bytes, and return the frames that they complete."""
        self._buffer += data
        frames = []
        while self._seek_sync() and len(self._buffer) >= HEADER_BYTES:
            buffer = self._buffer
            _, version, kind, session, sequence, length = HEADER.unpack_from(buffer)
            size = length + OVERHEAD_BYTES
            (stated_crc,) = HEADER_CRC.unpack_from(buffer, HEADER.size)
            header_crc = binascii.crc_hqx(buffer[: HEADER.size], HEADER_CRC_START)
            if stated_crc != header_crc or size > self._max_frame_bytes:
                self._discard(1)
                continue
            if len(buffer) < size:
                self._frame_bytes = size
                break
            end = size - FRAME_CRC.size
            if FRAME_CRC.unpack_from(buffer, end)[0] != zlib.crc32(buffer[:end]):
                self._discard(1)  # only one: a frame that lost bytes has swallowed the next's start
                continue
            frames.append(Frame(kind, session, sequence, bytes(buffer[HEADER_BYTES:end]), version))
            del buffer[:size]
        return frames

    def idle(self) -> list[Frame]:
        """Give up on an unfinished frame after a silence; return any whole frames behind it."""
        frames = []
        while self._buffer:
            self._discard(1)
            frames += self.feed(b"")
        return frames

    def _seek_sync(self) -> bool:
        self._frame_bytes = OVERHEAD_BYTES
        start = self._buffer.find(SYNC)
        self._discard(start if start >= 0 else len(self._buffer) - self._buffer.endswith(SYNC[:1]))
        return start >= 0

    def _discard(self, count: int) -> None:
        del self._buffer[:count]
        self.discarded_bytes += count
