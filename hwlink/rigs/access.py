"""The one way into a lab's code. It counts each call, keeps the budget, and checks the answers."""

import copy
import dataclasses
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hwlink.rigs.timing import Clock
from hwlink_base.checks import OVERLOAD, Floats, whole_number
from hwlink_base.errors import DeviceError, InputError, PulseBudgetError
from hwlink_base.limits import MAX_ARRAY_LINES

OPTIONAL_METHODS = (
    "pulse_lines",
    "pulse_trains",
    "read_all",
    "product",
    "transposed_product",
    "reset_cells",
)
READ_TRIES = 4
RETRY_PAUSE_S = 0.02  # for a late answer to drain; it doubles with each try
Lines = NDArray[np.bool_]


class Rig(Protocol):
    """What `adapt` needs of a lab's hardware. docs/rigs.md lists the optional methods."""

    @property
    def shape(self) -> tuple[int, int]:
        """The array's rows and columns."""

    def pulse(self, row: int, column: int, count: int) -> object:
        """Give the cell at `row` and `column` `abs(count)` pulses: down if `count` is negative."""

    def read(self, row: int, column: int) -> float:
        """Return the level of the cell at `row` and `column`, in any unit. Lines count from 0."""


@dataclass(frozen=True, kw_only=True)
class Calls:
    """What has been asked of a rig.

    - `pulse`, `read`, `pulse_lines`, `pulse_trains`, `read_all`, `product`, `transposed_product`,
      `reset_cells`: the calls of each method.
    - `retries`: those of the calls that repeated a failed read.
    - `total_pulses`: a pulse counts once for each cell that it reaches.
    - `most_pulses_on_a_cell`: those of the busiest cell.
    """

    pulse: int = 0
    read: int = 0
    pulse_lines: int = 0
    product: int = 0
    transposed_product: int = 0
    reset_cells: int = 0
    pulse_trains: int = 0
    read_all: int = 0
    retries: int = 0
    total_pulses: int = 0
    most_pulses_on_a_cell: int = 0

    def __str__(self) -> str:
        counts = {name: getattr(self, name) for name in ("pulse", "read", *OPTIONAL_METHODS)}
        calls = ", ".join(f"{count:,} of {name}()" for name, count in counts.items() if count)
        if self.retries:
            calls += f"; failed reads that were tried again: {self.retries:,}"
        return (
            f"{self.total_pulses:,} pulses, at most {self.most_pulses_on_a_cell:,} on one cell; "
            f"calls: {calls or 'none'}"
        )

    def as_dict(self) -> dict[str, int]:
        """Return the counts by name."""
        return dataclasses.asdict(self)


def checked_shape(rig: object) -> tuple[int, int]:
    """Return a rig's shape, or raise InputError if the object is no rig. No method is called."""
    if isinstance(rig, type):
        raise InputError(f"{rig.__name__} is a class; pass an instance, such as {rig.__name__}()")
    lacks = [name for name in ("pulse", "read") if not callable(getattr(rig, name, None))]
    shape: Any = getattr(rig, "shape", None)
    if lacks or shape is None:
        raise InputError(
            f"{type(rig).__name__} has no {' or '.join(lacks or ['shape'])}; a rig needs shape, "
            "pulse(row, column, count) and read(row, column)"
        )
    try:
        rows, columns = shape
    except (TypeError, ValueError):
        raise InputError(f"a rig's shape must be (rows, columns), not {shape!r}") from None
    return (
        whole_number(rows, "a rig's number of rows", 1, MAX_ARRAY_LINES),
        whole_number(columns, "a rig's number of columns", 1, MAX_ARRAY_LINES),
    )


def optional_methods(rig: object) -> frozenset[str]:
    """Return the names of the parallel methods that a rig has."""
    return frozenset(name for name in OPTIONAL_METHODS if callable(getattr(rig, name, None)))


def checked_max_slots(rig: object) -> int | None:
    """Return the longest train that a rig's `pulse_trains` takes, or None for any."""
    slots = getattr(rig, "max_slots", None) if "pulse_trains" in optional_methods(rig) else None
    return None if slots is None else whole_number(slots, "a rig's max_slots", 1)


