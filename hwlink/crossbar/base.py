"""The Crossbar interface, with the checks that all its kinds share."""

import copy
import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from firmware_protocol.backend import Backend, BoardInfo
from firmware_protocol.program import MAX_WAIT_NS
from firmware_protocol.pulses import Coding
from hwlink.crossbar.accumulate.chunks import Accumulator, Chunk
from hwlink.crossbar.accumulate.plan import DEFAULT_BLOCK_ROWS, Accumulation, AccumulationPlan
from hwlink.crossbar.accumulate.tolerance import TolerancePlanner
from hwlink.crossbar.cells import CellCalls
from hwlink.crossbar.coding import ROUNDINGS, PulseSettings, Rounding
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.reading import METHODS, Method
from hwlink.crossbar.session import Session
from hwlink.crossbar.tiles.interface import Matrix, Tiles
from hwlink.crossbar.writing import WriteReport
from hwlink.edition import Edition, edition_numbered
from hwlink.random_matrix import DISTRIBUTIONS, Distribution
from hwlink_base.checks import (
    Floats,
    checked_tolerance,
    one_of,
    real_array,
    real_number,
    whole_number,
)
from hwlink_base.closing import Closing
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_BLOCK_REPEATS, MAX_BLOCK_ROWS
from hwlink_base.progress import track
from hwlink_base.streams import MAX_SEED, Stream

MAX_READ_REPEATS = 1000


