"""The driver on a sound link."""

import logging
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol import Product, Program, ProtocolError, Wait
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.messages import Done, Download, Run, Upload
from hwlink.link import open_board
from hwlink.link.memory import MemoryMap
from hwlink.link.wire import Wire
from hwlink_base.errors import LinkError
from sim_backend.board import serve


def uploaded_bytes(driver, program):
    before = driver.stats.payload_bytes
    codes = driver.run(program)
    return driver.stats.payload_bytes - before - codes.nbytes


def test_recurring_operands_are_uploaded_once_by_content(rig):
    probes = rig.codes(100)
    with serve(rig) as url, open_board(url) as driver:
        first, second = rig.program(x=probes), rig.program(x=probes.copy())
        assert uploaded_bytes(driver, first) == first.memory_bytes
        assert uploaded_bytes(driver, second) == second.memory_bytes - probes.size


def test_probes_that_take_turns_outlast_data_that_fills_the_memory(make_rig):
    rig = make_rig(memory_bytes=4096)
    probes = [rig.codes(30), rig.codes(40)]
    with serve(rig) as url, open_board(url) as driver:
        programs = [rig.program(80, x=probes[turn % 2]) for turn in range(12)]
        saved = [each.memory_bytes - uploaded_bytes(driver, each) for each in programs]
    assert saved[4:] == [each.size for each in probes] * 4


def test_an_array_changed_between_runs_is_uploaded_again(rig):
    x = rig.codes(3)
    with serve(rig) as url, open_board(url) as driver:
        rig.check(driver, rig.program(x=x))
        x *= -3
        rig.check(driver, rig.program(x=x))


@given(
    st.lists(st.tuples(st.lists(st.integers(0, 11), max_size=6), st.integers(0, 40), st.booleans()))
)
def test_the_memory_map_never_trusts_bytes_that_are_not_there(programs):
    pool = [bytes([n + 1]) * (3 + 7 * n) for n in range(12)]
    memory, memory_map = bytearray(200), MemoryMap(200)
    for picks, instruction_bytes, is_finished in programs:
        operands = {pool[n] for n in picks}
        if sum(map(len, operands)) + instruction_bytes > 200:
            continue
        plan = memory_map.plan(sorted(operands), instruction_bytes)
        writes = [(plan.addresses[each], each) for each in plan.missing]
        for address, data in [*writes, (plan.instructions_address, b"\xee" * instruction_bytes)]:
            memory[address : address + len(data)] = data if is_finished else bytes(len(data))
        assert len(memory) == 200
        if is_finished:
            memory_map.confirm(plan)
            assert all(memory.startswith(each, plan.addresses[each]) for each in operands)


def test_refused_programs_run_nothing_and_spoil_nothing(make_rig):
    rig = make_rig(memory_bytes=1024)
    probes = rig.codes(20)
    with serve(rig) as url, open_board(url) as driver:
        rig.check(driver, rig.program(x=probes))
        with pytest.raises(ProtocolError, match="split it"):
            driver.run(rig.program(100))
        spoilt = rig.program(19)  # overwrites the probes
        spoilt.operands[-1][0, 0] = 100
        with pytest.raises(ProtocolError, match="refused operation 2"):
            driver.run(spoilt)
        rig.check(driver, rig.program(x=probes))
    assert len(rig.ran) == 2


def test_an_empty_program_runs(rig):
    with serve(rig) as url, open_board(url) as driver:
        assert driver.run(Program([])).shape == (0,)
        rig.check(driver, rig.program())


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("kind", [Upload, Run, Download])
def test_ctrl_c_leaves_the_board_usable(make_rig, monkeypatch, kind, when):
    rig = make_rig(memory_bytes=1024)
    probes, send = rig.codes(20), Wire.send

    def interrupted(wire, frames):
        if not any(frame.kind == {Upload: 2, Run: 3, Download: 4}[kind] for frame in frames):
            return send(wire, frames)
        if when == "after":
            send(wire, frames)
        else:
            wire.send_bytes(frames[0].encode()[:20])
        raise KeyboardInterrupt

    with serve(rig) as url, open_board(url) as driver:
        rig.check(driver, rig.program(x=probes))
        cut_off = rig.program(19)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(Wire, "send", interrupted)
            driver.run(cut_off)
        driver.run(Program([]))
        has_run = when == "after" and kind is not Upload
        assert len(rig.ran) == 1 + has_run
        if has_run:
            rig.twin.run(cut_off)
        rig.check(driver, rig.program(x=probes))


def test_threads_take_turns(rig):
    programs = [rig.program(40) for _ in range(24)]
    with serve(rig) as url, open_board(url) as driver, ThreadPoolExecutor(6) as pool:
        results = list(pool.map(driver.run, programs))
    assert sorted(rig.ran) == list(range(1, 25))
    for number in rig.ran:
        np.testing.assert_array_equal(results[number - 1], rig.twin.run(programs[number - 1]))


