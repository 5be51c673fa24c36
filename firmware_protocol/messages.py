"""The requests that a host sends, and a board's replies."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum

from firmware_protocol.board_info import CHIP_ID_BYTES, BoardInfo
from firmware_protocol.frames import Frame
from hwlink_base.errors import ProtocolError

REPLY_BIT = 0x80
NO_SESSION = 0
CODE_DTYPE = "<i2"


class Kind(IntEnum):
    """A frame's kind byte."""

    HELLO = 0x01
    UPLOAD = 0x02
    RUN = 0x03
    DOWNLOAD = 0x04
    FEATURES = 0x06  # the golden vectors use 0x05 as a kind that no board knows
    INFO = 0x81
    STORED = 0x82
    DONE = 0x83
    DATA = 0x84
    SUPPORTED = 0x86
    REFUSED = 0xFF


class Reason(IntEnum):
    """Why a board refuses a request. A refused request changes nothing."""

    BAD_VERSION = 1
    BAD_MESSAGE = 2
    WRONG_SESSION = 3
    WRONG_RUN = 4
    OUT_OF_RANGE = 5
    BAD_PROGRAM = 6
    BUSY = 7


UPLOAD_HEAD = struct.Struct("<II")
RUN_LAYOUT = struct.Struct("<III")
DOWNLOAD_LAYOUT = struct.Struct("<III")
DONE_LAYOUT = struct.Struct("<II")
SUPPORTED_LAYOUT = struct.Struct("<I")
REFUSED_LAYOUT = struct.Struct("<BI")
INFO_HEAD = struct.Struct("<II")  # boot id and last run; the rest of INFO never changes
INFO_FIGURES = struct.Struct(f"<{CHIP_ID_BYTES}sBBBBIIIHIIIddddd")
ARRAY_LAYOUT = struct.Struct("<HH")
_FIGURE_NAMES = (
    "chip_id", "simulated", "input_bits", "adc_bits", "default_array", "memory_bytes",
    "result_codes", "window_bytes", "max_frame_bytes", "update_ns", "product_ns", "reset_ns",
    "steps_to_full_scale", "step_shrink", "leak_time_s", "read_noise", "adc_range",
)  # fmt: skip


@dataclass(frozen=True)
class Hello:
    """Ask what the board is. In a frame with a new, non-zero session, also begin that session."""


@dataclass(frozen=True)
class Upload:
    """Store bytes for the coming run."""

    run: int
    address: int
    data: bytes = field(repr=False)


@dataclass(frozen=True)
class Run:
    """Run `instructions` instructions from `address`, unless this run has already happened."""

    run: int
    address: int
    instructions: int


@dataclass(frozen=True)
class Download:
    """Fetch result codes of the last run."""

    run: int
    first: int
    count: int


@dataclass(frozen=True)
class Features:
    """Ask which instructions the board has. One of protocol 1 refuses this as an unknown kind."""


@dataclass(frozen=True)
class Supported:
    """The reply to Features: the newest protocol whose instructions the board has."""

    protocol: int


@dataclass(frozen=True)
class Info:
    """The reply to Hello."""

    board: BoardInfo
    last_run: int


@dataclass(frozen=True)
class Stored:
    """The reply to Upload."""


@dataclass(frozen=True)
class Done:
    """The reply to Run."""

    run: int
    codes: int


@dataclass(frozen=True)
class Data:
    """The reply to Download: little-endian 16-bit codes."""

    data: bytes = field(repr=False)


@dataclass(frozen=True)
class Refused:
    """The reply to any request that the board will not carry out."""

    reason: Reason
    detail: int = 0


Request = Hello | Upload | Run | Download | Features
Reply = Info | Stored | Done | Data | Supported | Refused
Message = Request | Reply


def to_frame(message: Message, session: int, sequence: int) -> Frame:
    """Put a message in a frame."""
    try:
        kind, payload = _encode(message)
    except struct.error as error:
        raise ProtocolError(f"a field of {message} is out of range: {error}") from error
    return Frame(kind, session, sequence, payload)


