"""Fitting jobs into a board's programs. A job is operations that should run back to back."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.operations import ArrayOperation, Operation
from firmware_protocol.program import INSTRUCTION_BYTES, Program, piece_of, vector_count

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
    free_codes = info.code_limit(taken.reads_sums) - taken.result_codes
    return min(count, free_codes // codes) if codes else count


def piece_size(info: BoardInfo, operand_bytes: int, codes: int = 0) -> int:
    """Return how many vectors to put in each piece of an operation that is too long."""
    return max(vectors_that_fit(info, operand_bytes, codes, instructions=SPARE_INSTRUCTIONS), 1)


def pack(jobs: Iterable[tuple[Job, T]], info: BoardInfo) -> Iterator[list[tuple[Job, T]]]:
    """Group jobs, each with its note, into as few programs as may be. No job is cut."""
    packed: list[tuple[Job, T]] = []
    stored: set[int] = set()
    memory_bytes, codes, reads_sums = 0, 0, False
    for job, note in jobs:
        alone = Program(job)
        shared_bytes = sum(each.nbytes for each in alone.operands if id(each) in stored)
        memory_bytes += alone.memory_bytes - shared_bytes
        codes += alone.result_codes
        reads_sums |= alone.reads_sums
        if packed and (memory_bytes > info.memory_bytes or codes > info.code_limit(reads_sums)):
            yield packed
            packed, stored = [], set()
            memory_bytes, codes, reads_sums = (
                alone.memory_bytes,
                alone.result_codes,
                alone.reads_sums,
            )
        packed.append((job, note))
        stored.update(map(id, alone.operands))
    if packed:
        yield packed


def cut(program: Program, info: BoardInfo) -> Iterator[Program]:
    """Yield programs that fit the board, and together do what `program` does."""
    if program.fits(info):
        yield program
        return
    pieces = (([piece], None) for operation in program for piece in pieces_of(operation, info))
    for packed in pack(pieces, info):
        yield Program(job[0] for job, _ in packed)


def pieces_of(operation: Operation, info: BoardInfo) -> list[Operation]:
    """Return an operation as it is if it fits a program, and else cut between its vectors."""
    if not isinstance(operation, ArrayOperation) or Program([operation]).fits(info):
        return [operation]
    one, two = (Program([piece_of(operation, 0, count)]) for count in (1, 2))
    vector_bytes = max(two.memory_bytes - one.memory_bytes, 1)
    fixed_bytes = one.memory_bytes - vector_bytes - INSTRUCTION_BYTES  # of the maps
    spare = SPARE_INSTRUCTIONS + -(-fixed_bytes // INSTRUCTION_BYTES)
    size = max(vectors_that_fit(info, vector_bytes, one.result_codes, instructions=spare), 1)
    return [piece_of(operation, at, at + size) for at in range(0, vector_count(operation), size)]
