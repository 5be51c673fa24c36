"""What every format offers the reader: names, first rows to judge by, and batches of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from hwlink.tables.cells import NumberStyle, quoted
from hwlink_base import limits
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError

BATCH_CELLS = 1 << 17
_NAN_REMEDY = "correct it, or pass --missing drop to leave out such rows"
HOLDS_NAN = f"holds NaN; {_NAN_REMEDY}"
HOLDS_OVERLOAD = f"holds an instrument's code for overload or NaN, such as 9.9e37; {_NAN_REMEDY}"


@dataclass(frozen=True)
class ColumnRequest:
    """The indices of the columns wanted as numbers and as text; and all names, for messages."""

    numeric: list[int]
    text: list[int]
    style: NumberStyle
    names: list[str]
    refuse_nan: bool = False


@dataclass(frozen=True)
class Batch:
    """Some rows: where each is in the file, its numbers (NaN if missing) and the text columns."""

    lines: Sequence[int]
    numbers: Floats
    texts: list[Sequence[str]]


@dataclass(kw_only=True)
class CellGrid:
    """An open table. `sample` is empty if the format itself says that all cells are numbers."""

    name: str
    format: str
    width: int
    header: list[str] | None = None
    sample: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    row_count: int | None = None
    delimiter: str | None = None
    guessed_encoding: str | None = None
    stated_decimal: str | None = None
    other_names: list[str] = field(default_factory=list)  # by which columns may be asked for too
    has_sweeps: bool = False

    def batches(self, request: ColumnRequest) -> Iterator[Batch]:
        """Yield all the data rows, once."""
        raise NotImplementedError

    def at(self, line: int, column: str | None = None) -> str:
        """Return a place in the file, as a message starts with it."""
        place = f"{self.name}, {'line' if self.delimiter else 'row'} {line}"
        if column is None:
            return place
        return f"{place}: {column if column.startswith('column ') else 'column ' + quoted(column)}"


def check_size(
    name: str, rows: int, columns: int, remedy: str = "save it as text or .npy, which stream"
) -> None:
    """Refuse a table that is too wide, or whose `rows` are too many to hold in memory."""
    if columns > limits.MAX_COLUMNS:
        raise FileError(
            f"{name} has {columns:,} columns, over the limit of {limits.MAX_COLUMNS:,}; "
            "transpose it or use fewer"
        )
    if rows * columns > limits.MAX_MATRIX_ENTRIES:
        raise FileError(
            f"{name} has {rows:,} x {columns:,} entries, over the limit of "
            f"{limits.MAX_MATRIX_ENTRIES:,} in memory; use fewer rows, or {remedy}"
        )