@pytest.mark.parametrize(("window_bytes", "frame_bytes"), [(1200, 256), (256, 256), (64, 64)])
def test_requests_are_pipelined_within_the_window(make_rig, monkeypatch, window_bytes, frame_bytes):
    rig = make_rig(window_bytes=window_bytes, max_frame_bytes=frame_bytes)
    unanswered, peaks, sizes = {}, [], []
    send, receive = Wire.send_bytes, Wire.receive

    def counted_send(wire, data):
        for frame in FrameDecoder().feed(data):
            sizes.append(len(frame.encode()))
            unanswered[frame.sequence] = sizes[-1]
        peaks.append(sum(unanswered.values()))
        return send(wire, data)

    def counted_receive(wire):
        frames = receive(wire)
        for frame in frames:
            unanswered.pop(frame.sequence, None)
        return frames

    with serve(rig) as url, open_board(url) as driver:
        monkeypatch.setattr(Wire, "send_bytes", counted_send)
        monkeypatch.setattr(Wire, "receive", counted_receive)
        delays_s = [0.4, 0]  # long enough for several probes
        rig.on_request = lambda _: time.sleep(delays_s.pop() if delays_s else 0)
        rig.check(driver, rig.program(100))
    assert driver.stats.probes
    assert window_bytes / 3 < max(peaks) <= window_bytes
    assert max(sizes) <= frame_bytes


def test_9600_baud_needs_no_setting_and_no_retry(rig):
    with serve(rig, baud=9600) as url, open_board(url) as driver:
        rig.check(driver, rig.program(20))
    assert driver.stats.retries == 0
    assert max(len(each.data) for each in rig.requests if isinstance(each, Upload)) < 300


def test_a_slow_board_is_probed_but_gets_no_copies(rig):
    rig.on_run = lambda _: time.sleep(0.7)
    with serve(rig) as url, open_board(url) as driver:
        rig.check(driver, rig.program())
    assert (driver.stats.retries, driver.stats.reconnects) == (0, 0)
    assert 0 < driver.stats.probes < 12


@pytest.mark.parametrize(
    "lost",
    [None, pytest.param(Run, marks=pytest.mark.long), pytest.param(Done, marks=pytest.mark.long)],
)
def test_a_program_may_take_longer_than_the_time_out(make_rig, lost):
    rig, to_lose = make_rig(simulated=False), [lost]
    rig.on_run = lambda operations: time.sleep(operations[1].duration_ns * 1e-9)
    rig.on_request = rig.on_reply = lambda each: not (type(each) in to_lose and to_lose.pop())
    with serve(rig) as url, open_board(url, timeout_s=1.5) as driver:
        rig.check(driver, Program([Wait(1), Wait(1_800_000_000), Product(0, rig.codes(1), 4)]))
    assert bool(driver.stats.retries) == bool(lost)
    assert driver.stats.probes <= 8


def test_a_reply_of_the_wrong_size_is_never_taken_for_codes(rig):
    execute = rig.chip.execute
    rig.chip.execute = lambda operations: execute(operations)[1:]
    with serve(rig) as url, open_board(url) as driver, pytest.raises(ProtocolError, match="Done"):
        driver.run(rig.program())


def test_sequence_numbers_wrap(rig):
    with serve(rig) as url, open_board(url) as driver:
        driver._channel.wire._sequence = 2**16 - 3
        rig.check(driver, rig.program(300))


def test_closing_twice_is_harmless_and_frees_the_port(rig, serve_on_link):
    threads = threading.active_count()
    with serve_on_link(rig) as url:
        for _ in range(2):
            driver = open_board(url)
            rig.check(driver, rig.program())
            driver.close()
            driver.close()
            with pytest.raises(LinkError, match="is closed"):
                driver.run(rig.program())
    assert threading.active_count() <= threads


def test_the_debug_log_shows_decoded_frames(rig, caplog):
    caplog.set_level(logging.DEBUG, "hwlink.link")
    with serve(rig) as url, open_board(url) as driver:
        driver.run(rig.program(100))
    assert "Run(run=1, address=4800, instructions=3)" in caplog.text
    assert "Done(run=1, codes=1600)" in caplog.text
    assert max(len(line) for line in caplog.messages if "Info" not in line) < 200


def test_talking_to_a_board_loads_nothing_heavy(rig):
    script = (
        "import sys, hwlink; hwlink.connect(sys.argv[1]).close();"
        "print(*{'numba', 'scipy', 'pandas', 'matplotlib', 'pyvisa'} & set(sys.modules))"
    )
    with serve(rig) as url:
        assert subprocess.check_output([sys.executable, "-c", script, url], text=True).strip() == ""
