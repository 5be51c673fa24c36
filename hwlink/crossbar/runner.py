"""The one way from a Crossbar to its Backend, on which the ledger is kept."""

import copy
import inspect
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import wrapt

from firmware_protocol.backend import Backend, abandon, composed_by, link_bytes_of
from firmware_protocol.codes import AdcCodes, as_adc_codes
from firmware_protocol.lowering import HostSums, board_protocol
from firmware_protocol.operations import ArrayOperation, ReadSums, SumProduct
from firmware_protocol.packing import Job, cut, pack
from firmware_protocol.program import (
    Operation,
    Product,
    Program,
    Work,
    check_program,
    lines_used,
    work_of,
)
from hwlink.crossbar.session import Session
from hwlink.edition import Edition
from hwlink.wear import Wear
from hwlink_base import progress
from hwlink_base.errors import warn

T = TypeVar("T")
_Reads = Product | ReadSums
# A board's sums last from one program to the next, so connections to one Backend share a lock.
_locks: "weakref.WeakValueDictionary[int, threading.RLock]" = weakref.WeakValueDictionary()
_locks_lock = threading.Lock()


class Runner(Session[Operation]):
    """Sends jobs in programs that fit the board."""

    def __init__(self, backend: Backend, edition: Edition) -> None:
        super().__init__(edition)
        self.backend = backend
        self.info = backend.info
        self.composed = composed_by(backend)
        self.wear: Wear | None = None  # counted only where there is a limit
        self.observers: list[Callable[[Program], None]] = []
        self.is_sending = False  # true only for the thread that holds the lock
        self._host_sums = HostSums(self.info)
        with _locks_lock:
            self.lock = _locks.setdefault(id(inspect.unwrap(backend)), self.lock)  # type: ignore[arg-type]

    @property
    def holds_charge(self) -> bool:
        """Whether a batch is holding back updates of cells that leak. Ask with the lock held."""
        has_update = any(work_of(each).updates for each in self.held or ())
        return has_update and math.isfinite(self.info.leak_time_s)

    def run(self, job: Job) -> list[AdcCodes]:
        """Run a job; return the codes (vectors x outputs) of each Product, and each ReadSums."""
        with self.lock:
            if self.held is not None and not any(isinstance(op, _Reads | SumProduct) for op in job):
                self.held += job
                return []
            ((codes, _),) = self._run_packed([(job, None)])
            return codes

    def run_each(self, jobs: Iterable[tuple[Job, T]]) -> Iterator[tuple[list[AdcCodes], T]]:
        """Run jobs in order, in as few programs as may be; yield each one's codes with its note.

        A job is cut across programs only if no program could hold it.
        """
        for packed in pack(jobs, self.info):
            yield from self._run_packed(packed)

    def run_all(self, jobs: Iterable[Job]) -> list[AdcCodes]:
        """Run jobs as `run_each` does, and return the last one's codes."""
        last: list[AdcCodes] = []
        for codes, _ in self.run_each((job, None) for job in jobs):
            last = codes
        return last

    def run_raw(self, program: Program) -> AdcCodes:
        """Run a user's own program, in its turn."""
        check_program(program, self.info)
        with self.lock:
            if self.held is None:
                return self._send(program)
            reads = [each.ravel().view(np.int16) for each in self.run(program.operations)]
            return np.concatenate([np.empty(0, np.int16), *reads])

    def flush(self) -> None:
        self._run_packed([])

    def close(self, failed: bool) -> None:
        with self.lock:
            if not self.is_closed:
                self.is_closed = True
                if failed:
                    abandon(self.backend)
                else:
                    self.backend.close()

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
        reads = iter(program.split(np.concatenate(codes) if len(codes) > 1 else codes[0]))
        results = []
        for job, note in packed:
            results.append(([next(reads) for each in job if isinstance(each, _Reads)], note))
        return results

    def _send(self, program: Program) -> AdcCodes:
        if program.protocol == 1 or board_protocol(self.backend) > 1:
            return self._send_as_it_is(program)
        self.ledger.host_flops += sum(work_of(each).additions for each in program)
        return self._host_sums.run(program, self._send_as_it_is)

    def _send_as_it_is(self, program: Program) -> AdcCodes:
        if self.wear:
            self.wear.add(program)
        link_bytes = self._link_bytes()
        self.is_sending = True
        try:
            codes = self._codes_of(program)
        finally:
            self.is_sending = False
        ledger = self.ledger
        ledger.programs += 1
        ledger.chip_time_ns += program.duration_ns(self.info)
        ledger.payload_bytes += program.memory_bytes + codes.nbytes
        ledger.link_bytes += self._link_bytes() - link_bytes
        work = Work(*map(sum, zip(*map(work_of, program), strict=True)))
        ledger.updates += work.updates
        ledger.products += work.products
        ledger.resets += work.resets
        ledger.board_additions += work.additions
        if codes.size:
            reading = [each for each in program if isinstance(each, _Reads)]
            for operation, read in zip(reading, program.split(codes), strict=True):
                if isinstance(operation, Product):  # whoever reads sums adds the clips in those
                    is_clipped = np.abs(read) >= self.info.max_adc_code
                    ledger.clipped_codes += int(np.count_nonzero(is_clipped))
        if self.composed:
            self._count_composed(program)
        for observe in self.observers:
            observe(program)
        progress.refresh()
        return codes

    def _codes_of(self, program: Program) -> AdcCodes:
        return as_adc_codes(self.backend.run(program))

    def _count_composed(self, program: Program) -> None:
        ledger = self.ledger
        for operation in program:
            work = work_of(operation)
            way = "transposed product" if getattr(operation, "transposed", False) else "product"
            updates = work.updates if "update" in self.composed else 0
            products = work.products if way in self.composed else 0
            ledger.composed_updates += updates
            ledger.composed_products += products
            ledger.composed_resets += work.resets if "reset" in self.composed else 0
            if isinstance(operation, ArrayOperation):
                rows, columns = lines_used(operation)
                ledger.host_flops += 2 * (updates + products) * rows * columns

    def _link_bytes(self) -> int:
        return link_bytes_of(self.backend) or 0


