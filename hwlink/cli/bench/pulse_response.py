"""The part of `hwlink calibrate` that fits a twin to a measured pulse response."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from hwlink.calibration.pulse_response.fit import fit_cells
from hwlink.calibration.pulse_response.profile import response_of
from hwlink.calibration.pulse_response.roles import PulseColumns
from hwlink.calibration.pulse_response.traces import read_pulse_tables
from hwlink.reports.outcome import Outcome
from hwlink.tables import TableOptions
from hwlink_base.text import plain

COLUMN_FLAGS = {
    "up": "A column of readings under pulses up. Repeatable.",
    "down": "A column of readings under pulses down. Repeatable.",
    "direction": "The column of up and down, or of a voltage whose sign says so.",
    "count": "The column that counts pulses: so far, or before each row.",
    "cell": "A column that names each row's cell. Repeat it for a row and a column.",
}
_REMEDY = (
    "say which columns are --up, --down, --direction, --count or --cell, or --ignore any that "
    "is no reading"
)


def pulse_columns(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags that name columns to a command, which gets them as `pulse_columns`."""

    @functools.wraps(command)
    def with_pulse_columns(**given: Any) -> Any:
        columns = PulseColumns(**{name: given.pop(name) for name in COLUMN_FLAGS})
        return command(pulse_columns=columns, **given)

    for name, text in reversed(COLUMN_FLAGS.items()):
        is_repeatable = name in ("up", "down", "cell")
        click.option(f"--{name}", metavar="COL", multiple=is_repeatable, help=text)(
            with_pulse_columns
        )
    return with_pulse_columns


def fit_response(
    paths: Sequence[str],
    base_name: str,
    twin: str | None,
    options: TableOptions,
    columns: PulseColumns,
) -> Outcome:
    """Fit a profile to the tables, and save it if `twin` names a file."""
    from hwlink.reports.pulse_response import response_outcome
    from sim_backend import load_profile, save_profile

    base = load_profile(base_name)
    table = read_pulse_tables(paths, options, columns)
    response = response_of(fit_cells(table.traces, _REMEDY), base)
    if twin:
        names = " and ".join(Path(path).name for path in paths)
        comment = f"Fitted to the pulse response in {names}; the rest is {base.name}'s."
        save_profile(response.profile, twin, comment=plain(comment))
    return response_outcome(response, table.lines)
