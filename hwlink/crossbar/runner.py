"""The one way from a Crossbar to its Backend, on which the ledger is kept."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import wrapt

from firmware_protocol.backend import Backend, abandon
from firmware_protocol.codes import AdcCodes
from firmware_protocol.packing import Job, cut, pack
from firmware_protocol.program import Operation, Product, Program, Reset, Update
from hwlink.crossbar.session import Session
from hwlink_base.editions import Edition
from hwlink_base.errors import warn

T = TypeVar("T")


class Runner(Session[Operation]):
    """Sends jobs in programs that fit the board."""

    def __init__(self, backend: Backend, edition: Edition) -> None:
        super().__init__(edition)
        self.backend = backend
        self.info = backend.info

    @property
    def holds_charge(self) -> bool:
        """Whether a batch is holding back updates of cells that leak. Ask with the lock held."""
        has_update = any(isinstance(each, Update) for each in self.held or ())
        return has_update and math.isfinite(self.info.leak_time_s)

    def run(self, job: Job) -> list[AdcCodes]:
        """Run a job; return one array of codes (vectors x outputs) for each of its Products."""
        with self.lock:
            if self.held is not None and not any(isinstance(each, Product) for each in job):
                self.held += job
                return []
            return self._run_packed([(job, None)])[0][0]

    def run_each(self, jobs: Iterable[tuple[Job, T]]) -> Iterator[tuple[list[AdcCodes], T]]:
        """Run jobs in order, in as few programs as may be; yield each one's codes with its note.

        A job is cut across programs only if no program could hold it.
        """
        for packed in pack(jobs, self.info):
            yield from self._run_packed(packed)

    def run_raw(self, program: Program) -> AdcCodes:
        """Run a user's own program, in its turn."""
        with self.lock:
            if self.held is not None and self.edition.batches_raw_programs:
                program.check(self.info)
                reads = self.run(program.operations)
                return np.concatenate([np.empty(0, np.int16), *(each.ravel() for each in reads)])
            if self.held:
                warn(
                    "in this edition, a raw program runs before the updates that batch() holds "
                    "back; run it after the batch, or leave edition= out of the URL"
                )
            return self._send(program)

    def flush(self) -> None:
        self._run_packed([])

    def close(self, failed: bool) -> None:
        with self.lock:
            if not self.is_closed:
                self.is_closed = True
                abandon(self.backend) if failed else self.backend.close()

    def _run_packed(self, packed: list[tuple[Job, T]]) -> list[tuple[list[AdcCodes], T]]:
        with self.lock:
            self.require_open()
            holds_charge = self.holds_charge
            program = Program([*self.take_held(), *(each for job, _ in packed for each in job)])
            if holds_charge and not program.fits(self.info):
                warn(
                    f"this batch needs {program.memory_bytes:,} bytes and {program.result_codes:,} "
                    f"result codes, but a program holds {self.info.memory_bytes:,} and "
                    f"{self.info.result_codes:,}, so the cells leak between its parts; "
                    "use fewer vectors or a smaller region"
                )
            codes = [self._send(each) for each in cut(program, self.info)]
        reads = iter(program.split(np.concatenate(codes) if codes[1:] else codes[0]))
        return [
            ([next(reads) for op in job if isinstance(op, Product)], note) for job, note in packed
        ]

    def _send(self, program: Program) -> AdcCodes:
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


class CountedBackend(wrapt.BaseObjectProxy[Any]):
    """A connection's Backend in all but `run`, which goes through the connection's Runner."""

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner.backend)
        self._self_runner = runner  # wrapt keeps names with this prefix off the Backend

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __enter__(self) -> "CountedBackend":
        self.__wrapped__.__enter__()
        return self

    @property
    def edition(self) -> Edition:
        """The connection's edition, which calibration and self-tests follow."""
        return self._self_runner.edition

    def run(self, program: Program) -> AdcCodes:
        """Run `program` exactly once, and return its products' codes in order, flat."""
        return self._self_runner.run_raw(program)