class CountedBackend(wrapt.BaseObjectProxy):  # type: ignore[type-arg]  # not generic in wrapt 2.0
    """A connection's Backend in all but `run`, which goes through the connection's Runner."""

    takes_protocol_2 = True  # on any board: the Runner lowers it where it must

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner.backend)
        self._self_runner = runner  # wrapt keeps names with this prefix off the Backend

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __enter__(self) -> "CountedBackend":
        self.__wrapped__.__enter__()
        return self

    def __copy__(self) -> Any:
        return copy.copy(self.__wrapped__)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.__wrapped__, memo)

    @property
    def edition(self) -> Edition:
        """The connection's edition, which calibration and self-tests follow."""
        return self._self_runner.edition

    @property
    def board_protocol(self) -> int:
        """The protocol of the programs that reach the board."""
        return board_protocol(self.__wrapped__)

    def observe(self, observer: Callable[[Program], None]) -> None:
        """Show `observer` each program of this connection, once it has run."""
        self._self_runner.observers.append(observer)

    @property
    def run(self) -> Callable[[Program], AdcCodes]:
        """Run a program exactly once, and return its products' codes in order, flat.

        A test may replace it, to watch or spoil all the connection's programs. The replacement
        goes on the Backend, and what it calls in turn is the Backend's earlier `run`.
        """
        runner, earlier = self._self_runner, self.__wrapped__.run

        def run(program: Program) -> AdcCodes:
            with runner.lock:
                codes: AdcCodes = (earlier if runner.is_sending else runner.run_raw)(program)
                return codes

        return run

    @run.setter
    def run(self, replacement: Callable[[Program], AdcCodes]) -> None:
        self.__wrapped__.run = replacement

    @run.deleter
    def run(self) -> None:
        del self.__wrapped__.run
