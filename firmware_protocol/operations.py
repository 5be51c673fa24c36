"""The operations of a program. Each checks its arguments, and raises ProtocolError for bad ones."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.codes import MAX_INPUT_CODE, InputCodes
from firmware_protocol.operands import (
    LineMap,
    Operand,
    check_field,
    checked_operand,
    input_codes,
    whole_array,
)
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS, Coding, Side, Words, pulse_trains
from hwlink_base.errors import ProtocolError

MAX_WAIT_NS = 2**40 - 1  # 18 minutes
NEGATIVE_BIT = 63  # of a Pattern's words
_MAX_PRINTED_CODES = 16


class _Printed:
    """Prints on one line, without defaults, and with large operands by their shape."""

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={_brief(value)}"
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) is not field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: object) -> str:
    if not isinstance(value, np.ndarray):
        return str(value) if isinstance(value, np.generic) else repr(value)
    if value.dtype != np.int8:
        return f"<{len(value)}x{value.shape[1]} trains>"
    if value.size <= _MAX_PRINTED_CODES:
        return str(value.tolist())
    return f"<{len(value)}x{value.shape[1]} codes from {value.min()} to {value.max()}>"


def _check_slots(slots: int) -> None:
    if not isinstance(slots, (int, np.integer)) or slots not in SLOT_COUNTS:
        raise ProtocolError(f"slots must be 15, 31 or 63, not {slots!r}")


def _check_update(update: "Update | MappedUpdate") -> None:
    _check_slots(update.slots)
    if update.coding not in CODINGS:
        raise ProtocolError(f"coding must be stochastic or counted, not {update.coding!r}")
    check_field(update.first_train, "first_train", 0, 2**64 - 1)


def _check_pairs(row_vectors: int, column_vectors: int, names: str = "u and v") -> None:
    if row_vectors != column_vectors:
        raise ProtocolError(
            f"{names} have {row_vectors} and {column_vectors} vectors; pair them up"
        )


def _settle(operation: object, **converted: object) -> None:
    """Store checked fields in a frozen operation. NumPy's small integers would overflow later."""
    fields = vars(operation)
    fields.update(converted)
    for name, value in fields.items():
        if isinstance(value, np.integer):
            fields[name] = int(value)


@dataclass(frozen=True)
class Reset:
    """Discharge every cell of array number `array`, counted from 0.

    A chip ignores `tag`. A simulated array restarts its noise from any tag but 0, so that what
    follows a tagged reset does not depend on what came before it.
    """

    array: int
    tag: int = 0

    def __post_init__(self) -> None:
        check_field(self.tag, "a reset's tag", 0, 2**64 - 1)


