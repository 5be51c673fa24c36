"""Serving a board, in the foreground or in a thread."""

import select
import socket
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Self

from hwlink_base.checks import real_number, whole_number
from sim_backend.board.cable import Cable
from sim_backend.board.faults import Faults
from sim_backend.board.ports import Handle, PtyPort, TcpPort
from sim_backend.board.virtual import ByteBoard, VirtualBoard
from sim_backend.emulator import Emulator

MAX_WAIT_S = 0.5  # on Windows, Ctrl-C does not end a wait


class Server:
    """Serves a board on a port. As a context manager, it does so in a background thread.

    - `board`: a ByteBoard, or an Emulator, which is booted as a VirtualBoard.
    - `at`: "pty", or "HOST:PORT" for TCP, where port 0 picks one. The default is on loopback.
    - `faults`: damage to the link, as `Faults` or as text for `Faults.parse`.
    - `baud`, `latency_ms`: imitate a USB serial adapter.

    A bad argument raises InputError, and a port that cannot be opened LinkError.
    """

    def __init__(
        self,
        board: Emulator | ByteBoard,
        at: str = "127.0.0.1:0",
        *,
        faults: Faults | str | None = None,
        baud: int | None = None,
        latency_ms: float = 0.0,
    ) -> None:
        faults = faults if isinstance(faults, Faults) else Faults.parse(faults or "")
        baud = None if baud is None else whole_number(baud, "baud", 300)
        latency_s = real_number(latency_ms, "latency_ms", 0, 60_000) / 1000
        board = VirtualBoard.boot(board) if isinstance(board, Emulator) else board
        self._cable = Cable(board, faults, baud, latency_s)
        self._port = PtyPort(self._cable) if at == "pty" else TcpPort(self._cable, at)
        self._alarm, self._alarm_button = socket.socketpair()
        self._thread = threading.Thread(target=self._run_in_thread, name="board", daemon=True)
        self._crash: Exception | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._thread.join()
        if self._crash:
            raise self._crash

    @property
    def url(self) -> str:
        """What to connect to."""
        return self._port.url

    @property
    def injected(self) -> Mapping[str, int]:
        """How many faults of each kind have been injected."""
        return dict(self._cable.injected)

    def run(self) -> None:
        """Serve until stop() or an exception, then close the port."""
        try:
            while self._step():
                pass
        finally:
            self._port.close()
            self._alarm.close()
            self._alarm_button.close()

    def stop(self) -> None:
        """Make run() return soon. Safe in any thread, and in a signal handler."""
        with suppress(OSError):  # already stopped
            self._alarm_button.send(b"!")

    def _run_in_thread(self) -> None:
        try:
            self.run()
        except Exception as error:
            self._crash = error

    def _step(self) -> bool:
        cable, port = self._cable, self._port
        host: list[Handle] = [] if port.host is None else [port.host]
        readable, _, _ = select.select(
            [self._alarm, *port.others, *(host if cable.has_room else [])],
            host if cable.arrived else [],
            [],
            min(max(cable.next_due - time.monotonic(), 0), MAX_WAIT_S),
        )
        if self._alarm in readable:
            return False
        port.receive(readable)
        cable.work(host_is_silent=port.host not in readable)
        if cable.arrived:
            port.transmit()
        return True


@contextmanager
def serve(
    board: Emulator | ByteBoard,
    at: str = "127.0.0.1:0",
    *,
    faults: Faults | str | None = None,
    baud: int | None = None,
    latency_ms: float = 0.0,
) -> Iterator[str]:
    """Serve `board` in a background thread, and yield its URL.

    `at`, `faults`, `baud`, `latency_ms` and the errors are those of `Server`.
    """
    with Server(board, at, faults=faults, baud=baud, latency_ms=latency_ms) as server:
        yield server.url


def visa_url(url: str) -> str:
    """Return the URL that reaches the server at `url` through PyVISA."""
    if not url.startswith("socket://"):
        return f"visa://ASRL{url}::INSTR"
    host, _, port = url.removeprefix("socket://").rpartition(":")
    return f"visa://TCPIP::{host}::{port}::SOCKET"
