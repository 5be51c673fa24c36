"""Whatever stops a connection is named, with its remedy."""

import errno
import os
import socket

import pytest
import serial

from firmware_protocol import messages
from firmware_protocol.frames import Frame, FrameDecoder
from hwlink.link import open_board
from hwlink.link.address import Address, parse_address
from hwlink_base.errors import InputError, LinkError
from sim_backend.board import serve, visa_url


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("COM10", Address("", "COM10", 921_600, 8)),
        (r"\\.\COM10?baud=9600", Address("", r"\\.\COM10", 9600, 8)),
        ("SOCKET://[::1]:5025/?timeout_s=2.5", Address("socket", "[::1]:5025", 921_600, 2.5)),
        ("visa://ASRL10::INSTR?baud=300&timeout_s=60", Address("visa", "ASRL10::INSTR", 300, 60)),
    ],
)
def test_urls(url, expected):
    assert parse_address(url) == expected


def test_arguments_override_the_url():
    assert parse_address("COM1?baud=9600&timeout_s=1", 19200, 2) == Address("", "COM1", 19200, 2)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("", "must be text"),
        ("COM\0", "must be text"),
        ("COM7?buad=1", "did you mean 'baud'"),
        ("COM7?baud=fast", "whole number, not 'fast'"),
        ("COM7?baud=0", "from 300"),
        ("COM7?baud=300&baud=600", "twice"),
        ("COM7?timeout_s=nan", "timeout_s must be"),
        ("COM7?dtr=maybe", "dtr .* must be 1 or 0, not 'maybe'"),
        ("socket://127.0.0.1:1?rts=1", "not a serial line"),
        ("sockt://127.0.0.1:1", "did you mean 'socket'"),
        ("socket://127.0.0.1", "needs a host and a port"),
        ("socket://127.0.0.1:70000", "needs a host and a port"),
        ("rfc2217://:1", "needs a host and a port"),
        ("visa://", "names no port"),
        ("visa://nonsense", "not a VISA resource name"),
    ],
)
def test_bad_urls(url, cause):
    with pytest.raises(InputError, match=cause):
        open_board(url)


@pytest.mark.parametrize("through", [str, visa_url])
def test_ports_that_are_not_there(tmp_path, through):
    with pytest.raises(LinkError, match="no such port.*info --ports"):
        open_board(through(str(tmp_path / "ttyUSB0")))
    (data := tmp_path / "data.csv").write_text("1,2\n")
    with pytest.raises(LinkError, match="not a serial port"):
        open_board(through(str(data)))
    assert data.read_text() == "1,2\n"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(LinkError, match="refused; start the board's server"):
            open_board(through(f"socket://127.0.0.1:{closed.getsockname()[1]}"))


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "dialout"),
        (serial.SerialException("could not open port: PermissionError(13, 'Access')"), "busy"),
        (serial.SerialException("could not open port: FileNotFoundError(2, 'No')"), "no such port"),
        (ValueError("Failed to set custom baud rate"), "baud rate"),
    ],
)
def test_refusals_of_the_system(mocker, error, remedy):
    mocker.patch.object(serial.Serial, "open", side_effect=error)
    with pytest.raises(LinkError, match=remedy):
        open_board("COM7")


def test_a_second_user_is_told_busy_and_disturbs_nothing(rig, serve_on_link):
    with serve_on_link(rig) as url, open_board(url) as driver:
        with pytest.raises(LinkError, match="busy.*close"):
            open_board(url)
        rig.check(driver, rig.program())


class Impostor:
    def __init__(self, feed):
        self.feed = feed

    def idle(self):
        return b""


def other_version(data):
    refusal = messages.REFUSED_LAYOUT.pack(messages.Reason.BAD_VERSION, 2)
    frames = FrameDecoder().feed(data)
    return b"".join(Frame(0xFF, f.session, f.sequence, refusal, 2).encode() for f in frames)


@pytest.mark.parametrize(
    ("feed", "message"),
    [
        (lambda _: b"", r"did not answer within 1 s.*powered.*now 115200; add \?baud=.*\?dtr=1"),
        (lambda _: b"-113,Undefined header\n", "no valid frame.*Undefined header.*baud rate"),
        (lambda data: data, "only echoes"),
        (other_version, "version 2, and this hwlink speaks version 1; upgrade hwlink"),
    ],
)
def test_wrong_devices(feed, message):
    with serve(Impostor(feed), "pty") as url:
        open_files = len(os.listdir("/dev/fd"))  # noqa: PTH208
        with pytest.raises(LinkError, match=message):
            open_board(url, baud=115_200, timeout_s=1)
        assert len(os.listdir("/dev/fd")) <= open_files  # noqa: PTH208


def test_a_server_that_hangs_up_at_once(listening):
    with listening(lambda _: None) as port, pytest.raises(LinkError, match="broke off"):
        open_board(f"socket://127.0.0.1:{port}", timeout_s=1)


def test_hello_is_repeated_for_a_board_that_the_opening_disturbed(rig):
    rig.on_request = lambda _: len(rig.requests) > 1
    with serve(rig) as url, open_board(url) as driver:
        assert driver.info == rig.info
