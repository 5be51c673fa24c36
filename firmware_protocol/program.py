"""Programs: the operations that a board runs back to back, with their operands."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import MAX_INPUT_CODE, AdcCodes, InputCodes
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS, Coding, Side, Words, pulse_trains
from hwlink_base.errors import ProtocolError

INSTRUCTION_BYTES = 28
MAX_WAIT_NS = 2**40 - 1  # 18 minutes
_WHOLE = (int, np.integer)


def _check_codes(codes: InputCodes, name: str, max_code: int) -> None:
    if not isinstance(codes, np.ndarray) or codes.dtype != np.int8 or codes.ndim != 2:
        raise ProtocolError(f"{name} must be a 2-D int8 array, with one vector in each row")
    if codes.size == 0:
        raise ProtocolError(f"{name} is empty (shape {codes.shape}); pass at least one code")
    if codes.max() > max_code or codes.min() < -max_code:
        raise ProtocolError(f"{name} has a code beyond +-{max_code}; scale the vector down")


def _check_field(value: int, name: str, low: int, high: int) -> None:
    if not isinstance(value, _WHOLE) or not low <= value <= high:
        raise ProtocolError(f"{name} must be a whole number from {low} to {high}, not {value!r}")


@dataclass(frozen=True)
class Reset:
    """Discharge every cell of an array.

    A chip ignores `tag`. A simulated array restarts its noise from any tag but 0, so that what
    follows a tagged reset does not depend on what came before it.
    """

    array: int
    tag: int = 0

    def __post_init__(self) -> None:
        _check_field(self.tag, "a reset's tag", 0, 2**64 - 1)


@dataclass(frozen=True, eq=False)
class Update:
    """Add one outer product for each pair of rows of `u` (row lines) and `v` (column lines).

    The vectors drive the first lines of the array; the others stay idle. `invert` flips every
    polarity, so that the negated update needs no second upload.
    """

    array: int
    u: InputCodes
    v: InputCodes
    _: KW_ONLY
    slots: int = 63
    coding: Coding = "counted"
    first_train: int = 0
    invert: bool = False

    def __post_init__(self) -> None:
        if self.slots not in SLOT_COUNTS:
            raise ProtocolError(f"slots must be 15, 31 or 63, not {self.slots!r}")
        if self.coding not in CODINGS:
            raise ProtocolError(f"coding must be stochastic or counted, not {self.coding!r}")
        _check_field(self.first_train, "first_train", 0, 2**64 - 1)
        _check_codes(self.u, "u", self.slots)
        _check_codes(self.v, "v", self.slots)
        if len(self.u) != len(self.v):
            raise ProtocolError(f"u has {len(self.u)} vectors and v {len(self.v)}; pair them up")

    def trains(self) -> tuple[Words, Words]:
        """Return the row and the column trains (updates x lines) that a board makes for this."""
        return (
            pulse_trains(self.u, Side.ROWS, self.slots, self.coding, self.first_train),
            pulse_trains(self.v, Side.COLUMNS, self.slots, self.coding, self.first_train),
        )


@dataclass(frozen=True, eq=False)
class Product:
    """Read `W @ x`, or `W.T @ x` if `transposed`, for each row of `x`.

    `x` drives the first input lines, and the first `outputs` output lines are converted.
    """

    array: int
    x: InputCodes
    outputs: int
    _: KW_ONLY
    transposed: bool = False

    def __post_init__(self) -> None:
        _check_codes(self.x, "x", MAX_INPUT_CODE)
        _check_field(self.outputs, "outputs", 1, 2**16 - 1)


@dataclass(frozen=True)
class Wait:
    """Do nothing for a time; the cells leak meanwhile."""

    duration_ns: int

    def __post_init__(self) -> None:
        _check_field(self.duration_ns, "duration_ns", 0, MAX_WAIT_NS)


Operation = Reset | Update | Product | Wait


def lines_used(operation: Update | Product) -> tuple[int, int]:
    """Return how many rows and columns take part in an operation."""
    if isinstance(operation, Update):
        return operation.u.shape[1], operation.v.shape[1]
    inputs = operation.x.shape[1]
    return (inputs, operation.outputs) if operation.transposed else (operation.outputs, inputs)


def operands_of(operation: Operation) -> tuple[InputCodes, ...]:
    """Return the arrays that an operation reads from the board's memory."""
    if isinstance(operation, Update):
        return operation.u, operation.v
    return (operation.x,) if isinstance(operation, Product) else ()


