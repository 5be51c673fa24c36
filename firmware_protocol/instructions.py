"""Programs as they lie in a board's memory."""

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.operands import (
    Format,
    LineMap,
    OneHot,
    Operand,
    Packed,
    Stored,
    format_of,
)
from firmware_protocol.operations import (
    ClearSums,
    MappedUpdate,
    Operation,
    Pattern,
    Product,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
)
from firmware_protocol.program import (
    INSTRUCTION_BYTES,
    Program,
    check_operation,
    codes_made,
    lines_used,
    maps_of,
    vector_count,
)
from firmware_protocol.pulses import Side
from hwlink_base.errors import ProtocolError

AddressOf = Callable[[Stored], int]
Memory = bytes | bytearray | memoryview


class Opcode(IntEnum):
    """The first byte of an instruction."""

    RESET = 1
    UPDATE = 2
    PRODUCT = 3
    TRANSPOSED = 4
    WAIT = 5
    # Protocol 2
    MAPS = 6
    MAPPED_UPDATE = 7
    SUM_PRODUCT = 8
    SUM_TRANSPOSED = 9
    CLEAR_SUMS = 10
    READ_SUMS = 11
    PATTERN = 12


class Flag(IntFlag):
    """Options of an UPDATE."""

    COUNTED = 1
    INVERT = 2


class MappedFlag(IntFlag):
    """Options of the two products that sum. A MAPPED_UPDATE has `Flag` and the maps' bits."""

    SUBTRACT = 1
    NEGATE = 2
    ROW_MAP = 4
    COLUMN_MAP = 8


WIDE = 1  # the flag of READ_SUMS
ROW_FORMAT_SHIFT, COLUMN_FORMAT_SHIFT = 4, 6
_MAP_BITS = (int(MappedFlag.ROW_MAP), int(MappedFlag.COLUMN_MAP))
_FORMAT_SHIFTS = (ROW_FORMAT_SHIFT, COLUMN_FORMAT_SHIFT)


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
    number: int = 0  # a reset's tag, an update's first train, a wait's time or a first sum


LAYOUT = struct.Struct("<BBBBHHIIIQ")


