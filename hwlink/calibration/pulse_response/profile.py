"""An emulator profile from measured pulse responses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.calibration.pulse_response.fit import CellFit, fit_cells
from hwlink.calibration.pulse_response.model import Cell, ramps_of
from hwlink.calibration.pulse_response.noise import CurveNoise, measure_noise
from hwlink.calibration.twin import in_range, relative_spread, rounded
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError, warn

if TYPE_CHECKING:
    from sim_backend import Profile

MIN_CELLS_FOR_SPREAD = 3
_MIN_CELLS_FOR_SHAPE = 10
_MAX_PULSE_SPREAD_ERROR = 0.08
_MIN_COMMON_ASYMMETRY = 0.02
_MIN_WRITE_NOISE = 0.001
_MIN_SHRINK_FOR_EXACT_BURSTS = 0.1
_MAX_CURVE_MISFIT = 0.02  # rms, of the range
_MAX_MISS_OF_MEAN = 0.05
# What the base profile says of its own cells' curve must not bend the measured one.
_PLAIN_CURVE = {
    "upper_bound": 1.0,
    "lower_bound": -1.0,
    "common_asymmetry": 0.0,
    "symmetry_point_error": None,
    "stated_steps_to_full_scale": None,
    "stated_step_shrink": None,
}
_CURVE_MAPS = ("_step", "_shrink", "_bound")


@dataclass(frozen=True)
class PulseResponse:
    """A profile, the cells that it was fitted to, and which of its keys those decided."""

    profile: Profile
    fits: dict[str, CellFit]
    keys: tuple[str, ...]

    @property
    def mean_cell(self) -> Cell:
        """The profile's mean cell, from its keys as they are saved."""
        profile = self.profile
        step, lean = 1 / profile.steps_to_full_scale, profile.common_asymmetry
        step *= math.exp(profile.step_spread**2 / 2) if profile.log_normal_steps else 1
        return Cell(step * (1 + lean), step * (1 - lean), *profile.shrinks())

    @property
    def up_to_down_step(self) -> float:
        """The pulses that take the mean cell from 0.9 to -0.9, over those that take it back."""
        down, up = (
            np.mean(1 / (step * (1 - shrink * np.linspace(-0.9, 0.9))))
            for step, shrink in map(self.mean_cell.toward, (-1, 1))
        )
        return float(down / up)

    def curves(self, name: str) -> tuple[Floats, Floats]:
        """Return a cell's readings as weights, and the mean cell's curve under the same pulses."""
        fit = self.fits[name]
        scale = fit.half_range / float(np.mean([each.half_range for each in self.fits.values()]))
        start = min(max(fit.fitted[0], -1), 1)
        return fit.weights * scale, self.mean_cell.weights(ramps_of(fit.pulses), {0: start})

    @property
    def miss(self) -> float:
        """How far the readings lie from the mean cell's curve: rms, as a share of the range."""
        misses = np.concatenate([np.subtract(*self.curves(name)) for name in self.fits])
        return math.sqrt(np.mean(misses**2)) / 2


def fit_pulse_response(
    pulses: ArrayLike,
    readings: ArrayLike,
    *,
    cells: Sequence[Any] | None = None,
    base: Profile | PathLike = "capacitor",
) -> Profile:
    """Return `base` with the steps, shrink and noise of measured pulse-response curves.

    - `pulses`: the signed count given before each reading.
    - `readings`: one column for each cell, in any unit. The cells' mean range becomes -1 to 1.
    - `cells`: if the rows are of several cells, the name of each row's.
    - `base`: a profile, or its name or file. It supplies all that the curves cannot tell, such as
      the spreads between cells if there are fewer than three.

    Warns where the profile cannot follow a curve. Raises InputError for a curve that has fewer than
    10 readings or does not follow its pulses.
    """
    counts, values = real_array(pulses, "pulses", (1,)), real_array(readings, "readings", (1, 2))
    names = np.zeros(len(values), str) if cells is None else np.asarray(cells, str)
    if not len(counts) == len(values) or names.shape != counts.shape:
        raise InputError("pulses, readings and cells must have one entry for each reading")
    columns = values.reshape(len(values), -1).T
    traces = {}
    for name in dict.fromkeys(names.tolist()):
        for number, column in enumerate(columns, 1):
            label = f"cell {name or number}"
            if name and len(columns) > 1:
                label += f", column {number}"
            traces[label] = counts[names == name], column[names == name]
    fits = fit_cells(traces, "check the pulses and their signs, or leave it out")
    return response_of(fits, base).profile


