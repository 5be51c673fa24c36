"""Run the device experiments on the emulator, and print them beside aihwkit's kept figures.

python scripts/aihwkit/compare_figures.py
"""

import json
import math
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from device_experiments import LINES, SLOTS, STEPS, Floats, measure

import hwlink
from firmware_protocol.codes import pwm_codes
from firmware_protocol.program import Product, Update
from hwlink_base.errors import ClippingWarning
from sim_backend import Emulator, load_profile

TOLERANCE = 0.03
STANDARD_ERRORS = 3


class EmulatedDevice:
    """An emulated array as a Device, without the ADC offsets and gains that aihwkit lacks."""

    def __init__(
        self, kind: str, seed: int, *, burst: int = SLOTS, resets: bool = False, leaks: bool = False
    ) -> None:
        shipped = load_profile(kind)
        profile = shipped.replace(
            arrays=[(LINES, LINES)],
            adc_offset_codes=0,
            adc_gain_spread=0,
            reset_noise=shipped.reset_noise if resets else 0,
            leak_time_s=shipped.leak_time_s if leaks else math.inf,
            program_gap_s=0,
        )
        self._burst, self._emulator = burst, Emulator(profile, seed)
        self._chip = hwlink.connect(self._emulator, seed=seed)

    def weights(self) -> Floats:
        return self._emulator.true_weights()

    def pulse(self, updates: int) -> None:
        ones = np.ones((abs(updates), LINES), np.int8)
        self._emulator.execute([Update(0, SLOTS * ones, self._burst * ones, invert=updates < 0)])

    def update(self, u: Floats, v: Floats, coincidences: float) -> None:
        step = 1 / self._chip.info.steps_to_full_scale
        with warnings.catch_warnings(action="ignore", category=ClippingWarning):
            self._chip.update(u, v * coincidences * step, coding="stochastic")

    def read(self, x: Floats, transposed: bool, retry: bool) -> Floats:
        if retry:
            return (self._chip.rmatvec if transposed else self._chip.matvec)(x.T).T
        info, peak = self._chip.info, np.abs(x).max(axis=1, keepdims=True)
        product = Product(0, pwm_codes(x / peak), LINES, transposed=transposed)
        codes = self._emulator.execute([product]).reshape(len(x), LINES)
        return np.asarray(codes * peak * info.adc_range / info.max_adc_code, np.float64)

    def reset(self) -> None:
        self._chip.reset()

    def leak(self) -> None:
        self._chip.wait(self._chip.info.leak_time_s)


class Comparison(NamedTuple):
    """One figure from both simulators."""

    name: str
    theirs: float
    ours: float
    standard_error: float  # of the difference

    @property
    def agrees(self) -> bool:
        """Whether the two are within the tolerance, or within sampling error."""
        allowed = max(TOLERANCE * abs(self.theirs), STANDARD_ERRORS * self.standard_error)
        return abs(self.ours - self.theirs) <= allowed


def compare(kind: str) -> list[Comparison]:
    """Return every figure of one kind of cell."""
    kept = json.loads(Path(__file__).with_name("figures.json").read_text())[kind]
    found = measure(kind, partial(partial, EmulatedDevice, kind))
    return [
        Comparison(name, theirs, found[name][0], math.hypot(error, found[name][1]))
        for name, (theirs, error) in kept.items()
    ]


def main() -> None:
    """Print a table for each kind of cell. docs/emulator.md explains the differences."""
    for kind in STEPS:
        print(f"\n{kind:40} {'aihwkit':>9} {'hwlink':>9} {'difference':>11} {'in errors':>10}")
        for each in compare(kind):
            gap = each.ours - each.theirs
            errors = f"{gap / each.standard_error:+.1f}" if each.standard_error else ""
            print(
                f"{each.name:40} {each.theirs:9.4g} {each.ours:9.4g} {gap / each.theirs:+11.1%} "
                f"{errors:>10}{'' if each.agrees else '  DIFFERS'}"
            )


if __name__ == "__main__":
    main()
