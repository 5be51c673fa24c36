"""What the driver asks of a byte stream."""

import errno
import io
import select
import socket
import sys
from typing import Any, Protocol

from firmware_protocol.frames import BITS_PER_BYTE, MAX_FRAME_BYTES
from hwlink.link.address import Address
from hwlink_base.errors import LinkError

POLL_S = 0.01
WRITE_TIMEOUT_S = 0.5
RECEIVE_BUFFER_BYTES = 1 << 17
NO_ANSWER = "it did not answer in time; check the address, or add ?timeout_s=N to the URL"

# pyserial's SerialException is an OSError, but termios.error, which it lets through, is not.
if sys.platform == "win32":
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    PORT_ERRORS = (OSError, termios.error)


class TransportError(LinkError):
    """The stream broke, or did not open. Opening it again may help."""


class Transport(Protocol):
    """An ordered stream that may lose bytes, and whose calls never block for long."""

    is_message_based: bool  # then a write may discard a reply that has not been read

    def write(self, data: bytes) -> bool:
        """Send at most one frame's worth. False: the line is full, and some or all may be lost."""

    def read(self, needed: int) -> bytes:
        """Return what has come, or nothing after a short sleep. `needed` bytes are expected."""

    def close(self) -> None:
        """Let go of the port. Never raises."""


def write_timeout_s(address: Address) -> float:
    """Return how long a write may block: a moment, and the wire time of a whole frame."""
    wire_s = MAX_FRAME_BYTES * BITS_PER_BYTE / address.baud
    return min(WRITE_TIMEOUT_S + wire_s, address.timeout_s / 4)


def wait_for_room(port: Any, timeout_s: float) -> bool:
    """Wait until a socket or a POSIX port takes bytes; of other ports, assume that they do.

    On a full line, pyserial spins until its time-out, and pyvisa-py's sockets have none.
    """
    try:
        handle = port.fileno()
    except (AttributeError, io.UnsupportedOperation):
        return True
    return bool(select.select([], [handle], [], timeout_s)[1])


def send_at_once(connection: socket.socket) -> None:
    """Turn off Nagle's algorithm, which holds a small frame back for some 40 ms."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def open_failure(address: Address, error: BaseException) -> TransportError:
    """Turn whatever a library raised on opening into a cause and a remedy."""
    return TransportError(f"cannot open {address}: {_diagnose(error)}")


def _diagnose(error: BaseException) -> str:
    # The libraries wrap the system's error, at times keeping only its text.
    cause = error
    while _number(cause) is None and cause.__context__:
        cause = cause.__context__
    number = _number(cause)
    text = " ".join(str(error).split())
    # Windows opens ports exclusively, and calls a busy one "Access is denied".
    if number in {errno.EBUSY, errno.EAGAIN} or "PermissionError(13" in text or "RSRC_BUSY" in text:
        return "the port is busy; close the program or notebook that has it open"
    if number in {errno.EACCES, errno.EPERM}:
        return (
            "permission denied; join the group that owns the port "
            "(on Linux: sudo usermod -aG dialout $USER), then log in again"
        )
    if number in {errno.ENOENT, errno.ENXIO, errno.ENODEV} or "FileNotFoundError" in text:
        return "there is no such port; check the cable, and run `hwlink info --ports` to list them"
    if number in {errno.ENOTTY, errno.EISDIR}:
        return "it is not a serial port; run `hwlink info --ports` to list them"
    if isinstance(cause, ConnectionRefusedError):
        return "the connection was refused; start the board's server, and check the port number"
    if isinstance(cause, socket.gaierror):
        return "the host name is unknown; check its spelling"
    if isinstance(cause, TimeoutError):
        return NO_ANSWER
    return f"{text}; check the URL, the baud rate and the connection"


def _number(error: BaseException) -> int | None:
    is_numbered = isinstance(error, PORT_ERRORS) and error.args and isinstance(error.args[0], int)
    return error.args[0] if is_numbered else None
