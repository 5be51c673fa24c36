"""The quirks of pyserial and PyVISA: on a pty or a socket where that shows them, else on a mock."""

import os
import socket
import termios
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
import pyvisa
import serial
from pyvisa.constants import LineState, ResourceAttribute, StatusCode
from pyvisa.resources import SerialInstrument, TCPIPSocket, USBInstrument

from firmware_protocol.frames import FrameDecoder
from firmware_protocol.messages import Upload
from hwlink.link import open_board
from hwlink.link.address import parse_address
from hwlink.link.transports import TransportError, open_transport
from hwlink.link.wire import Wire
from hwlink_base.errors import LinkError
from sim_backend.board import serve, visa_url


class Echo:
    def feed(self, data):
        return data

    def idle(self):
        return b""


def opened(url):
    return closing(open_transport(parse_address(url)))


def read_all(transport, count):
    data, deadline = b"", time.monotonic() + 20
    while len(data) < count and time.monotonic() < deadline:
        data += transport.read(count + 100 - len(data))  # more than will ever come
    return data


def test_every_byte_value_passes_and_a_short_read_loses_nothing(serve_on_link):
    data = bytes(range(256)) * 12  # with line ends, XON and XOFF
    with serve_on_link(Echo()) as url, opened(url) as transport:
        transport.write(data)
        assert read_all(transport, len(data)) == data
        assert transport.read(18) == b""


@pytest.mark.parametrize("through", [str, visa_url])
def test_the_baud_rate_is_set_and_a_second_open_does_not_reset_it(through):
    with serve(Echo(), "pty") as url, opened(through(url) + "?baud=115200"):
        with pytest.raises(LinkError, match="busy"):
            open_board(visa_url(url))
        watcher = os.open(url, os.O_RDWR | os.O_NOCTTY)
        input_flags, _, control_flags, _, speed, _, _ = termios.tcgetattr(watcher)
        os.close(watcher)
    assert speed == termios.B115200
    assert not input_flags & (termios.IXON | termios.IXOFF)
    assert not control_flags & (termios.CRTSCTS | termios.PARENB)


def test_nagle_is_off():
    with serve(Echo()) as url, opened(url) as plain, opened(visa_url(url)) as visa:
        for connection in (plain._port._socket, visa._socket):
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_no_write_is_over_4096_bytes_or_ends_in_mid_frame(rig, mocker):
    writes = mocker.spy(Wire, "send_bytes")
    with serve(rig) as url, open_board(url) as driver:
        driver.run(rig.program(600))
    for data in (call.args[1] for call in writes.call_args_list):
        assert sum(len(frame.encode()) for frame in FrameDecoder().feed(data)) == len(data) <= 4096


@pytest.mark.parametrize("through", [str, visa_url])
def test_a_write_to_a_peer_that_reads_nothing_returns_and_does_not_spin(through):
    def fill(url):
        with opened(through(url) + "?timeout_s=0.2") as transport:
            if all(transport.write(bytes(4096)) for _ in range(10_000)):
                return False
            cpu_started = time.thread_time()
            refused = [not transport.write(bytes(4096)) for _ in range(6)]
            return any(refused) and time.thread_time() - cpu_started < 0.1

    ours, theirs = os.openpty()
    assert fill(os.ttyname(theirs))
    os.close(ours)
    os.close(theirs)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        assert fill(f"socket://127.0.0.1:{listener.getsockname()[1]}")


def test_other_visa_instruments_stay_open():
    with serve(Echo()) as ours, serve(Echo()) as theirs:
        name = visa_url(theirs).removeprefix("visa://")
        with pyvisa.ResourceManager().open_resource(name, read_termination="\n") as meter:
            open_transport(parse_address(visa_url(ours))).close()
            assert meter.query("*IDN?").strip() == "*IDN?"


def test_what_a_real_serial_port_is_asked(mocker):
    port = mocker.patch("serial.Serial").return_value
    del port.fileno  # as on Windows
    port.open.side_effect = lambda: lines.append((port.dtr, port.rts))
    port.set_low_latency_mode.side_effect = ValueError("not an FTDI adapter")
    port.in_waiting, port.read.return_value, lines = 0, b"", []
    transport = open_transport(parse_address("COM10"))
    timeout = port.timeout
    transport.read(18)
    assert (port.port, lines) == ("COM10", [(False, False)])
    assert port.timeout is timeout
    port.set_low_latency_mode.assert_called_once_with(True)
    assert port.set_buffer_size.call_args.kwargs["rx_size"] >= 8 * 4096
    for error in (serial.SerialException("gone"), OSError(5, "I/O"), termios.error(5, "I/O")):
        port.read.side_effect = port.write.side_effect = port.close.side_effect = error
        with pytest.raises(TransportError):
            transport.read(1)
        with pytest.raises(TransportError):
            transport.write(b"x")
        transport.close()


