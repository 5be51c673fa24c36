"""VISA resources, through PyVISA, on a vendor's library or on pyvisa-py.

A VISA read that times out throws away what it had read. So wherever the waiting bytes can be
counted, exactly those are read. clear() and flush() are never called: they hang on a dead socket.
"""

import dataclasses
import os
import re
import select
import socket
import time
from contextlib import ExitStack, suppress
from typing import Any

import pyvisa
from pyvisa import constants

from firmware_protocol.frames import MAX_FRAME_BYTES
from hwlink.link.address import Address
from hwlink.link.transports.base import (
    POLL_S,
    PORT_ERRORS,
    RECEIVE_BUFFER_BYTES,
    TransportError,
    open_failure,
    send_at_once,
    wait_for_room,
    write_timeout_s,
)
from hwlink.link.transports.serial_port import SerialTransport
from hwlink_base.errors import InputError

_ERRORS = (pyvisa.Error, *PORT_ERRORS)
_UNSUPPORTED = (*_ERRORS, NotImplementedError, ValueError)
_SERIAL_READ_BYTES = 256  # pyvisa-py reads byte by byte, and may time out on more
_BLIND_READ_TIMEOUT_MS = 200  # never 0, which pyvisa-py's USBTMC takes as no time-out
_FIRST_NAP_S = 0.0005


class VisaTransport:
    """A Transport on an ASRL, SOCKET or message-based (USBTMC, GPIB, VXI-11) resource."""

    def __init__(self, address: Address) -> None:
        self._opened = ExitStack()
        self._socket: socket.socket | None = None
        self._nap_s = _FIRST_NAP_S
        self._write_timeout_s = write_timeout_s(address)
        try:
            self._open(address)
        except BaseException as error:
            self.close()
            if isinstance(error, TransportError) or not isinstance(error, Exception):
                raise
            if "INV_RSRC_NAME" in str(error):
                raise InputError(
                    f"{address.target} is not a VISA resource name; write e.g. "
                    "visa://ASRL7::INSTR or visa://TCPIP::127.0.0.1::5025::SOCKET"
                ) from error
            raise open_failure(address, error) from error  # pyvisa-py raises plain Exceptions

    def write(self, data: bytes) -> bool:
        self._nap_s = _FIRST_NAP_S
        try:
            if wait_for_room(self._python_interface(), self._write_timeout_s):
                self._resource.write_raw(data)
                return True
        except _ERRORS as error:
            _raise_unless_timeout(error)
        return False

    def read(self, needed: int) -> bytes:
        started = time.monotonic()
        data = b""
        try:
            if count := self._bytes_to_read(needed):
                data = self._resource.read_bytes(count, break_on_termchar=True)
        except _ERRORS as error:
            _raise_unless_timeout(error)
        if data:
            self._nap_s = _FIRST_NAP_S
        else:
            time.sleep(max(0.0, started + self._nap_s - time.monotonic()))
            self._nap_s = min(1.5 * self._nap_s, POLL_S)
        return data

    def close(self) -> None:
        self._socket = None
        with suppress(*_ERRORS):
            self._opened.close()

    def _open(self, address: Address) -> None:
        if path := re.fullmatch(r"ASRL(/.+?)(::INSTR)?", address.target, re.IGNORECASE):
            # pyvisa-py ignores locks, and its open would reset another user's baud rate.
            lock = SerialTransport(dataclasses.replace(address, scheme="", target=path[1]))
            self._opened.callback(lock.close)
        # The manager is shared by the whole process: closing it would close other instruments.
        resource: Any = pyvisa.ResourceManager().open_resource(
            address.target, open_timeout=round(address.open_timeout_s * 1000)
        )
        self._opened.callback(resource.close)
        self._resource = resource
        resource.read_termination = None
        self._is_serial = isinstance(resource, pyvisa.resources.SerialInstrument)
        self._is_stream = isinstance(resource, pyvisa.resources.TCPIPSocket)
        if self._is_serial:
            self._set_up_serial(address.baud)
        elif self._is_stream:
            self._set_up_socket()
        can_count = self._is_serial or self._socket
        resource.timeout = 1000 * self._write_timeout_s if can_count else _BLIND_READ_TIMEOUT_MS

    def _set_up_serial(self, baud: int) -> None:
        resource = self._resource
        resource.baud_rate = baud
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
            self._python_interface().set_buffer_size(rx_size=RECEIVE_BUFFER_BYTES)

    def _set_up_socket(self) -> None:
        attribute = constants.ResourceAttribute
        # With END not suppressed, a read returns a partial result and does not time out on it.
        self._resource.set_visa_attribute(attribute.suppress_end_enabled, constants.VI_FALSE)
        interface = self._python_interface()
        if isinstance(interface, socket.socket):
            # pyvisa-py opens a refused port without a word, and its NODELAY setter raises.
            if number := interface.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(number, os.strerror(number))
            send_at_once(interface)
            self._socket = interface
        else:
            with suppress(*_UNSUPPORTED):
                self._resource.set_visa_attribute(attribute.tcpip_nodelay, constants.VI_TRUE)

    def _python_interface(self) -> Any:
        """Return the socket or port under a pyvisa-py session; None for a vendor's library."""
        sessions = getattr(self._resource.visalib, "sessions", {})
        return getattr(sessions.get(self._resource.session), "interface", None)

    def _bytes_to_read(self, needed: int) -> int:
        if self._is_serial:
            return min(int(self._resource.bytes_in_buffer), _SERIAL_READ_BYTES)
        if not self._socket:
            return needed if self._is_stream else MAX_FRAME_BYTES  # a message ends by itself
        # pyvisa-py takes a closed peer for a time-out, and spins until then: look first.
        if not select.select([self._socket], [], [], POLL_S)[0]:
            return 0
        if waiting := self._socket.recv(MAX_FRAME_BYTES, socket.MSG_PEEK):
            return len(waiting)
        raise TransportError("the other end closed the connection")


def _raise_unless_timeout(error: Exception) -> None:
    if getattr(error, "error_code", None) != constants.StatusCode.error_timeout:
        raise TransportError(str(error)) from error
