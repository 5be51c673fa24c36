"""The Crossbar interface, with the checks that all its kinds share."""

from __future__ import annotations

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from firmware_protocol.backend import Backend, BoardInfo
from firmware_protocol.program import MAX_WAIT_NS
from firmware_protocol.pulses import Coding
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.operations.coding import ROUNDINGS, PulseSettings, Rounding
from hwlink.crossbar.operations.readout import METHODS, Method
from hwlink_base.checks import Floats, one_of, real_array, real_number, whole_number
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

if TYPE_CHECKING:
    from hwlink.crossbar.draining.drain import Block, DrainSettings
    from hwlink.crossbar.operations.writing import WriteReport
    from hwlink.crossbar.tiles.held import HeldMatrix

MAX_READ_REPEATS = 1000


class Crossbar(ABC):
    """A matrix `W` held in an array, in fractions of full scale. `hwlink.connect` makes one.

    The methods with a leading underscore are for hwlink's own algorithms.
    """

    def __init__(self, url: str, shape: tuple[int, int], seed: int) -> None:
        self.url = url
        self._shape = shape
        self._stream = Stream(seed, "crossbar")
        self._ledger = Ledger()

    def __repr__(self) -> str:
        return f"<Crossbar {self._shape[0]}x{self._shape[1]} at {self.url}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self._close(failed=kind is not None)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of `W`."""
        return self._shape

    @property
    def ledger(self) -> Ledger:
        """A copy of the count of what this connection has spent so far."""
        return dataclasses.replace(self._ledger)

    @property
    @abstractmethod
    def info(self) -> BoardInfo:
        """What the board says it is."""

    @property
    @abstractmethod
    def backend(self) -> Backend:
        """The driver or the emulator underneath, for programs of raw codes."""

    def describe(self) -> dict[str, Any]:
        """Return what a saved result needs to know of its device, as plain data."""
        info = self.info
        return {
            "url": self.url,
            "chip_id": info.chip_id,
            "simulated": info.simulated,
            "shape": list(self._shape),
        }

    def close(self) -> None:
        """Let go of the device. Closing twice is harmless."""
        self._close(failed=False)

    def region(self, rows: int, columns: int, *, seed: int | None = None) -> Self:
        """Return a Crossbar on the first `rows` x `columns` cells, over the same connection.

        Its reset and `write_matrix` still clear the whole array, and closing it closes the
        connection. Given `seed`, it has random numbers of its own.
        """
        view = copy.copy(self)
        view._shape = (
            whole_number(rows, "rows", 1, self._shape[0]),
            whole_number(columns, "columns", 1, self._shape[1]),
        )
        if seed is not None:
            view._stream = Stream(seed, "region")
        return view

    @abstractmethod
    def batch(self) -> AbstractContextManager[None]:
        """Inside this block, send resets, updates and waits in one program with the next read.

        Cells leak while a link talks, so use it around a write and the read that depends on it.
        It warns if the two cannot share a program. If the block raises, what it still holds back
        is not sent. Other threads wait until it ends.
        """

    @abstractmethod
    def reset(self) -> None:
        """Set `W` to zero."""

    def wait(self, duration_s: float) -> None:
        """Let the array sit idle, and leak, for a time on the board's own clock."""
        self._wait(round(1e9 * real_number(duration_s, "duration_s", 0, MAX_WAIT_NS // 10**9)))

    def update(
        self,
        U: ArrayLike,
        V: ArrayLike,
        *,
        slots: int = 63,
        coding: Coding = "counted",
        rounding: Rounding = "stochastic",
    ) -> None:
        """Do `W += U.T @ V`: one outer product for each pair of rows, or for two vectors.

        `slots` is 15, 31 or 63. "counted" trains are less noisy than the paper's "stochastic".
        With `rounding="nearest"`, outer products far below one step are lost, however many.
        """
        settings = PulseSettings(slots, coding, rounding)
        u, v = np.atleast_2d(real_array(U, "U", (1, 2)), real_array(V, "V", (1, 2)))
        if (u.shape[1], v.shape[1]) != self._shape or len(u) != len(v):
            raise InputError(
                f"U and V must have shapes (n, {self._shape[0]}) and (n, {self._shape[1]}), not "
                f"{u.shape} and {v.shape}; for a smaller matrix use chip.region(rows, columns)"
            )
        self._update(u, v, settings)
        self._count_digital(len(u) * self._shape[0] * self._shape[1])

    def matvec(self, x: ArrayLike, *, rounding: Rounding = "nearest") -> Floats:
        """Return `W @ x`, for a vector or a matrix of columns, of any scale."""
        return self._product(x, "x", False, rounding)

    def rmatvec(self, y: ArrayLike, *, rounding: Rounding = "nearest") -> Floats:
        """Return `W.T @ y`, for a vector or a matrix of columns, of any scale."""
        return self._product(y, "y", True, rounding)

    def read_matrix(
        self, method: Method = "hadamard", *, repeats: int = 1, transposed: bool = False
    ) -> Floats:
        """Return `W`, read through products (transposed ones, if asked), `repeats` times over.

        "hadamard" has about a tenth of the noise of "one-hot", for as many products. "random"
        regresses on ten random probes a line.
        """
        one_of(method, "method", METHODS)
        repeats = whole_number(repeats, "repeats", 1, MAX_READ_REPEATS)
        self._ledger.digital_cells += self._shape[0] * self._shape[1]
        return self._read_matrix(method, repeats, transposed)

    def write_matrix(
        self, W: ArrayLike, *, tolerance: float = 0.01, max_rounds: int = 10
    ) -> WriteReport:
        """Reset, then program and verify until the rms error is within `tolerance` of full scale.

        It stops early once rounds no longer help, and warns if it ends over twice the tolerance.
        """
        target = real_array(W, "W", (2,))
        if target.shape != self._shape:
            raise InputError(
                f"W must have shape {self._shape}, not {target.shape}; "
                "for a smaller matrix use chip.region(rows, columns)"
            )
        if (peak := np.abs(target).max()) > 1:
            raise InputError(f"W reaches {peak:g}, beyond the full scale of 1; scale it down")
        tolerance = real_number(tolerance, "tolerance", 1e-6, 1)
        max_rounds = whole_number(max_rounds, "max_rounds", 1)
        self._ledger.digital_cells += target.size
        return self._write_matrix(target, tolerance, max_rounds)

    def _product(self, given: ArrayLike, name: str, transposed: bool, rounding: Rounding) -> Floats:
        x = real_array(given, name, (1, 2))
        inputs = self._shape[0 if transposed else 1]
        if len(x) != inputs:
            raise InputError(
                f"{name} must have shape ({inputs},), or ({inputs}, n) for a batch of columns, "
                f"not {x.shape}; for a smaller matrix use chip.region(rows, columns)"
            )
        one_of(rounding, "rounding", ROUNDINGS)
        result = self._multiply(np.atleast_2d(x.T), transposed, rounding)
        self._count_digital(len(result) * self._shape[0] * self._shape[1])
        return result.T if x.ndim == 2 else result.ravel()

    def _count_digital(self, multiply_adds: int) -> None:
        """Note useful work, as a digital machine would do it."""
        self._ledger.digital_flops += 2 * multiply_adds
        self._ledger.digital_cells += multiply_adds

    def _count_host(self, flops: int) -> None:
        """Note arithmetic that an algorithm does on the host."""
        self._ledger.host_flops += flops

    @abstractmethod
    def _drain(self, blocks: Sequence[Block], settings: DrainSettings) -> list[Floats]:
        """Return about `u.T @ v` for each block, of any size and scale. `W` is lost."""

    @abstractmethod
    def _hold(self, matrix: Floats, seed: int) -> HeldMatrix:
        """Take a matrix of any size for products, without copying it. `W` is lost."""

    @abstractmethod
    def _wait(self, duration_ns: int) -> None: ...

    @abstractmethod
    def _update(self, u: Floats, v: Floats, settings: PulseSettings) -> None: ...

    @abstractmethod
    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats: ...

    @abstractmethod
    def _read_matrix(self, method: Method, repeats: int, transposed: bool) -> Floats: ...

    @abstractmethod
    def _write_matrix(self, target: Floats, tolerance: float, max_rounds: int) -> WriteReport: ...

    @abstractmethod
    def _close(self, failed: bool) -> None: ...
