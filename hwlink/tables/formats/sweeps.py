"""Files of several sweeps, in which an instrument writes its settings and names before each."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from hwlink.tables.cells import is_date, is_missing, is_nan, is_number, quoted, tidy
from hwlink.tables.formats.layout import Row, filled_width, first_filled
from hwlink.tables.usage import counted, listed
from hwlink_base.errors import FileError


def key_of(row: Row) -> str:
    """Return what a line of settings starts with. "Run 1" and "Run 2" have one key."""
    return re.split(r"[\d:=]", tidy(first_filled(row.cells)), maxsplit=1)[0].strip()


def is_reading(row: Row, tag: str | None) -> bool:
    """Tell whether a row starts as measured data do: with their tag, a number or a time."""
    if row.is_comment:
        return False
    first = first_filled(row.cells)
    if tag:
        return first.strip() == tag
    if is_number(first):
        return True
    return (is_date(first) or is_missing(first) or is_nan(first)) and any(map(is_number, row.cells))


def _names(row: Row) -> list[str]:
    return [tidy(cell) for cell in row.cells[: filled_width(row.cells)]]


@dataclass(kw_only=True)
class Sweeps:
    """Follows a file's rows. A line that starts as one above the first sweep did begins another."""

    name: str
    tag: str | None
    keys: frozenset[str]
    header: Row | None
    count: int = 1
    skipped: int = 0
    in_settings: bool = False
    _first_line: int = 0
    _has_header: bool = False
    _is_lone: bool = False
    _other_header: Row | None = None

    def passes_over(self, row: Row) -> bool:
        """Tell whether the next row is between two sweeps. Refuse a sweep with other columns."""
        is_data = is_reading(row, self.tag)
        # One line of settings may start with a number, as "5,points" does; two together are data.
        self._is_lone = is_data and not self._is_lone and self._may_be_setting(row)
        if is_data and not self._is_lone:
            if self.in_settings:
                self._begin_data()
            return False
        if not self.in_settings:
            if not self._is_setting(row):
                return False
            self.in_settings, self._first_line = True, row.line
            self._has_header, self._other_header = False, None
        elif self._has_header and not row.is_comment and not self._is_setting(row):
            self._begin_data()  # a damaged first row, which is for the parser to refuse
            return False
        if self.header and key_of(row) == key_of(self.header):
            expected = _names(self.header)
            self._has_header |= _names(row)[: len(expected)] == expected
            self._other_header = row
        self.skipped += 1
        return True

    def _may_be_setting(self, row: Row) -> bool:
        awaits_header = self.in_settings and self.header is not None and not self._has_header
        return awaits_header and not self.tag and sum(map(is_number, row.cells)) == 1

    def _is_setting(self, row: Row) -> bool:
        return not row.is_comment and key_of(row) in self.keys

    def _begin_data(self) -> None:
        self.in_settings = False
        self.count += 1
        if self.header and not self._has_header:
            other = self._other_header
            found = f"the columns {listed(_names(other))}" if other else "no names"
            raise FileError(
                f"{self.name}: sweep {self.count}, from line {self._first_line}, has {found}, "
                f"but the first has {quoted(', '.join(_names(self.header)))}; "
                "pass --sweep N to read one sweep"
            )

    def may_be_in(self, text: str) -> bool:
        """Tell whether any of these lines could be settings."""
        starts = "|".join(re.escape(key.split()[0]) for key in self.keys)
        other = rf"(?!{re.escape(self.tag)}|\Z)" if self.tag else rf'[ \t,;|"]*(?:{starts})'
        return self.in_settings or re.search(rf"\n{other}", "\n" + text) is not None

    def notes(self) -> list[str]:
        """Return what was joined and skipped, once all rows have passed."""
        lines = counted(self.skipped, "line")
        if self.count > 1:
            return [f"joined {self.count} sweeps, without the {lines} between; --sweep N reads one"]
        return [f"skipped {lines} of settings under the table"] if self.skipped else []


def one_sweep(name: str, sweeps: Sweeps | None, rows: Iterable[Row], wanted: int) -> Iterator[Row]:
    """Yield one sweep with its settings, out of all the file's rows."""
    count, has_data, found = 1, False, 0
    for row in rows:
        if sweeps is None or is_reading(row, sweeps.tag):
            has_data, found = True, count
        elif has_data and not row.is_comment and key_of(row) in sweeps.keys:
            count, has_data = count + 1, False
        if count > wanted:
            break
        if count == wanted:
            yield row
    if found < wanted:
        raise FileError(f"{name} has {counted(found, 'sweep')}; give --sweep a number up to that")
