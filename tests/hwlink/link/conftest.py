import dataclasses
import socket
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from firmware_protocol import Product, Program, Update, Wait, messages
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.responder import Responder
from sim_backend import Emulator, load_profile

LINES = 16


class Rig:
    """A byte-level board that logs what it is asked and what it runs, and a twin of its chip.

    `on_request(message)` may block, or return False to lose the request; `on_reply` likewise.
    """

    def __init__(self, boot_id=1, simulated=True, **changes):
        profile = load_profile("capacitor").replace(arrays=[(LINES, LINES)], **changes)
        self.chip, self.twin = (Emulator(profile, engine="reference") for _ in range(2))
        self.info = dataclasses.replace(self.chip.info, boot_id=boot_id, simulated=simulated)
        self.requests, self.ran = [], []
        self.on_request = self.on_reply = self.on_run = lambda _: True
        self._random = np.random.default_rng(0)
        self._numbers = iter(range(1, 10**6))
        self.reboot(boot_id)

    def reboot(self, boot_id):
        self.info = dataclasses.replace(self.info, boot_id=boot_id)
        self._responder = Responder(self.info, self._execute)
        self._decoder = FrameDecoder(self.info.max_frame_bytes)

    def feed(self, data):
        return b"".join(map(self._answer, self._decoder.feed(data)))

    def idle(self):
        return b"".join(map(self._answer, self._decoder.idle()))

    def codes(self, vectors):
        return self._random.integers(-20, 21, (vectors, LINES), dtype=np.int8)

    def program(self, vectors=4, x=None):
        """Return a program with no reset, which its first wait tells from all the others."""
        update = Update(0, self.codes(vectors), self.codes(vectors))
        x = self.codes(vectors) if x is None else x
        return Program([Wait(next(self._numbers)), update, Product(0, x, LINES)])

    def check(self, driver, program):
        """Run a program both ways; it must run once, and give the twin's codes."""
        before = len(self.ran)
        np.testing.assert_array_equal(driver.run(program), self.twin.run(program))
        assert self.ran[before:] == [program.operations[0].duration_ns]

    def _answer(self, frame):
        self.requests.append(request := messages.from_frame(frame))
        if self.on_request(request) is False:
            return b""
        reply = self._responder.answer(frame)
        return b"" if self.on_reply(messages.from_frame(reply)) is False else reply.encode()

    def _execute(self, operations):
        if not operations:
            return np.empty(0, np.int16)
        self.ran.append(operations[0].duration_ns)
        self.on_run(operations)
        return self.chip.execute(operations)


@pytest.fixture
def make_rig():
    return Rig


@pytest.fixture
def rig():
    return Rig()


@pytest.fixture
def listening():
    """Accept one loopback connection, give it to `handle` in a thread, and yield the port."""

    @contextmanager
    def listen(handle):
        def accept():
            with suppress(OSError), listener.accept()[0] as connection:
                handle(connection)

        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(30)
            thread = threading.Thread(target=accept, daemon=True)
            thread.start()
            yield listener.getsockname()[1]
            thread.join(30)

    return listen