class BadInstructionError(ProtocolError):
    """The instruction at `index` cannot run."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(f"instruction {index} cannot run: {cause}")
        self.index = index


def instructions_of(program: Program, address_of: AddressOf) -> Iterator[tuple[int, Instruction]]:
    """Yield the instructions of `program`, each with the index of its operation.

    Operands lie where `address_of` says. A MAPS is left out if the maps are already in force.
    """
    in_force = [(0, 0), (0, 0)]  # entries and address, for rows and for columns
    for index, operation in enumerate(program):
        needed = [
            held if each is None else (each.entries, address_of(each))
            for each, held in zip(maps_of(operation), in_force, strict=True)
        ]
        if needed != in_force:
            (rows, row_address), (columns, column_address) = in_force = needed
            yield (
                index,
                Instruction(Opcode.MAPS, 0, 0, 0, rows, columns, 0, row_address, column_address),
            )
        yield index, _instruction(operation, address_of)


def encode_instructions(program: Program, address_of: AddressOf) -> bytes:
    """Return the bytes of `instructions_of`."""
    return b"".join(LAYOUT.pack(*each) for _, each in instructions_of(program, address_of))


def assemble(program: Program) -> tuple[bytes, int]:
    """Return a memory image (operands, then instructions) and the address of its instructions."""
    addresses, size = {}, 0
    for operand in program.operands:
        addresses[id(operand)] = size
        size += operand.nbytes
    instructions = encode_instructions(program, lambda operand: addresses[id(operand)])
    return b"".join([*(operand.tobytes() for operand in program.operands), instructions]), size


def disassemble(
    memory: Memory, address: int, count: int, info: BoardInfo, protocol: int = 2
) -> Iterator[Operation]:
    """Yield the operations of `count` instructions at `address`, checked against the board.

    Operands are views of `memory`, so a hostile program cannot make this hold more than that.
    """
    if address + count * INSTRUCTION_BYTES > len(memory):
        raise ProtocolError(f"{count} instructions at address {address} overrun the memory")
    codes, reads_sums, maps = 0, False, Instruction(Opcode.MAPS)
    for index in range(count):
        fields = Instruction(*LAYOUT.unpack_from(memory, address + index * INSTRUCTION_BYTES))
        if protocol == 1 and fields.opcode > Opcode.WAIT:
            raise BadInstructionError(index, f"opcode {fields.opcode} is unknown")
        if fields.opcode == Opcode.MAPS:
            maps = fields
            continue
        try:
            operation = _Decoder(fields, maps, memory).operation()
            check_operation(operation, info)
        except ProtocolError as error:
            raise BadInstructionError(index, str(error)) from error
        codes += codes_made(operation)
        reads_sums |= isinstance(operation, ReadSums)
        if codes > info.code_limit(reads_sums):
            raise BadInstructionError(index, "its codes overrun the result memory")
        yield operation


def _instruction(operation: Operation, address_of: AddressOf) -> Instruction:
    operands: tuple[Any, Any]
    slots = flags = number = 0
    match operation:
        case Reset():
            return Instruction(Opcode.RESET, operation.array, number=operation.tag)
        case Wait():
            return Instruction(Opcode.WAIT, number=operation.duration_ns)
        case ClearSums(first, count):
            return Instruction(Opcode.CLEAR_SUMS, vectors=count, number=first)
        case ReadSums(first, count):
            flags = WIDE if operation.wide else 0
            return Instruction(Opcode.READ_SUMS, flags=flags, vectors=count, number=first)
        case Update() | MappedUpdate():
            opcode = Opcode.UPDATE if isinstance(operation, Update) else Opcode.MAPPED_UPDATE
            operands, slots = (operation.u, operation.v), operation.slots
            flags = Flag.COUNTED * (operation.coding == "counted") | Flag.INVERT * bool(
                operation.invert
            )
            number = operation.first_train
        case Pattern():
            opcode, operands, slots = (
                Opcode.PATTERN,
                (operation.rows, operation.columns),
                operation.slots,
            )
        case Product() | SumProduct():
            operands = (operation.x, None) if operation.transposed else (None, operation.x)
            opcode = Opcode.TRANSPOSED if operation.transposed else Opcode.PRODUCT
            if isinstance(operation, SumProduct):
                opcode = Opcode.SUM_TRANSPOSED if operation.transposed else Opcode.SUM_PRODUCT
                flags = MappedFlag.SUBTRACT * bool(operation.subtract) | MappedFlag.NEGATE * bool(
                    operation.negate
                )
                number = operation.first
    addresses = [0, 0]
    for side, lines in enumerate(maps_of(operation)):
        operand: Any = operands[side]
        if lines is not None:
            flags |= _MAP_BITS[side]
        if operand is not None:
            flags |= format_of(operand) << _FORMAT_SHIFTS[side]
            is_made = isinstance(operand, OneHot)
            addresses[side] = int(operand.magnitude) & 0xFF if is_made else address_of(operand)
    rows, columns = lines_used(operation)
    count = vector_count(operation)
    return Instruction(
        opcode,
        operation.array,
        slots,
        flags,
        rows,
        columns,
        count,
        addresses[0],
        addresses[1],
        number,
    )


class _Decoder:
    """One instruction, with the MAPS that is in force and the memory that both point into."""

    def __init__(self, fields: Instruction, maps: Instruction, memory: Memory) -> None:
        self._fields, self._maps, self._memory = fields, maps, memory
        self._lines = fields.rows, fields.columns
        self._addresses = fields.row_address, fields.column_address

    def operation(self) -> Operation:
        fields, rows, columns = self._fields, Side.ROWS, Side.COLUMNS
        array, flags = fields.array, fields.flags
        transposed = fields.opcode in (Opcode.TRANSPOSED, Opcode.SUM_TRANSPOSED)
        driven, read = (rows, columns) if transposed else (columns, rows)
        match fields.opcode:
            case Opcode.RESET:
                return Reset(array, fields.number)
            case Opcode.WAIT:
                return Wait(fields.number)
            case Opcode.UPDATE:
                if flags > Flag.COUNTED | Flag.INVERT:
                    raise ProtocolError(f"flags {flags:#04x} are unknown")
                return Update(array, self._plain(rows), self._plain(columns), **self._trains())
            case Opcode.PRODUCT | Opcode.TRANSPOSED:
                return Product(array, self._plain(driven), self._lines[read], transposed=transposed)
            case Opcode.MAPPED_UPDATE:
                (u, row_map), (v, column_map) = self._mapped(rows), self._mapped(columns)
                return MappedUpdate(array, u, v, rows=row_map, columns=column_map, **self._trains())
            case Opcode.SUM_PRODUCT | Opcode.SUM_TRANSPOSED:
                x, inputs = self._mapped(driven)
                return SumProduct(
                    array,
                    x,
                    self._map(read) or self._lines[read],
                    fields.number,
                    inputs=inputs,
                    transposed=transposed,
                    negate=bool(flags & MappedFlag.NEGATE.value),
                    subtract=bool(flags & MappedFlag.SUBTRACT.value),
                )
            case Opcode.CLEAR_SUMS:
                return ClearSums(fields.number, fields.vectors)
            case Opcode.READ_SUMS:
                return ReadSums(fields.number, fields.vectors, wide=bool(flags & WIDE))
            case Opcode.PATTERN:
                row_words, column_words = self._plain(rows, "<u8"), self._plain(columns, "<u8")
                return Pattern(array, row_words, column_words, slots=fields.slots)
        raise ProtocolError(f"opcode {fields.opcode} is unknown")

    def _trains(self) -> dict[str, Any]:
        fields = self._fields
        return {
            "slots": fields.slots,
            "coding": "counted" if fields.flags & Flag.COUNTED.value else "stochastic",
            "first_train": fields.number,
            "invert": bool(fields.flags & Flag.INVERT.value),
        }

    def _view(self, address: int, count: int, width: int, dtype: DTypeLike) -> NDArray[Any]:
        size = count * width
        if size == 0 or address + size * np.dtype(dtype).itemsize > len(self._memory):
            raise ProtocolError("an operand is empty or overruns the memory")
        return np.frombuffer(self._memory, dtype, size, address).reshape(-1, width)

    def _plain(self, side: Side, dtype: DTypeLike = np.int8) -> NDArray[Any]:
        return self._view(self._addresses[side], self._fields.vectors, self._lines[side], dtype)

    def _map(self, side: Side) -> LineMap | None:
        if not self._fields.flags & _MAP_BITS[side]:
            return None
        maps = self._maps
        entries, address = ((maps.rows, maps.row_address), (maps.columns, maps.column_address))[
            side
        ]
        (items,) = self._view(address, 1, self._lines[side], LineMap.item_type(entries)[0])
        return LineMap.from_items(items, entries)

    def _mapped(self, side: Side) -> tuple[Operand, LineMap | None]:
        lines, address, vectors = self._map(side), self._addresses[side], self._fields.vectors
        entries = self._lines[side] if lines is None else lines.entries
        packing = Format(self._fields.flags >> _FORMAT_SHIFTS[side] & 3)
        if entries == 0 or (packing is Format.ONE_HOT and vectors != entries):
            raise ProtocolError(f"an operand of {vectors} vectors cannot have {entries} entries")
        if packing is Format.ONE_HOT:
            return OneHot(entries, (address & 0xFF ^ 0x80) - 0x80), lines
        if packing is Format.BYTES:
            return self._view(address, vectors, entries, np.int8), lines
        data = self._view(address, vectors, packing.stride(entries), np.uint8)
        return Packed(packing, entries, data), lines
