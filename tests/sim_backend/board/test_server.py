"""The virtual board, against clients that misbehave."""

import os
import socket
import struct
import time
from contextlib import contextmanager

import numpy as np
import pytest

from firmware_protocol import Product, Program, Reset, Update, messages
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.instructions import assemble
from firmware_protocol.messages import Download, Hello, Info, Reason, Refused, Run, Upload
from hwlink.link import open_board
from hwlink_base.errors import InputError, LinkError
from sim_backend import Emulator
from sim_backend.board import Server, VirtualBoard, serve
from sim_backend.board.cable import MAX_HELD_BYTES

X = np.full((30, 100), 20, np.int8)
PROGRAM = Program([Reset(1, 9), Update(1, X, X), Product(1, X, 100)])


def encoded(*requests):
    return b"".join(messages.to_frame(each, 7, n).encode() for n, each in enumerate(requests))


@contextmanager
def raw(url):
    with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), 20) as client:
        yield client


def replies(client, count):
    decoder, frames = FrameDecoder(), []
    while len(frames) < count:
        data = client.recv(4096)
        assert data
        frames += decoder.feed(data)
    return [messages.from_frame(frame) for frame in frames]


def assert_serves(url):
    with open_board(url) as driver:
        np.testing.assert_array_equal(driver.run(PROGRAM), Emulator().run(PROGRAM))


def test_booting_changes_nothing_but_the_boot_id():
    emulator, untagged = Emulator(), Program(PROGRAM.operations[1:])
    hellos = [VirtualBoard.boot(emulator).feed(encoded(Hello())) for _ in range(2)]
    assert hellos[0] != hellos[1]
    assert emulator.clock_s == 0
    np.testing.assert_array_equal(emulator.run(untagged), Emulator().run(untagged))


def test_oversized_programs_are_refused():
    with serve(Emulator()) as url, raw(url) as client:
        client.sendall(encoded(Hello(), Run(1, 0, 2**32 - 1), Upload(1, 2**32 - 1, b"x")))
        assert replies(client, 3)[1:] == [Refused(Reason.OUT_OF_RANGE)] * 2


def test_a_frame_behind_a_stump_is_answered_after_the_gap():
    with serve(Emulator()) as url, raw(url) as client:
        client.sendall(encoded(Upload(1, 0, bytes(4000)))[:50] + encoded(Hello()))
        assert isinstance(replies(client, 1)[0], Info)


def test_a_pty_outlives_garbage_and_its_clients():
    junk = np.random.default_rng(0).bytes(200_000)
    with serve(Emulator(), "pty") as url:
        for litter in (junk, encoded(*[Hello()] * 300), encoded(Upload(1, 0, bytes(999)))[:99]):
            with open(os.open(url, os.O_WRONLY | os.O_NOCTTY), "wb") as vandal:  # noqa: PTH123
                vandal.write(litter)
            assert_serves(url)


def test_a_client_that_floods_reads_nothing_and_vanishes():
    image, address = assemble(PROGRAM)
    with Server(Emulator()) as server:
        with raw(server.url) as client:
            client.sendall(
                encoded(Hello(), Upload(1, 0, image[:4000]), Upload(1, 4000, image[4000:]))
            )
            client.sendall(encoded(Run(1, address, 3)))
            client.settimeout(0.3)
            flood = encoded(Download(1, 0, 2000)) * 1000  # 4 MB of replies
            with pytest.raises(TimeoutError):  # noqa: PT012
                for _ in range(5000):
                    client.sendall(flood)
            cable = server._cable
            assert len(cable.arrived) + cable._to_host.held_bytes < 16 * MAX_HELD_BYTES
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        assert_serves(server.url)


def test_a_second_client_is_busy_until_the_first_leaves():
    with serve(Emulator()) as url, raw(url) as first, raw(url) as second:
        second.sendall(encoded(Hello()))
        assert replies(second, 1) == [Refused(Reason.BUSY)]
        first.close()
        second.sendall(encoded(Hello()))
        assert isinstance(replies(second, 1)[0], Info)


def test_baud_and_latency_slow_the_replies():
    with serve(Emulator(), baud=19_200, latency_ms=100) as url, raw(url) as client:
        started = time.monotonic()
        client.sendall(encoded(Hello()))
        replies(client, 1)
        assert time.monotonic() - started >= 0.1 + 190 * 10 / 19_200 - 0.001


def test_a_board_that_crashes_in_the_thread_is_not_hidden():
    class Broken:
        def feed(self, data):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError), serve(Broken()) as url:
        open_board(url)


def test_addresses():
    for at in ("127.0.0.1", "127.0.0.1:http", "127.0.0.1:65536"):
        with pytest.raises(InputError, match="HOST:PORT"):
            Server(Emulator(), at)
    with serve(Emulator(), ":0") as url:
        assert url.startswith("socket://127.0.0.1:")
        with pytest.raises(LinkError, match="in use.*port 0"):
            Server(Emulator(), url.removeprefix("socket://"))
