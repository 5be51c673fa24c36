"""Fitting jobs into a board's programs. A job is operations that should run back to back."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from firmware_protocol.backend import BoardInfo
from firmware_protocol.program import (
    INSTRUCTION_BYTES,
    Operation,
    Product,
    Program,
    Update,
    lines_used,
)

T = TypeVar("T")
Job = Sequence[Operation]
SPARE_INSTRUCTIONS = 4  # let a reset or a wait share a program with a full piece


def vectors_that_fit(
    info: BoardInfo, operand_bytes: int, codes: int = 0, *, beside: Job = (), instructions: int = 0
) -> int:
    """Return how many vectors, each of `operand_bytes` and making `codes`, fit one program.

    The program also holds the job `beside`, and `instructions` more. The count may be 0 or less.
    """
    taken = Program(beside)
    free_bytes = info.memory_bytes - taken.memory_bytes - instructions * INSTRUCTION_BYTES
    count = free_bytes // operand_bytes
    return min(count, (info.result_codes - taken.result_codes) // codes) if codes else count


def piece_size(info: BoardInfo, operand_bytes: int, codes: int = 0) -> int:
    """Return how many vectors to put in each piece of an operation that is too long."""
    return max(vectors_that_fit(info, operand_bytes, codes, instructions=SPARE_INSTRUCTIONS), 1)


def pack(jobs: Iterable[tuple[Job, T]], info: BoardInfo) -> Iterator[list[tuple[Job, T]]]:
    """Group jobs, each with its note, into as few programs as may be. No job is cut."""
    packed: list[tuple[Job, T]] = []
    stored: set[int] = set()
    memory_bytes = codes = 0
    for job, note in jobs:
        alone = Program(job)
        shared_bytes = sum(each.size for each in alone.operands if id(each) in stored)
        memory_bytes += alone.memory_bytes - shared_bytes
        codes += alone.result_codes
        if packed and (memory_bytes > info.memory_bytes or codes > info.result_codes):
            yield packed
            packed, stored = [], set()
            memory_bytes, codes = alone.memory_bytes, alone.result_codes
        packed.append((job, note))
        stored.update(map(id, alone.operands))
    if packed:
        yield packed


def cut(program: Program, info: BoardInfo) -> Iterator[Program]:
    """Yield programs that fit the board, and together do what `program` does."""
    if program.fits(info):
        yield program
        return
    pieces = (([piece], None) for operation in program for piece in _pieces(operation, info))
    for packed in pack(pieces, info):
        yield Program(job[0] for job, _ in packed)


def _pieces(operation: Operation, info: BoardInfo) -> Iterator[Operation]:
    if not isinstance(operation, Update | Product) or Program([operation]).fits(info):
        yield operation
    elif isinstance(operation, Product):
        size = piece_size(info, operation.x.shape[1], operation.outputs)
        for start in range(0, len(operation.x), size):
            yield dataclasses.replace(operation, x=operation.x[start : start + size])
    else:
        size = piece_size(info, sum(lines_used(operation)))
        for start in range(0, len(operation.u), size):
            yield dataclasses.replace(
                operation,
                u=operation.u[start : start + size],
                v=operation.v[start : start + size],
                first_train=(operation.first_train + start) % 2**64,
            )