def response_of(fits: dict[str, CellFit], base: Profile | PathLike) -> PulseResponse:
    """Give `base` the statistics of these cells, and warn of what it cannot hold."""
    from sim_backend import Profile, load_profile

    profile = base if isinstance(base, Profile) else load_profile(base)
    cells = list(fits.values())
    half_range = float(np.mean([each.half_range for each in cells]))
    figures = _noise_figures(cells, half_range, profile.pulse_spread)
    pulse_spread = figures.get("pulse_spread", profile.pulse_spread)
    figures |= _curve_figures(cells, half_range, pulse_spread)

    shrinks = (figures.get(key, figures["step_shrink"]) for key in ("up_shrink", "down_shrink"))
    choices: dict[str, Any] = {
        "exact_bursts": max(map(abs, shrinks)) > _MIN_SHRINK_FOR_EXACT_BURSTS
    }
    if "pulse_spread" in figures:
        choices["multiplied_pulse_noise"] = False
    if "step_spread" in figures:
        log_normal = _log_normal_figures(cells, half_range)
        figures, choices["log_normal_steps"] = figures | log_normal, bool(log_normal)
    maps = {key: values for key, values in profile.maps.items() if not key.endswith(_CURVE_MAPS)}
    changes = _PLAIN_CURVE | choices | in_range(rounded(figures))
    response = PulseResponse(
        profile.replace(name="fitted", maps=maps, **changes), fits, (*figures,)
    )
    _warn_of_doubts(cells)
    _warn_of_misfit(response)
    return response


def _noise_figures(cells: list[CellFit], half_range: float, assumed: float) -> dict[str, float]:
    stretches = [stretch for each in cells for stretch in each.stretches]
    noise = measure_noise(stretches)
    # Readings with no pulse between them show the instrument's share of the scatter.
    repeats = np.concatenate(
        [each.half_range * np.diff(each.weights)[each.pulses[1:] == 0] for each in cells]
    )
    read_variance = float(np.mean(repeats**2)) / 2 if len(repeats) >= 10 else 0.0
    variance = noise.scatter**2 - read_variance
    if math.isinf(noise.walk_error):  # the ramps are too short to tell the two kinds apart
        variance -= assumed**2 * float(np.mean([each.unit_walk for each in stretches])) / 3
    write_noise = math.sqrt(max(variance, 0)) / half_range
    figures = {"write_noise": write_noise if write_noise >= _MIN_WRITE_NOISE else 0.0}
    may_be_misfit = (
        noise.walk > assumed**2 and np.median([c.misfit for c in cells]) > _MAX_CURVE_MISFIT
    )
    if _shows_pulse_spread(noise, assumed) and not may_be_misfit:
        is_seen = noise.walk > max(2 * noise.walk_error, 1e-6)
        figures["pulse_spread"] = math.sqrt(noise.walk) if is_seen else 0.0
    return figures


def _shows_pulse_spread(noise: CurveNoise, assumed: float) -> bool:
    """Tell whether the measured spread is precise, or at least rules the assumed one out."""
    spread = math.sqrt(noise.walk)
    error = math.sqrt(noise.walk + noise.walk_error) - spread
    is_precise = error < _MAX_PULSE_SPREAD_ERROR * max(spread / 0.5, 1)
    return is_precise or abs(noise.walk - assumed**2) > 2.5 * noise.walk_error


def _steps(cells: list[CellFit], half_range: float, sign: int) -> Floats:
    return np.array([each.cell.toward(sign)[0] * each.half_range / half_range for each in cells])


def _two_way(cells: list[CellFit]) -> list[CellFit]:
    return [each for each in cells if each.has_both_directions] or cells


