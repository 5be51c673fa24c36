"""The account of a table: which rows and columns were used or left out, and why."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from hwlink_base.text import printable

LISTED_ROWS = 1000
_SHOWN = 12


@dataclass(frozen=True)
class LeftOut:
    """A column that was not used. Its number counts from 1."""

    number: int
    name: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Usage:
    """What was read from a table. Rows and columns count from 1; the header is not a row.

    - `source`, `format`, `has_header`, `column_count`: the file, and what was found in it.
    - `features`, `feature_numbers`, `targets`, `target_numbers`: the columns used, by name and
      number.
    - `columns_left_out`: each has a `number`, a `name` and a `reason`.
    - `rows_read`, `rows_used`: counts of the data rows.
    - `rows_left_out`: the first 1000 of the rows that had a missing cell.
    - `missing_cells`: their count, by the column's name.
    - `notes`: what else was skipped or guessed.
    """

    source: str
    format: str
    has_header: bool
    column_count: int
    features: tuple[str, ...]
    feature_numbers: tuple[int, ...]
    targets: tuple[str, ...]
    target_numbers: tuple[int, ...]
    columns_left_out: tuple[LeftOut, ...]
    rows_read: int
    rows_used: int
    rows_left_out: tuple[int, ...]
    missing_cells: dict[str, int]
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        """Return the account as plain JSON values."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    def lines(self) -> list[str]:
        """Return the account as lines of plain text, free of control characters."""
        header = "" if self.has_header else ", no header"
        lines = [
            f"{self.source} ({self.format}{header}): "
            f"used {self.rows_used:,} of {counted(self.rows_read, 'row')}",
            f"used {counted(len(self.features), 'column')}: {listed(self.features)}",
        ]
        if self.targets:
            lines.append(f"target: {listed(self.targets)}")
        if self.columns_left_out:
            reasons = [f"{column.name} ({column.reason})" for column in self.columns_left_out]
            lines.append(f"left out {counted(len(reasons), 'column')}: {listed(reasons)}")
        if dropped := self.rows_read - self.rows_used:
            where = listed([f"{count:,} in {name}" for name, count in self.missing_cells.items()])
            rows = listed([str(row) for row in self.rows_left_out], dropped)
            lines.append(f"left out {counted(dropped, 'row')} with missing cells ({where}): {rows}")
        return [printable(line) for line in (*lines, *self.notes)]


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], total: int | None = None) -> str:
    """Return the first few items, and how many more there are."""
    more = (total or len(items)) - _SHOWN
    return printable(", ".join(items[:_SHOWN])) + (f" and {more:,} more" if more > 0 else "")
