"""Serial ports, socket:// and rfc2217://, through pyserial."""

import select
import socket
from contextlib import suppress
from typing import Any

import serial
from serial.urlhandler import protocol_socket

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


class _SocketPort(protocol_socket.Serial):
    """pyserial's socket://, less its Nagle delay, its fixed 5 s to connect and its 0.3 s close."""

    open_timeout_s: float

    def open(self) -> None:
        self.logger = None
        self._socket = socket.create_connection(self.from_url(self.port or ""), self.open_timeout_s)
        self._socket.setblocking(False)
        send_at_once(self._socket)
        self.is_open = True

    @property
    def in_waiting(self) -> int:
        # pyserial's own count is only 0 or 1. The short wait lets one read take a whole burst.
        if not select.select([self._socket], [], [], POLL_S)[0]:
            return 0
        return len(self._socket.recv(RECEIVE_BUFFER_BYTES, socket.MSG_PEEK))

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._socket.close()


class SerialTransport:
    """A Transport on a pyserial port."""

    is_message_based = False

    def __init__(self, address: Address, open_timeout_s: float) -> None:
        self._port = _open_port(address, open_timeout_s)
        self._write_timeout_s = write_timeout_s(address)

    def write(self, data: bytes) -> bool:
        try:
            if not self._port.is_open:
                raise serial.PortNotOpenError
            return wait_for_room(self._port, self._write_timeout_s) and bool(self._port.write(data))
        except serial.SerialTimeoutException:
            return False  # partly or wholly sent: the replies will tell
        except PORT_ERRORS as error:
            raise TransportError(str(error)) from error

    def read(self, needed: int) -> bytes:
        try:
            return bytes(self._port.read(max(needed, self._port.in_waiting)))
        except PORT_ERRORS as error:
            raise TransportError(str(error)) from error

    def close(self) -> None:
        with suppress(*PORT_ERRORS):
            if not self._port.name.startswith("rfc2217"):
                self._port.reset_output_buffer()  # or closing waits for a stuck line to drain
        with suppress(*PORT_ERRORS):
            self._port.close()


def _open_port(address: Address, open_timeout_s: float) -> Any:
    """Open a pyserial port for a board: 8N1, no flow control, locked against other programs."""
    # Time-outs are set once: each change reconfigures the port, which loses data on Windows.
    settings: dict[str, Any] = {"baudrate": address.baud, "timeout": POLL_S, "xonxoff": False}
    port: Any
    try:
        if address.scheme == "socket":
            port = _SocketPort(write_timeout=write_timeout_s(address), **settings)
            port.port, port.open_timeout_s = str(address), open_timeout_s
        elif address.scheme == "rfc2217":
            # It rejects write_timeout. Not every server confirms the modem lines.
            url = f"{address}?ign_set_control&timeout={open_timeout_s}"
            port = serial.serial_for_url(url, do_not_open=True, **settings)
        else:
            port = serial.Serial(write_timeout=write_timeout_s(address), exclusive=True, **settings)
            port.port = address.target
        # Before opening, which would otherwise assert both.
        port.dtr, port.rts = bool(address.dtr), bool(address.rts)
        port.open()
    except (*PORT_ERRORS, ValueError, NotImplementedError) as error:
        raise open_failure(address, error) from error
    # Linux: FTDI adapters hold short replies for 16 ms unless told not to.
    with suppress(AttributeError, ValueError, NotImplementedError, *PORT_ERRORS):
        port.set_low_latency_mode(True)
    # Windows: the receive buffer is 4096 bytes unless a larger one is asked for.
    with suppress(AttributeError, *PORT_ERRORS):
        port.set_buffer_size(rx_size=RECEIVE_BUFFER_BYTES)
    return port
