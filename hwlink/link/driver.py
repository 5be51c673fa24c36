"""The driver: a Backend whose programs run on a board at the end of a byte stream."""

import dataclasses
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from firmware_protocol import messages
from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.instructions import LAYOUT, instructions_of
from firmware_protocol.lowering import HostSums
from firmware_protocol.messages import (
    Data,
    Done,
    Download,
    Features,
    Reason,
    Refused,
    Reply,
    Run,
    Stored,
    Supported,
    Upload,
)
from firmware_protocol.operations import ClearSums, Operation, PlainOperation, ReadSums, Wait
from firmware_protocol.program import (
    Program,
    check_program,
    duration_ns,
    instruction_bytes,
    lines_used,
    operands_of,
    vector_count,
)
from firmware_protocol.responder import RUN_MODULUS
from hwlink.link import holders
from hwlink.link.address import parse_address
from hwlink.link.channel import Channel, Request
from hwlink.link.memory import MemoryMap
from hwlink.link.stats import LinkStats
from hwlink.link.wire import Wire
from hwlink_base.closing import Closing
from hwlink_base.errors import LinkError, ProtocolError

CHIP_TIME_MARGIN = 1.25  # the board's times are nominal
OPERAND_CODE_S = 5e-8  # for an FPGA to check a code and load it
LINE_S = 4e-7  # for it to unpack, spread or sum the code of one line
SUM_S = 1e-7  # for it to clear or read a sum
SIMULATED_CELL_S = 2e-8  # what a model may take for one cell in one operation, on a busy machine
SIMULATED_RESET_OPERATIONS = 100  # the first reset also draws the cells


def open_board(url: str, *, baud: int | None = None, timeout_s: float | None = None) -> "Driver":
    """Connect to the board at `url`: a serial port, `socket://`, `rfc2217://` or `visa://`.

    `baud` (921,600) and `timeout_s` (8 seconds) may also stand in the URL: `COM7?baud=115200`. A
    bad URL raises InputError, and a board that is busy or does not answer raises LinkError.
    """
    address = parse_address(url, baud, timeout_s)
    try:
        with ExitStack() as unless_opened:
            wire = unless_opened.enter_context(closing(Wire(address)))
            holders.hold(wire, driver := Driver(Channel(wire)))
            unless_opened.pop_all()
    except LinkError as error:
        if not holders.holder_of(address):
            raise
        raise LinkError(
            f"{address} is busy, because this process has it open; close that connection, "
            "or use hwlink.connect, which takes the port over"
        ) from error
    return driver


class Driver(Closing):
    """A connection to a board, which `open_board` makes around an open `channel`.

    Threads may share it. After Ctrl-C, the program in hand has run wholly or not at all, and the
    driver still works. After a LinkError nobody can know whether it ran, so every later run raises
    the error again.

    It takes programs of protocol 2 for any board. For one of protocol 1 it lowers them, and keeps
    the sums itself; there, the sums that an interrupted program changes read as overflowed.
    """

    takes_protocol_2 = True

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._memory = MemoryMap(channel.info.memory_bytes)
        self._lock = threading.RLock()
        self._last_run = 0
        self._protocol: int | None = None
        self._host_sums = HostSums(channel.info)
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

    @property
    def board_protocol(self) -> int:
        """1 or 2: which instructions the board has. It is asked when this first matters."""
        with self._lock:
            if self._protocol is None:
                with self._turn():
                    self._channel.exchange([Features()], self._note_protocol)
            assert self._protocol is not None
            return self._protocol

    def run(self, program: Program) -> AdcCodes:
        """Run `program` exactly once, and return its codes in order, flat.

        A program that does not suit the board raises ProtocolError, and none of it runs.
        """
        check_program(program, self.info)
        with self._lock:
            if program.protocol == 1 or self.board_protocol == 2:
                return self._send(program)
            return self._host_sums.run(program, self._send)

    def close(self) -> None:
        """Let go of the port, once any other thread's run has ended."""
        with self._lock:
            wire = self._channel.wire
            self._failure = LinkError(f"the connection to {wire.address} is closed; connect again")
            wire.close()

    def give_up(self, reason: str, next_recording: Path | None = None) -> None:
        """Close, so that another connection can have the port. Later runs raise `reason`.

        @private Internal to hwlink.
        """
        with self._lock:
            self.close()
            self._failure = LinkError(reason)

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

        @private Internal to hwlink.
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

    def _note_protocol(self, request: Request, reply: Reply) -> bool:
        if not isinstance(reply, Supported | Refused):
            raise self._unexpected(request, reply)
        self._protocol = 2 if isinstance(reply, Supported) and reply.protocol >= 2 else 1
        return True

    def _send(self, program: Program) -> AdcCodes:
        with self._turn() as run:
            address, owners = self._upload(program, run)
            busy_s = sum(_busy_s(operation, self.info) for operation in program)
            busy_s += SUM_S * self.info.sum_count  # a board may clear a new session's sums only now
            codes = self._run(Run(run, address, len(owners)), owners, program.result_codes, busy_s)
            self._last_run = run
            self._channel.wire.stats.runs += 1
            return codes

    def _upload(self, program: Program, run: int) -> tuple[int, list[int]]:
        """Store what the board lacks of the program.

        Return the address of its instructions, and for each of them the index of its operation.
        """
        contents = {id(operand): operand.tobytes() for operand in program.operands}
        plan = self._memory.plan(contents.values(), sum(map(instruction_bytes, program)))
        listed = list(instructions_of(program, lambda each: plan.addresses[contents[id(each)]]))
        instructions = b"".join(LAYOUT.pack(*fields) for _, fields in listed)
        pieces = [(plan.addresses[operand], operand) for operand in plan.missing]
        uploads = _joined(run, [*pieces, (plan.instructions_address, instructions)])
        self._exchange(uploads, Stored)
        self._memory.confirm(plan)
        self._channel.wire.stats.payload_bytes += sum(len(each.data) for each in uploads)
        return plan.instructions_address, [index for index, _ in listed]

    def _run(self, run: Run, owners: list[int], code_count: int, busy_s: float) -> AdcCodes:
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
                case Run(), Refused(Reason.BAD_PROGRAM, index) if index < len(owners):
                    raise ProtocolError(
                        f"the board refused operation {owners[index]} (from 0) of the program, and "
                        "ran none of it; check that its codes are in range and were not changed"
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
    if isinstance(operation, ClearSums | ReadSums):
        return SUM_S * operation.count
    busy_s = CHIP_TIME_MARGIN * duration_ns(operation, info) * 1e-9
    if isinstance(operation, PlainOperation):
        busy_s += OPERAND_CODE_S * sum(operand.nbytes for operand in operands_of(operation))
    else:
        busy_s += LINE_S * vector_count(operation) * sum(lines_used(operation))
    if info.simulated and not isinstance(operation, Wait):
        rows, columns = info.arrays[operation.array]
        count = vector_count(operation) or SIMULATED_RESET_OPERATIONS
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