def codes_made(operation: Operation) -> int:
    """Return how many result codes an operation makes."""
    return len(operation.x) * operation.outputs if isinstance(operation, Product) else 0


def duration_ns(operation: Operation, info: BoardInfo) -> int:
    """Return the chip time of an operation."""
    if isinstance(operation, Update):
        return len(operation.u) * info.update_time_ns(operation.slots)
    if isinstance(operation, Product):
        return len(operation.x) * info.product_ns
    return info.reset_ns if isinstance(operation, Reset) else int(operation.duration_ns)


def check_operation(operation: Operation, info: BoardInfo) -> None:
    """Raise ProtocolError unless this board has the array, the lines and the input range."""
    if isinstance(operation, Wait):
        return
    _check_field(operation.array, "array", 0, len(info.arrays) - 1)
    if isinstance(operation, Reset):
        return
    rows, columns = lines_used(operation)
    shape = info.arrays[operation.array]
    if rows > shape[0] or columns > shape[1]:
        raise ProtocolError(
            f"an operation on {rows}x{columns} cells does not fit array {operation.array}, "
            f"which is {shape[0]}x{shape[1]}; use shorter vectors"
        )
    if isinstance(operation, Product) and info.max_input_code < MAX_INPUT_CODE:
        _check_codes(operation.x, "x", info.max_input_code)


class Program:
    """Operations in order. An array object that several of them share is stored once."""

    def __init__(self, operations: Iterable[Operation]) -> None:
        self.operations = tuple(operations)
        shared: dict[int, InputCodes] = {}
        self.result_codes = 0
        for operation in self.operations:
            if not isinstance(operation, Operation):
                raise ProtocolError(f"{operation!r} is not a Reset, Update, Product or Wait")
            for array in operands_of(operation):
                shared[id(array)] = array
            self.result_codes += codes_made(operation)
        self.operands = tuple(shared.values())
        self.memory_bytes = INSTRUCTION_BYTES * len(self.operations)
        self.memory_bytes += sum([array.size for array in self.operands])

    def __iter__(self) -> Iterator[Operation]:
        return iter(self.operations)

    def __len__(self) -> int:
        return len(self.operations)

    def duration_ns(self, info: BoardInfo) -> int:
        """Return the chip time of the whole program."""
        return sum(duration_ns(operation, info) for operation in self.operations)

    def fits(self, info: BoardInfo) -> bool:
        """Say whether the board's memories hold the program and its results."""
        return self.memory_bytes <= info.memory_bytes and self.result_codes <= info.result_codes

    def check(self, info: BoardInfo) -> None:
        """Raise ProtocolError unless this board can run the program."""
        if not self.fits(info):
            raise ProtocolError(
                f"the program needs {self.memory_bytes} bytes and {self.result_codes} result "
                f"codes, but the board has {info.memory_bytes} and {info.result_codes}; split it"
            )
        for operation in self.operations:
            check_operation(operation, info)

    def split(self, codes: AdcCodes) -> list[AdcCodes]:
        """Cut a run's flat codes into one array (vectors x outputs) for each Product."""
        pieces, start = [], 0
        for operation in self.operations:
            if isinstance(operation, Product):
                stop = start + codes_made(operation)
                pieces.append(codes[start:stop].reshape(-1, operation.outputs))
                start = stop
        return pieces
