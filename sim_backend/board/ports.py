"""The two ways to reach a served board: a pseudo-terminal and a TCP port.

Each carries bytes between a host and a cable, without blocking. `host` is the connection of the
host that is being served, and `others` is what else to wait on. `receive` deals with the handles
that can be read, and `transmit` passes on to the host as much as it will take.
"""

import os
import socket
import sys
from contextlib import suppress

from firmware_protocol import messages
from firmware_protocol.frames import FrameDecoder
from hwlink_base.errors import InputError, LinkError
from sim_backend.board.cable import Cable

READ_BYTES = 1 << 16
MAX_CLIENTS = 16
Handle = int | socket.socket


class PtyPort:
    """A pseudo-terminal, which a host opens as it would a serial port."""

    def __init__(self, cable: Cable) -> None:
        if sys.platform == "win32":
            raise InputError("Windows has no pseudo-terminals; serve on TCP, at 127.0.0.1:0")
        import tty

        self._cable = cable
        try:
            # The terminal's own end stays open here, or the pty would hang up between clients.
            self.host, self._terminal = os.openpty()
        except OSError as error:
            raise LinkError(f"cannot make a pty: {error.strerror}; serve on TCP") from error
        tty.setraw(self._terminal)
        os.set_blocking(self.host, False)
        self.url = os.ttyname(self._terminal)
        self.others: list[Handle] = []

    def receive(self, readable: list[Handle]) -> None:
        if self.host in readable:
            with suppress(BlockingIOError):
                self._cable.send(os.read(self.host, READ_BYTES))

    def transmit(self) -> None:
        with suppress(BlockingIOError):
            del self._cable.arrived[: os.write(self.host, self._cable.arrived)]

    def close(self) -> None:
        os.close(self.host)
        os.close(self._terminal)


class TcpPort:
    """A listening socket. The oldest client is served, and the others are told BUSY."""

    def __init__(self, cable: Cable, address: str) -> None:
        self._cable = cable
        name, colon, number = address.rpartition(":")
        if not (colon and number.isascii() and number.isdigit() and int(number) < 2**16):
            raise InputError(
                f"cannot listen on {address!r}; write HOST:PORT, e.g. 127.0.0.1:5025 "
                "(port 0 picks a free one)"
            )
        name = name.strip("[]") or "127.0.0.1"
        family = socket.AF_INET6 if ":" in name else socket.AF_INET
        try:
            self._listener = socket.create_server((name, int(number)), family=family)
        except (OSError, TypeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
            raise LinkError(
                f"cannot listen on {address}: {cause}; check the host, or use port 0 for a free one"
            ) from error
        self._listener.setblocking(False)
        name = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(name, name)  # one cannot connect to "any"
        name = f"[{name}]" if ":" in name else name
        self.url = f"socket://{name}:{self._listener.getsockname()[1]}"
        self._clients: dict[socket.socket, FrameDecoder] = {}

    @property
    def host(self) -> socket.socket | None:
        return next(iter(self._clients), None)

    @property
    def others(self) -> list[Handle]:
        return [self._listener, *list(self._clients)[1:]]

    def receive(self, readable: list[Handle]) -> None:
        # Oldest first: a host that has just left must not make its successor look second.
        for client in [each for each in self._clients if each in readable]:
            try:
                data = client.recv(READ_BYTES)
                if not data:
                    self._drop(client)
                elif client is self.host:
                    self._cable.send(data)
                else:
                    self._turn_away(client, data)
            except BlockingIOError:
                pass
            except OSError:
                self._drop(client)
        if self._listener in readable:
            with suppress(OSError):  # the client may have gone already
                self._accept()

    def transmit(self) -> None:
        if not (host := self.host):
            self._cable.unplug()
            return
        try:
            del self._cable.arrived[: host.send(self._cable.arrived)]
        except BlockingIOError:
            pass
        except OSError:
            self._drop(host)

    def close(self) -> None:
        for each in (*self._clients, self._listener):
            each.close()

    def _accept(self) -> None:
        client, _ = self._listener.accept()
        if len(self._clients) >= MAX_CLIENTS:
            self._drop(list(self._clients)[1])
        self._clients[client] = FrameDecoder()
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A host that lost its power sends no goodbye; keep-alives free the board in about 30 s.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3)):
            if hasattr(socket, option):
                client.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def _turn_away(self, client: socket.socket, data: bytes) -> None:
        busy = messages.Refused(messages.Reason.BUSY)
        for frame in self._clients[client].feed(data):
            if not frame.kind & messages.REPLY_BIT:
                client.send(messages.to_frame(busy, frame.session, frame.sequence).encode())

    def _drop(self, client: socket.socket) -> None:
        if client is self.host:
            self._cable.unplug()
        del self._clients[client]
        client.close()
