"""Which columns are features, which are targets, and which are left out."""

import numbers
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hwlink.tables import cells
from hwlink.tables.cells import NumberStyle, quoted
from hwlink.tables.formats.grid import CellGrid
from hwlink.tables.formats.layout import REMARKS
from hwlink.tables.options import LAST, Column, Last, TableOptions, as_tuple
from hwlink.tables.usage import listed
from hwlink_base.checks import suggestion
from hwlink_base.errors import FileError, InputError

Target = Column | Sequence[Column] | Last | None
FeatureChoice = Sequence[Column] | Callable[[bool, int], Sequence[Column]] | None

EMPTY = "empty"
ONE_VALUE = "one value, in the first row"
_REMARKS = "remarks"
RUNNING_COUNT = "an ID: it counts the rows; --keep uses it"
_NAMED_ID = "an ID; --keep uses it"
_ID_NAME = re.compile(r"(?i:(?:.*[ _.-])?id)|.*[a-z]I[Dd]")
_INDEX_NAME = re.compile(r"|#|index|idx|row|no\.?|unnamed: \d+", re.IGNORECASE)
# A regressor may well run 1, 2, 3: under such a name it is not taken for an ID.
_AXIS_NAME = re.compile(
    r"([xyztnk]|time|second|minute|hour|day|week|month|year|age|step|dose|trend|period|epoch)"
    r"s?([^a-z].*)?",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r"date|datum|day", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"\s*(19|20)\d\d[01]\d[0-3]\d\s*")
_ROWS_TO_JUDGE_AN_ID = 10
_ROWS_TO_JUDGE_ONE_VALUE = 5


@dataclass(frozen=True)
class ColumnPlan:
    """The role of each column, by its index."""

    names: list[str]
    features: list[int]
    targets: list[int]
    left_out: dict[int, str]
    style: NumberStyle
    notes: list[str]


def column_names(grid: CellGrid) -> list[str]:
    """Return a distinct name for each column."""
    header = grid.header or [""] * grid.width
    uses = Counter(header)
    return [
        f"column {number}" if not name else name if uses[name] == 1 else f"{name} (column {number})"
        for number, name in enumerate(header, 1)
    ]


def _folded(name: str) -> str:
    return re.sub(r"^[#%] |[\s_]+", "", cells.tidy(name)).casefold()


class ColumnFinder:
    """Finds a column by its name, or by its number from 1."""

    def __init__(self, grid: CellGrid) -> None:
        self.names = column_names(grid)
        self.notes: list[str] = []
        self._grid = grid
        self._exact = {name: index for index, name in enumerate(self.names)}
        self._loose: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(grid.header or ()):
            self._loose[_folded(name or self.names[index])].append(index)

    def find(self, column: Column, by_number: bool = True) -> int | None:
        """Return the column's index, or None; `by_number` lets the text "3" mean the third."""
        if isinstance(column, numbers.Integral):
            return int(column) - 1 if 1 <= int(column) <= self._grid.width else None
        text = cells.tidy(str(column))
        found = [self._exact[text]] if text in self._exact else self._loose.get(_folded(text), [])
        if len(found) > 1:
            raise FileError(
                f"{self._grid.name} has several columns called {quoted(text)}; name one by its "
                f"number: {listed([str(index + 1) for index in found])}"
            )
        position = None
        if re.fullmatch(r"#?[0-9]{1,9}", text) and (by_number or not self._grid.header):
            position = self.find(int(text.lstrip("#")))
        if found and position not in (None, found[0]):
            self.notes.append(
                f"{text} is the name of column {found[0] + 1}; write '#{text}' for column {text}"
            )
        if not found and position is None and self._grid.other_names.count(text) == 1:
            return self._grid.other_names.index(text)
        return found[0] if found else position

    def require(self, column: Column, by_number: bool = True) -> int:
        """Return the column's index, or say what there is instead."""
        index = self.find(column, by_number)
        if index is not None:
            return index
        grid, text = self._grid, str(column)
        remedy = f"give a number from 1 to {grid.width}"
        if not text.lstrip("#-").isdigit() and not grid.header:
            remedy = f"it has no header, so {remedy}, or pass --header if it has one"
        elif grid.header:
            near = suggestion(text, self.names)
            is_near = near.endswith("?")
            remedy = near if is_near else f"{remedy}, or one of: {listed(self.names)}"
        if grid.guessed_encoding and not (text + "".join(self.names)).isascii():
            remedy += f" (its text was read as {grid.guessed_encoding}: --encoding changes that)"
        raise FileError(f"{grid.name} has no column {quoted(text)}; {remedy}")


