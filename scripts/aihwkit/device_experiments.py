"""The experiments that aihwkit and the emulator both run. This file needs only NumPy.

Weights are fractions of full scale. Each figure is a statistic over one 100x100 array, and is
measured on several arrays, which gives its standard error.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Figures = Iterator[tuple[str, float]]

LINES = 100
SLOTS = 63
ADC_RANGE = 20.0
STEPS = {"capacitor": 200, "constant-step": 600, "ecram": 500, "reram": 500, "reram-array": 10}
ARRAYS = 8


class Device(Protocol):
    """An array whose weights start at exactly zero, and leak only when told to."""

    def weights(self) -> Floats:
        """Return the true weights."""

    def pulse(self, updates: int) -> None:
        """Give every cell a burst of pulses in each of `updates` updates; downward if negative."""

    def update(self, u: Floats, v: Floats, coincidences: float) -> None:
        """Add outer products by stochastic trains, with so many coincidences for a product of 1."""

    def read(self, x: Floats, transposed: bool, retry: bool) -> Floats:
        """Return the products with the rows of `x`; `retry` lowers the gain where the ADC clips."""

    def reset(self) -> None:
        """Reset every cell, with its noise."""

    def leak(self) -> None:
        """Let one nominal time constant pass."""


class Maker(Protocol):
    """Makes a new Device."""

    def __call__(self, *, burst: int = SLOTS, resets: bool = False, leaks: bool = False) -> Device:
        """`burst` is the pulses in one update. A Device may be reset or leak only if made to."""


def _moments(name: str, weights: Floats) -> Figures:
    yield f"{name}: mean", float(weights.mean())
    yield f"{name}: spread", float(weights.std())


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def pulse_response(make: Maker, steps: int) -> Figures:
    """Climb by single pulses to twice full scale, and come down as far."""
    device, so_far = make(burst=1), 0
    for pulses in sorted({1, 10, steps // 2, steps, 2 * steps}):
        device.pulse(pulses - so_far)
        so_far = pulses
        yield from _moments(f"{pulses} up", device.weights())
    for part in (1, 2, 3, 4):
        device.pulse(-steps // 2)
        yield from _moments(f"then {part * steps // 2} down", device.weights())


def sequences(make: Maker, steps: int) -> Figures:
    """Apply bursts, which the emulator draws at once, and pairs that should cancel."""
    device = make()
    device.pulse(1)
    yield from _moments(f"a burst of {SLOTS}", device.weights())
    device.pulse(-2)
    yield from _moments("then two bursts down", device.weights())
    device = make(burst=1)
    for _ in range(200):
        device.pulse(1)
        device.pulse(-1)
    yield "200 pairs up and down: spread", float(device.weights().std())


def saturation(make: Maker, steps: int) -> Figures:
    """Drive every cell ten times its range, each way."""
    device = make()
    for name, sign in (("saturated up", 1), ("saturated down", -1)):
        device.pulse(sign * (20 * steps // SLOTS))
        yield from _moments(name, device.weights())


def outer_products(make: Maker, steps: int) -> Figures:
    """Add 32 random outer products, and compare the weights with their exact sum."""
    random = np.random.RandomState(0)
    u, v = random.choice([-1.0, 1.0], (32, LINES)), random.uniform(-1, 1, (32, LINES))
    for coincidences in (1, 8, 48):
        device, exact = make(), u.T @ v * coincidences / steps
        device.update(u, v, coincidences)
        weights, name = device.weights(), f"outer products at {coincidences}"
        yield f"{name}: gain", float(np.sum(weights * exact) / np.sum(exact**2))
        yield f"{name}: error", _rms(weights - exact) / _rms(exact)


def reads(make: Maker, steps: int) -> Figures:
    """Read an empty array and a charged one, within the ADC's range and beyond it."""
    random, device = np.random.RandomState(1), make(burst=1)
    x = random.uniform(-1, 1, (200, LINES))
    yield "read error, empty", _rms(device.read(x, False, False))
    device.pulse(steps // 3)  # singly, so that the bias of a burst is not counted again here
    weights = device.weights()
    yield "read error", _rms(device.read(x, False, False) - x @ weights.T)
    yield "read error, transposed", _rms(device.read(x, True, False) - x @ weights)
    # Outputs spread widely on both sides of the ADC's limit.
    x = np.clip(random.uniform(-1, 1, (200, 1)) + random.uniform(-0.3, 0.3, (200, LINES)), -1, 1)
    x[:, 0] = 1
    clipped = device.read(x, False, False)
    yield "clipping: largest output", float(np.abs(clipped).max())
    yield "clipping: share at the limit", float(np.mean(np.abs(clipped) > 0.999 * ADC_RANGE))
    yield "clipping: error", _rms(clipped - x @ weights.T)
    x = random.uniform(0.6, 1, (200, LINES))
    yield "read error after a retry", _rms(device.read(x, False, True) - x @ weights.T)


def resets(make: Maker, steps: int) -> Figures:
    """Reset charged cells."""
    device = make(resets=True)
    device.pulse(1)
    device.reset()
    yield "reset: spread", float(device.weights().std())


def write_noise(make: Maker, steps: int) -> Figures:
    """See how each pulse's change follows the one before: write noise makes them alternate."""
    device = make(burst=1)
    curve = []
    for _ in range(4):
        device.pulse(1)
        curve.append(device.weights().ravel())
    changes = np.diff(curve, axis=0)
    yield "change by one pulse: spread", float(changes.std())
    correlation = np.corrcoef(changes[1:].ravel(), changes[:-1].ravel())[0, 1]
    yield "successive changes: correlation", float(correlation)


def leakage(make: Maker, steps: int) -> Figures:
    """See what charged cells keep."""
    device = make(leaks=True)
    device.pulse(2)
    before = device.weights()
    device.leak()
    yield from _moments("kept after one time constant", device.weights() / before)


def measure(kind: str, maker_of_seed: Callable[[int], Maker]) -> dict[str, list[float]]:
    """Run every experiment on a kind of cell; return each figure's mean and standard error."""
    experiments = [pulse_response, sequences, saturation, outer_products, reads, resets]
    if kind == "capacitor":
        experiments.append(leakage)
    if kind.startswith("reram"):  # aihwkit cannot reset cells that have write noise
        experiments[-1] = write_noise
    runs = [
        dict(figure for each in experiments for figure in each(maker_of_seed(seed), STEPS[kind]))
        for seed in range(1, ARRAYS + 1)
    ]
    values = np.array([list(run.values()) for run in runs])
    errors = values.std(axis=0, ddof=1) / np.sqrt(ARRAYS)
    return {
        name: [float(f"{mean:.6g}"), float(f"{error:.3g}")]
        for name, mean, error in zip(runs[0], values.mean(axis=0), errors, strict=True)
    }
