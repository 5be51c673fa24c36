"""VISA resources, through PyVISA, on a vendor's library or on pyvisa-py.

A VISA read that times out throws away what it had read. So only bytes that are known to be waiting,
or on their way, are asked for. clear() and flush() are never called: they hang on a dead socket.
pyvisa-py raises errors of many kinds, plain Exceptions among them, so all are caught.
"""

import dataclasses
import errno
import os
import re
import select
import socket
import time
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import pyvisa
from pyvisa import constants
from pyvisa.constants import ResourceAttribute, StatusCode

from firmware_protocol.frames import MAX_FRAME_BYTES
from hwlink.link.address import Address
from hwlink.link.transports.base import (
    POLL_S,
    PORT_ERRORS,
    RECEIVE_BUFFER_BYTES,
    Transport,
    TransportError,
    open_failure,
    send_at_once,
    wait_for_room,
    write_timeout_s,
)
from hwlink.link.transports.serial_port import SerialTransport
from hwlink_base.errors import InputError

_UNSUPPORTED = (pyvisa.Error, *PORT_ERRORS, NotImplementedError, ValueError)
# These lose bytes, which the protocol makes good. Any other error ends the connection.
_LOSSES = (
    StatusCode.error_timeout,
    StatusCode.error_serial_framing,
    StatusCode.error_serial_parity,
    StatusCode.error_serial_overrun,
)
_SERIAL_READ_BYTES = 256  # pyvisa-py reads byte by byte, and may time out on more
_BLIND_READ_TIMEOUT_MS = 200
_FIRST_WAIT_S = 0.05  # for a message to begin
_FIRST_NAP_S = 0.0005
_Received = TypeVar("_Received", bytes, int)


def resource_manager(address: Address) -> Any:
    """Return PyVISA's manager. The whole process shares it, so it must never be closed."""
    try:
        return pyvisa.ResourceManager()
    except Exception as error:
        raise open_failure(address, error) from error


def open_visa(manager: Any, address: Address, timeout_s: float) -> Transport:
    """Open a resource as the Transport that suits its kind."""
    opened = ExitStack()
    try:
        if path := re.fullmatch(r"ASRL(/.+?)(::INSTR)?", address.target, re.IGNORECASE):
            # pyvisa-py ignores locks, and its open would reset another user's baud rate.
            port = dataclasses.replace(address, scheme="", target=path[1])
            opened.callback(SerialTransport(port, timeout_s).close)
        resource = manager.open_resource(address.target, open_timeout=round(timeout_s * 1000))
        opened.callback(resource.close)
        resource.read_termination = None
        if isinstance(resource, pyvisa.resources.SerialInstrument):
            return _SerialLine(resource, address, opened)
        if isinstance(resource, pyvisa.resources.TCPIPSocket):
            return _Socket(resource, address, opened)
        return _Messages(resource, address, opened)
    except Exception as error:
        with suppress(Exception):
            opened.close()
        if isinstance(error, TransportError):
            raise
        if "INV_RSRC_NAME" in str(error):
            raise InputError(
                f"{address.target} is not a VISA resource name; write e.g. "
                "visa://ASRL7::INSTR or visa://TCPIP::127.0.0.1::5025::SOCKET"
            ) from error
        raise open_failure(address, error) from error


class _Resource:
    """What the kinds of resource share. They differ in how many bytes a read may ask for."""

    is_message_based = False

    def __init__(self, resource: Any, address: Address, opened: ExitStack) -> None:
        self._resource = resource
        self._opened = opened
        self._nap_s = _FIRST_NAP_S
        self._timeout_s = write_timeout_s(address)
        resource.timeout = 1000 * self._timeout_s
        sessions = getattr(resource.visalib, "sessions", {})
        # The port, socket or client under a pyvisa-py session; None for a vendor's library.
        self._interface: Any = getattr(sessions.get(resource.session), "interface", None)

    def write(self, data: bytes) -> bool:
        self._nap_s = _FIRST_NAP_S
        try:
            if wait_for_room(self._interface, self._timeout_s):
                self._resource.write_raw(data)
                return True
        except Exception as error:
            self._raise_unless_loss(error)
        return False

    def read(self, needed: int) -> bytes:
        started = time.monotonic()
        data = b""
        try:
            if count := self._bytes_to_read(needed):
                data = self._resource.read_bytes(count, break_on_termchar=True)
        except Exception as error:
            self._raise_unless_loss(error)
        if data:
            self._nap_s = _FIRST_NAP_S
        else:
            time.sleep(max(0.0, started + self._nap_s - time.monotonic()))
            self._nap_s = min(1.5 * self._nap_s, POLL_S)
        return data

    def close(self) -> None:
        with suppress(Exception):
            self._opened.close()

    def _bytes_to_read(self, needed: int) -> int:
        raise NotImplementedError

    def _raise_unless_loss(self, error: Exception) -> None:
        if getattr(error, "error_code", None) not in _LOSSES:
            raise TransportError(str(error) or type(error).__name__) from error


