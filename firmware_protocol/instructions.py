"""Programs as they lie in a board's memory."""

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum, IntFlag
from typing import NamedTuple

import numpy as np

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import InputCodes
from firmware_protocol.program import (
    INSTRUCTION_BYTES,
    Operation,
    Product,
    Program,
    Reset,
    Update,
    Wait,
    check_operation,
    codes_made,
    lines_used,
)
from hwlink_base.errors import ProtocolError

Memory = bytes | bytearray | memoryview


class Opcode(IntEnum):
    """The first byte of an instruction."""

    RESET = 1
    UPDATE = 2
    PRODUCT = 3
    TRANSPOSED = 4
    WAIT = 5


class Flag(IntFlag):
    """Options of an UPDATE."""

    COUNTED = 1
    INVERT = 2


class Instruction(NamedTuple):
    """The fields of an instruction, in the order of `LAYOUT`."""

    opcode: int
    array: int = 0
    slots: int = 0
    flags: int = 0
    rows: int = 0
    columns: int = 0
    vectors: int = 0
    row_address: int = 0
    column_address: int = 0
    number: int = 0  # a reset's tag, an update's first train, or a wait's nanoseconds


LAYOUT = struct.Struct("<BBBBHHIIIQ")


class BadInstructionError(ProtocolError):
    """The instruction at `index` cannot run."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(f"instruction {index} cannot run: {cause}")
        self.index = index


def encode_instructions(program: Program, address_of: Callable[[InputCodes], int]) -> bytes:
    """Return the instructions of `program`, whose operands lie where `address_of` says."""
    return b"".join(LAYOUT.pack(*_instruction(operation, address_of)) for operation in program)


def assemble(program: Program) -> tuple[bytes, int]:
    """Return a memory image (operands, then instructions) and the address of its instructions."""
    addresses, size = {}, 0
    for operand in program.operands:
        addresses[id(operand)] = size
        size += operand.size
    instructions = encode_instructions(program, lambda operand: addresses[id(operand)])
    return b"".join([*(operand.tobytes() for operand in program.operands), instructions]), size


def disassemble(memory: Memory, address: int, count: int, info: BoardInfo) -> Iterator[Operation]:
    """Yield the `count` operations at `address`, checked against the board.

    Operands are views of `memory`, so a hostile program cannot make this allocate.
    """
    if address + count * INSTRUCTION_BYTES > len(memory):
        raise ProtocolError(f"{count} instructions at address {address} overrun the memory")
    codes = 0
    for index in range(count):
        fields = Instruction(*LAYOUT.unpack_from(memory, address + index * INSTRUCTION_BYTES))
        try:
            operation = _operation(fields, memory)
            check_operation(operation, info)
        except ProtocolError as error:
            raise BadInstructionError(index, str(error)) from error
        codes += codes_made(operation)
        if codes > info.result_codes:
            raise BadInstructionError(index, "its codes overrun the result memory")
        yield operation


def _instruction(operation: Operation, address_of: Callable[[InputCodes], int]) -> Instruction:
    if isinstance(operation, Reset):
        return Instruction(Opcode.RESET, operation.array, number=operation.tag)
    if isinstance(operation, Wait):
        return Instruction(Opcode.WAIT, number=operation.duration_ns)
    rows, columns = lines_used(operation)
    if isinstance(operation, Update):
        counted = Flag.COUNTED if operation.coding == "counted" else 0
        return Instruction(
            Opcode.UPDATE,
            operation.array,
            slots=operation.slots,
            flags=counted | (Flag.INVERT if operation.invert else 0),
            rows=rows,
            columns=columns,
            vectors=len(operation.u),
            row_address=address_of(operation.u),
            column_address=address_of(operation.v),
            number=operation.first_train,
        )
    return Instruction(
        Opcode.TRANSPOSED if operation.transposed else Opcode.PRODUCT,
        operation.array,
        rows=rows,
        columns=columns,
        vectors=len(operation.x),
        row_address=address_of(operation.x) if operation.transposed else 0,
        column_address=0 if operation.transposed else address_of(operation.x),
    )


def _operation(fields: Instruction, memory: Memory) -> Operation:
    def operand(address: int, lines: int) -> InputCodes:
        size = fields.vectors * lines
        if size == 0 or address + size > len(memory):
            raise ProtocolError("an operand is empty or overruns the memory")
        return np.frombuffer(memory, np.int8, size, address).reshape(-1, lines)

    match fields.opcode:
        case Opcode.RESET:
            return Reset(fields.array, fields.number)
        case Opcode.WAIT:
            return Wait(fields.number)
        case Opcode.PRODUCT:
            return Product(
                fields.array, operand(fields.column_address, fields.columns), fields.rows
            )
        case Opcode.TRANSPOSED:
            x = operand(fields.row_address, fields.rows)
            return Product(fields.array, x, fields.columns, transposed=True)
        case Opcode.UPDATE:
            if fields.flags > Flag.COUNTED | Flag.INVERT:
                raise ProtocolError(f"flags {fields.flags:#04x} are unknown")
            return Update(
                fields.array,
                operand(fields.row_address, fields.rows),
                operand(fields.column_address, fields.columns),
                slots=fields.slots,
                coding="counted" if fields.flags & Flag.COUNTED else "stochastic",
                first_train=fields.number,
                invert=bool(fields.flags & Flag.INVERT),
            )
    raise ProtocolError(f"opcode {fields.opcode} is unknown")
