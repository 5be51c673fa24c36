"""The flags of every command that reads a table."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click

from hwlink.tables.options import MISSING_POLICIES, TableOptions

_FLAGS = (
    click.option(
        "--ignore",
        metavar="COL",
        multiple=True,
        help="Leave out a column, by name or number from 1. Repeatable.",
    ),
    click.option(
        "--keep",
        metavar="COL",
        multiple=True,
        help="Use a column although it looks like an ID. Repeatable.",
    ),
    click.option(
        "--missing",
        type=click.Choice(MISSING_POLICIES),
        help="Leave out and report rows with a missing cell or NaN, or stop at the first.  "
        "[default: drop missing cells, stop at NaN]",
    ),
    click.option(
        "--delimiter",
        metavar="MARK",
        help="comma, semicolon, tab, space, bar or one character.  [default: detected]",
    ),
    click.option(
        "--decimal",
        metavar="MARK",
        help="point (1,234.5) or comma (1.234,5).  [default: detected]",
    ),
    click.option("--encoding", metavar="NAME", help="Such as cp1252.  [default: detected]"),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether the table's first row is column names.  [default: detected]",
    ),
    click.option(
        "--skip-rows",
        metavar="N",
        type=click.IntRange(min=0),
        default=0,
        help="Pass over the first N lines of the file.",
    ),
    click.option(
        "--sheet", metavar="SHEET", help="A workbook's sheet, by name or number.  [default: first]"
    ),
    click.option(
        "--variable",
        metavar="NAME",
        multiple=True,
        help="An array in an npz, mat or HDF5 file. Repeat it to join columns.",
    ),
    click.option(
        "--sweep",
        metavar="N",
        type=click.IntRange(min=1),
        help="Read only this sweep of an instrument's file.  [default: all]",
    ),
)


def table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the table flags to a command, which gets them as one `table_options` argument."""

    @functools.wraps(command)
    def with_table_options(*args: Any, **kwargs: Any) -> Any:
        given = {field.name: kwargs.pop(field.name) for field in dataclasses.fields(TableOptions)}
        return command(*args, table_options=TableOptions(**given), **kwargs)

    for flag in reversed(_FLAGS):
        flag(with_table_options)
    return with_table_options
