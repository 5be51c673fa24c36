"""What a user can say about a table, where the file itself leaves doubt."""

import enum
import io
from collections.abc import Sequence
from dataclasses import dataclass

from hwlink_base.checks import one_of, whole_number
from hwlink_base.errors import InputError

Column = str | int
MISSING_POLICIES = ("drop", "error")
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_DECIMALS = {"point": ".", "comma": ","}


class Last(enum.Enum):
    """The type of `LAST`."""

    LAST = "the last column"


LAST = Last.LAST
"""As a target: the last column that can serve as one."""


def as_tuple(columns: Column | Sequence[Column]) -> tuple[Column, ...]:
    """Return one column, or several, as a tuple."""
    if isinstance(columns, str) or not hasattr(columns, "__iter__"):
        return (columns,)
    return tuple(columns)


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table. Each field is the flag of that name; None means "detect it".

    - `ignore`, `keep`: columns to leave out, or to use though they look like IDs, by name or
      number.
    - `missing`: "drop" leaves out rows with a gap or NaN, and "error" stops at the first.
    - `delimiter`: one character, or "comma", "semicolon", "tab", "space" or "bar".
    - `decimal`: "point" or "comma".
    - `encoding`: a codec's name, such as "cp1252".
    - `header`: whether the table's first row is names.
    - `skip_rows`: the lines to pass over at the top of the file.
    - `sheet`: a workbook's sheet, by name or number from 1.
    - `variable`: one or more arrays of an .npz, MATLAB or HDF5 file, which are set side by side.
    - `sweep`: the one sweep to read, from 1, out of an instrument's file of several.

    Raises InputError for a value that is none of these.
    """

    ignore: Column | Sequence[Column] = ()
    keep: Column | Sequence[Column] = ()
    missing: str | None = None  # drop rows with gaps, but stop at a NaN
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | int | None = None
    variable: str | Sequence[str] = ()
    sweep: int | None = None

    def __post_init__(self) -> None:
        if self.missing is not None:
            one_of(self.missing, "--missing", MISSING_POLICIES)
        whole_number(self.skip_rows, "--skip-rows", 0)
        if self.sweep is not None:
            whole_number(self.sweep, "--sweep", 1)
        if self.decimal is not None:
            one_of(self.decimal, "--decimal", [*_DECIMALS, *_DECIMALS.values()])
            object.__setattr__(self, "decimal", _DECIMALS.get(self.decimal, self.decimal))
        if self.delimiter is not None:
            mark = {**DELIMITERS, "\\t": "\t"}.get(self.delimiter.lower(), self.delimiter)
            if len(mark) != 1 or mark in '"\r\n' or mark.isalnum():
                raise InputError(
                    f"--delimiter cannot be {self.delimiter!r}; give one punctuation mark, "
                    f"or one of: {', '.join(DELIMITERS)}"
                )
            object.__setattr__(self, "delimiter", mark)
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(b"text"), self.encoding, "replace").read()
            except (LookupError, ValueError) as error:
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown; give one like utf-8 or cp1252"
                ) from error
