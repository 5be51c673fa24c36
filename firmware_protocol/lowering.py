"""Lowering: a program of protocol 2 as programs of protocol 1, and a reduction of their codes.

This defines what the operations of protocol 2 do. It also runs them on boards of protocol 1 and
on users' own Backends, so there is one algorithm and one result.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from firmware_protocol.backend import Backend
from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import AdcCodes, InputCodes, as_adc_codes
from firmware_protocol.operands import LineMap, Operand, lines_driven, spread
from firmware_protocol.operations import (
    ClearSums,
    MappedUpdate,
    Operation,
    Pattern,
    PlainOperation,
    Product,
    ReadSums,
    Reset,
    SumProduct,
    Update,
)
from firmware_protocol.packing import Job, pack, pieces_of
from firmware_protocol.program import (
    INSTRUCTION_BYTES,
    Program,
    check_program,
    codes_made,
    operands_of,
)
from firmware_protocol.sums import OVERFLOWED, Sums, add_codes, new_sums, read_sums, sums_of
from hwlink_base.errors import ProtocolError
from hwlink_base.optional import optional_attribute

_Plain = TypeVar("_Plain", Update, Product)
_Spread = Callable[[Operand, LineMap | None, bool], InputCodes]
NO_PATTERNS = (
    "explicit pulse patterns need a board of protocol 2, and this device has protocol 1; "
    "upgrade the board's gateware, or give pulse counts in place of trains"
)


def lowered(operation: MappedUpdate | SumProduct, codes_of: _Spread = spread) -> Update | Product:
    """Return what the array sees of an operation: the same, with a code for each line."""
    if isinstance(operation, SumProduct):
        return _unchecked(
            Product,
            array=operation.array,
            x=codes_of(operation.x, operation.inputs, operation.negate),
            outputs=operation.output_lines,
            transposed=operation.transposed,
        )
    return _unchecked(
        Update,
        array=operation.array,
        u=codes_of(operation.u, operation.rows, False),
        v=codes_of(operation.v, operation.columns, False),
        slots=operation.slots,
        coding=operation.coding,
        first_train=operation.first_train,
        invert=operation.invert,
    )


def _unchecked(kind: type[_Plain], **fields: Any) -> _Plain:
    operation = object.__new__(kind)
    vars(operation).update(fields)
    return operation


def _spread_key(operand: Operand, lines: LineMap | None, negate: bool) -> tuple[int, int, bool]:
    return id(operand), id(lines), bool(negate)


def plain_parts(operation: Operation) -> tuple[dict[object, int], int, int]:
    """Return the lowered form's operands (bytes, by a key that sharers share), and its other needs.

    Those are the bytes of its instruction, and its result codes. Nothing is unpacked.
    """
    sides: list[tuple[Any, LineMap | None, bool]]
    codes = 0
    if isinstance(operation, ClearSums | ReadSums):
        return {}, 0, 0
    if isinstance(operation, MappedUpdate):
        sides = [(operation.u, operation.rows, False), (operation.v, operation.columns, False)]
    elif isinstance(operation, SumProduct):
        sides = [(operation.x, operation.inputs, operation.negate)]
        codes = len(operation.x) * operation.output_lines
    else:
        stored = {_spread_key(each, None, False): each.nbytes for each in operands_of(operation)}  # type: ignore[arg-type]
        return dict(stored.items()), INSTRUCTION_BYTES, codes_made(operation)
    sizes = {_spread_key(*side): len(side[0]) * lines_driven(*side[:2]) for side in sides}
    return dict(sizes.items()), INSTRUCTION_BYTES, codes


def plain_size(operations: Iterable[Operation]) -> tuple[int, int]:
    """Return the memory bytes and the result codes that the lowered operations need."""
    operands: dict[object, int] = {}
    memory_bytes = result_codes = 0
    for operation in tuple(operations):  # held, since operands are told apart by their ids
        sizes, own_bytes, codes = plain_parts(operation)
        operands |= sizes
        memory_bytes += own_bytes
        result_codes += codes
    return memory_bytes + sum(operands.values()), result_codes


def fits_lowered(job: Job, info: BoardInfo) -> bool:
    """Say whether a job is one program even when lowered, so that all boards give the same bits."""
    memory_bytes, result_codes = plain_size(job)
    return memory_bytes <= info.memory_bytes and result_codes <= info.result_codes


class Lowered(NamedTuple):
    """`programs` of protocol 1, at least one, that stand for `original` on the board `info`."""

    programs: list[Program]
    original: Program
    info: BoardInfo

    def reduce(self, codes: Sequence[AdcCodes], sums: Sums) -> tuple[AdcCodes, Sums]:
        """Return the original's codes and the sums after it, from `programs`' codes."""
        flat, sums = np.concatenate(codes), sums.copy()
        results: list[AdcCodes] = [np.empty(0, np.int16)]
        for operation in self.original:
            count = plain_parts(operation)[2]
            own, flat = flat[:count], flat[count:]
            if isinstance(operation, SumProduct):
                table = own.reshape(-1, operation.output_lines)
                add_codes(sums, operation, table, self.info.max_adc_code)
            elif isinstance(operation, ClearSums):
                sums_of(sums, operation)[:] = 0
            else:
                results.append(
                    read_sums(sums, operation) if isinstance(operation, ReadSums) else own
                )
        return np.concatenate(results), sums


def lower(program: Program, info: BoardInfo) -> Lowered:
    """Turn a `program` that suits the board `info` into programs of protocol 1.

    Run the result's `programs` in order. Its `reduce(codes, sums)` takes their codes and the
    `info.sum_count` sums so far, and returns the original's codes and the sums after it.
    `with_protocol_2` does all of that for you.

    If the result is too large for one program, it is cut just before a Reset where it can be,
    because cells leak between programs. A Pattern has no lowered form, and raises ProtocolError.
    """
    shared: dict[object, InputCodes] = {}

    def spread_once(operand: Operand, lines: LineMap | None, negate: bool) -> InputCodes:
        if (key := _spread_key(operand, lines, negate)) not in shared:
            shared[key] = spread(operand, lines, negate)
        return shared[key]

    jobs: list[list[PlainOperation]] = [[]]
    for operation in program:
        if isinstance(operation, Pattern):
            raise ProtocolError(NO_PATTERNS)
        if isinstance(operation, Reset):
            jobs.append([])
        if isinstance(operation, MappedUpdate | SumProduct):
            jobs[-1].append(lowered(operation, spread_once))
        elif isinstance(operation, PlainOperation):
            jobs[-1].append(operation)
    whole = Program(operation for job in jobs for operation in job)
    if whole.fits(info):
        return Lowered([whole], program, info)
    packs = pack(((part, None) for job in jobs for part in _parts(job, info)), info)
    programs = [Program(each for part, _ in packed for each in part) for packed in packs]
    for each in programs:
        each.check(info)  # a board may be too small for even one vector
    return Lowered(programs, program, info)


def _parts(job: Job, info: BoardInfo) -> list[Job]:
    if Program(job).fits(info):
        return [job]
    return [[piece] for operation in job for piece in pieces_of(operation, info)]


class HostSums:
    """The sums that a board of protocol 1 lacks, kept on the host. Threads may share them."""

    def __init__(self, info: BoardInfo) -> None:
        self._info = info
        self._sums: Sums | None = None  # made on first use
        self._lock = threading.RLock()

    def run(self, program: Program, send: Callable[[Program], AdcCodes]) -> AdcCodes:
        """Run a checked program by `send`, which is given only programs of protocol 1.

        If `send` is interrupted, part of the program may have run. The sums that the program
        changes are then marked as overflowed, so that no one takes them for whole.
        """
        with self._lock:
            if program.protocol == 1:
                return send(program)
            plain = lower(program, self._info)
            if self._sums is None:
                self._sums = new_sums(self._info)
            codes: list[AdcCodes] = []
            try:
                for each in plain.programs:
                    codes.append(as_adc_codes(send(each)))
                result, self._sums = plain.reduce(codes, self._sums)
            except BaseException as error:
                if codes or not isinstance(error, ProtocolError):  # a refused program has not run
                    for operation in program:
                        if isinstance(operation, SumProduct | ClearSums):
                            sums_of(self._sums, operation)[:] = OVERFLOWED
                raise
            return result


def takes_protocol_2(backend: object) -> bool:
    """Say whether a Backend has asked for the operations of protocol 2.

    It asks with `takes_protocol_2 = True`, on the class that defines its `run` or on a
    subclass of that. So a wrapper or a subclass with its own `run` never inherits the request.
    """
    own = getattr(backend, "__dict__", ())
    if "run" in own:
        return False
    for kind in type(backend).__mro__:
        if "takes_protocol_2" in vars(kind):
            return optional_attribute(backend, "takes_protocol_2") is True
        if "run" in vars(kind):
            break
    return False


def board_protocol(backend: object) -> int:
    """Return 2 if the operations of protocol 2 reach the board as they are, and 1 if lowered."""
    if not takes_protocol_2(backend):
        return 1
    stated = optional_attribute(backend, "board_protocol")
    return 1 if type(stated) is int and stated == 1 else 2


class Lowering:
    """A Backend of protocol 2 around `backend`, which gets lowered programs unless it asks."""

    takes_protocol_2 = True

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._sums = HostSums(backend.info)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "backend"), name)

    @property
    def info(self) -> BoardInfo:
        """What the board says it is."""
        return self.backend.info

    @property
    def board_protocol(self) -> int:
        """The protocol of the programs that reach the board."""
        return board_protocol(self.backend)

    def run(self, program: Program) -> AdcCodes:
        """Run `program`, and return its codes."""
        if takes_protocol_2(self.backend):
            return self.backend.run(program)
        check_program(program, self.info)
        return self._sums.run(program, self.backend.run)

    def close(self) -> None:
        """Close the backend."""
        self.backend.close()


def with_protocol_2(backend: Backend) -> Backend:
    """Return `backend` if it takes protocol 2, or else a wrapper that lowers and keeps the sums."""
    return backend if takes_protocol_2(backend) else Lowering(backend)
