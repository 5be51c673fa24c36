"""The board's side of the protocol: a frame in, a frame out, and each run exactly once."""

from collections.abc import Callable, Iterable

import numpy as np

from firmware_protocol import messages
from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.frames import OVERHEAD_BYTES, PROTOCOL_VERSION, Frame
from firmware_protocol.instructions import BadInstructionError, disassemble
from firmware_protocol.messages import (
    Download,
    Features,
    Hello,
    Reason,
    Refused,
    Reply,
    Run,
    Upload,
)
from firmware_protocol.program import INSTRUCTION_BYTES, Operation
from hwlink_base.errors import ProtocolError

RUN_MODULUS = 2**32


class Responder:
    """A freshly booted board of `protocol` 1 or 2.

    `execute` runs checked operations and returns their codes. It keeps the sums, which
    `clear_sums` sets to 0 when a session begins.
    """

    def __init__(
        self,
        info: BoardInfo,
        execute: Callable[[Iterable[Operation]], AdcCodes],
        protocol: int = 2,
        clear_sums: Callable[[], None] = lambda: None,
    ) -> None:
        self.info, self.protocol = info, protocol
        self._execute, self._clear_sums = execute, clear_sums
        self._memory = bytearray(info.memory_bytes)
        self._session = messages.NO_SESSION
        self._last_run = 0
        self._codes: AdcCodes = np.empty(0, np.int16)

    def answer(self, frame: Frame) -> Frame | None:
        """Carry out a request and return its reply. A reply, such as an echo, gets none."""
        if frame.kind & messages.REPLY_BIT:
            return None
        return messages.to_frame(self._reply(frame), frame.session, frame.sequence)

    def _reply(self, frame: Frame) -> Reply:
        if frame.version != PROTOCOL_VERSION:
            return Refused(Reason.BAD_VERSION, PROTOCOL_VERSION)
        try:
            request = messages.from_frame(frame)
        except ProtocolError:
            return Refused(Reason.BAD_MESSAGE)
        if isinstance(request, Features) and self.protocol == 1:
            return Refused(Reason.BAD_MESSAGE)
        if isinstance(request, Hello):
            if frame.session not in (messages.NO_SESSION, self._session):
                self._session, self._last_run, self._codes = frame.session, 0, self._codes[:0]
                self._clear_sums()
            return messages.Info(self.info, self._last_run)
        if frame.session == messages.NO_SESSION or frame.session != self._session:
            return Refused(Reason.WRONG_SESSION, self.info.boot_id)
        next_run = (self._last_run + 1) % RUN_MODULUS
        match request:
            case Features():
                return messages.Supported(self.protocol)
            case Upload(run=run) if run == next_run:
                return self._upload(request)
            case Run(run=run) if run == next_run:
                return self._run(request)
            case Run(run=run) if run == self._last_run:
                return messages.Done(run, len(self._codes))
            case Download(run=run) if run == self._last_run:
                return self._download(request)
        return Refused(Reason.WRONG_RUN, self._last_run)

    def _upload(self, request: Upload) -> Reply:
        end = request.address + len(request.data)
        if end > len(self._memory):
            return Refused(Reason.OUT_OF_RANGE)
        self._memory[request.address : end] = request.data
        return messages.Stored()

    def _run(self, request: Run) -> Reply:
        if request.address + request.instructions * INSTRUCTION_BYTES > len(self._memory):
            return Refused(Reason.OUT_OF_RANGE)
        try:
            # All of it is checked before any of it runs.
            program = list(
                disassemble(
                    self._memory, request.address, request.instructions, self.info, self.protocol
                )
            )
        except BadInstructionError as error:
            return Refused(Reason.BAD_PROGRAM, error.index)
        self._codes = self._execute(program)
        self._last_run = request.run
        return messages.Done(request.run, len(self._codes))

    def _download(self, request: Download) -> Reply:
        end = request.first + request.count
        if end > len(self._codes) or 2 * request.count + OVERHEAD_BYTES > self.info.max_frame_bytes:
            return Refused(Reason.OUT_OF_RANGE)
        return messages.Data(self._codes[request.first : end].astype(messages.CODE_DTYPE).tobytes())
