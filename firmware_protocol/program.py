"""Programs: operations that a board runs back to back, and what each of them takes."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import MAX_INPUT_CODE, AdcCodes
from firmware_protocol.operands import (
    LineMap,
    OneHot,
    Packed,
    Stored,
    check_field,
    checked_operand,
    lines_driven,
)
from firmware_protocol.operations import (
    MAX_WAIT_NS,
    ArrayOperation,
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
    Wait,
)
from hwlink_base.errors import ProtocolError

__all__ = ["MAX_WAIT_NS", "Operation", "Product", "Program", "Reset", "Update", "Wait"]

INSTRUCTION_BYTES = 28
_MAX_PRINTED_OPERATIONS = 12
# Tuples, since every operation passes these tests several times, and unions are slower.
_UPDATES, _PRODUCTS = (Update, MappedUpdate), (Product, SumProduct)
_MAPPED = (MappedUpdate, SumProduct)
_STORED = (np.ndarray, Packed, LineMap)
_Cut = TypeVar("_Cut", bound=ArrayOperation)


class Work(NamedTuple):
    """What an operation makes the array and the board do."""

    updates: int = 0
    products: int = 0
    resets: int = 0
    additions: int = 0  # of codes to sums


def _vector_fields(operation: ArrayOperation) -> tuple[str, ...]:
    if isinstance(operation, _PRODUCTS):
        return ("x",)
    return ("rows", "columns") if isinstance(operation, Pattern) else ("u", "v")


def vector_count(operation: Operation) -> int:
    """Return how many updates or products an operation does."""
    if isinstance(operation, _UPDATES):
        return len(operation.v)
    if isinstance(operation, _PRODUCTS):
        return len(operation.x)
    return len(operation.rows) if isinstance(operation, Pattern) else 0


def varied(operation: _Cut, **changes: object) -> _Cut:
    """Return a changed copy that is not checked again: the caller knows that it is sound."""
    twin = object.__new__(type(operation))
    vars(twin).update(vars(operation), **changes)
    return twin


def piece_of(operation: _Cut, start: int, stop: int) -> _Cut:
    """Return the operation that does just vectors `start` to `stop` of another."""
    if start == 0 and stop >= vector_count(operation):
        return operation
    changes = {name: getattr(operation, name)[start:stop] for name in _vector_fields(operation)}
    if isinstance(operation, _UPDATES):
        changes["first_train"] = (operation.first_train + start) % 2**64
    elif isinstance(operation, SumProduct):
        changes["first"] = operation.first + start * operation.sums_per_vector
    return varied(operation, **changes)


def lines_used(operation: ArrayOperation) -> tuple[int, int]:
    """Return how many rows and columns take part in an operation."""
    if isinstance(operation, Update):
        return operation.u.shape[1], operation.v.shape[1]
    if isinstance(operation, Product):
        inputs, outputs = operation.x.shape[1], operation.outputs
    elif isinstance(operation, SumProduct):
        inputs, outputs = lines_driven(operation.x, operation.inputs), operation.output_lines
    elif isinstance(operation, MappedUpdate):
        rows, columns = operation.rows, operation.columns
        return lines_driven(operation.u, rows), lines_driven(operation.v, columns)
    else:
        return operation.rows.shape[1], operation.columns.shape[1]
    return (inputs, outputs) if operation.transposed else (outputs, inputs)


def maps_of(operation: Operation) -> tuple[LineMap | None, LineMap | None]:
    """Return an operation's row map and column map."""
    if isinstance(operation, MappedUpdate):
        return operation.rows, operation.columns
    if not isinstance(operation, SumProduct):
        return None, None
    outputs = operation.outputs if isinstance(operation.outputs, LineMap) else None
    return (operation.inputs, outputs) if operation.transposed else (outputs, operation.inputs)


def operands_of(operation: Operation) -> tuple[Stored, ...]:
    """Return what an operation reads from the board's memory: operands and line maps."""
    if isinstance(operation, Update):
        return operation.u, operation.v
    if isinstance(operation, Product):
        return (operation.x,)
    parts: tuple[Stored | OneHot | int | None, ...] = ()
    if isinstance(operation, MappedUpdate):
        parts = operation.u, operation.v, operation.rows, operation.columns
    elif isinstance(operation, SumProduct):
        parts = operation.x, *maps_of(operation)
    elif isinstance(operation, Pattern):
        parts = operation.rows, operation.columns
    return tuple([each for each in parts if isinstance(each, _STORED)])


def instruction_bytes(operation: Operation) -> int:
    """Return the most that an operation's instructions take: naming maps takes a second one."""
    return INSTRUCTION_BYTES * (1 if maps_of(operation) == (None, None) else 2)


def codes_made(operation: Operation) -> int:
    """Return how many result codes an operation makes."""
    if isinstance(operation, Product):
        return len(operation.x) * operation.outputs
    return operation.count * (2 if operation.wide else 1) if isinstance(operation, ReadSums) else 0


def work_of(operation: Operation) -> Work:
    """Return the updates, products, resets and additions of an operation."""
    count = vector_count(operation)
    if isinstance(operation, SumProduct):
        outputs = operation.outputs
        lines = outputs.used_lines if isinstance(outputs, LineMap) else outputs
        return Work(products=count, additions=count * lines)
    if isinstance(operation, Product):
        return Work(products=count)
    return Work(updates=count, resets=int(isinstance(operation, Reset)))


def duration_ns(operation: Operation, info: BoardInfo) -> int:
    """Return the chip time of an operation."""
    if isinstance(operation, (Update, MappedUpdate, Pattern)):
        return vector_count(operation) * info.update_time_ns(operation.slots)
    if isinstance(operation, (Product, SumProduct)):
        return len(operation.x) * info.product_ns
    if isinstance(operation, Wait):
        return int(operation.duration_ns)
    return info.reset_ns if isinstance(operation, Reset) else 0


