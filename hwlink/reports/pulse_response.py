"""A fitted pulse response, for people."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from hwlink.calibration.pulse_response.fit import CellFit
from hwlink.calibration.pulse_response.profile import MIN_CELLS_FOR_SPREAD, pulse_spread
from hwlink.reports.outcome import Grid, Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sim_backend import Profile

_MAX_CURVES = 8
_FITTED_KEYS = ("steps_to_full_scale", "step_shrink")
_SPREAD_KEYS = ("step_spread", "asymmetry", "bound_spread")


def response_outcome(fits: dict[str, CellFit], profile: "Profile", account: list[str]) -> Outcome:
    """Return the profile that was fitted to a user's pulse response."""
    has_noise = pulse_spread(list(fits.values())) is not None
    has_spreads = len(fits) >= MIN_CELLS_FOR_SPREAD
    keys = (*_FITTED_KEYS, *["pulse_spread"] * has_noise, *_SPREAD_KEYS * has_spreads)
    fitted = {key: getattr(profile, key) for key in keys}
    fitted["up_to_down_step"] = float(
        sum(each.up_step for each in fits.values()) / sum(each.down_step for each in fits.values())
    )
    notes = [*account, "The cells' mean range is taken as -1 to 1."]
    if not has_noise:
        notes.append("The readings are too few or noisy to show pulse noise, so it is the base's.")
    if not has_spreads:
        notes.append("Spreads between cells need three cells or more, so they are the base's.")
    notes.append("The leak, the reset and the ADC are the base profile's.")

    def figures() -> list["Figure"]:
        return [response_figure(fits)]

    data = {"cells": len(fits), "fitted": fitted, "table": account}
    grid = Grid("Fitted", ("", "value"), list(fitted.items()))
    title = f"Pulse response of {len(fits):,} cell{'s' * (len(fits) > 1)}"
    return Outcome(title, data, [grid], notes, figures)


def response_figure(fits: dict[str, CellFit]) -> "Figure":
    """Draw the first few cells' readings, with their fitted curves."""
    from hwlink.reports.plotting import label, new_figure

    figure = new_figure("Pulse response: readings (dots) and fit (lines)", 9, 5)
    axes = figure.subplots()
    for name, fit in itertools.islice(fits.items(), _MAX_CURVES):
        pulses = np.cumsum(np.abs(fit.pulses))
        (line,) = axes.plot(pulses, fit.fitted, label=label(name))
        axes.plot(pulses, fit.readings, ".", color=line.get_color(), markersize=2, alpha=0.5)
    axes.set(xlabel="pulses", ylabel="reading")
    figure.legend(loc="outside right center")
    return figure