def _curve_figures(
    cells: list[CellFit], half_range: float, pulse_spread: float
) -> dict[str, float]:
    means = {}
    for sign in (1, -1):
        pulsed = [each for each in cells if (sign * each.pulses > 0).any()] or cells
        shrink = np.mean([each.cell.toward(sign)[1] for each in pulsed])
        means[sign] = float(_steps(pulsed, half_range, sign).mean()), float(shrink)
    (up_step, up_shrink), (down_step, down_shrink) = means[1], means[-1]
    step = (up_step + down_step) / 2
    figures = {"steps_to_full_scale": 1 / step, "step_shrink": (up_shrink + down_shrink) / 2}
    if abs(up_shrink - down_shrink) > 0.02:
        figures |= {"up_shrink": up_shrink, "down_shrink": down_shrink}

    cells = _two_way(cells)
    up, down = (_steps(cells, half_range, sign) for sign in (1, -1))
    leans, lean = (up - down) / (2 * step), (up_step - down_step) / (2 * step)
    # Pulse noise alone makes fitted steps differ by this much.
    doubt = pulse_spread**2 * float(np.mean([1 / each.free_pulses for each in cells]))
    error = math.sqrt((np.var(leans, ddof=1) if len(cells) > 2 else doubt) / len(cells))
    if abs(lean) > max(_MIN_COMMON_ASYMMETRY, error * (1 if len(cells) == 1 else 3)):
        figures["common_asymmetry"] = lean
    if len(cells) >= MIN_CELLS_FOR_SPREAD:
        figures["step_spread"] = math.sqrt(max(relative_spread(up + down) ** 2 - doubt, 0))
        leans = (up - down) / (up + down)
        figures["asymmetry"] = math.sqrt(max(np.var(leans, ddof=1) - doubt, 0))
        ranges = np.array([each.half_range for each in cells])
        figures["bound_spread"] = math.sqrt(2) * relative_spread(ranges)  # a range has two bounds
    return figures


def _log_normal_figures(cells: list[CellFit], half_range: float) -> dict[str, float]:
    """Return the median step and its spread, if a log-normal is clearly the likelier shape."""
    steps = sum(_steps(_two_way(cells), half_range, sign) for sign in (1, -1)) / 2
    logs = np.log(steps)
    if len(logs) < _MIN_CELLS_FOR_SHAPE or logs.std() < 0.3:
        return {}
    if len(logs) * (math.log(np.std(steps) / logs.std()) - logs.mean()) < 2:
        return {}
    return {"steps_to_full_scale": math.exp(-logs.mean()), "step_spread": float(logs.std(ddof=1))}


def _warn_of_doubts(cells: list[CellFit]) -> None:
    if len({sign for each in cells for sign in np.sign(each.pulses)} - {0}) < 2:
        warn("the cells were pulsed one way only, so their two steps are taken as equal")
    if any(each.is_reversed for each in cells):
        warn("some readings fall under positive pulses, so their sign was turned round")
    if sum(each.saturates for each in cells) < len(cells) / 2:
        warn(
            "the curves do not level off at both ends, so the sweep's own range is taken as the "
            "cells'; measure with more pulses each way to find the bounds"
        )


def _warn_of_misfit(response: PulseResponse) -> None:
    fits = response.fits

    def worst(names: list[str]) -> str:
        return names[0] + (f" (and {len(names) - 1} more)" if names[1:] else "")

    if names := [name for name, fit in fits.items() if fit.jumps]:
        row, size = max(fits[names[0]].jumps.items(), key=lambda jump: abs(jump[1]))
        warn(
            f"misfit: {worst(names)} jumps by {abs(size):.0%} of its range at reading {row + 1}, "
            "which the emulator's cell cannot; the profile has only the steps on either side"
        )
    worst_first = sorted(fits, key=lambda name: -fits[name].misfit)
    if names := [name for name in worst_first if fits[name].misfit > _MAX_CURVE_MISFIT]:
        warn(
            f"misfit: the best curve misses {worst(names)} by {fits[names[0]].misfit:.0%} of its "
            "range more than noise explains; compare them with --report before you use the profile"
        )
    if len(fits) == 2 and not any(fit.jumps for fit in fits.values()):
        gaps = {name: response.curves(name)[1] - fit.fitted for name, fit in fits.items()}
        gap = max(math.sqrt(np.mean(each**2)) / 2 for each in gaps.values())
        if gap > _MAX_MISS_OF_MEAN:
            warn(
                f"misfit: the profile's one mean cell misses a measured one by {gap:.0%} of its "
                f"range; fit each alone, or {MIN_CELLS_FOR_SPREAD} or more for their spread"
            )