def check_operation(operation: Operation, info: BoardInfo) -> None:
    """Raise ProtocolError unless this board has the array, the lines, the sums and the inputs."""
    if (
        isinstance(operation, (SumProduct, ClearSums, ReadSums))
        and (end := operation.first + operation.count) > info.sum_count
    ):
        raise ProtocolError(
            f"a {type(operation).__name__} needs sums up to number {end - 1}, but the board "
            f"has {info.sum_count}; use fewer vectors or entries at a time"
        )
    if isinstance(operation, (Wait, ClearSums, ReadSums)):
        return
    check_field(operation.array, "array", 0, len(info.arrays) - 1)
    if isinstance(operation, Reset):
        return
    rows, columns = lines_used(operation)
    shape = info.arrays[operation.array]
    if rows > shape[0] or columns > shape[1]:
        raise ProtocolError(
            f"an operation on {rows}x{columns} cells does not fit array {operation.array}, "
            f"which is {shape[0]}x{shape[1]}; use shorter vectors"
        )
    if isinstance(operation, (Product, SumProduct)) and info.max_input_code < MAX_INPUT_CODE:
        inputs = operation.inputs if isinstance(operation, SumProduct) else None
        checked_operand(operation.x, inputs, "x", info.max_input_code)


class Program:
    """`operations` in order. An operand or line map that several of them share is stored once.

    `memory_bytes` and `result_codes` say what it needs of a board, and `protocol` which protocol
    its operations belong to. Anything but an operation raises ProtocolError.
    """

    def __init__(self, operations: Iterable[Operation]) -> None:
        if isinstance(operations, Operation):
            raise ProtocolError("a Program takes a list of operations; write Program([operation])")
        self.operations = tuple(operations)
        shared: dict[int, Stored] = {}
        self.result_codes, self.protocol = 0, 1
        self.reads_sums = False
        """@private Internal to hwlink."""
        self.memory_bytes = INSTRUCTION_BYTES * len(self.operations)
        for operation in self.operations:
            if isinstance(operation, Reset):
                continue
            if isinstance(operation, _MAPPED):  # the bulk of most programs, and they make no codes
                self.protocol, (rows, columns) = 2, maps_of(operation)
                self.memory_bytes += instruction_bytes(operation) - INSTRUCTION_BYTES
                vectors = (
                    (operation.x,)
                    if isinstance(operation, SumProduct)
                    else (operation.u, operation.v)
                )
                for each in (*vectors, rows, columns):
                    if isinstance(each, _STORED):
                        shared[id(each)] = each
                continue
            if not isinstance(operation, PlainOperation):
                if not isinstance(operation, Operation):
                    raise ProtocolError(
                        f"{operation!r} is not a Reset, Update, Product, Wait or other operation"
                    )
                self.protocol = 2
                self.reads_sums |= isinstance(operation, ReadSums)
            for operand in operands_of(operation):
                shared[id(operand)] = operand
            self.result_codes += codes_made(operation)
        self.operands = tuple(shared.values())
        self.memory_bytes += sum([operand.nbytes for operand in self.operands])

    def __iter__(self) -> Iterator[Operation]:
        return iter(self.operations)

    def __len__(self) -> int:
        return len(self.operations)

    def __repr__(self) -> str:
        lines = [f"  {operation!r},\n" for operation in self.operations[:_MAX_PRINTED_OPERATIONS]]
        if more := len(self) - len(lines):
            lines.append(f"  ... and {more} more\n")
        return f"Program([\n{''.join(lines)}])" if lines else "Program([])"

    def duration_ns(self, info: BoardInfo) -> int:
        """Return the chip time of the whole program on the board `info`."""
        return sum(duration_ns(operation, info) for operation in self.operations)

    def fits(self, info: BoardInfo) -> bool:
        """Say whether the memories of the board `info` hold the program and its results."""
        most_codes = info.code_limit(self.reads_sums)
        return self.memory_bytes <= info.memory_bytes and self.result_codes <= most_codes

    def check(self, info: BoardInfo) -> None:
        """Raise ProtocolError unless the board `info` can run the program."""
        if not self.fits(info):
            note = " for a run that reads sums" if self.reads_sums else ""
            raise ProtocolError(
                f"the program needs {self.memory_bytes} bytes and {self.result_codes} result "
                f"codes, but the board has {info.memory_bytes} and "
                f"{info.code_limit(self.reads_sums)}{note}; "
                "split it"
            )
        for operation in self.operations:
            check_operation(operation, info)

    def split(self, codes: AdcCodes) -> list[NDArray[Any]]:
        """Cut a run's flat `codes` into one array for each Product and ReadSums, in order.

        A Product's is int16, vectors x outputs. A ReadSums' is flat: int32 if wide, else int16.
        """
        pieces: list[NDArray[Any]] = []
        start = 0
        for operation in self.operations:
            if isinstance(operation, (Product, ReadSums)):
                piece = codes[start : start + codes_made(operation)]
                start += len(piece)
                if isinstance(operation, Product):
                    pieces.append(piece.reshape(-1, operation.outputs))
                else:
                    pieces.append(piece.astype("<i2").view("<i4") if operation.wide else piece)
        return pieces


def check_program(program: Program, info: BoardInfo) -> None:
    """Raise ProtocolError unless `program` is a Program that this board can run."""
    if not isinstance(program, Program):
        given = "[operation]" if isinstance(program, Operation) else "operations"
        raise ProtocolError(
            f"run takes a Program, not a {type(program).__name__}; write run(Program({given}))"
        )
    program.check(info)
