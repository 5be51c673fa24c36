"""The habits of instruments' exports, taken out of a file's first rows before its layout is found.

Each rule is about a way of writing, not about a maker: tagged lines, a line that ends the settings,
settings beside the names or beside the data, and last columns that rows may leave off.
"""

import dataclasses
import itertools
import re
from dataclasses import dataclass

from hwlink.tables.cells import is_number, quoted, tidy
from hwlink.tables.formats.layout import (
    REMARKS,
    STATISTIC,
    Row,
    TableLayout,
    filled_width,
    find_layout,
    first_filled,
    is_blank,
)
from hwlink.tables.formats.sweeps import Sweeps, is_reading, key_of

_END_OF_SETTINGS = re.compile(r"[*\[<# ]*(end[ _]?(of[ _])?header|begin[ _]data)\W*|\[data\]", re.I)
_INLINE_SETTING = re.compile(r"\s*\w+ ?= ?[-+.\d]\S*\s*")
_STATED_DECIMAL = re.compile(r"decimal[ _]separator", re.IGNORECASE)
_MOST_SIDE_ROWS = 40
_MOST_SIDE_COLUMNS = 200


@dataclass(frozen=True)
class Located:
    """A table among a file's first rows."""

    layout: TableLayout
    rows: list[Row]  # from its first data row on
    least_width: int  # the cells that a row must have
    starts_with_numbers: bool
    sweeps: Sweeps | None
    decimal: str | None  # as the settings state it


def locate(name: str, rows: list[Row], has_header: bool | None, delimiter: str) -> Located:
    """Find the table among `rows`, none of which is blank; `delimiter` is "" for a sheet."""
    notes: list[str] = []
    rows, source_names = _without_side_settings(rows, notes)
    tag = _data_tag(rows)
    first = next((i for i, row in enumerate(rows) if is_reading(row, tag)), len(rows))
    end = _end_of_first_sweep(rows, first, tag)
    has_labels = not tag and _has_row_labels(rows[max(first - 1, 0) :])
    if _starts_with_numbers(rows[first:end], tag) and not has_labels:
        rows = _without_settings_in_header(rows, first, end, notes)
    else:
        first, end = _first_with_numbers(rows), len(rows)
    above = _rows_of_settings(rows, first, tag)
    sweep, least_width = _padded(rows[above:end], first - above)
    layout = find_layout(name, sweep, has_header, delimiter, is_below_settings=above > 0)
    top, start = above + layout.top, above + layout.start

    sweeps = None
    starts_with_numbers = _starts_with_numbers(rows[start:end], tag) and not has_labels
    keys = frozenset(key_of(row) for row in rows[:start] if not row.is_comment) - {""}
    if starts_with_numbers and keys and (top > 0 or start > 1 or tag):
        header = rows[top] if layout.header else None
        sweeps = Sweeps(name=name, tag=tag, keys=keys, header=header)
    names = layout.header
    if names is None and source_names and has_header is None:
        names = [source_names.get(index, "") for index in range(layout.width)]
    return Located(
        dataclasses.replace(layout, header=names, notes=layout.notes + notes),
        rows[start:],
        min(least_width or layout.width, layout.width),
        starts_with_numbers and not tag and _starts_with_numbers(rows[start : start + 3], tag, 3),
        sweeps,
        _stated_decimal(rows[:top]),
    )


def _starts_with_numbers(rows: list[Row], tag: str | None, least: int = 1) -> bool:
    some = [row for row in rows[:200] if not row.is_comment]
    some = [row for row in some if not STATISTIC.fullmatch(first_filled(row.cells))]
    return sum(is_reading(row, tag) for row in some) >= max(0.8 * len(some), least)


def _has_row_labels(rows: list[Row]) -> bool:
    """Tell whether the first column is labels, a few of which may be numbers.

    Such rows lie right above rows that start with a number. Settings have a header in between.
    """
    labelled = sum(
        len(row.cells) == len(below.cells) and is_reading(below, None)
        for row, below in itertools.pairwise(rows)
        if not row.is_comment and not is_reading(row, None) and any(map(is_number, row.cells))
    )
    return labelled > 1


def _first_with_numbers(rows: list[Row]) -> int:
    return next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), len(rows))


def _data_tag(rows: list[Row]) -> str | None:
    """Return the word that starts each line of data, if "...Name" is followed by "...Value"."""
    for row, below in itertools.pairwise(rows):
        stem = re.fullmatch(r"(\w+)Name(s?)", row.cells[0].strip())
        if stem and below.cells[0].strip() == f"{stem[1]}Value{stem[2]}":
            return below.cells[0].strip()
    return None


def _end_of_first_sweep(rows: list[Row], first: int, tag: str | None) -> int:
    """Return where the settings come again, or else where a footer begins."""
    keys = {key_of(row) for row in rows[:first] if not row.is_comment} - {""}
    last = next((i for i in reversed(range(len(rows))) if is_reading(rows[i], tag)), len(rows))
    if last - first < len(rows) - last:  # it is rather these few rows that are no data
        last = len(rows)
    for index in range(first, len(rows) if keys else 0):
        row = rows[index]
        if row.is_comment or is_reading(row, tag):
            continue
        is_repeat = (first > 1 or tag) and key_of(row) in keys
        may_end = is_repeat or index > last or STATISTIC.fullmatch(first_filled(row.cells))
        if may_end and _ends_in_data(rows[max(index - 2, 0) : index], tag):
            return index
    return len(rows)


