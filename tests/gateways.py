"""Loopback servers that put a served board behind HiSLIP, VXI-11 or RFC 2217."""

import select
import socket
import struct
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import serial
from serial import rfc2217

from firmware_protocol.frames import FrameDecoder


def receive(connection, count):
    data = connection.recv(count, socket.MSG_WAITALL) if count else b""
    if len(data) < count:
        raise ConnectionError
    return data


class Listener:
    """Gives each connection to `serve`, in a thread of its own."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._connections, self._threads = [], []
        self._is_open = True

    def __enter__(self):
        self._start(self._accept)
        return self

    def __exit__(self, *_):
        self._is_open = False
        socket.create_connection(("127.0.0.1", self.port)).close()  # ends the wait in accept()
        self._threads[0].join()
        self._listener.close()
        self.drop()
        for thread in self._threads:
            thread.join()

    def drop(self):
        """Cut every connection."""
        for each in self._connections:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _start(self, work, *arguments):
        self._threads.append(threading.Thread(target=work, args=arguments, daemon=True))
        self._threads[-1].start()

    def _accept(self):
        while self._is_open:
            self._connections.append(connection := self._listener.accept()[0])
            self._start(self._serve_until_closed, connection)

    def _serve_until_closed(self, connection):
        with suppress(OSError), connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve(connection)


class Gateway(Listener):
    """Relays to the board at a socket:// URL. Each client waits `delay_s` for a first answer."""

    def __init__(self, board_url, delay_s=0.0):
        super().__init__()
        self._board_port = int(board_url.rpartition(":")[2])
        self._delay_s = delay_s

    def board(self):
        time.sleep(self._delay_s)
        board = socket.create_connection(("127.0.0.1", self._board_port))
        board.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return board


class Hislip(Gateway):
    """Sends each of the board's frames as one message, with the id of its request."""

    HEADER = struct.Struct("!2sBBIQ")
    INITIALIZE, DATA_END, MAX_SIZE, ASYNC_INITIALIZE = 0, 7, 15, 17
    out_of_step = False  # set it, and the next reply has a byte too many before it

    @property
    def url(self):
        return f"visa://TCPIP::127.0.0.1::hislip0,{self.port}::INSTR"

    def serve(self, client):
        kind, _, payload = self._receive(client)
        if kind == self.INITIALIZE:
            with self.board() as board:
                self._send(client, kind + 1, 0x0100_0001)
                self._relay(client, board)
        while kind in (self.ASYNC_INITIALIZE, self.MAX_SIZE):
            self._send(client, kind + 1, 0, payload)
            kind, _, payload = self._receive(client)

    def _relay(self, client, board):
        decoder, message_ids = FrameDecoder(), {}
        while True:
            readable = select.select([client, board], [], [])[0]
            if client in readable:
                _, message_id, payload = self._receive(client)
                message_ids |= {each.sequence: message_id for each in FrameDecoder().feed(payload)}
                board.sendall(payload)
            if board in readable:
                if not (data := board.recv(65536)):
                    return
                for frame in decoder.feed(data):
                    if self.out_of_step:
                        self.out_of_step = False
                        client.sendall(b"?")
                    reply_to = message_ids.get(frame.sequence, message_id)
                    self._send(client, self.DATA_END, reply_to, frame.encode())

    def _receive(self, client):
        _, kind, _, parameter, length = self.HEADER.unpack(receive(client, self.HEADER.size))
        return kind, parameter, receive(client, length)

    def _send(self, client, kind, parameter, payload=b""):
        client.sendall(self.HEADER.pack(b"HS", kind, 0, parameter, len(payload)) + payload)


class Vxi11(Gateway):
    """A gateway to a serial line: it never sends END. Its URL names the port, so no portmapper."""

    CREATE_LINK, WRITE, READ = 10, 11, 12
    IO_TIMEOUT, REQUESTED_COUNT = 15, 1
    LAST_FRAGMENT = 1 << 31

    @property
    def url(self):
        return f"visa://TCPIP::127.0.0.1,{self.port}::inst0::INSTR"

    def serve(self, client):
        with self.board() as board:
            while True:
                (mark,) = struct.unpack("!I", receive(client, 4))
                call = receive(client, mark - self.LAST_FRAGMENT)
                xid, procedure = struct.unpack_from("!I16xI", call)
                reply = struct.pack("!II16x", xid, 1) + self._answer(procedure, call[40:], board)
                client.sendall(struct.pack("!I", self.LAST_FRAGMENT + len(reply)) + reply)

    def _answer(self, procedure, arguments, board):
        if procedure == self.CREATE_LINK:
            return struct.pack("!4I", 0, 1, 0, 1024)
        if procedure == self.WRITE:
            (length,) = struct.unpack_from("!16xI", arguments)
            board.sendall(arguments[20 : 20 + length])
            return struct.pack("!2I", 0, length)
        if procedure != self.READ:
            return bytes(4)
        count, timeout_ms = struct.unpack_from("!4x2I", arguments)
        data, deadline = b"", time.monotonic() + timeout_ms / 1000
        while len(data) < count:
            if not select.select([board], [], [], max(deadline - time.monotonic(), 0))[0]:
                break
            data += receive(board, 1) if count == 1 else board.recv(count - len(data))
        status = (0, self.REQUESTED_COUNT) if len(data) == count else (self.IO_TIMEOUT, 0)
        return struct.pack("!3I", *status, len(data)) + data + bytes(-len(data) % 4)


class Rfc2217(Gateway):
    """A terminal server. `line` shows the settings that it was asked for."""

    @property
    def url(self):
        return f"rfc2217://127.0.0.1:{self.port}"

    def serve(self, client):
        self.line = serial.serial_for_url("loop://")
        with self.board() as board:
            telnet = rfc2217.PortManager(self.line, SimpleNamespace(write=client.sendall))
            while True:
                source = select.select([client, board], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                if source is client:
                    board.sendall(b"".join(telnet.filter(data)))
                else:
                    client.sendall(b"".join(telnet.escape(data)))
