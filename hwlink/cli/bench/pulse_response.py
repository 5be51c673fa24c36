"""The part of `hwlink calibrate` that fits a twin to a measured pulse response."""

from pathlib import Path

from hwlink.cli import terminal
from hwlink.reports.outcome import Outcome
from hwlink.tables import TableOptions


def fit_response(paths: str, base_name: str, twin: str | None, options: TableOptions) -> Outcome:
    """Fit a profile to the tables, and save it if `twin` names a file."""
    from hwlink.calibration.pulse_response.fit import fit_cells
    from hwlink.calibration.pulse_response.profile import profile_of
    from hwlink.reports.pulse_response import response_outcome
    from hwlink.tables.pulse_response import read_pulse_table
    from sim_backend import load_profile, save_profile

    base = load_profile(base_name)
    table = read_pulse_table(paths, options)
    fits = fit_cells(table.traces)
    profile = profile_of(list(fits.values()), base)
    if twin:
        comment = f"Fitted to the pulse response in {Path(paths).name}; the rest is {base.name}'s."
        save_profile(profile, twin, comment=terminal.plain(comment))
    return response_outcome(fits, profile, table.lines)