def _ends_in_data(pair: list[Row], tag: str | None) -> bool:
    """Tell a row of data from a line of settings that merely starts with a number."""
    cells = [cell for cell in pair[-1].cells if cell.strip()]
    is_numeric = 2 * sum(map(is_number, cells)) > len(cells)
    is_like_above = is_reading(pair[0], tag) and len(pair[0].cells) == len(pair[-1].cells)
    is_under_names = filled_width(pair[0].cells) >= len(cells) and not is_reading(pair[0], tag)
    return is_reading(pair[-1], tag) and bool(
        tag or is_like_above or (is_numeric and is_under_names)
    )


def _rows_of_settings(rows: list[Row], first: int, tag: str | None) -> int:
    """Count the rows that the file itself marks as being above the table."""
    if tag:
        return first - 1
    marks = (i for i, row in enumerate(rows[:first], 1) if _is_end_mark(row))
    return max((count for count in marks if count < len(rows)), default=0)


def _is_end_mark(row: Row) -> bool:
    return _END_OF_SETTINGS.fullmatch(" ".join(row.cells).strip()) is not None


def _stated_decimal(settings: list[Row]) -> str | None:
    stated = (row.cells for row in settings if _STATED_DECIMAL.fullmatch(row.cells[0].strip()))
    return next((mark for cells in stated for mark in cells[1:2] if mark in (".", ",")), None)


def _without_settings_in_header(
    rows: list[Row], first: int, end: int, notes: list[str]
) -> list[Row]:
    """Cut off names that head no data: "t0 = 5", or "Start" above a value in the row of units."""
    width = max(filled_width(row.cells) for row in rows[first:end])
    block = rows[max(first - 2, 0) : first]
    tails = [row.cells[width : filled_width(row.cells)] for row in block]
    if not tails or not tails[-1]:
        return rows
    if all(map(_INLINE_SETTING.fullmatch, tails[-1])):
        block, settings = block[-1:], tails[-1]
    elif (
        len(block) == 2
        and len(tails[0]) == len(tails[1])
        and all(map(is_number, tails[1]))
        and not any(map(is_number, block[0].cells + block[1].cells[:width]))
    ):
        settings = [f"{key} = {value}" for key, value in zip(*tails, strict=True)]
    else:
        return rows
    notes.append(f"skipped the settings beside the names: {quoted(tidy(', '.join(settings)))}")
    length = max(len(rows[first].cells), width)
    cut = [row._replace(cells=row.cells[:width] + [""] * (length - width)) for row in block]
    return [*rows[: first - len(cut)], *cut, *rows[first:]]


def _padded(rows: list[Row], first: int) -> tuple[list[Row], int | None]:
    """Fill in last cells that rows may leave off: remarks, and results that only the first has."""
    if not 0 < first < len(rows):
        return rows, None
    names = rows[first - 1].cells
    width = filled_width(names)
    later = {len(row.cells) for row in rows[first + 1 :]}
    is_full = filled_width(rows[first].cells) == width and all(
        is_reading(row, None) for row in rows[first : first + 2]
    )
    if width > 1 and REMARKS.fullmatch(names[width - 1].strip()):
        least = width - 1
    elif len(later) == 1 and len(rows) > first + 5 and is_full:
        least = min(*later, width)
    else:
        return rows, None
    if least == width:
        return rows, None
    body = [
        row._replace(cells=row.cells + [""] * (width - len(row.cells)))
        if len(row.cells) >= least
        else row
        for row in rows[first:]
    ]
    return rows[:first] + body, least


def _without_side_settings(rows: list[Row], notes: list[str]) -> tuple[list[Row], dict[int, str]]:
    """Empty any columns of keys, values and units that stand left of the first rows of data.

    Return also names for the two columns after each, if the settings name a source.
    """
    top, below = rows[:_MOST_SIDE_ROWS], rows[_MOST_SIDE_ROWS:]
    names: dict[int, str] = {}
    for left in range(min(len(top[0].cells) - 3, _MOST_SIDE_COLUMNS) if top else 0):
        side = slice(left, left + 3)
        if not _are_side_settings(top, left) or any(not is_blank(r.cells[side]) for r in below):
            continue
        settings = {tidy(row.cells[left]): tidy(row.cells[left + 1]) for row in top}
        if source := settings.get("Source"):
            names |= {left + 3: "TIME", left + 4: source}
        notes.append(f"skipped the settings beside the data, in columns {left + 1} to {left + 3}")
        top = [r._replace(cells=[*r.cells[:left], "", "", "", *r.cells[left + 3 :]]) for r in top]
    return [row for row in top if not is_blank(row.cells)] + below, names


def _are_side_settings(rows: list[Row], left: int) -> bool:
    if any(row.is_comment or len(row.cells) < left + 4 for row in rows):
        return False
    keys = [key for row in rows if (key := row.cells[left].strip())]
    first_value, first_unit, first_data = rows[0].cells[left + 1 : left + 4]
    return (
        3 <= len(set(keys)) == len(keys) < len(rows)
        and not any(is_number(row.cells[left]) or is_number(row.cells[left + 2]) for row in rows)
        and all(row.cells[left].strip() or is_blank(row.cells[left : left + 3]) for row in rows)
        # In a plain table the first row would name these columns.
        and re.search(r"(?<![A-Za-z_\d])\d", first_value) is not None
        and (is_number(first_data) or not first_unit.strip())
    )