def plan_columns(
    grid: CellGrid,
    options: TableOptions,
    target: Target,
    labels: bool,
    columns: FeatureChoice,
) -> ColumnPlan:
    """Give each column its role, judging by the grid's first rows."""
    finder = ColumnFinder(grid)
    names = finder.names
    ignored = {finder.require(column) for column in as_tuple(options.ignore)}
    if callable(columns):
        columns = columns(grid.header is not None, grid.width)
    chosen = [finder.require(c, False) for c in as_tuple(() if columns is None else columns)]
    kept = {finder.require(column) for column in as_tuple(options.keep)} | set(chosen)
    sample = list(zip(*grid.sample, strict=True))
    reasons = {
        index: reason
        for index, column in enumerate(sample)
        if (reason := _unfit(grid.header[index] if grid.header else None, column, grid.has_sweeps))
    }

    wanted = () if target is None or target is LAST else as_tuple(target)
    if wanted or target is None:
        targets = [finder.require(column) for column in wanted]
    else:
        targets = [_last(grid, ignored | kept, reasons, labels)]
    if labels and len(targets) > 1:
        raise InputError(f"the labels must be one column, not {len(targets)}; name only one")
    for index, uses in Counter([*ignored, *kept, *targets]).items():
        if uses > 1:
            raise InputError(f"{quoted(names[index])} is named twice; give each column one role")

    left_out = {i: reason for i, reason in reasons.items() if i not in kept and i not in targets}
    left_out |= dict.fromkeys(ignored, "--ignore")
    others = [i for i in range(grid.width) if i not in left_out and i not in targets]
    notes = finder.notes
    if columns is None:
        for index in (i for i in others if sample and i not in kept):
            name = grid.header[index] if grid.header else ""
            if _counts_rows(sample[index]) and not _AXIS_NAME.fullmatch(name) and len(others) > 1:
                left_out[index] = RUNNING_COUNT
                break
            if index == 0 and not name and _are_codes(sample[0]):
                notes.append("column 1 holds distinct whole numbers; if it is an ID: --ignore 1")
        chosen = [index for index in others if index not in left_out]
    else:
        left_out = {i: "not asked for" for i in range(grid.width) if i not in kept}
        left_out = {i: reason for i, reason in left_out.items() if i not in targets}
    if not chosen:
        why = listed([f"{names[i]} ({left_out.get(i, 'the target')})" for i in range(grid.width)])
        raise FileError(f"{grid.name} has no column of numbers to use: {why}; " + _remedy(grid))
    style = _style(grid, options, [sample[i] for i in chosen + targets if sample])
    if style.decimal == ",":
        notes.append("numbers have a decimal comma")
    return ColumnPlan(names, chosen, targets, dict(sorted(left_out.items())), style, notes)


def _unfit(name: str | None, column: Sequence[str], has_sweeps: bool) -> str | None:
    """Return why a column is no feature, if it is none."""
    filled = [cell for cell in column if not cells.is_missing(cell)]
    if name and REMARKS.fullmatch(name) and 2 * len(filled) < len(column):
        return _REMARKS
    if not filled:
        return EMPTY
    words = [cell for cell in filled if not cells.is_amount(cell) and not cells.is_nan(cell)]
    is_id = name is not None and _ID_NAME.fullmatch(name)
    if 2 * len(words) > len(filled) or (words and is_id):
        kind = "dates" if cells.is_date(words[0]) else "text"
        return f"{kind}, such as {quoted(cells.tidy(words[0]))}"
    if len(column) >= _ROWS_TO_JUDGE_ONE_VALUE and all(map(cells.is_missing, column[1:])):
        return ONE_VALUE  # a result of the whole sweep, such as a threshold voltage
    if name and _DATE_NAME.search(name) and all(map(_COMPACT_DATE.fullmatch, filled)):
        return f"dates, such as {quoted(cells.tidy(filled[0]))}"
    if is_id or (name is not None and _INDEX_NAME.fullmatch(name)):
        is_whole = all(re.fullmatch(r"\s*\d+(\.0*)?\s*", cell) for cell in filled)
        if is_whole and (is_id or has_sweeps or len(set(filled)) == len(filled)):
            return _NAMED_ID
    return None


def _last(grid: CellGrid, taken: set[int], reasons: dict[int, str], labels: bool) -> int:
    for index in reversed(range(grid.width)):
        reason = reasons.get(index, "")
        if index in taken:
            continue
        if reason == EMPTY and grid.header and grid.header[index]:
            raise FileError(
                f"the last column of {grid.name}, {quoted(grid.header[index])}, is empty; "
                "fill it in, --ignore it or name another target"
            )
        if not reason or (labels and reason.startswith("text")):
            return index
    raise FileError(f"{grid.name} has no column that can be the target; {_remedy(grid)}")


def _remedy(grid: CellGrid) -> str:
    flags = dict.fromkeys(("xlsx", "xls"), "--sheet or --skip-rows")
    flags |= dict.fromkeys(("npz", "mat", "HDF5"), "--variable")
    flag = "--delimiter or --skip-rows" if grid.delimiter else flags.get(grid.format)
    return "check the file" + (f", or pass {flag}" if flag else "")


def _counts_rows(column: Sequence[str]) -> bool:
    first = 0 if column[0].strip() == "0" else 1
    is_count = all(cell.strip() == str(row) for row, cell in enumerate(column, first))
    return is_count and len(column) >= _ROWS_TO_JUDGE_AN_ID


def _are_codes(column: Sequence[str]) -> bool:
    is_distinct = len(set(column)) == len(column) >= _ROWS_TO_JUDGE_AN_ID
    return is_distinct and all(cell.strip().isdigit() for cell in column)


def _style(grid: CellGrid, options: TableOptions, columns: list[tuple[str, ...]]) -> NumberStyle:
    if options.decimal:
        return NumberStyle(options.decimal, grouped=True)
    style, is_proven = cells.detect_style(cell for column in columns for cell in column)
    if not is_proven and grid.stated_decimal and grid.delimiter:
        return NumberStyle(grid.stated_decimal)
    if not is_proven and grid.delimiter in (";", "\t"):
        # 880 beside 1.234, and nothing like 1.5: this is how half of Europe writes 1234.
        for column in columns:
            dotted = [cell for cell in column if "." in cell and cells.is_number(cell)]
            if dotted and any(cell.strip().isdigit() for cell in column):
                cause = cells.why_not_a_number(dotted[0])
                raise FileError(f"{grid.name} holds {quoted(dotted[0])}, {cause}")
    return style
