"""The one way into a lab's code. It counts each call, keeps the budget, and checks the answers."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hwlink_base.checks import OVERLOAD, Floats, whole_number
from hwlink_base.errors import DeviceError, InputError
from hwlink_base.limits import MAX_ARRAY_LINES

OPTIONAL_METHODS = ("pulse_lines", "product", "transposed_product", "reset_cells")


class Rig(Protocol):
    """What `adapt` needs of a lab's hardware. docs/rigs.md lists the optional methods."""

    @property
    def shape(self) -> tuple[int, int]:
        """The array's rows and columns."""

    def pulse(self, row: int, column: int, count: int) -> object:
        """Give the cell at `row` and `column` `abs(count)` pulses: down if `count` is negative."""

    def read(self, row: int, column: int) -> float:
        """Return the level of the cell at `row` and `column`, in any unit. Lines count from 0."""


class PulseBudgetError(DeviceError):
    """The next step would have passed a rig's `max_pulses`, so it was not taken."""


@dataclass(frozen=True, kw_only=True)
class Calls:
    """What has been asked of a rig.

    - `pulse`, `read`, `pulse_lines`, `product`, `transposed_product`, `reset_cells`: the calls of
      each method.
    - `total_pulses`: a pulse counts once for each cell that it reaches.
    - `most_pulses_on_a_cell`: those of the busiest cell.
    """

    pulse: int = 0
    read: int = 0
    pulse_lines: int = 0
    product: int = 0
    transposed_product: int = 0
    reset_cells: int = 0
    total_pulses: int = 0
    most_pulses_on_a_cell: int = 0

    def __str__(self) -> str:
        counts = {name: getattr(self, name) for name in ("pulse", "read", *OPTIONAL_METHODS)}
        calls = ", ".join(f"{count:,} of {name}()" for name, count in counts.items() if count)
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


class RigAccess:
    """Calls a rig. After one failure it calls it no more, as nobody knows what state it is in."""

    def __init__(self, rig: Rig, max_pulses: int | None) -> None:
        self.shape = checked_shape(rig)
        self.methods = optional_methods(rig)
        self.max_pulses = max_pulses
        self._rig = rig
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

    def require_budget(self, pulses: int) -> None:
        """Raise PulseBudgetError unless this many more pulses are allowed."""
        if self.max_pulses is not None and self._total_pulses + pulses > self.max_pulses:
            raise PulseBudgetError(
                f"stopped before passing the budget of {self.max_pulses:,} pulses: "
                f"{self._total_pulses:,} are spent, and the next step needs {pulses:,}; "
                "raise the budget, or count the job with a dry run first"
            )

    def pulse(self, row: int, column: int, count: int) -> None:
        """Pulse one cell."""
        self.require_budget(abs(count))
        self._total_pulses += abs(count)
        self._pulses[row, column] += abs(count)
        self._call("pulse", row, column, count)

    def pulse_lines(self, rows: list[int], columns: list[int], count: int) -> None:
        """Pulse every cell where these rows cross these columns."""
        self.require_budget(total := abs(count) * len(rows) * len(columns))
        self._total_pulses += total
        self._pulses[np.ix_(rows, columns)] += abs(count)
        self._call("pulse_lines", list(rows), list(columns), count)

    def read(self, row: int, column: int) -> float:
        """Read one cell."""
        answer = self._call("read", row, column)
        try:
            if abs(reading := float(answer)) < OVERLOAD:
                return reading
        except (TypeError, ValueError, OverflowError):
            pass
        raise self._failed(
            f"the rig's read({row}, {column}) returned {_brief(answer)}, which is not a reading; "
            "return one finite number, and check the instrument's range"
        )

    def product(self, x: Floats, transposed: bool) -> Floats:
        """Drive all columns with `x` and read all rows, or the other way round."""
        name = "transposed_product" if transposed else "product"
        answer = self._call(name, x.copy())
        size = self.shape[transposed]
        try:
            outputs = np.array(answer, np.float64)
            if outputs.shape == (size,) and np.all(np.abs(outputs) < OVERLOAD):
                return outputs
        except (TypeError, ValueError, OverflowError):
            pass
        raise self._failed(
            f"the rig's {name}() returned {_brief(answer)}; return {size} finite numbers, one "
            f"for each {'column' if transposed else 'row'}, and check the instrument's range"
        )

    def reset_cells(self) -> None:
        """Use the rig's own reset."""
        self._call("reset_cells")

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

    def _call(self, name: str, *arguments: object) -> Any:
        self.require_working()
        self._counts[name] += 1
        try:
            return getattr(self._rig, name)(*arguments)
        except Exception as error:
            raise self._failed(
                f"the rig's {name}({', '.join(map(_brief, arguments))}) raised {described(error)}; "
                "it was not tried again, so check the rig, then adapt it anew"
            ) from error

    def _failed(self, message: str) -> DeviceError:
        self._failure = DeviceError(message)
        return self._failure


def described(error: BaseException) -> str:
    """Return an exception's type and text, on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def _brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 40 else f"{text[:37]}..."
