"""Where the table is among a file's first rows: its width, its header and its first data row.

The table is what the last of these rows look like. From its first sound row we walk up, over
whatever could be data, to the header. A damaged first row is so kept, to be refused later,
rather than taken for preamble.
"""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from hwlink.tables.cells import UNIT, NumberStyle, is_amount, is_missing, is_number, quoted, tidy
from hwlink.tables.formats.grid import check_size
from hwlink.tables.usage import counted
from hwlink_base.errors import FileError

SAMPLE_ROWS = 5000
_VOTING_ROWS = 30
_PROFILE_ROWS = 200
_RULE = re.compile(r"[-=_+: ]*[-=_]{3}[-=_+: ]*")
_UNIT_CELL = re.compile(rf"[(\[].*[)\]]|.*[/%^²³$€].*|-|units?|deg\w*|min|sec|{UNIT}")
_SPELT_UNIT = re.compile(r"(second|volt|amp(ere)?|watt|ohm|value|sequence|hertz|div|unit)s?", re.I)
_CHANNEL = re.compile(r"(ch(an(nel)?)?|c|math|ref|f|func(tion)?|d)[ _]?\d+\b[^:]*|math|fft", re.I)
_KEYED_VALUE = re.compile(r"\s*\w+:\s*[-+.\d].*")
REMARKS = re.compile(r"comments?|remarks?|notes?", re.IGNORECASE)
STATISTIC = re.compile(
    r"\s*(min(imum)?|max(imum)?|mean|average|avg|median|st(d|andard)?\.? ?(dev(iation)?)?\.?|cv"
    r"|p(ea)?k[- ]?(to|2)?[- ]?p(ea)?k|rms|variance|coefficient of variation)\s*([:=].*)?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """The cells that start on one line of a file, or in one row of a sheet."""

    line: int
    cells: list[str]
    is_comment: bool = False


@dataclass(frozen=True)
class TableLayout:
    """A table's shape. Of the rows that were examined, it starts at `top`, its data at `start`."""

    width: int
    header: list[str] | None
    top: int
    start: int
    notes: list[str]
    other_names: list[str] = field(default_factory=list)  # the header's last row, if it has two


def is_blank(cells: list[str]) -> bool:
    """Tell whether a row holds nothing."""
    return not "".join(cells).strip().strip("\0\x1a\ufeff")


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def first_filled(cells: list[str]) -> str:
    """Return a row's first cell that holds something."""
    return next((cell for cell in cells if cell.strip()), "")


def filled_width(cells: list[str]) -> int:
    """Count a row's cells, without the empty ones at its end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _voters(rows: list[Row]) -> list[Row]:
    """Return the last rows with numbers, bottom first, up to what looks like their header."""
    voters: list[Row] = []
    for row in reversed(rows):
        if len(voters) == _VOTING_ROWS:
            break
        if any(map(is_amount, row.cells)):
            voters.append(row)
        elif len(voters) > 1 and all(len(v.cells) == len(row.cells) for v in voters):
            break
    return voters or rows[-_VOTING_ROWS:]


class _Shape:
    """The width of the table, and which of its columns hold numbers."""

    def __init__(self, name: str, rows: list[Row]) -> None:
        check_size(name, 0, max(filled_width(row.cells) for row in rows))
        votes: dict[int, float] = defaultdict(float)
        for rank, row in enumerate(_voters(rows), 4):  # higher rows are likelier preamble
            votes[len(row.cells)] += len(row.cells) / rank
        self.width = max(votes, key=lambda width: votes[width])
        alike = [row.cells for row in rows if len(row.cells) == self.width]
        self.typical = alike[len(alike) // 2 :][-_PROFILE_ROWS:]
        self.least_width = max(map(filled_width, self.typical))
        self.numeric = [
            index
            for index, column in enumerate(zip(*self.typical, strict=True))
            if 0 < 2 * sum(map(is_amount, column)) >= sum(not is_missing(c) for c in column)
        ]

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.least_width and filled_width(cells) <= self.width

    def tally(self, cells: list[str]) -> tuple[int, int]:
        """Count the numbers and the words that a row has where numbers belong."""
        own = [cells[i] for i in self.numeric if i < len(cells) and not is_missing(cells[i])]
        numbers = sum(map(is_amount, own))
        return numbers, len(own) - numbers

    def is_sound(self, cells: list[str]) -> bool:
        numbers, words = self.tally(cells)
        return self.fits(cells) and not words and 2 * numbers > len(self.numeric)

    def may_be_data(self, cells: list[str]) -> bool:
        numbers, words = self.tally(cells)
        if self.fits(cells) and filled_width(cells) >= self.least_width:
            return numbers > 0 or not words
        filled = [cell for cell in cells if cell.strip()]
        return (numbers > 0 and not words) or 2 * _count_numbers(filled) > len(filled)

    def is_setting(self, cells: list[str]) -> bool:
        """Tell whether a row has "Points:" or "Max" where the data have their first number."""
        key = cells[0].strip()
        is_key = key.endswith(":") or STATISTIC.fullmatch(key) is not None
        is_header = len(cells) > self.width or (
            not _count_numbers(cells) and not is_blank(cells[1:])
        )
        is_numbered = self.width > 1 and all(is_number(row[0]) for row in self.typical)
        return is_key and is_numbered and not is_header

    def names_channels(self, row: Row) -> bool:
        """Tell whether a row has a name like "CH2" over each column of numbers but the first."""
        if row.is_comment or not self.fits(row.cells) or len(self.numeric) < 2:
            return False
        names = [row.cells[index].strip() for index in self.numeric[1:] if index < len(row.cells)]
        return len(set(names)) == len(self.numeric) - 1 and all(map(_CHANNEL.fullmatch, names))

    def as_header(self, row: Row) -> list[str] | None:
        """Return the names in a row, if it can be the header."""
        cells = row.cells
        if len(cells) == self.width + 1 and cells[0].endswith(":"):  # "Data:  y  x1  x2"
            cells = cells[1:]
        elif self.width == 1 and len(cells) > 1 and not row.is_comment:
            cells = [" ".join(cells)]
        elif len(cells) == self.width - 1 == self.least_width - 1 and self._has_row_names():
            cells = ["", *cells]  # R gives the column of row names no name
        numbers, words = self.tally(cells)
        is_named = words > numbers and 2 * (words + numbers) >= len(self.numeric)
        return cells if is_named and self.fits(cells) else None

    def _has_row_names(self) -> bool:
        first = [cells[0].strip() for cells in self.typical]
        if self.width < 3 or len(set(first)) < len(first):
            return False
        return 0 not in self.numeric or (
            all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in first)
            and first == sorted(first, key=int)
        )


def find_layout(
    name: str, rows: list[Row], has_header: bool | None, delimiter: str, is_below_settings: bool
) -> TableLayout:
    """Find the table among `rows`, none of which is blank; `delimiter` is "" for a sheet."""
    data = [row for row in rows if not row.is_comment]
    if not data:
        raise FileError(f"{name} has no rows of data; check the file and --skip-rows")
    shape = _Shape(name, data)
    unit = "line" if delimiter else "row"
    sound = (i for i, r in enumerate(rows) if not r.is_comment and shape.is_sound(r.cells))
    first = next(sound, None)
    if first is None:
        top, start, header = _without_sound_rows(shape, rows, has_header)
    else:
        top, start, header = _walk_up(shape, rows, first, has_header)
        if has_header is not False:
            top, start, header = _channel_names(shape, rows, top, start) or (top, start, header)
        if header is None and has_header is None:
            _check_row_above(f"{name}, {unit}", shape, rows[:start], delimiter)
            has_header = _is_numbered_header(f"{name}, {unit}", rows[start:])
        if header is None and has_header:
            header, start = rows[start].cells, start + 1
    _check_preamble(f"{name} has more numbers above {unit}", rows, top)

    notes = []
    if top or is_below_settings:
        notes.append(f"skipped everything above {unit} {rows[top].line}, where the table starts")
    under = rows[top + 1 : start]
    for row in under[:2]:
        notes.append(f"skipped {unit} {row.line}, under the header: {quoted(' '.join(row.cells))}")
    if under[2:]:
        notes.append(f"skipped what follows that, down to {unit} {under[-1].line}")
    body = [row.cells for row in rows[start:] if not row.is_comment and shape.fits(row.cells)]
    width = max(map(filled_width, [header or [], *body]), default=0) or shape.width
    if header is not None:
        header = [tidy(cell) for cell in header[:width]] + [""] * (width - len(header))
    other_names = [tidy(cell) for row in under[-1:] for cell in row.cells[:width]]
    return TableLayout(width, header, top, start, notes, other_names)


_Place = tuple[int, int, list[str] | None]  # the table's first row, its first data row, the names


def _without_sound_rows(shape: _Shape, rows: list[Row], has_header: bool | None) -> _Place:
    """Place a table of text. Its first row is the header, unless one of its cells comes again."""
    fitting = [i for i, row in enumerate(rows) if not row.is_comment and shape.fits(row.cells)]
    top = next(i for i in fitting if 2 * filled_width(rows[i].cells) > shape.least_width)
    cells = rows[top].cells
    if has_header is None:
        below = (zip(cells, row.cells, strict=False) for row in rows[top + 1 :])
        recurs = any(a == b and a.strip() for pairs in below for a, b in pairs)
        has_header = not recurs and not shape.tally(cells)[0]
    return (top, top + 1, cells) if has_header else (top, top, None)


def _walk_up(shape: _Shape, rows: list[Row], start: int, has_header: bool | None) -> _Place:
    commented: _Place | None = None
    for index in reversed(range(start)):
        row = rows[index]
        header = shape.as_header(row)
        if row.is_comment:  # NumPy writes its header as the last comment
            if header and index + 1 == start and has_header is not False:
                commented = index, start, header
        elif _RULE.fullmatch("".join(row.cells)) or shape.is_setting(row.cells):
            continue
        elif header and has_header is False:
            return index, index, None
        elif header:
            return _choose_header(shape, rows, index, start, header)
        elif shape.may_be_data(row.cells):
            start, commented = index, None
        elif index and shape.as_header(rows[index - 1]) and shape.fits(rows[index - 1].cells):
            # Between a header and its data: units, which leave many cells empty, or a bad row.
            start = start if _are_units(row.cells) else index
        else:
            break
    return commented or (start, start, None)


def _channel_names(shape: _Shape, rows: list[Row], top: int, start: int) -> _Place | None:
    """Find a row that names the channels, if what is right above the data names only units."""
    for index in range(max(start - 2, 0), start + 1):
        cells = rows[index].cells
        if cells[0].strip().lower() == "x-axis" and shape.fits(cells):  # channels called 1, 2, 3
            return index, max(start, index + 1), cells
    if not start:
        return None
    last = rows[start - 1].cells
    units = [last[index].strip() for index in shape.numeric if index < len(last)]
    has_units = len(units) == len(shape.numeric) > 1 and all(map(_SPELT_UNIT.fullmatch, units))
    if not has_units and top < start and not rows[top].cells[0].strip().endswith(":"):
        return None
    for index in reversed(range(start)):
        if shape.names_channels(rows[index]):
            names, first = list(rows[index].cells), shape.numeric[0]
            if has_units and names[first].strip().lower() in ("", "source", "channel"):
                names[first] = units[0]
            return index, start, names
    return None


def _are_units(cells: list[str]) -> bool:
    filled = [tidy(cell) for cell in cells if cell.strip()]
    return 2 * sum(bool(_UNIT_CELL.fullmatch(cell)) for cell in filled) > len(filled)


def _choose_header(
    shape: _Shape, rows: list[Row], index: int, start: int, lower: list[str]
) -> _Place:
    """Of two rows of words, tell names under group names from names over units."""
    above = rows[index - 1]
    is_adjacent = index > 0 and not above.is_comment and above.line + 1 == rows[index].line
    upper = shape.as_header(above) if is_adjacent and shape.fits(above.cells) else None
    if upper is None or shape.width == 1 or any(map(_KEYED_VALUE.fullmatch, upper)):
        return index, start, lower
    gain = len({*map(tidy, upper)} - {""}) - len({*map(tidy, lower)} - {""})
    if gain < 0:
        return index, start, lower
    if _are_units(lower) or (gain > 0 and len(shape.numeric) > 1):
        return index - 1, start, upper
    # With one column of numbers, a bad cell in the first row makes it look like a header.
    return (index - 1, index, upper) if len(shape.numeric) == 1 else (index, start, lower)


def _check_row_above(place: str, shape: _Shape, above: list[Row], delimiter: str) -> None:
    """Refuse names that do not match the rows, as when a comma is also the decimal mark."""
    if not above or above[-1].is_comment or delimiter in ("", " "):
        return
    row = above[-1]
    count = filled_width(row.cells)
    are_halves = delimiter == "," and all(
        len(cells) == 2 and cells[1].isdigit() and "." not in cells[0] for cells in shape.typical
    )
    if (count > 1 or are_halves) and not shape.fits(row.cells) and not _count_numbers(row.cells):
        raise FileError(
            f"{place} {row.line} has {counted(count, 'name')}, but the rows have {shape.width} "
            f"cells; correct it, pass --delimiter, or pass --skip-rows {row.line} if it is a title"
        )


def _is_numbered_header(place: str, rows: list[Row]) -> bool:
    """Tell whether the first row is names like 0, 1, 2 or years; refuse if it only may be."""
    first = rows[0]
    rest = [row.cells for row in rows[1:_PROFILE_ROWS] if not row.is_comment]
    numbers = [str(number) for number in range(len(first.cells) + len(rest))]
    has_index = len(rest) > 1 and [cells[0] for cells in rest] == numbers[: len(rest)]
    if has_index and first.cells == ["", *numbers[: len(first.cells) - 1]]:  # as pandas writes it
        return True
    series = _series(first.cells)
    if not series or not rest:
        return False
    is_even = _is_even(series)
    others = (_series(cells) for cells in rest)
    if any(_is_even(other) if is_even else other for other in others):
        return False
    has_fractions = any(re.search(r"[.,]\d", cell) for cells in rest for cell in cells)
    spelt = [cell.strip() for cell in first.cells if is_number(cell)]
    is_counted = spelt == [str(number) for number in range(len(series))]
    # pandas writes these for columns without names; but a curve may well start at x = 0, y = 1.
    if is_counted and has_fractions and len(series) > 2:
        return True
    are_years = is_even and all(1800 <= value <= 2200 and value.is_integer() for value in series)
    may_count = is_counted and (has_fractions or len(rest) > 9)
    if len(series) > (3 if is_even else 7) or are_years or may_count:
        raise FileError(
            f"{place} {first.line} holds numbers in order, which may be column names or data; "
            "pass --header or --no-header"
        )
    return False


def _series(cells: list[str]) -> list[float]:
    """Return a row's numbers, if they rise or fall throughout, as years or wavelengths do."""
    parsed = (NumberStyle().parse(cell.replace(",", ".")) for cell in cells if is_number(cell))
    values = [value for value in parsed if value is not None]
    signs = {(b > a) - (b < a) for a, b in itertools.pairwise(values)}
    return values if signs in ({1}, {-1}) else []


def _is_even(series: list[float]) -> bool:
    steps = {round(b - a, 9) for a, b in itertools.pairwise(series)}
    return len(steps) == 1 and (len(series) > 2 or steps == {1})


def _check_preamble(cause: str, rows: list[Row], top: int) -> None:
    """Refuse to pass over a table that is larger than the one found below it."""
    counts = (_count_numbers(row.cells) for row in rows[:top] if not row.is_comment)
    above = sum(count for count in counts if count > 1)
    if above and above > sum(_count_numbers(row.cells) for row in rows[top:]):
        line = rows[top].line
        raise FileError(
            f"{cause} {line} than in the table that starts there; keep one table in the file, "
            f"or pass --skip-rows {line - 1} for the lower one"
        )
