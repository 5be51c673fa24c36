"""Gets every request answered, over a wire that loses frames.

A board answers in order, and every frame sent has a sequence number of its own. So a reply proves
that all earlier requests still unanswered are lost, and only those are sent again. A silence proves
nothing, as the board may just be slow: it is met with a probe, an empty DOWNLOAD, whose reply
settles the matter. A slow board is therefore never flooded with copies.

On a message-based link a write may discard an unread reply, so there one frame is sent at a time.
"""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

from firmware_protocol import messages
from firmware_protocol.backend import BoardInfo
from firmware_protocol.frames import OVERHEAD_BYTES, Frame
from firmware_protocol.messages import Download, Features, Reason, Refused, Reply, Run, Upload
from hwlink.link.handshake import greet
from hwlink.link.pacing import Pacing
from hwlink.link.transports import TransportError
from hwlink.link.wire import Wire, log
from hwlink_base.errors import LinkError, StateLostError

Request = Upload | Run | Download | Features
# Takes a request, or a piece of one, with its reply. Returns False to have it sent again.
Accept = Callable[[Request, Reply], bool]

MAX_FRAMES_IN_FLIGHT = 8  # also bounds the replies that wait in the host's receive buffer
PROBE = Download(0, 0, 0)
SHORT_BYTES = OVERHEAD_BYTES + messages.DOWNLOAD_LAYOUT.size  # the frame of a RUN or a DOWNLOAD
PROBES_IN_WINDOW = 4  # room for these is kept free; in a small window, for fewer
FULL_WINDOW_SHARE = 0.25  # of the time-out, after which unanswered bytes are taken for lost
MESSAGE_PATIENCE_S = 0.5  # on a sound message-based link, where a probe costs a late reply
SILENT_SHARE = 0.4  # of the time-out, after which the port is reopened


class _Flight(NamedTuple):
    request: Request
    frame_bytes: int
    sent_at: float