@pytest.fixture
def vendors_resource(rig, mocker):
    """Return a maker of mock resources on `rig`. Their `errors` are raised once each, in turn."""

    def make(kind):
        resource, replies = mocker.Mock(spec=kind), bytearray()
        resource.visalib = SimpleNamespace(set_buffer=mocker.Mock())
        resource.errors = {"read": [], "write": []}
        resource.bytes_in_buffer = 256

        def read_bytes(count, break_on_termchar):
            assert break_on_termchar and count <= 4096 and resource.timeout >= 1
            if resource.errors["read"]:
                replies.clear()
                raise resource.errors["read"].pop()
            if not replies:
                raise pyvisa.VisaIOError(StatusCode.error_timeout)
            data, replies[:] = bytes(replies[:count]), replies[count:]
            return data

        def write_raw(data):
            if resource.errors["write"]:
                raise resource.errors["write"].pop()
            if kind is USBInstrument:
                replies.clear()  # as an instrument does with a reply that was not read
            for start in range(0, len(data), 64):  # in packets, with empty transfers between
                replies.extend(rig.feed(data[start : start + 64]) + rig.feed(b""))

        resource.read_bytes, resource.write_raw = read_bytes, write_raw
        resource.manager = mocker.patch("pyvisa.ResourceManager").return_value
        resource.manager.open_resource.return_value = resource
        return resource

    return make


@pytest.mark.parametrize("kind", [USBInstrument, TCPIPSocket])
def test_resources_whose_waiting_bytes_cannot_be_counted(rig, vendors_resource, kind):
    resource = vendors_resource(kind)
    rig.on_request = lambda each: not isinstance(each, Upload) or bool(each.address or lost.pop())
    lost = [True, False]  # so that a read times out
    with open_board("visa://SOME::INSTR") as driver:
        rig.check(driver, rig.program(200))
    assert driver.stats.retries == 1
    if kind is TCPIPSocket:
        resource.set_visa_attribute.assert_any_call(ResourceAttribute.suppress_end_enabled, 0)
        resource.set_visa_attribute.assert_any_call(ResourceAttribute.tcpip_nodelay, 1)
    resource.close.assert_called_once()
    manager = resource.manager
    for forbidden in (resource.clear, resource.flush, manager.close, manager.list_resources):
        forbidden.assert_not_called()


def test_a_failed_usbtmc_write_is_a_reason_to_reconnect(rig, vendors_resource):
    errors = vendors_resource(USBInstrument).errors["write"]
    errors.append(ValueError("[Errno 19] No such device"))  # of HELLO
    with open_board("visa://USB::1::2::3::INSTR", timeout_s=1) as driver:
        errors.append(ValueError("[Errno 32] Pipe error"))
        rig.check(driver, rig.program())
        assert driver.stats.reconnects == 2
        errors += [ValueError("[Errno 19] No such device")] * 100
        with pytest.raises(LinkError, match="lost the board.*No such device"):
            driver.run(rig.program())


@pytest.mark.parametrize("kind", ["framing", "parity", "overrun"])
def test_a_garbled_byte_is_noise_during_hello_too(rig, vendors_resource, kind):
    errors = vendors_resource(SerialInstrument).errors["read"]
    errors.append(garbled := pyvisa.VisaIOError(StatusCode[f"error_serial_{kind}"]))
    with open_board("visa://ASRL7::INSTR") as driver:
        errors.append(garbled)
        rig.check(driver, rig.program())
    assert not errors and driver.stats.reconnects == 0


def test_dtr_and_rts_reach_each_library(vendors_resource, mocker):
    with serve(Echo(), "pty") as url:
        with opened(f"{url}?dtr=1") as plain:
            assert (plain._port.dtr, plain._port.rts) == (True, False)
        with opened(f"{visa_url(url)}?dtr=on&rts=false") as visa:
            assert (visa._interface.dtr, visa._interface.rts) == (True, False)
    resource = vendors_resource(SerialInstrument)
    with opened("visa://ASRL7::INSTR?dtr=0&rts=1"):
        assert resource.set_visa_attribute.call_args_list == [
            mocker.call(ResourceAttribute.asrl_dtr_state, LineState.unasserted),
            mocker.call(ResourceAttribute.asrl_rts_state, LineState.asserted),
        ]
