"""HiSLIP, VXI-11 and RFC 2217, through the real libraries."""

import socket
import time

import numpy as np
import pytest

import hwlink
from firmware_protocol.messages import Data, Done, Stored
from hwlink.link import open_board
from hwlink.selftest import run_selftest
from hwlink_base.errors import LinkError
from sim_backend import Emulator
from sim_backend.board import serve
from tests.gateways import Hislip, Rfc2217, Vxi11

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
every_gateway = pytest.mark.parametrize("kind", [Hislip, Vxi11, Rfc2217])
message_based = pytest.mark.parametrize("kind", [Hislip, Vxi11])


@every_gateway
def test_it_gives_the_emulators_bits_and_passes_the_selftest(kind):
    rows = np.random.default_rng(0).normal(size=(200, 12))
    with serve(Emulator(seed=7)) as url, kind(url) as gateway, hwlink.connect(gateway.url) as chip:
        sketch = hwlink.sketch(rows, 30, device=chip)
        assert run_selftest(chip).failures == ()
    np.testing.assert_array_equal(sketch, hwlink.sketch(rows, 30, device="sim://?seed=7"))


@every_gateway
@pytest.mark.oldest
@pytest.mark.long
def test_a_dropped_connection_is_ridden_out(rig, kind):
    moments = [Data, Done, Stored]

    def drop(reply):
        if moments and isinstance(reply, moments[-1]):
            moments.pop()
            gateway.drop()

    with serve(rig) as url, kind(url) as gateway, open_board(gateway.url) as driver:
        rig.on_reply = drop
        rig.check(driver, rig.program(100))
        gateway.drop()  # while it is idle
        rig.check(driver, rig.program())
    assert not moments
    assert driver.stats.reconnects >= 3


@every_gateway
@pytest.mark.long
def test_a_gateway_that_stays_away_is_reported(rig, kind):
    with serve(rig) as url:
        with kind(url) as gateway:
            driver = open_board(gateway.url, timeout_s=3 if kind is Rfc2217 else 1)
        with pytest.raises(LinkError, match="lost the board"):
            driver.run(rig.program())
    with pytest.raises(LinkError, match="refused; start"):
        open_board(gateway.url)


@message_based
def test_a_noisy_line_behind_a_gateway_is_ridden_out(rig, kind):
    with (
        serve(rig, faults="flip=5e-4,drop=5e-4,stray=5e-4") as url,
        kind(url) as gateway,
        open_board(gateway.url) as driver,
    ):
        for _ in range(6):
            rig.check(driver, rig.program(15))
    assert driver.stats.retries


@message_based
def test_a_slow_line_and_a_slow_board_cost_no_retry(rig, kind):
    rig.on_run = lambda _: time.sleep(0.15)
    with serve(rig, baud=19_200) as url, kind(url) as gateway, open_board(gateway.url) as driver:
        rig.check(driver, rig.program(12))
    assert (driver.stats.retries, driver.stats.reconnects) == (0, 0)


def test_hislip_that_is_out_of_step_is_reopened(rig):
    with serve(rig) as url, Hislip(url) as gateway, open_board(gateway.url) as driver:
        gateway.out_of_step = True
        rig.check(driver, rig.program())
    assert driver.stats.reconnects == 1


@pytest.mark.long
def test_a_terminal_server_may_take_seconds_and_is_given_the_lines_settings(rig):
    with serve(rig) as url, Rfc2217(url, delay_s=1.8) as gateway:
        with open_board(f"{gateway.url}?baud=115200&dtr=1") as driver:
            rig.check(driver, rig.program(30))
        assert (gateway.line.baudrate, gateway.line.dtr, gateway.line.rts) == (115_200, True, False)


@message_based
def test_the_time_out_ends_an_opening_that_the_library_would_wait_longer_for(kind):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = kind.url.fget(type("At", (), {"port": mute.getsockname()[1]}))
        with pytest.raises(LinkError, match=r"cannot open .* did not answer in time.*timeout_s"):
            open_board(url, timeout_s=0.5)