class Channel:
    """One session with a board. Not thread-safe."""

    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self.session = 1 + secrets.randbelow(2**32 - 1)  # never seeded: no two hosts may share it
        self.info, byte_s = greet(wire, self.session)
        self._pacing = Pacing(self.info.max_frame_bytes, byte_s)
        self._waiting: deque[Request] = deque()
        self._flights: dict[int, _Flight] = {}  # by sequence, oldest first
        self._progress_at = self._replied_at = self._prodded_at = self._opened_at = 0.0
        self._busy_s = self._busy_until = self._run_sent_at = 0.0
        self._unanswered_probes = 0
        self._trouble = ""

    def exchange(self, requests: Iterable[Request], accept: Accept, busy_s: float = 0.0) -> None:
        """Send the requests, cut into frames, until `accept` has taken a reply to every piece.

        `busy_s` is the time that a RUN among them may take, on top of the time-out.
        """
        self._waiting = deque(requests)
        # Probes of the last exchange may still lie in the board's window.
        self._flights = {n: each for n, each in self._flights.items() if each.request is PROBE}
        self._progress_at = self._replied_at = self._opened_at = time.monotonic()
        self._busy_s, self._run_sent_at = busy_s, 0.0
        self._unanswered_probes, self._trouble = 0, ""
        while self._waiting or any(each.request is not PROBE for each in self._flights.values()):
            try:
                self._fill_window()
                frames = self.wire.receive()
                for frame in frames:
                    self._take(frame, accept)
                if not frames:
                    self._mind_silence()
            except TransportError as error:
                self._reconnect(str(error))
                continue
            if time.monotonic() > self._deadline:
                raise self._gave_up()

    @property
    def _deadline(self) -> float:
        return max(self._progress_at, self._busy_until) + self.wire.address.timeout_s

    def _fill_window(self) -> None:
        if not self._waiting:
            return
        sizes = [each.frame_bytes for each in self._flights.values() if each.request is not PROBE]
        frames = []
        room = request_room(self.info)
        probes = len(self._flights) - len(sizes)
        free = min(room, self.info.window_bytes - probes * SHORT_BYTES)
        most = 1 - probes if self.wire.is_message_based else MAX_FRAMES_IN_FLIGHT
        while self._waiting and len(sizes) < most:
            piece, rest, size = cut(self._waiting[0], self._pacing.frame_bytes, room)
            if sum(sizes) + size > free:
                break
            self._waiting.popleft()
            if rest:
                self._waiting.appendleft(rest)
            sizes.append(size)
            frames.append(self._launch(piece))
        self.wire.send(frames)

    def _launch(self, request: Request) -> Frame:
        frame = self.wire.frame(request, self.session)
        self._prodded_at = now = time.monotonic()
        self._flights[frame.sequence] = _Flight(request, OVERHEAD_BYTES + len(frame.payload), now)
        # A board that has not spoken since the last copy of a RUN is not given its time anew.
        if isinstance(request, Run) and self._replied_at >= self._run_sent_at:
            self._busy_until = max(self._busy_until, now + self._busy_s)
            self._run_sent_at = math.nextafter(now, math.inf)
        return frame

    def _take(self, frame: Frame, accept: Accept) -> None:
        is_reply = frame.kind & messages.REPLY_BIT and frame.session == self.session
        if not is_reply or frame.sequence not in self._flights:
            return  # an echo, a copy, or so late that its request has been sent again
        reply = messages.from_frame(frame)
        assert isinstance(reply, Reply)
        if isinstance(reply, Refused) and reply.reason is Reason.WRONG_SESSION:
            raise self._state_lost(boot_id=reply.detail)
        if isinstance(reply, Refused) and reply.reason is Reason.BUSY:
            self._trouble = "it is busy with another client"  # perhaps our own last connection
            return
        again = self._pop_lost(before=frame.sequence)
        request, _, sent_at = self._flights.pop(frame.sequence)
        now = time.monotonic()
        wait_s = now - max(sent_at, self._replied_at)
        self._replied_at, self._unanswered_probes, self._trouble = now, 0, ""
        if not any(isinstance(each.request, Run) for each in self._flights.values()):
            self._busy_until = min(self._busy_until, now)
        for _ in again:
            self._pacing.lost()
        if again and self._pacing.is_hopeless:
            raise self._too_noisy()
        if request is not PROBE:
            if accept(request, reply):
                self._pacing.answered(None if isinstance(request, Run) else wait_s)
                self._progress_at = now
            else:
                again.append(request)
        self._send_again(again)

    def _pop_lost(self, before: int | None = None) -> list[Request]:
        lost = []
        while self._flights and (oldest := next(iter(self._flights))) != before:
            if (request := self._flights.pop(oldest).request) is not PROBE:
                lost.append(request)
        return lost

    def _send_again(self, requests: list[Request]) -> None:
        for request in requests:
            self.wire.stats.retries += 1
            log.info("%s: retry %d: %s", self.wire.address, self.wire.stats.retries, request)
        # A RUN stays ahead of the DOWNLOADs that depend on it.
        place = 1 if self._waiting and isinstance(self._waiting[0], Run) else 0
        for request in reversed(requests):
            self._waiting.insert(place, request)

    def _mind_silence(self) -> None:
        now, timeout_s = time.monotonic(), self.wire.address.timeout_s
        sign_of_life = max(self.wire.heard_at, self._replied_at, self._busy_until, self._opened_at)
        if now - sign_of_life > self._silent_s:
            raise TransportError("it is silent")  # a dead connection may look just like this
        probes_while_busy = 0 if self.wire.is_message_based else PROBES_IN_WINDOW
        if now < self._busy_until and self._unanswered_probes >= probes_while_busy:
            return
        unanswered_bytes = sum(each.frame_bytes for each in self._flights.values())
        is_full = unanswered_bytes + SHORT_BYTES > self.info.window_bytes
        overdue_s = now - max(self._replied_at, self._busy_until)
        if is_full and overdue_s < FULL_WINDOW_SHARE * timeout_s:
            return
        # Bytes that trickle in are a reply on its way; endless noise must not stop the probes.
        patience_s = self._pacing.patience_s(self._unanswered_probes)
        if self.wire.is_message_based and self._pacing.is_lossless:
            patience_s = max(patience_s, MESSAGE_PATIENCE_S)
        patience_s = min(patience_s, timeout_s / 8)
        quiet_since = max(self._prodded_at, self._replied_at)
        quiet_since = max(quiet_since, min(self.wire.heard_at, quiet_since + 4 * patience_s))
        if now - quiet_since > patience_s:
            self._unanswered_probes += 1
            self.wire.stats.probes += 1
            self.wire.send([self._launch(PROBE)])

    def _reconnect(self, cause: str) -> None:
        self._trouble = cause
        if time.monotonic() > self._deadline:
            raise self._gave_up()
        log.info("%s: reconnecting, because: %s", self.wire.address, cause)
        # The board may be in mid-run, but a broken link is given the time-out and no more.
        try:
            self.wire.reopen(min(self._deadline, time.monotonic() + self.wire.address.timeout_s))
        except TransportError as error:
            self._trouble = str(error).partition(";")[0]
            raise self._gave_up() from error
        self._opened_at, self._unanswered_probes = time.monotonic(), 0
        self._send_again(self._pop_lost())

    def _gave_up(self) -> LinkError:
        if not self._trouble and self.wire.heard_at > self._progress_at + self._silent_s:
            return self._too_noisy()
        address = self.wire.address
        return LinkError(
            f"lost the board at {address}: no progress for {address.timeout_s:g} s "
            f"({self._trouble or 'it is silent'}); check its power and the cable, then connect "
            "again (for a slow board, add ?timeout_s=N to the URL)"
        )

    @property
    def _silent_s(self) -> float:
        return SILENT_SHARE * self.wire.address.timeout_s

    def _too_noisy(self) -> LinkError:
        stats = self.wire.stats
        return LinkError(
            f"the link to {self.wire.address} is too noisy to use ({stats.retries} retries in "
            f"{stats.frames} frames); check the cable and its grounding, or lower the baud rate"
        )

    def _state_lost(self, boot_id: int) -> StateLostError:
        cause = "was taken over by another host"
        if boot_id != self.info.boot_id:
            cause = f"rebooted (boot id {self.info.boot_id:08x} is now {boot_id:08x})"
        return StateLostError(
            f"the board at {self.wire.address} {cause}, so the state of its arrays is lost; "
            "connect again and start over"
        )