class Crossbar(CellCalls, Closing):
    """A matrix `W` held in an array of cells. `hwlink.connect` makes one, at its `url`.

    The entries of `W` are weights: fractions of full scale, from -1 to 1. As a context manager it
    closes the connection at the end.

    Every method raises InputError for a bad argument. One that reaches a board may raise LinkError,
    or StateLostError if the board has rebooted. On a recording, a call that differs from the
    recorded one raises ReplayError.
    """

    def __init__(
        self, url: str, info: BoardInfo, shape: tuple[int, int], session: Session[Any], seed: int
    ) -> None:
        """@private Internal to hwlink. Use `hwlink.connect`."""
        self.url = url
        self._info, self._shape, self._session = info, shape, session
        self._stream = Stream(seed, "crossbar")
        self._ledger = session.ledger

    def __repr__(self) -> str:
        return f"<Crossbar {self._shape[0]}x{self._shape[1]} at {self.url}>"

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of `W`."""
        return self._shape

    @property
    def ledger(self) -> Ledger:
        """A copy of the count of what this connection has spent so far."""
        return dataclasses.replace(self._ledger)

    @property
    def info(self) -> BoardInfo:
        """What the board says it is."""
        return self._info

    @property
    def edition(self) -> Edition:
        """The edition of this connection; `edition.number` is what a URL's `edition=` names."""
        return self._session.edition

    @property
    @abstractmethod
    def backend(self) -> Backend:
        """The Backend underneath, for programs of raw codes. `digital://` raises InputError."""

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
        self._session.close(failed=False)

    def abort(self) -> None:
        """Let go of the device after a failure. A recording is left marked as incomplete."""
        self._session.close(failed=True)

    def region(self, rows: int, columns: int, *, seed: int | None = None) -> Self:
        """Return a Crossbar on the first `rows` x `columns` cells, over the same connection.

        Its reset and `write_matrix` still clear the whole array, and closing it closes the
        connection. Given `seed`, it has random numbers of its own.
        """
        view: Self = copy.copy(self)
        view._shape = (
            whole_number(rows, "rows", 1, self._shape[0]),
            whole_number(columns, "columns", 1, self._shape[1]),
        )
        if seed is not None:
            view._stream = Stream(seed, "region")
        return view

    def reserved(self) -> AbstractContextManager[object]:
        """Make other threads wait during this block, so that `W` keeps what it is given."""
        return self._session.lock

    def batch(self) -> AbstractContextManager[None]:
        """Inside this block, send resets, updates and waits in one program with the next read.

        Cells leak while a link talks, so use it around a write and the read that depends on it.
        It warns if the two cannot share a program. If the block raises, what it still holds back
        is not sent. Other threads wait until it ends.
        """
        return self._session.batch()

    @abstractmethod
    def reset(self) -> None:
        """Set `W` to zero."""

    def wait(self, duration_s: float) -> None:
        """Let the array sit idle, and leak, for `duration_s` seconds (up to 18 minutes).

        The time is on the board's own clock.
        """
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

        - `slots`: the length of a pulse train; 15, 31 or 63.
        - `coding`: "counted" trains are less noisy than the paper's "stochastic" ones.
        - `rounding`: "stochastic" has no bias. With "nearest", outer products far below one step
          are lost, however many there are.

        It gives a ClippingWarning where it can see that cells will saturate.
        """
        settings = PulseSettings(slots, coding, rounding)
        u, v = np.atleast_2d(real_array(U, "U", (1, 2)), real_array(V, "V", (1, 2)))
        if (u.shape[1], v.shape[1]) != self._shape or len(u) != len(v):
            raise InputError(
                f"U and V must have shapes (n, {self._shape[0]}) and (n, {self._shape[1]}), not "
                f"{u.shape} and {v.shape}; for a smaller matrix use chip.region(rows, columns)"
            )
        with self.reserved():
            self._update(u, v, settings)
        self.count(digital_cells=len(u) * self._shape[0] * self._shape[1])

    def matvec(self, x: ArrayLike, *, rounding: Rounding = "nearest") -> Floats:
        """Return `W @ x`, for a vector or a matrix of columns, of any scale.

        `rounding` of the inputs to pulse widths is "nearest" or "stochastic". A vector whose
        outputs clip is read again at a smaller size, and what still clips gives a ClippingWarning.
        """
        return self._product(x, "x", False, rounding)

    def rmatvec(self, y: ArrayLike, *, rounding: Rounding = "nearest") -> Floats:
        """Return `W.T @ y`. The shapes, `rounding` and the warning are as for `matvec`."""
        return self._product(y, "y", True, rounding)

    def read_matrix(
        self, method: Method = "hadamard", *, repeats: int = 1, transposed: bool = False
    ) -> Floats:
        """Return `W`, read through products.

        - `method`: "hadamard" has about a tenth of the noise of "one-hot", for as many products.
          "random" regresses on ten random inputs for each line.
        - `repeats`: how many readouts are averaged, up to 1000.
        - `transposed`: read through the columns' ADCs, by transposed products.
        """
        one_of(method, "method", METHODS)
        repeats = whole_number(repeats, "repeats", 1, MAX_READ_REPEATS)
        self._ledger.digital_cells += self._shape[0] * self._shape[1]
        with self.reserved(), track("Reading the matrix", None):
            return self._read_matrix(method, repeats, transposed)

    def write_matrix(
        self, W: ArrayLike, *, tolerance: float = 0.01, max_rounds: int = 10
    ) -> WriteReport:
        """Reset, then program and verify until the array holds `W`, whose entries are within +-1.

        - `tolerance`: the rms error to reach, as a fraction of full scale.
        - `max_rounds`: the most rounds of pulses. It stops earlier once rounds no longer help.

        It warns if the error ends over twice the tolerance.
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
        with self.reserved(), track("Writing the matrix", None):
            return self._write_matrix(target, tolerance, max_rounds)

    def plan_accumulation(
        self,
        size: int,
        columns: int,
        *,
        seed: int = 0,
        distribution: Distribution | None = None,
        slots: int = 63,
        coding: Coding = "counted",
        drain_every: int | None = None,
        repeats: int = 1,
        replicas: int | None = None,
        tolerance: float | None = None,
    ) -> AccumulationPlan:
        """Choose how `accumulate` is to form a `size` x `columns` result. `W` is lost.

        - `distribution`: says that U holds independent random numbers, "rademacher" (+-1) or
          "gaussian". Their terms mostly cancel, so blocks can be eight times as long.
        - `drain_every`: the rows in a block. By default, trials on the chip choose them.
        - `seed`, `slots`, `coding`, `repeats`, `replicas`, `tolerance`: as for `hwlink.sketch`.

        The plan's `block_rows` and `repeats` say what was chosen. A tolerance that is out of reach
        raises InputError, which names one that is not.
        """
        size, columns = whole_number(size, "size", 1), whole_number(columns, "columns", 1)
        keeps_length = drain_every is not None
        if drain_every is None:
            drain_every = DEFAULT_BLOCK_ROWS // (1 if distribution else 8)
        plan = AccumulationPlan(
            edition=self.edition.number,
            seed=whole_number(seed, "seed", 0, MAX_SEED),
            block_rows=whole_number(drain_every, "drain_every", 1, MAX_BLOCK_ROWS),
            repeats=whole_number(repeats, "repeats", 1, MAX_BLOCK_REPEATS),
            replicas=None if replicas is None else whole_number(replicas, "replicas", 1),
            slots=PulseSettings(slots, coding).slots,
            coding=coding,
            independent=distribution is not None,
        )
        shape = min(size, self._shape[0]), min(columns, self._shape[1])
        entries = one_of(distribution or "gaussian", "distribution", DISTRIBUTIONS)
        goal = None if tolerance is None else real_number(tolerance, "tolerance", 0.001, 1)
        if goal and (keeps_length or repeats != 1):
            raise InputError("tolerance chooses drain_every and repeats; give it or them, not both")
        with self.reserved():
            plan = self._tuned(plan, shape, entries, keeps_length)
            if goal is None:
                return plan
            planner = self.edition.part(TolerancePlanner)(self._drain, self._ledger, shape, entries)
            return planner.within(goal, plan)

    @overload
    def accumulate(
        self, U: ArrayLike, V: ArrayLike, *, plan: AccumulationPlan | None = None,
        first_row: int = 0, details: Literal[False] = False,
    ) -> Floats: ...  # fmt: skip
    @overload
    def accumulate(
        self, U: ArrayLike, V: ArrayLike, *, plan: AccumulationPlan | None = None,
        first_row: int = 0, details: Literal[True],
    ) -> Accumulation: ...  # fmt: skip
    def accumulate(
        self,
        U: ArrayLike,
        V: ArrayLike,
        *,
        plan: AccumulationPlan | None = None,
        first_row: int = 0,
        details: bool = False,
    ) -> Floats | Accumulation:
        """Return about `U.T @ V`, for matrices of any size and scale with as many rows.

        The array adds up short blocks of rows, and is drained (read and reset) after each, so `W`
        is lost. An array that ignores its inputs raises DeviceError, and a result that is mostly
        error, or misses the plan's tolerance, warns.

        - `plan`: from `plan_accumulation`, to set a seed, a tolerance or other options.
        - `first_row`: where these rows start in a stream, so that each piece has its own noise.
        - `details`: leave that judging to the caller. The result then has the `matrix`, and an
          `audit` whose `relative_error()` estimates a typical column's error.
        """
        u, v = np.atleast_2d(real_array(U, "U", (1, 2)), real_array(V, "V", (1, 2)))
        if len(u) != len(v):
            raise InputError(f"U has {len(u)} rows and V has {len(v)}; pair them up")
        first_row = whole_number(first_row, "first_row", 0)
        if plan is None:
            plan = self.plan_accumulation(u.shape[1], v.shape[1], seed=self._stream.word())
        elif not isinstance(plan, AccumulationPlan):
            raise InputError(f"plan must come from chip.plan_accumulation, not be {plan!r}")
        accumulator = edition_numbered(plan.edition).part(Accumulator)
        with self.reserved(), track("Accumulating", None):
            found = accumulator(self._drain, plan, self._ledger).run(u, v, first_row)
        self.count(digital_cells=u.size * v.shape[1])
        if not details:
            found.audit.require_response()
            found.audit.warn_if_noisy(
                "centre columns whose terms cancel, add repeats, or calibrate the chip",
                "sum",
                plan.tolerance,
            )
        return found if details else found.matrix

    def tile(self, matrix: Matrix, *, seed: int = 0, tolerance: float | None = None) -> Tiles:
        """Take a `matrix` of any size, with entries of the order of 1, for products. `W` is lost.

        The matrix is not copied. `hwlink.TiledMatrix` builds on this, and takes any matrix.

        - `seed`: fixes the tiles' lines and the rounding.
        - `tolerance`: the relative error to aim for with typical vectors.

        The result's `multiply(x, transposed)` returns the products with the rows of `x`, and its
        `report` is a `TileReport`.
        """
        tolerance = checked_tolerance(tolerance)
        return self._tile(matrix, whole_number(seed, "seed", 0, MAX_SEED), tolerance)

    def live_rows(self) -> int:
        """@private Internal to hwlink: how many rows of a sketch fit at once, around dead lines."""
        return self.shape[0]

    def count(self, *, host_flops: int = 0, digital_cells: int = 0) -> None:
        """Add an algorithm's own work to the ledger.

        - `host_flops`: arithmetic on the host; a multiply-add is two.
        - `digital_cells`: the multiply-adds in which a digital machine would have done the useful
          work.
        """
        self._ledger.host_flops += host_flops
        self._ledger.digital_flops += 2 * digital_cells
        self._ledger.digital_cells += digital_cells

    def _product(self, given: ArrayLike, name: str, transposed: bool, rounding: Rounding) -> Floats:
        x = self._checked_inputs(given, name, transposed)
        one_of(rounding, "rounding", ROUNDINGS)
        with self.reserved(), track("Multiplying", None):
            result = self._multiply(np.atleast_2d(x.T), transposed, rounding)
        self.count(digital_cells=len(result) * self._shape[0] * self._shape[1])
        return result.T if x.ndim == 2 else result.ravel()

    def _tuned(
        self,
        plan: AccumulationPlan,
        size: tuple[int, int],
        entries: Distribution,
        keeps_length: bool,
    ) -> AccumulationPlan:
        """Return `plan` as trials on the device improve it."""
        return plan

    @abstractmethod
    def _drain(self, chunks: Sequence[Chunk], plan: AccumulationPlan) -> list[Floats]: ...

    @abstractmethod
    def _tile(self, matrix: Matrix, seed: int, tolerance: float | None) -> Tiles: ...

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