class _SerialLine(_Resource):
    """An ASRL resource."""

    def __init__(self, resource: Any, address: Address, opened: ExitStack) -> None:
        super().__init__(resource, address, opened)
        resource.baud_rate = address.baud
        resource.data_bits = 8
        resource.parity = constants.Parity.none
        resource.stop_bits = constants.StopBits.one
        resource.flow_control = constants.ControlFlow.none
        # By default a read stops at 0x0A, whatever read_termination says.
        resource.end_input = resource.end_output = constants.SerialTermination.none
        with suppress(*_UNSUPPORTED):
            resource.visalib.set_buffer(
                resource.session, constants.BufferType.io_in, RECEIVE_BUFFER_BYTES
            )
        with suppress(AttributeError, *_UNSUPPORTED):
            self._interface.set_buffer_size(rx_size=RECEIVE_BUFFER_BYTES)
        for line, level in (("dtr", address.dtr), ("rts", address.rts)):
            if level is not None:
                self._set_line(line, level)

    def _set_line(self, line: str, level: bool) -> None:
        if self._interface is None:
            state = constants.LineState.asserted if level else constants.LineState.unasserted
            self._resource.set_visa_attribute(ResourceAttribute[f"asrl_{line}_state"], state)
            return
        try:
            setattr(self._interface, line, level)  # pyvisa-py has no such attributes
        except OSError as error:
            if error.errno not in (errno.ENOTTY, errno.EINVAL):  # a pty has no such lines
                raise

    def _bytes_to_read(self, needed: int) -> int:
        return min(int(self._resource.bytes_in_buffer), _SERIAL_READ_BYTES)


class _Socket(_Resource):
    """A SOCKET resource."""

    def __init__(self, resource: Any, address: Address, opened: ExitStack) -> None:
        super().__init__(resource, address, opened)
        # With END not suppressed, a read returns a partial result and does not time out on it.
        resource.set_visa_attribute(ResourceAttribute.suppress_end_enabled, constants.VI_FALSE)
        self._socket = self._interface if isinstance(self._interface, socket.socket) else None
        if self._socket:
            # pyvisa-py opens a refused port without a word, and its NODELAY setter raises.
            if number := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(number, os.strerror(number))
            send_at_once(self._socket)
        else:
            resource.timeout = _BLIND_READ_TIMEOUT_MS
            with suppress(*_UNSUPPORTED):
                resource.set_visa_attribute(ResourceAttribute.tcpip_nodelay, constants.VI_TRUE)

    def _bytes_to_read(self, needed: int) -> int:
        if not self._socket:
            return needed
        # pyvisa-py takes a closed peer for a time-out, and spins until then: look first.
        if not select.select([self._socket], [], [], POLL_S)[0]:
            return 0
        return len(_unless_closed(self._socket.recv(MAX_FRAME_BYTES, socket.MSG_PEEK)))


class _Messages(_Resource):
    """A message-based resource: HiSLIP, VXI-11, USBTMC or GPIB.

    A gateway to a serial line may never mark the end of a message. So a reply is awaited by reading
    one byte, which a time-out cannot lose, and then read by its known lengths.
    """

    is_message_based = True

    def __init__(self, resource: Any, address: Address, opened: ExitStack) -> None:
        super().__init__(resource, address, opened)
        self._wait_s = _FIRST_WAIT_S
        self._is_in_reply = False
        self._sockets = _watch_sockets(self._interface)

    def write(self, data: bytes) -> bool:
        self._wait_s, self._is_in_reply = _FIRST_WAIT_S, False
        try:
            self._limit_calls(self._timeout_s)
        except Exception as error:
            self._raise_unless_loss(error)
        return super().write(data)

    def read(self, needed: int) -> bytes:
        data = super().read(needed)
        self._is_in_reply = bool(data)
        return data

    def _bytes_to_read(self, needed: int) -> int:
        if self._is_in_reply:
            self._limit_calls(self._timeout_s)
            return needed
        self._limit_calls(self._wait_s)
        self._wait_s = min(2 * self._wait_s, self._timeout_s)
        return 1

    def _limit_calls(self, seconds: float) -> None:
        self._resource.timeout = max(round(1000 * seconds), 1)  # to USBTMC, 0 means no limit

    def _raise_unless_loss(self, error: Exception) -> None:
        try:
            super()._raise_unless_loss(error)
        except TransportError:
            # Or closing a VXI-11 link would wait 5 s for the other end to agree.
            for each in self._sockets:
                with suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)
            raise


class _WatchedSocket(socket.socket):
    """Raises when the other end has closed. pyvisa-py would spin, on HiSLIP perhaps for ever."""

    def recv(self, *arguments: Any) -> bytes:
        return _unless_closed(super().recv(*arguments))

    def recv_into(self, *arguments: Any, **options: Any) -> int:
        return _unless_closed(super().recv_into(*arguments, **options))


def _watch_sockets(client: Any) -> list[socket.socket]:
    """Put a _WatchedSocket in the place of each socket of a pyvisa-py client, and return them."""
    watched: list[socket.socket] = []
    for name, plain in list(getattr(client, "__dict__", {}).items()):
        if isinstance(plain, socket.socket):
            send_at_once(plain)
            timeout_s = plain.gettimeout()
            watched.append(_WatchedSocket(fileno=plain.detach()))
            watched[-1].settimeout(timeout_s)
            setattr(client, name, watched[-1])
    return watched


def _unless_closed(received: _Received) -> _Received:
    if not received:
        raise ConnectionError("the other end closed the connection")
    return received
