"""Operands: the vectors that drive an array's lines, and the maps that spread them over lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.codes import InputCodes
from hwlink_base.errors import ProtocolError

MAX_ENTRIES = 2**15 - 1
MAX_NARROW_ENTRIES = 2**7 - 1  # up to here, a map takes one byte a line
IDLE = -1
_CACHED_CODES = 2**17
_NIBBLES = ((np.arange(256)[:, None] >> [0, 4] & 15 ^ 8) - 8).astype(np.int16)

Indices = NDArray[np.intp]
CodesLike = NDArray[np.integer[Any]] | Sequence[int] | Sequence[Sequence[int]]


class Format(IntEnum):
    """How an operand lies in the board's memory."""

    BYTES = 0
    SIGNS = 1
    NIBBLES = 2
    ONE_HOT = 3

    def stride(self, entries: int) -> int:
        """Return the bytes of one vector."""
        return (entries, 1 + (entries + 7) // 8, 1 + (entries + 1) // 2, 0)[self]


def check_field(value: int, name: str, low: int, high: int) -> None:
    """Raise ProtocolError unless `value` is a whole number from `low` to `high`."""
    if not isinstance(value, (int, np.integer)) or not low <= value <= high:
        raise ProtocolError(f"{name} must be a whole number from {low} to {high}, not {value!r}")


def whole_array(values: ArrayLike, name: str, ndim: int, low: int, high: int) -> NDArray[Any]:
    """Return a non-empty array of whole numbers in a range. One vector counts as one row."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ProtocolError(f"the vectors of {name} differ in length; pad them with 0") from error
    if array.size == 0:
        raise ProtocolError(f"{name} is empty (shape {array.shape}); pass at least one code")
    if array.dtype.kind not in "biu":
        raise ProtocolError(
            f"{name} must hold whole numbers (a list, or int8 or any other integer type), "
            f"not {array.dtype}; round them, and convert with .astype(int)"
        )
    if array.ndim == 1 and ndim == 2:
        array = array[None]
    if array.ndim != ndim:
        wanted = "2-D, with one vector in each row" if ndim == 2 else f"{ndim}-D"
        raise ProtocolError(f"{name} must be {wanted}, but has shape {array.shape}")
    if int(array.max()) > high or int(array.min()) < low:
        span = f"+-{high}; scale the vector down" if low == -high else f"{low} to {high}"
        raise ProtocolError(f"{name} has a code beyond {span}")
    return array


def input_codes(values: ArrayLike, name: str, max_code: int) -> InputCodes:
    """Return vectors as a 2-D int8 array: `values` itself if it is one, so that it stays shared."""
    return whole_array(values, name, 2, -max_code, max_code).astype(np.int8, copy=False)


@dataclass(frozen=True, eq=False, repr=False)
class Packed:
    """Vectors at one or four bits an entry. Make them with `signs` or `nibbles`.

    `format` says which, and `entries` is a vector's length. `data` holds them as the board does,
    one in each row, and must not be changed. Values out of range raise ProtocolError.
    """

    format: Format
    entries: int
    data: NDArray[np.uint8]

    @classmethod
    def signs(cls, magnitudes: ArrayLike, negative: ArrayLike) -> Self:
        """Return vectors whose entries are +- their magnitude, a code.

        `negative` is vectors x entries. `magnitudes` has one for each vector, or one for all.
        """
        bits = np.asarray(negative)
        if bits.dtype != np.bool_ or bits.ndim != 2 or not bits.size:
            bits = whole_array(negative, "negative", 2, 0, 1)
        body = np.packbits(bits, axis=1, bitorder="little")
        return cls._joined(Format.SIGNS, bits.shape[1], magnitudes, "magnitudes", body)

    @classmethod
    def nibbles(cls, multipliers: ArrayLike, values: ArrayLike) -> Self:
        """Return vectors whose codes are their multiplier times `values`, from -8 to 7.

        `values` is vectors x entries. `multipliers` has one for each vector, or one for all.
        """
        halves = whole_array(values, "values", 2, -8, 7).astype(np.uint8)
        body = (halves[:, ::2] & 15).astype(np.uint8, copy=False)
        body[:, : halves.shape[1] // 2] |= halves[:, 1::2] << 4
        return cls._joined(Format.NIBBLES, halves.shape[1], multipliers, "multipliers", body)

    @classmethod
    def _joined(
        cls, format: Format, entries: int, scales: ArrayLike, name: str, body: NDArray[np.uint8]
    ) -> Self:
        heads = whole_array(np.atleast_1d(scales), name, 1, 0, 255)
        if len(heads) not in (1, len(body)):
            raise ProtocolError(f"there are {len(heads)} {name} for {len(body)} vectors")
        data = np.empty((len(body), 1 + body.shape[1]), np.uint8)
        data[:, 0], data[:, 1:] = heads, body
        data.flags.writeable = False
        return cls(format, entries, data)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, vectors: slice) -> "Packed":
        return Packed(self.format, self.entries, self.data[vectors])

    def __repr__(self) -> str:
        return f"<{len(self)}x{self.entries} {self.format.name.lower()}>"

    @property
    def shape(self) -> tuple[int, int]:
        """Vectors and entries."""
        return len(self.data), self.entries

    @property
    def nbytes(self) -> int:
        """The bytes that it takes on the board.

        @private Internal to hwlink.
        """
        return self.data.size

    @cached_property
    def bound(self) -> int:
        """A magnitude that no code exceeds.

        @private Internal to hwlink.
        """
        return int(self.data[:, 0].max()) * (1 if self.format is Format.SIGNS else 8)

    def tobytes(self) -> bytes:
        """Return it as it lies on the board.

        @private Internal to hwlink.
        """
        return self.data.tobytes()

    def codes(self) -> NDArray[np.int16]:
        """Return the vectors unpacked."""
        scales, body = self.data[:, :1].astype(np.int16), self.data[:, 1:]
        if self.format is Format.SIGNS:
            bits = np.unpackbits(body, axis=1, count=self.entries, bitorder="little")
            codes: NDArray[np.int16] = bits * (-2 * scales)
            codes += scales
            return codes
        return _NIBBLES.take(body, axis=0).reshape(len(body), -1)[:, : self.entries] * scales


@dataclass(frozen=True)
class OneHot:
    """`count` vectors of `count` entries, which the board makes itself.

    Vector k has the code `magnitude`, which may be negative, in entry k, and 0 elsewhere. A value
    out of range raises ProtocolError.
    """

    count: int
    magnitude: int

    def __post_init__(self) -> None:
        check_field(self.count, "count", 1, MAX_ENTRIES)
        check_field(self.magnitude, "magnitude", -128, 127)

    def __len__(self) -> int:
        return int(self.count)

    def __getitem__(self, vectors: slice) -> InputCodes:
        start, stop, _ = vectors.indices(self.count)
        return np.eye(stop - start, self.count, start, np.int8) * np.int8(self.magnitude)

    @property
    def shape(self) -> tuple[int, int]:
        """Vectors and entries."""
        return len(self), len(self)


class Groups(NamedTuple):
    """The lines of a map that are not idle, in the order of their entries."""

    lines: Indices
    signs: NDArray[np.int32]  # a column
    starts: Indices  # where in `lines` each entry that has any begins
    entries: Indices  # those entries


class LineMap:
    """For each line from 0, which `entry` of `entries` belongs to it; -1 leaves a line idle.

    On a driven side the entry is one of each vector of the operand. On a side that is read, it is
    one of each vector's sums. `negate` says for each line whether its sign flips. Several lines may
    share an entry. Bad arguments raise ProtocolError.
    """

    def __init__(self, entry: ArrayLike, entries: int, negate: ArrayLike | None = None) -> None:
        check_field(entries, "entries", 1, MAX_ENTRIES)
        self.entries = int(entries)
        chosen = whole_array(entry, "a line map", 1, IDLE, self.entries - 1)
        kind, top_bit = self.item_type(self.entries)
        self.items: NDArray[Any] = chosen.astype(kind) & kind.type(top_bit - 1)
        """@private Internal to hwlink: the map as it lies on the board."""
        if negate is not None:
            flips = np.asarray(negate, np.bool_)
            if flips.shape != chosen.shape:
                raise ProtocolError(f"negate has shape {flips.shape}, for {len(chosen)} lines")
            self.items |= flips * kind.type(top_bit)
        self.items.flags.writeable = False

    @staticmethod
    def item_type(entries: int) -> tuple[np.dtype[Any], int]:
        """Return the type of a map's items on the board, and the bit that negates a line.

        @private Internal to hwlink.
        """
        return (np.dtype("u1"), 2**7) if entries <= MAX_NARROW_ENTRIES else (np.dtype("<u2"), 2**15)

    @classmethod
    def from_items(cls, items: NDArray[Any], entries: int) -> Self:
        """Return the map that `items` of a board's memory are, without copying them.

        @private Internal to hwlink.
        """
        check_field(entries, "a line map's entries", 1, MAX_ENTRIES)
        idle = cls.item_type(entries)[1] - 1
        chosen = items & idle
        if ((chosen >= entries) & (chosen != idle)).any():
            raise ProtocolError(f"a line map names an entry beyond its {entries}")
        return cls._of(items, entries)

    @classmethod
    def several(cls, entry: Indices, entries: int, negate: NDArray[np.bool_]) -> list[Self]:
        """Return a map for each row of `entry` and `negate`, at about the cost of one.

        @private Internal to hwlink.
        """
        items = cls(entry.ravel(), entries, negate.ravel()).items.reshape(entry.shape)
        return [cls._of(row, entries) for row in items]

    @classmethod
    def _of(cls, items: NDArray[Any], entries: int) -> Self:
        made = cls.__new__(cls)
        made.items, made.entries = items, entries
        return made

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"<map of {len(self)} lines to {self.entries} entries>"

    @property
    def nbytes(self) -> int:
        """The bytes that it takes on the board.

        @private Internal to hwlink.
        """
        return self.items.nbytes

    def tobytes(self) -> bytes:
        """Return it as it lies on the board.

        @private Internal to hwlink.
        """
        return self.items.tobytes()

    @cached_property
    def used_lines(self) -> int:
        """How many lines are not idle.

        @private Internal to hwlink.
        """
        idle = self.item_type(self.entries)[1] - 1
        return int(np.count_nonzero(self.items & idle != idle))

    @cached_property
    def entry(self) -> Indices:
        """Each line's entry, or -1."""
        idle = self.item_type(self.entries)[1] - 1
        entry: Indices = (self.items & idle).astype(np.intp)
        entry[entry == idle] = IDLE
        return entry

    @cached_property
    def signs(self) -> InputCodes:
        """For each line, 1, or -1 if it is negated, or 0 if it is idle."""
        signs: InputCodes = (self.entry != IDLE).view(np.int8)
        signs[self.items >= self.item_type(self.entries)[1]] *= -1
        return signs

    @cached_property
    def groups(self) -> Groups:
        """The lines of each entry.

        @private Internal to hwlink.
        """
        counts = np.bincount(self.entry + 1)
        lines = self.entry.argsort(kind="stable")[counts[0] :]
        entries = counts[1:].nonzero()[0]
        starts = counts.cumsum()[entries] - counts[0]
        return Groups(lines, self.signs[lines, None].astype(np.int32), starts, entries)


Operand = InputCodes | Packed | OneHot
Stored = NDArray[Any] | Packed | LineMap  # what takes memory on the board


def format_of(operand: Operand) -> Format:
    """Return how an operand lies in memory."""
    if isinstance(operand, Packed):
        return operand.format
    return Format.ONE_HOT if isinstance(operand, OneHot) else Format.BYTES


def lines_driven(operand: Operand, lines: LineMap | None) -> int:
    """Return how many lines, from line 0, an operand takes."""
    return operand.shape[1] if lines is None else len(lines)


def checked_operand(
    given: Operand | CodesLike, lines: LineMap | None, name: str, max_code: int
) -> Operand:
    """Return an operand that suits its map, and drives no line beyond +-`max_code`."""
    if lines is None and not isinstance(given, Packed | OneHot):
        return input_codes(given, name, max_code)
    if isinstance(given, Packed | OneHot):
        operand: Operand = given
    elif (
        isinstance(given, np.ndarray) and given.dtype == np.int8 and given.ndim == 2 and given.size
    ):
        operand = given.astype(np.int8, copy=False)
    else:
        operand = whole_array(given, name, 2, -128, 127).astype(np.int8, copy=False)
    if lines is not None:
        if not isinstance(lines, LineMap):
            raise ProtocolError(f"the map of {name} must be a LineMap, not {type(lines).__name__}")
        if lines.entries != operand.shape[1]:
            raise ProtocolError(
                f"{name} has {operand.shape[1]} entries, but its line map is for {lines.entries}"
            )
    if _exceeds(operand, lines, max_code):
        raise ProtocolError(f"{name} has a code beyond +-{max_code}; scale the vector down")
    return operand


def _exceeds(operand: Operand, lines: LineMap | None, max_code: int) -> bool:
    if isinstance(operand, OneHot):
        return abs(int(operand.magnitude)) > max_code and (lines is None or bool(lines.signs.any()))
    if isinstance(operand, Packed) and operand.bound <= max_code:
        return False
    codes = operand.codes() if isinstance(operand, Packed) else operand
    if codes.max() <= max_code and codes.min() >= -max_code:
        return False
    is_beyond = (codes > max_code) | (codes < -max_code)
    return lines is None or bool(is_beyond[:, lines.groups.entries].any())


def spread(operand: Operand, lines: LineMap | None = None, negate: bool = False) -> InputCodes:
    """Return the code of each line (vectors x lines). The result must not be changed."""
    if isinstance(operand, OneHot) and lines is not None:  # without its count x count codes
        code = np.int8(operand.magnitude) * (-lines.signs if negate else lines.signs)
        hot: InputCodes = (np.arange(operand.count)[:, None] == lines.entry) * code
        return hot
    if not isinstance(operand, np.ndarray):
        is_small = len(operand) * operand.shape[1] <= _CACHED_CODES
        operand = (_unpacked_again if is_small else _unpacked)(operand)
    if lines is None:
        return -operand if negate else operand
    codes = operand.take(lines.entry, axis=1)
    codes *= -lines.signs if negate else lines.signs
    return codes


def _unpacked(operand: Packed | OneHot) -> InputCodes:
    codes = operand[:] if isinstance(operand, OneHot) else operand.codes().astype(np.int8)
    codes.flags.writeable = False
    return codes


_unpacked_again = lru_cache(maxsize=16)(_unpacked)  # probes recur in every block