def request_room(info: BoardInfo) -> int:
    """Return how many bytes of a board's window requests may fill; the rest is for probes."""
    probes = min(max(info.window_bytes // (4 * SHORT_BYTES), 1), PROBES_IN_WINDOW)
    return info.window_bytes - probes * SHORT_BYTES


def cut(request: Request, frame_bytes: int, room_bytes: int) -> tuple[Request, Request | None, int]:
    """Return the first piece of a request, the rest if any, and the size of the piece's frame.

    `frame_bytes` limits the piece and its reply, and `room_bytes` the piece alone.
    """
    match request:
        case Upload(run, address, data):
            room = min(frame_bytes, room_bytes) - OVERHEAD_BYTES - messages.UPLOAD_HEAD.size
            size = OVERHEAD_BYTES + messages.UPLOAD_HEAD.size + min(room, len(data))
            if len(data) <= room:
                return request, None, size
            view = memoryview(data)  # slices of bytes would copy the rest for every frame
            rest = Upload(run, address + room, cast(bytes, view[room:]))
            return Upload(run, address, bytes(view[:room])), rest, size
        case Download(run, first, count) if count > (most := (frame_bytes - OVERHEAD_BYTES) // 2):
            return (
                Download(run, first, most),
                Download(run, first + most, count - most),
                SHORT_BYTES,
            )
    return request, None, SHORT_BYTES