@dataclass(frozen=True, eq=False, repr=False)
class Update(_Printed):
    """Add one outer product to `array` for each pair of rows of `u` (row lines) and `v` (columns).

    `u` and `v` hold codes within +-`slots`, as lists or as arrays of any integer type; others raise
    ProtocolError. They drive the first lines of the array, and the rest stay idle. Update k makes
    its trains of `slots` slots by `coding`, from the random words of number `first_train` + k.
    `invert` flips every polarity, so that the negated update needs no second upload.
    """

    array: int
    u: InputCodes
    v: InputCodes
    _: KW_ONLY
    slots: int = 63
    coding: Coding = "counted"
    first_train: int = 0
    invert: bool = False

    def __post_init__(self) -> None:
        _check_update(self)
        limit = int(self.slots)
        _settle(self, u=input_codes(self.u, "u", limit), v=input_codes(self.v, "v", limit))
        _check_pairs(len(self.u), len(self.v))

    def trains(self) -> tuple[Words, Words]:
        """Return the row and the column trains (updates x lines) that a board makes for this."""
        return (
            pulse_trains(self.u, Side.ROWS, self.slots, self.coding, self.first_train),
            pulse_trains(self.v, Side.COLUMNS, self.slots, self.coding, self.first_train),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Product(_Printed):
    """Read `W @ x` from `array`, or `W.T @ x` if `transposed`, for each row of `x`.

    `x` holds codes within +-63, as a list or as an array of any integer type; others raise
    ProtocolError. It drives the first input lines, and the first `outputs` output lines are
    converted.
    """

    array: int
    x: InputCodes
    outputs: int
    _: KW_ONLY
    transposed: bool = False

    def __post_init__(self) -> None:
        _settle(self, x=input_codes(self.x, "x", MAX_INPUT_CODE))
        check_field(self.outputs, "outputs", 1, 2**16 - 1)


@dataclass(frozen=True)
class Wait:
    """Do nothing for `duration_ns` nanoseconds, at most 18 minutes; the cells leak meanwhile."""

    duration_ns: int

    def __post_init__(self) -> None:
        check_field(self.duration_ns, "duration_ns", 0, MAX_WAIT_NS)


@dataclass(frozen=True, eq=False, repr=False)
class MappedUpdate(_Printed):
    """An Update whose `u` and `v` the board unpacks, and spreads through `rows` and `columns`.

    `u` and `v` are codes, `Packed` or `OneHot`. Without a map, entry i drives line i. Lines that
    share an entry make their own trains. `array`, `slots`, `coding`, `first_train`, `invert` and
    the errors are those of `Update`.
    """

    array: int
    u: Operand
    v: Operand
    _: KW_ONLY
    rows: LineMap | None = None
    columns: LineMap | None = None
    slots: int = 63
    coding: Coding = "counted"
    first_train: int = 0
    invert: bool = False

    def __post_init__(self) -> None:
        _check_update(self)
        u = checked_operand(self.u, self.rows, "u", int(self.slots))
        _settle(self, u=u, v=checked_operand(self.v, self.columns, "v", int(self.slots)))
        _check_pairs(len(self.u), len(self.v))


@dataclass(frozen=True, eq=False, repr=False)
class SumProduct(_Printed):
    """A Product whose codes are added to the board's sums, or subtracted if `subtract`.

    `x` is spread through `inputs`, and negated if `negate`. `outputs` is a map from lines to E
    entries, or a count of E lines. Vector k uses the E + 1 sums from `first` + k (E + 1) on: one
    for each entry, and a last one that counts the clipped codes of lines that are not idle.

    `array`, `transposed` and the errors are those of `Product`.
    """

    array: int
    x: Operand
    outputs: LineMap | int
    first: int
    _: KW_ONLY
    inputs: LineMap | None = None
    transposed: bool = False
    negate: bool = False
    subtract: bool = False

    def __post_init__(self) -> None:
        _settle(self, x=checked_operand(self.x, self.inputs, "x", MAX_INPUT_CODE))
        check_field(self.first, "first", 0, 2**32 - 1)
        if not isinstance(self.outputs, LineMap):
            check_field(self.outputs, "outputs", 1, 2**16 - 1)

    @property
    def output_lines(self) -> int:
        """How many lines are converted.

        @private Internal to hwlink.
        """
        return len(self.outputs) if isinstance(self.outputs, LineMap) else self.outputs

    @property
    def sums_per_vector(self) -> int:
        """How many sums each vector uses: one for each entry, and one for the clipped codes."""
        return 1 + (self.outputs.entries if isinstance(self.outputs, LineMap) else self.outputs)

    @property
    def count(self) -> int:
        """How many sums it uses in all."""
        return len(self.x) * self.sums_per_vector


@dataclass(frozen=True)
class _SumRange:
    first: int
    count: int

    def __post_init__(self) -> None:
        check_field(self.first, "first", 0, 2**32 - 1)
        check_field(self.count, "count", 1, 2**32 - 1)
        _settle(self)


@dataclass(frozen=True)
class ClearSums(_SumRange):
    """Set `count` sums, from number `first` on, to 0."""


@dataclass(frozen=True)
class ReadSums(_SumRange):
    """Append `count` sums, from number `first` on, to the run's codes. They keep their values.

    A `wide` sum takes two codes, and is -2^31 if it has overflowed. Otherwise it takes one, which
    is -32768 if the sum does not fit.
    """

    _: KW_ONLY
    wide: bool = True


@dataclass(frozen=True, eq=False, repr=False)
class Pattern(_Printed):
    """Updates of `array` with given pulse trains. `Pattern.of` makes one from slot-by-slot lists.

    `rows` and `columns` are updates x lines. In each word, bit t says whether the line fires in
    slot t, of `slots`, and bit 63 whether it is negative. Any other bit raises ProtocolError, as
    does running it on a board of protocol 1.
    """

    array: int
    rows: Words
    columns: Words
    _: KW_ONLY
    slots: int = 63

    def __post_init__(self) -> None:
        _check_slots(self.slots)
        spare_bits = np.uint64((1 << NEGATIVE_BIT) - (1 << int(self.slots)))
        for name in ("rows", "columns"):
            words = _words(getattr(self, name), name)
            if (words & spare_bits).any():
                raise ProtocolError(f"{name} has a pulse beyond its {self.slots} slots")
            _settle(self, **{name: words})
        _check_pairs(len(self.rows), len(self.columns), "rows and columns")

    @classmethod
    def of(cls, array: int, rows: ArrayLike, columns: ArrayLike) -> Self:
        """Return the updates of `array` that play trains of any length on its `rows` and `columns`.

        Each side is lines x slots of 1, 0 or -1. In each slot, a cell whose row and column both
        fire takes one step: up if their signs agree, and down if not. A new update begins after 63
        slots, and wherever a line changes its sign, since a line has one polarity in an update.
        """
        sides = [whole_array(*side, 2, -1, 1) for side in ((rows, "rows"), (columns, "columns"))]
        if sides[0].shape[1] != sides[1].shape[1]:
            raise ProtocolError(
                f"the rows' trains have {sides[0].shape[1]} slots and the columns' "
                f"{sides[1].shape[1]}; pad the shorter ones with 0"
            )
        stretches = _stretches(np.vstack(sides).astype(np.int8))
        longest = max(stretch.shape[1] for stretch in stretches)
        words = np.array([_train_words(stretch) for stretch in stretches])
        slots = min(count for count in SLOT_COUNTS if count >= longest)
        return cls(array, words[:, : len(sides[0])], words[:, len(sides[0]) :], slots=slots)

    def trains(self) -> tuple[Words, Words]:
        """Return the row and the column trains (updates x lines), without their polarities."""
        mask = np.uint64((1 << NEGATIVE_BIT) - 1)
        return self.rows & mask, self.columns & mask

    def negatives(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return which rows and which columns (updates x lines) are negative."""
        return self.rows >> NEGATIVE_BIT == 1, self.columns >> NEGATIVE_BIT == 1


def _words(given: Any, name: str) -> Words:
    if not isinstance(given, np.ndarray):
        # NumPy would make floats of a list in which only some words have bit 63.
        listed = np.array(given, object)
        if all(isinstance(word, int | np.integer) and 0 <= word < 2**64 for word in listed.flat):
            given = listed.astype(np.uint64)
    return whole_array(given, name, 2, 0, 2**64 - 1).astype("<u8", copy=False)


def _stretches(pulses: InputCodes) -> list[InputCodes]:
    """Cut trains (lines x slots) into the longest stretches that one update can play."""
    starts, polarity = [0], np.zeros(len(pulses), np.int8)
    for slot, signs in enumerate(pulses.T):
        if slot - starts[-1] == max(SLOT_COUNTS) or (signs * polarity < 0).any():
            starts.append(slot)
            polarity[:] = 0
        polarity |= signs
    return np.split(pulses, starts[1:], axis=1)


def _train_words(pulses: InputCodes) -> Words:
    bits = np.zeros((len(pulses), 64), np.bool_)
    bits[:, : pulses.shape[1]] = pulses
    bits[:, NEGATIVE_BIT] = (pulses < 0).any(axis=1)
    return np.packbits(bits, axis=1, bitorder="little").view("<u8")[:, 0]


PlainOperation = Reset | Update | Product | Wait  # those of protocol 1
Operation = PlainOperation | MappedUpdate | SumProduct | ClearSums | ReadSums | Pattern
ArrayOperation = Update | Product | MappedUpdate | SumProduct | Pattern  # those with vectors
