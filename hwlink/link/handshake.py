"""Saying HELLO, and saying what is wrong when no board answers."""

import time

from firmware_protocol import messages
from firmware_protocol.backend import BoardInfo
from firmware_protocol.frames import OVERHEAD_BYTES, PROTOCOL_VERSION, Frame
from firmware_protocol.messages import Hello, Info, Reason, Refused
from hwlink.link.transports import TransportError
from hwlink.link.wire import Wire
from hwlink_base.errors import LinkError, ProtocolError

FIRST_RETRY_S, LAST_RETRY_S = 0.25, 1.0
QUIET_S = 0.1
BUSY_GRACE_S = 1.0  # a server may not yet have noticed that its last client left
MIN_GREETING_S = 1.5  # however much of the time-out the opening took
MAX_BREAKS = 3


def greet(wire: Wire, session: int) -> tuple[BoardInfo, float]:
    """Begin `session`. Return what the board is, and at most how long one byte takes."""
    address = wire.address
    started = next_hello = time.monotonic()
    sent_at: dict[int, float] = {}
    is_busy = is_echo = False
    breaks: list[TransportError] = []
    least_s = min(MIN_GREETING_S, address.timeout_s)
    deadline = max(wire.created_at + address.timeout_s, started + least_s)
    # Opening a port may disturb a board, so HELLO is repeated.
    while (now := time.monotonic()) < deadline:
        try:
            # On a slow line, the reply may still be trickling in.
            is_quiet = now - wire.heard_at > QUIET_S
            if now >= next_hello + (0 if is_quiet else LAST_RETRY_S):
                hello = wire.frame(Hello(), session)
                next_hello = now + min(FIRST_RETRY_S * 1.25 ** min(len(sent_at), 9), LAST_RETRY_S)
                sent_at[hello.sequence] = now
                wire.send([hello])
            frames = wire.receive()
        except TransportError as error:
            breaks.append(error)
            if len(breaks) == MAX_BREAKS:
                break
            try:
                wire.reopen(min(deadline, time.monotonic() + MIN_GREETING_S))
            except TransportError:
                break
            next_hello = now
            continue
        for frame in frames:
            if frame.session != session or frame.sequence not in sent_at:
                continue  # meant for an earlier host
            if not frame.kind & messages.REPLY_BIT:
                is_echo = True
            elif info := _board(frame, wire):
                wait_s = time.monotonic() - sent_at[frame.sequence]
                return info, wait_s / (2 * OVERHEAD_BYTES + len(frame.payload))
            else:
                is_busy = True
        if is_busy and now > started + BUSY_GRACE_S:
            break
    if breaks and not is_busy:
        raise LinkError(
            f"{address} broke off before any board answered ({breaks[0]}); check that it is the "
            "board's port, and that no other program is using it"
        ) from breaks[0]
    raise LinkError(_diagnosis(wire, is_busy, is_echo))


def _board(frame: Frame, wire: Wire) -> BoardInfo | None:
    """Return what a reply to HELLO states, or None if the board is busy."""
    version = frame.version
    if version == PROTOCOL_VERSION:
        match reply := messages.from_frame(frame):
            case Info(board):
                return board
            case Refused(Reason.BUSY):
                return None
            case Refused(Reason.BAD_VERSION, version):
                pass
            case _:
                raise ProtocolError(
                    f"{wire.address} answered HELLO with {reply}; "
                    "check its firmware against docs/protocol.md"
                )
    remedy = "upgrade hwlink" if version > PROTOCOL_VERSION else "upgrade the board's firmware"
    raise LinkError(
        f"the board at {wire.address} speaks protocol version {version}, and this hwlink "
        f"speaks version {PROTOCOL_VERSION}; {remedy}"
    )


def _diagnosis(wire: Wire, is_busy: bool, is_echo: bool) -> str:
    address = wire.address
    if is_busy:
        return f"the board at {address} is busy with another client; close that one, or wait"
    if is_echo:
        return (
            f"{address} only echoes what it is sent, so it is not a hwlink board; "
            "check the port, and remove any loopback plug"
        )
    rate = "the baud rate of any adapter behind it"
    if address.is_serial:
        rate = f"the baud rate (now {address.baud}; add ?baud=N to the URL)"
    if wire.first_heard:
        return (
            f"{address} sent no valid frame in {address.timeout_s:g} s, only bytes such as "
            f"{wire.first_heard!r}; check that it is a hwlink board, the cable, and {rate}"
        )
    if address.is_serial and not address.dtr:
        rate += "; some USB boards send nothing while DTR is low, so try ?dtr=1"
    return (
        f"{address} did not answer within {address.timeout_s:g} s; check that it is a hwlink "
        f"board and is powered, the cable, and {rate}"
    )
