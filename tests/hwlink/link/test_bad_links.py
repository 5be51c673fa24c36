"""Faults are retried unseen; a board that is lost is reported."""

import logging
import threading
import time

import numpy as np
import pytest

import hwlink
from firmware_protocol.messages import Data, Done, Download, Run, Stored, Upload
from hwlink import paper
from hwlink.link import open_board
from hwlink_base.errors import LinkError, StateLostError
from scripts import soak
from sim_backend import Emulator
from sim_backend.board import Faults, Server, serve, visa_url

SLACK_S = 5  # for a loaded machine; a hang is what these tests look for


@pytest.mark.parametrize(
    "faults",
    [
        "flip=2e-3",
        "drop=2e-3",
        "repeat=1e-2",
        "stray=2e-3",
        "late=0.3,late_s=0.05",
        "stall=0.3,stall_s=0.05",
    ],
)
def test_each_fault_is_ridden_out(rig, faults):
    with Server(rig, faults=faults) as server, open_board(server.url) as driver:
        for _ in range(12):
            rig.check(driver, rig.program(20))
    assert server.injected[faults.partition("=")[0]] >= 2


@pytest.mark.parametrize("kind", [Upload, Stored, Run, Done, Download, Data])
def test_each_message_may_be_lost_twice(rig, caplog, kind):
    caplog.set_level(logging.INFO, "hwlink.link")
    losses = [True, True]

    def deliver(message):
        is_probe = message in (Download(0, 0, 0), Data(b""))
        return not (isinstance(message, kind) and not is_probe and losses and losses.pop())

    with serve(rig) as url, open_board(url) as driver:
        rig.on_request = rig.on_reply = deliver
        rig.check(driver, rig.program())
    assert not losses
    assert driver.stats.retries >= caplog.text.count("retry") >= 2


@pytest.fixture(scope="module")
def clean_sketch():
    return hwlink.sketch(paper.cube_task().matrix, paper.SKETCH_SIZE, device="sim://")


def test_the_papers_sketch_is_identical_on_a_noisy_link(serve_on_link, clean_sketch):
    with (
        serve_on_link(Emulator(), faults="flip=1e-4,drop=1e-4") as url,
        hwlink.connect(url) as chip,
    ):
        sketch = hwlink.sketch(paper.cube_task().matrix, paper.SKETCH_SIZE, device=chip)
        assert chip.backend.stats.retries > 50
    np.testing.assert_array_equal(sketch, clean_sketch)


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_short_soak(capsys, protocol):
    assert soak.soak("socket", 1500, Faults.parse(soak.BRIEF_FAULTS), protocol) == []
    assert "programs repeated: 0" in capsys.readouterr().out


@pytest.mark.parametrize("survivors", [0, 0.1])
def test_a_hopeless_link_ends_in_an_error(rig, survivors):
    random = np.random.default_rng(0)
    with serve(rig) as url, open_board(url, timeout_s=2) as driver:
        rig.on_request = lambda each: not isinstance(each, Upload) or random.random() < survivors
        with pytest.raises(LinkError, match="too noisy.*cable"):
            driver.run(rig.program(1000))
    assert rig.ran == []


def test_heavy_noise_ends_in_an_error(rig):
    faults = "flip=0.05,drop=0.05"
    with (
        serve(rig, faults=faults) as url,
        pytest.raises(LinkError, match="no valid frame|not answer"),
    ):
        open_board(url, timeout_s=0.6)


def assert_lost_in_time(driver, program, timeout_s):
    started, cpu_started = time.monotonic(), time.thread_time()
    with pytest.raises(LinkError, match="lost the board.*check its power") as caught:
        driver.run(program)
    assert type(caught.value) is LinkError
    assert timeout_s <= time.monotonic() - started < timeout_s + SLACK_S
    assert time.thread_time() - cpu_started < 0.3 * timeout_s
    with pytest.raises(LinkError, match="lost the board"):  # whether it ran cannot be known
        driver.run(program)


def test_a_pulled_cable_is_reported(rig, serve_on_link):
    with serve_on_link(rig) as url:
        driver = open_board(url, timeout_s=1)
    assert_lost_in_time(driver, rig.program(), 1)


def test_a_silent_board_is_reported(rig, serve_on_link):
    with serve_on_link(rig) as url, open_board(url, timeout_s=1) as driver:
        rig.on_request = lambda request: isinstance(request, Upload)  # dies as the run starts
        assert_lost_in_time(driver, rig.program(), 1)
    assert driver.stats.reconnects >= 1


@pytest.mark.parametrize("through", [str, visa_url])
@pytest.mark.parametrize("at", ["127.0.0.1:0", "pty"])
def test_an_outage_in_mid_run_is_ridden_out(rig, tmp_path, at, through):
    port, finished = tmp_path / "ttyUSB0", threading.Event()
    first = Server(rig, at)

    def outage():
        first.run()
        time.sleep(0.3)
        rig.on_reply = lambda _: True
        with Server(rig, at if at == "pty" else first.url.removeprefix("socket://")) as second:
            port.unlink()
            port.symlink_to(second.url)
            finished.wait(30)

    def pull_the_cable(reply):
        if isinstance(reply, Done):
            first.stop()
        return isinstance(reply, Stored)

    port.symlink_to(first.url)
    thread = threading.Thread(target=outage, daemon=True)
    thread.start()
    with open_board(through(str(port) if at == "pty" else first.url)) as driver:
        rig.on_reply = pull_the_cable
        rig.check(driver, rig.program())
        rig.check(driver, rig.program())
    finished.set()
    thread.join()
    assert driver.stats.reconnects >= 1


@pytest.mark.parametrize("before", [Upload, Run, Download])
def test_a_reboot_is_reported_as_lost_state(rig, before):
    with serve(rig) as url, open_board(url) as driver:
        rig.on_request = lambda each: rig.reboot(0xB007) if isinstance(each, before) else True
        for _ in range(2):
            with pytest.raises(StateLostError, match="rebooted.*00000001 is now 0000b007"):
                driver.run(rig.program())


def test_a_restarted_server_is_reported_as_lost_state(rig):
    with serve(rig.chip) as url:
        driver = open_board(url)
    with (
        serve(rig.chip, url.removeprefix("socket://")),
        pytest.raises(StateLostError, match="reboot"),
    ):
        driver.run(rig.program())


def test_another_host_is_reported_as_lost_state(rig):
    with serve(rig) as url, open_board(url) as driver:
        with serve(rig) as side_door:
            open_board(side_door).close()
        with pytest.raises(StateLostError, match="another host"):
            driver.run(rig.program())
