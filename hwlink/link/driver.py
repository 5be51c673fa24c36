"""The driver: a Backend whose programs run on a board at the end of a byte stream."""

import dataclasses
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from firmware_protocol import messages
from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.instructions import encode_instructions
from firmware_protocol.messages import (
    Data,
    Done,
    Download,
    Reason,
    Refused,
    Reply,
    Run,
    Stored,
    Upload,
)
from firmware_protocol.program import (
    INSTRUCTION_BYTES,
    Operation,
    Program,
    Wait,
    duration_ns,
    operands_of,
)
from firmware_protocol.responder import RUN_MODULUS
from hwlink.link.address import parse_address
from hwlink.link.channel import Channel, Request
from hwlink.link.memory import MemoryMap
from hwlink.link.stats import LinkStats
from hwlink.link.wire import Wire
from hwlink_base.closing import Closing
from hwlink_base.errors import LinkError, ProtocolError

CHIP_TIME_MARGIN = 1.25  # the board's times are nominal
OPERAND_CODE_S = 5e-8  # for an FPGA to check a code and load it
SIMULATED_CELL_S = 2e-8  # what a model may take for one cell in one operation, on a busy machine
SIMULATED_RESET_OPERATIONS = 100  # the first reset also draws the cells


def open_board(url: str, *, baud: int | None = None, timeout_s: float | None = None) -> "Driver":
    """Connect to the board at a serial port, `socket://`, `rfc2217://` or `visa://` URL.

    `baud` (921,600) and `timeout_s` (8) may also stand in the URL: `COM7?baud=115200`.
    """
    wire = Wire(parse_address(url, baud, timeout_s))
    try:
        return Driver(Channel(wire))
    except BaseException:
        wire.close()
        raise


