"""Packs operations into programs that fit the board, runs them, and keeps the ledger."""

import dataclasses
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from firmware_protocol.backend import Backend
from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import (
    INSTRUCTION_BYTES,
    Operation,
    Product,
    Program,
    Reset,
    Update,
    lines_used,
    operands_of,
)
from hwlink.crossbar.ledger import Ledger
from hwlink_base.errors import InputError, warn

T = TypeVar("T")
Job = Sequence[Operation]
_SPARE_BYTES = 4 * INSTRUCTION_BYTES  # lets a reset or a wait share a program with a full piece


class Runner:
    """The one way from a Crossbar to its Backend."""

    def __init__(self, backend: Backend, ledger: Ledger) -> None:
        self.backend = backend
        self.info = backend.info
        self.ledger = ledger
        self.lock = threading.RLock()
        self.is_closed = False
        self._held: list[Operation] | None = None

    @property
    def holds_charge(self) -> bool:
        """Whether a batch is holding back updates of cells that leak. Ask with the lock held."""
        has_update = any(isinstance(each, Update) for each in self._held or ())
        return has_update and math.isfinite(self.info.leak_time_s)

    def fits(self, job: Job) -> bool:
        """Say whether one program can hold the job, so that no charge waits for the link."""
        return Program(job).fits(self.info)

    def vectors_per_program(self, operand_bytes: int, codes: int = 0) -> int:
        """Return how many vectors of this size, each making `codes` codes, a program can hold."""
        count = (self.info.memory_bytes - _SPARE_BYTES) // operand_bytes
        return max(1, min(count, self.info.result_codes // codes) if codes else count)

    def run(self, job: Job) -> list[AdcCodes]:
        """Run a job; return one array of codes (vectors x outputs) for each of its Products."""
        with self.lock:
            if self._held is not None and not any(isinstance(each, Product) for each in job):
                self._held += job
                return []
            return self._run_packed([(job, None)])[0][0]

    def run_each(self, jobs: Iterable[tuple[Job, T]]) -> Iterator[tuple[list[AdcCodes], T]]:
        """Run jobs in order, in as few programs as may be; yield each one's codes with its note.

        A job is cut across programs only if no program could hold it.
        """
        packed: list[tuple[Job, T]] = []
        stored: set[int] = set()
        memory_bytes = codes = 0
        for job, note in jobs:
            alone = Program(job)
            shared_bytes = sum(each.size for each in alone.operands if id(each) in stored)
            memory_bytes += alone.memory_bytes - shared_bytes
            codes += alone.result_codes
            if packed and (memory_bytes > self.info.memory_bytes or codes > self.info.result_codes):
                yield from self._run_packed(packed)
                packed, stored = [], set()
                memory_bytes, codes = alone.memory_bytes, alone.result_codes
            packed.append((job, note))
            stored.update(map(id, alone.operands))
        if packed:
            yield from self._run_packed(packed)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Hold back jobs that read nothing, to send them with the next one that does."""
        with self.lock:
            if (outer := self._held) is not None:
                count = len(outer)
                try:
                    yield
                except BaseException:
                    # A read in the block has sent the outer list, and begun a new one.
                    assert self._held is not None
                    del self._held[count if self._held is outer else 0 :]
                    raise
                return
            self._held = []
            try:
                yield
                if self._held:
                    self._run_packed([])
            finally:
                self._held = None

    def _run_packed(self, packed: list[tuple[Job, T]]) -> list[tuple[list[AdcCodes], T]]:
        with self.lock:
            operations = [each for job, _ in packed for each in job]
            holds_charge = self.holds_charge
            if self._held:
                operations, self._held = self._held + operations, []
            program = Program(operations)
            fits = program.fits(self.info)
            if holds_charge and not fits:
                warn(
                    f"this batch needs {program.memory_bytes:,} bytes and {program.result_codes:,} "
                    f"result codes, but a program holds {self.info.memory_bytes:,} and "
                    f"{self.info.result_codes:,}, so the cells leak between its parts; "
                    "use fewer vectors or a smaller region"
                )
            codes = self._send(program) if fits else self._send_in_pieces(program)
        reads = iter(program.split(codes))
        return [
            ([next(reads) for op in job if isinstance(op, Product)], note) for job, note in packed
        ]

    def _send_in_pieces(self, program: Program) -> AdcCodes:
        codes, waiting = [], list[Operation]()
        for piece in (piece for operation in program for piece in self._pieces(operation)):
            if waiting and not self.fits([*waiting, piece]):
                codes.append(self._send(Program(waiting)))
                waiting = []
            waiting.append(piece)
        return np.concatenate([*codes, self._send(Program(waiting))])

    def _pieces(self, operation: Operation) -> Iterator[Operation]:
        if not isinstance(operation, Update | Product) or self.fits([operation]):
            yield operation
            return
        count = len(operands_of(operation)[0])
        if isinstance(operation, Product):
            size = self.vectors_per_program(operation.x.shape[1], operation.outputs)
            for start in range(0, count, size):
                yield dataclasses.replace(operation, x=operation.x[start : start + size])
            return
        size = self.vectors_per_program(sum(lines_used(operation)))
        for start in range(0, count, size):
            yield dataclasses.replace(
                operation,
                u=operation.u[start : start + size],
                v=operation.v[start : start + size],
                first_train=(operation.first_train + start) % 2**64,
            )

    def _send(self, program: Program) -> AdcCodes:
        if self.is_closed:
            raise InputError("this connection is closed; call hwlink.connect again")
        link_bytes = self._link_bytes()
        codes = self.backend.run(program)
        ledger = self.ledger
        ledger.programs += 1
        ledger.chip_time_ns += program.duration_ns(self.info)
        ledger.payload_bytes += program.memory_bytes + codes.nbytes
        ledger.link_bytes += self._link_bytes() - link_bytes
        if codes.size:
            ledger.clipped_codes += int(np.count_nonzero(np.abs(codes) >= self.info.max_adc_code))
        for operation in program:
            if isinstance(operation, Update):
                ledger.updates += len(operation.u)
            elif isinstance(operation, Product):
                ledger.products += len(operation.x)
            elif isinstance(operation, Reset):
                ledger.resets += 1
        return codes

    def _link_bytes(self) -> int:
        stats = getattr(self.backend, "stats", None)
        return int(stats.bytes_sent + stats.bytes_received) if stats else 0