def from_frame(frame: Frame) -> Message:
    """Return the message in a frame; anything malformed raises ProtocolError."""
    try:
        return _decode(Kind(frame.kind), frame.payload, frame.version)
    except (struct.error, ValueError) as error:
        raise ProtocolError(
            f"a frame of kind {frame.kind:#04x} with {len(frame.payload)} payload bytes is "
            f"malformed ({error}); check the firmware against docs/protocol.md"
        ) from error


def _encode(message: Message) -> tuple[Kind, bytes]:
    match message:
        case Hello():
            return Kind.HELLO, b""
        case Upload(run, address, data):
            return Kind.UPLOAD, UPLOAD_HEAD.pack(run, address) + data
        case Run(run, address, instructions):
            return Kind.RUN, RUN_LAYOUT.pack(run, address, instructions)
        case Download(run, first, count):
            return Kind.DOWNLOAD, DOWNLOAD_LAYOUT.pack(run, first, count)
        case Features():
            return Kind.FEATURES, b""
        case Supported(protocol):
            return Kind.SUPPORTED, SUPPORTED_LAYOUT.pack(protocol)
        case Info(board, last_run):
            figures = [getattr(board, name) for name in _FIGURE_NAMES[1:]]
            return Kind.INFO, (
                INFO_HEAD.pack(board.boot_id, last_run)
                + INFO_FIGURES.pack(board.chip_id.encode(), *figures)
                + b"".join(ARRAY_LAYOUT.pack(*shape) for shape in board.arrays)
            )
        case Stored():
            return Kind.STORED, b""
        case Done(run, codes):
            return Kind.DONE, DONE_LAYOUT.pack(run, codes)
        case Data(data):
            return Kind.DATA, data
        case Refused(reason, detail):
            return Kind.REFUSED, REFUSED_LAYOUT.pack(reason, detail)


def _decode(kind: Kind, payload: bytes, version: int) -> Message:
    match kind:
        case Kind.HELLO | Kind.STORED | Kind.FEATURES:
            if payload:
                raise ValueError("it must be empty")
            if kind is Kind.FEATURES:
                return Features()
            return Hello() if kind is Kind.HELLO else Stored()
        case Kind.SUPPORTED:
            return Supported(*SUPPORTED_LAYOUT.unpack_from(payload))
        case Kind.UPLOAD:
            run, address = UPLOAD_HEAD.unpack_from(payload)
            return Upload(run, address, payload[UPLOAD_HEAD.size :])
        case Kind.RUN:
            return Run(*RUN_LAYOUT.unpack(payload))
        case Kind.DOWNLOAD:
            return Download(*DOWNLOAD_LAYOUT.unpack(payload))
        case Kind.INFO:
            return _decode_info(payload, version)
        case Kind.DONE:
            return Done(*DONE_LAYOUT.unpack(payload))
        case Kind.DATA:
            if len(payload) % 2:
                raise ValueError("codes take two bytes each")
            return Data(payload)
        case Kind.REFUSED:
            reason, detail = REFUSED_LAYOUT.unpack(payload)
            return Refused(Reason(reason), detail)


def _decode_info(payload: bytes, version: int) -> Info:
    boot_id, last_run = INFO_HEAD.unpack_from(payload)
    values = INFO_FIGURES.unpack_from(payload, INFO_HEAD.size)
    figures = dict(zip(_FIGURE_NAMES, values, strict=True))
    figures["chip_id"] = figures["chip_id"].rstrip(b"\0").decode()
    figures["simulated"] = bool(figures["simulated"])
    arrays = tuple(ARRAY_LAYOUT.iter_unpack(payload[INFO_HEAD.size + INFO_FIGURES.size :]))
    board = BoardInfo(arrays=arrays, boot_id=boot_id, protocol_version=version, **figures)
    return Info(board, last_run)
