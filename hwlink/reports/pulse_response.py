"""A fitted pulse response, for people."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from hwlink.calibration.pulse_response.noise import measure_noise
from hwlink.calibration.pulse_response.profile import PulseResponse
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables.usage import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 8
_LABELS = {
    "steps_to_full_scale": "pulses from the middle to a bound",
    "step_shrink": "loss of step from the middle to a bound",
    "up_shrink": "the same, going up",
    "down_shrink": "the same, going down",
    "common_asymmetry": "excess of the step up, at the middle",
    "up_to_down_step": "step up over step down, across the range",
    "pulse_spread": "noise of one pulse, in steps",
    "write_noise": "noise that does not add up, in weights",
    "step_spread": "spread of the step between cells",
    "asymmetry": "spread of the asymmetry between cells",
    "bound_spread": "spread of the bounds between cells",
}


def response_outcome(response: PulseResponse, account: list[str]) -> Outcome:
    """Return the profile that was fitted to a user's pulse response."""
    found = {key: getattr(response.profile, key) for key in response.keys}
    found["up_to_down_step"] = response.up_to_down_step
    fitted = {key: found[key] for key in _LABELS if key in found}
    notes = [
        *account,
        "The cells' mean range is taken as -1 to 1.",
        f"The readings lie {response.miss:.1%} of that range (rms) from the profile's mean curve.",
    ]
    if fitted["write_noise"]:
        notes.append("Write noise includes the instrument's, unless some rows have no pulse.")
    if "pulse_spread" not in fitted:
        notes.append("The readings are too few or noisy to show pulse noise, so it is the base's.")
    stretches = [stretch for fit in response.fits.values() for stretch in fit.stretches]
    if measure_noise(stretches).flicker:
        notes.append("The readings also flicker over many pulses, which the emulator's do not.")
    if "step_spread" not in fitted:
        notes.append("Spreads between cells need three cells or more, so they are the base's.")
    notes.append("The leak, the reset and the ADC are the base profile's.")
    count = len(response.fits)
    data = {"cells": count, "fitted": fitted, "miss": response.miss, "table": account}
    grid = Grid(
        "Fitted", ("", "value", ""), [(k, value, _LABELS[k]) for k, value in fitted.items()]
    )
    title = f"Pulse response of {counted(count, 'cell')}"
    return Outcome(title, data, [grid], notes, lambda: [response_figure(response)])


def response_figure(response: PulseResponse) -> "Figure":
    """Draw the first few cells' readings, and the saved profile's mean cell under their pulses."""
    from hwlink.reports.plotting import label, new_figure

    figure = new_figure("Pulse response: readings (dots) and the saved profile (lines)", 9, 5)
    axes = figure.subplots()
    for name, fit in itertools.islice(response.fits.items(), _MAX_CURVES):
        pulses, (weights, curve) = np.cumsum(np.abs(fit.pulses)), response.curves(name)
        axes.plot(pulses, weights, ".", markersize=3, alpha=0.6, label=label(name))
        axes.plot(pulses, curve, color="black", linewidth=1, zorder=3)
    axes.set(xlabel="pulses", ylabel="weight (the mean range is -1 to 1)")
    figure.legend(loc="outside lower center", ncols=2, markerscale=3)
    return figure