class RigAccess:
    """Calls a rig. A failed read is tried again. After any other failure it calls the rig no more,
    as nobody knows what state it is in.
    """

    def __init__(self, rig: Rig, max_pulses: int | None, max_pulses_per_cell: int | None) -> None:
        self.shape = checked_shape(rig)
        self.methods, self.max_slots = optional_methods(rig), checked_max_slots(rig)
        self.max_pulses, self.max_pulses_per_cell = max_pulses, max_pulses_per_cell
        self.earlier_pulses = 0  # on the busiest cell, in a run that this one resumes
        self.clock = Clock()
        self.last_readings = np.full(self.shape, np.nan)  # of the cells not pulsed since
        self.selected = (0, 0)  # the cell of the last single call
        self._rig = rig
        self._is_unsigned = getattr(rig, "unsigned_inputs", False) is True
        self._counts: Counter[str] = Counter()
        self._pulses = np.zeros(self.shape, np.int64)
        self._total_pulses = 0
        self._failure: DeviceError | None = None
        self._is_closed = False

    @property
    def calls(self) -> Calls:
        """The counts so far."""
        most = int(self._pulses.max())
        return Calls(**self._counts, total_pulses=self._total_pulses, most_pulses_on_a_cell=most)

    def require_working(self) -> None:
        """Raise if the rig has failed, or has been closed."""
        if self._failure:
            raise DeviceError(*self._failure.args) from self._failure.__cause__
        if self._is_closed:
            raise InputError("this rig has been closed; open it again, and call hwlink.adapt")

    def require_budget(self, pulses: Any, cells: Any = np.s_[:, :]) -> None:
        """Raise PulseBudgetError unless these `cells` may take these `pulses` each."""
        after = self._pulses[cells] + pulses
        total = int(np.sum(after - self._pulses[cells]))
        if self.max_pulses is not None and self._total_pulses + total > self.max_pulses:
            raise PulseBudgetError(
                f"stopped before passing the budget of {self.max_pulses:,} pulses: "
                f"{self._total_pulses:,} are spent, and the next step needs {total:,}; "
                "raise the budget, or count the job with a dry run first"
            )
        limit = self.max_pulses_per_cell
        most = int(np.max((after + self.earlier_pulses) * (pulses > 0)))
        if limit is not None and most > limit:
            raise PulseBudgetError(
                f"stopped before passing the limit of {limit:,} pulses a cell: the next step would "
                f"bring one to {most:,}; raise the limit, or count the job with a dry run first"
            )

    def forget_readings(self) -> None:
        """Take it that the cells may have moved."""
        self.last_readings[:] = np.nan

    def pulse(self, row: int, column: int, count: int) -> None:
        """Pulse one cell."""
        self._spend(abs(count), (row, column))
        self.selected, self.last_readings[row, column] = (row, column), np.nan
        self._call_once("pulse", row, column, count)

    def pulse_lines(self, rows: list[int], columns: list[int], count: int) -> None:
        """Pulse every cell where these rows cross these columns."""
        self._spend(abs(count), np.ix_(rows, columns))
        self.forget_readings()  # half-selected cells may move too
        self._call_once("pulse_lines", list(rows), list(columns), count)

    def pulse_trains(self, rows: Lines, columns: Lines, sign: int) -> None:
        """Play trains (slots x lines) on all the lines, in as many calls as their length needs."""
        length = self.max_slots or len(rows)
        for start in range(0, len(rows), length):
            some_rows, some_columns = rows[start : start + length], columns[start : start + length]
            self._spend(some_rows.T.astype(np.int64) @ some_columns, np.s_[:, :])
            self.forget_readings()
            self._call_once("pulse_trains", some_rows.copy(), some_columns.copy(), sign)

    def read(self, row: int, column: int) -> float:
        """Read one cell."""
        if "read_all" in self.methods:
            return float(self.read_all()[row, column])
        self.selected = row, column
        remedy = "which is not a reading; return one finite number"
        reading: float = self._read("read", (row, column), _as_number, remedy)
        self.last_readings[row, column] = reading
        return reading

    def read_all(self) -> Floats:
        """Read every cell at once."""
        remedy = f"which is not a reading; return {self.shape[0]}x{self.shape[1]} finite numbers"
        readings: Floats = self._read("read_all", (), _as_array(self.shape), remedy)
        self.last_readings[:] = readings
        return readings

    def product(self, x: Floats, transposed: bool) -> Floats:
        """Drive all columns with `x` and read all rows, or the other way round."""
        if self._is_unsigned and (x < 0).any():
            negative = self.product(np.maximum(-x, 0), transposed)
            if not (x > 0).any():
                return -negative
            return self.product(np.maximum(x, 0), transposed) - negative
        name, size = "transposed_product" if transposed else "product", self.shape[transposed]
        remedy = f"which is no product; return {size} finite numbers, one for each "
        remedy += "column" if transposed else "row"
        outputs: Floats = self._read(name, (x,), _as_array((size,)), remedy)
        return outputs

    def reset_cells(self) -> None:
        """Use the rig's own reset."""
        self.forget_readings()
        self._call_once("reset_cells")

    def close(self) -> None:
        """Call the rig's close(), once, if it has one; after a failure too, to make it safe."""
        close = getattr(self._rig, "close", None)
        if self._is_closed or not callable(close):
            return
        self._is_closed = True
        try:
            close()
        except Exception as error:
            raise DeviceError(
                f"the rig's close() raised {described(error)}; check that its outputs are off"
            ) from error

    def _spend(self, pulses: Any, cells: Any) -> None:
        """Count pulses before they are given, since a call that fails may have given them."""
        self.require_working()
        if self.max_pulses is not None or self.max_pulses_per_cell is not None:
            self.require_budget(pulses, cells)
        before = int(self._pulses[cells].sum())
        self._pulses[cells] += pulses
        self._total_pulses += int(self._pulses[cells].sum()) - before

    def _call(self, name: str, arguments: tuple[Any, ...]) -> Any:
        self._counts[name] += 1
        began_s = time.perf_counter()
        answer = getattr(self._rig, name)(*arguments)
        self.clock.note(name, arguments, time.perf_counter() - began_s)
        return answer

    def _call_once(self, name: str, *arguments: object) -> None:
        self.require_working()
        try:
            self._call(name, arguments)
        except Exception as error:
            raise self._failed(
                f"the rig's {_written(name, arguments)} raised {described(error)}; "
                "it was not tried again, so check the rig, then adapt it anew"
            ) from error

    def _read(
        self, name: str, arguments: tuple[Any, ...], checked: Callable[[Any], Any], remedy: str
    ) -> Any:
        """Return what a call that changes no cell gives, once `checked` accepts it."""
        self.require_working()
        cause: Exception | None
        for attempt in range(READ_TRIES):
            if attempt:
                self._counts["retries"] += 1
                time.sleep(RETRY_PAUSE_S * 2 ** (attempt - 1))
            try:
                answer = self._call(name, tuple(map(copy.copy, arguments)))
            except Exception as error:
                cause, fault = (
                    error,
                    f"raised {described(error)}; check the rig, then adapt it anew",
                )
                continue
            if (found := checked(answer)) is not None:
                return found
            cause = None
            fault = f"returned {_brief(answer)}, {remedy}, and check the instrument's range"
        call = _written(name, arguments)
        raise self._failed(
            f"in the last of {READ_TRIES} tries, the rig's {call} {fault}"
        ) from cause

    def _failed(self, message: str) -> DeviceError:
        self._failure = DeviceError(message)
        return self._failure


def _as_number(answer: Any) -> float | None:
    try:
        return reading if abs(reading := float(answer)) < OVERLOAD else None
    except (TypeError, ValueError, OverflowError):
        return None


def _as_array(shape: tuple[int, ...]) -> Callable[[Any], Floats | None]:
    def checked(answer: Any) -> Floats | None:
        try:
            values = np.array(answer, np.float64)
        except (TypeError, ValueError, OverflowError):
            return None
        return values if values.shape == shape and np.all(np.abs(values) < OVERLOAD) else None

    return checked


def _written(name: str, arguments: tuple[Any, ...]) -> str:
    shown = [_brief(each) for each in arguments if not isinstance(each, np.ndarray)]
    return f"{name}({', '.join(shown)})"


def described(error: BaseException) -> str:
    """Return an exception's type and text, on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def _brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 40 else f"{text[:37]}..."