class Driver(Closing):
    """A connection to a board, made by `open_board`. Threads may share it.

    After Ctrl-C, the program in hand has run wholly or not at all, and the driver still works.
    After a LinkError that cannot be known, so every later run raises the error again.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._memory = MemoryMap(channel.info.memory_bytes)
        self._lock = threading.RLock()
        self._last_run = 0
        self._is_settled = True
        self._failure: LinkError | None = None

    def __repr__(self) -> str:
        return f"<Driver of {self.info.chip_id} at {self._channel.wire.address}>"

    @property
    def info(self) -> BoardInfo:
        """What the board says it is."""
        return self._channel.info

    @property
    def stats(self) -> LinkStats:
        """A snapshot of the link's counts."""
        return dataclasses.replace(self._channel.wire.stats)

    def run(self, program: Program) -> AdcCodes:
        """Run `program` exactly once, and return its products' codes in order, flat."""
        program.check(self.info)
        with self._turn() as run:
            address = self._upload(program, run)
            busy_s = sum(_busy_s(operation, self.info) for operation in program)
            codes = self._run(Run(run, address, len(program)), program.result_codes, busy_s)
            self._last_run = run
            self._channel.wire.stats.runs += 1
            return codes

    def close(self) -> None:
        """Let go of the port, once any other thread's run has ended."""
        with self._lock:
            wire = self._channel.wire
            self._failure = LinkError(f"the connection to {wire.address} is closed; connect again")
            wire.close()

    @contextmanager
    def _turn(self) -> Iterator[int]:
        """Have the board to oneself, in a known state; yields the number of the next run."""
        with self._lock:
            if self._failure:
                raise type(self._failure)(*self._failure.args)
            try:
                if not self._is_settled:
                    self._settle()
                self._is_settled = False
                yield (self._last_run + 1) % RUN_MODULUS
                self._is_settled = True
            except LinkError as error:
                self._failure = error
                self._channel.wire.close()
                raise

    @contextmanager
    def raw_channel(self) -> Iterator[tuple[Channel, int]]:
        """Yield the channel and the next run's number, for checks of the protocol itself.

        No other thread runs meanwhile. Afterwards the driver assumes nothing of the board's memory.
        """
        with self._lock:
            try:
                with self._turn() as run:
                    yield self._channel, run
            finally:
                self._memory = MemoryMap(self.info.memory_bytes)
                self._is_settled = False

    def _settle(self) -> None:
        """Use up the number of an abandoned run, so that nothing left on the line can act."""
        self._channel.wire.forget_input()
        empty = Run((self._last_run + 1) % RUN_MODULUS, 0, 0)
        self._exchange([empty], Done)
        self._last_run = empty.run

    def _upload(self, program: Program, run: int) -> int:
        """Store what the board lacks of the program, and return its instructions' address."""
        contents = {id(operand): operand.tobytes() for operand in program.operands}
        plan = self._memory.plan(contents.values(), INSTRUCTION_BYTES * len(program))
        instructions = encode_instructions(program, lambda each: plan.addresses[contents[id(each)]])
        pieces = [(plan.addresses[operand], operand) for operand in plan.missing]
        uploads = _joined(run, [*pieces, (plan.instructions_address, instructions)])
        self._exchange(uploads, Stored)
        self._memory.confirm(plan)
        self._channel.wire.stats.payload_bytes += sum(len(each.data) for each in uploads)
        return plan.instructions_address

    def _run(self, run: Run, code_count: int, busy_s: float) -> AdcCodes:
        codes = np.empty(code_count, np.int16)
        is_done = False

        def accept(request: Request, reply: Reply) -> bool:
            nonlocal is_done
            match request, reply:
                case Run(), Done() if reply == Done(run.run, code_count):
                    is_done = True
                case Download(_, first, count), Data(data) if len(data) == 2 * count:
                    codes[first : first + count] = np.frombuffer(data, messages.CODE_DTYPE)
                case Download(), Refused(Reason.WRONG_RUN) if not is_done:
                    return False  # the RUN ahead of it was lost
                case Run(), Refused(Reason.BAD_PROGRAM, index):
                    raise ProtocolError(
                        f"the board refused operation {index} (from 0) of the program, and ran "
                        "none of it; check that its codes are in range and were not changed"
                    )
                case _:
                    raise self._unexpected(request, reply)
            return True

        downloads = [Download(run.run, 0, code_count)] if code_count else []
        self._channel.exchange([run, *downloads], accept, busy_s)
        self._channel.wire.stats.payload_bytes += codes.nbytes
        return codes

    def _exchange(self, requests: Iterable[Request], expected: type[Reply]) -> None:
        def accept(request: Request, reply: Reply) -> bool:
            if not isinstance(reply, expected):
                raise self._unexpected(request, reply)
            return True

        self._channel.exchange(requests, accept)

    def _unexpected(self, request: Request, reply: Reply) -> ProtocolError:
        return ProtocolError(
            f"the board at {self._channel.wire.address} answered {request} with {reply}, which "
            "breaks the protocol; run `hwlink selftest` on it"
        )


def _busy_s(operation: Operation, info: BoardInfo) -> float:
    """Return how long the board may be silent while it runs `operation`."""
    operands = operands_of(operation)
    busy_s = CHIP_TIME_MARGIN * duration_ns(operation, info) * 1e-9
    busy_s += OPERAND_CODE_S * sum(operand.size for operand in operands)
    if info.simulated and not isinstance(operation, Wait):
        rows, columns = info.arrays[operation.array]
        count = len(operands[0]) if operands else SIMULATED_RESET_OPERATIONS
        busy_s += SIMULATED_CELL_S * count * rows * columns
    return busy_s


def _joined(run: int, pieces: list[tuple[int, bytes]]) -> list[Upload]:
    """Return one Upload for each stretch of adjacent pieces."""
    stretches: list[tuple[int, list[bytes]]] = []
    end = None
    for address, data in sorted(piece for piece in pieces if piece[1]):
        if address != end:
            stretches.append((address, []))
        stretches[-1][1].append(data)
        end = address + len(data)
    return [Upload(run, address, b"".join(parts)) for address, parts in stretches]
