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
from pyvisa.constants import ResourceAttribute, StatusCode
from serial import rfc2217

from firmware_protocol.frames import FrameDecoder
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


def test_rfc2217(rig, listening):
    line = serial.serial_for_url("loop://")

    def terminal_server(connection):
        telnet = rfc2217.PortManager(line, SimpleNamespace(write=connection.sendall))
        while data := connection.recv(4096):
            connection.sendall(b"".join(telnet.escape(rig.feed(b"".join(telnet.filter(data))))))

    with listening(terminal_server) as port:
        with open_board(f"rfc2217://127.0.0.1:{port}?baud=115200") as driver:
            rig.check(driver, rig.program(30))
        assert line.baudrate == 115_200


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


@pytest.mark.parametrize("kind", [pyvisa.resources.USBInstrument, pyvisa.resources.TCPIPSocket])
def test_resources_whose_waiting_bytes_cannot_be_counted(rig, mocker, kind):
    """USBTMC, and a vendor's SOCKET."""
    resource, replies = mocker.Mock(spec=kind), bytearray()
    resource.visalib = SimpleNamespace()

    def read_bytes(count, break_on_termchar):
        assert break_on_termchar and count <= 4096
        if not replies:
            raise pyvisa.VisaIOError(StatusCode.error_timeout)
        data, replies[:] = bytes(replies[:count]), replies[count:]
        return data

    def write_raw(data):
        for start in range(0, len(data), 64):  # in packets, with empty transfers between
            replies.extend(rig.feed(data[start : start + 64]) + rig.feed(b""))

    resource.read_bytes, resource.write_raw = read_bytes, write_raw
    manager = mocker.patch("pyvisa.ResourceManager").return_value
    manager.open_resource.return_value = resource
    rig.on_request = lambda _: len(rig.requests) != 2  # so that a read times out
    with open_board("visa://SOME::INSTR") as driver:
        rig.check(driver, rig.program(200))
    assert resource.timeout >= 1
    if kind is pyvisa.resources.TCPIPSocket:
        resource.set_visa_attribute.assert_any_call(ResourceAttribute.suppress_end_enabled, 0)
        resource.set_visa_attribute.assert_any_call(ResourceAttribute.tcpip_nodelay, 1)
    resource.close.assert_called_once()
    for forbidden in (resource.clear, resource.flush, manager.close, manager.list_resources):
        forbidden.assert_not_called()
