"""Jobs on a model of a lab's rig: 10x10 resistive cells that are pulsed and read one at a time."""

import math
import random
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import hwlink
from hwlink.calibration import calibrate
from hwlink.rigs import RigBackend
from hwlink.selftest import run_selftest

LOW, HIGH, STEPS = 10e-6, 70e-6, 400  # siemens, and the pulses between them
PULSE_SPREAD = 0.3
SEEDS = 5
KINDS: dict[str, dict[str, Any]] = {
    "hard bounds": {},
    "read noise of 0.3 uS": {"read_noise": 0.3e-6},
    "a stuck cell": {"stuck": [(2, 3)]},
    "soft bounds": {"soft": True},
    "all three": {"read_noise": 0.3e-6, "stuck": [(2, 3)], "soft": True},
}


class Cells:
    """A rig whose model is not the emulator's. `soft` steps shrink to nothing at the bounds.

    `down` is a down step over an up step. `write_noise` is drawn anew whenever a cell is pulsed.
    """

    def __init__(
        self,
        shape: tuple[int, int] = (10, 10),
        *,
        seed: int = 0,
        steps: float = STEPS,
        spread: float = 0.1,
        soft: bool = False,
        down: float = 1.0,
        read_noise: float = 0.0,
        write_noise: float = 0.0,
        stuck: Sequence[tuple[int, int]] = (),
    ) -> None:
        generator = np.random.default_rng(seed)
        self.shape, self.soft, self.down = shape, soft, down
        self.read_noise, self.write_noise = read_noise, write_noise
        self.step = (HIGH - LOW) / steps * np.exp(spread * generator.standard_normal(shape))
        self.g = generator.uniform(LOW, HIGH, shape)
        self.written_noise = np.zeros(shape)
        for cell in stuck:
            self.step[cell], self.g[cell] = 0, HIGH
        self.random = random.Random(seed)
        self.pulses = self.touches = 0

    def pulse(self, row: int, column: int, count: int) -> None:
        self.pulses += abs(count)
        self.touches += 1
        g, travel = self.g[row, column], count * self.step[row, column]
        travel *= self.random.gauss(1, PULSE_SPREAD / abs(count) ** 0.5)
        travel *= 1 if count > 0 else self.down
        if self.soft:
            end = HIGH if count > 0 else LOW
            travel = (g - end) * math.expm1(-2 * abs(travel) / (HIGH - LOW))
        self.g[row, column] = min(max(g + travel, LOW), HIGH)
        if self.write_noise:
            self.written_noise[row, column] = self.random.gauss(0, self.write_noise)

    def read(self, row: int, column: int) -> float:
        self.touches += 1
        noise = self.written_noise[row, column] + self.random.gauss(0, self.read_noise)
        return float(self.g[row, column] + noise)


def sketch_error(chip: hwlink.Crossbar, seed: int) -> float:
    """Return |Z - SA| / |SA| for 300 centred rows of 5 columns, sketched to 10."""
    rows = np.random.default_rng(seed).normal(size=(300, 5))
    rows -= rows.mean(axis=0)
    found, exact = (hwlink.sketch(rows, 10, device=on, seed=seed) for on in (chip, "digital://"))
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def print_cost(name: str, backend: RigBackend, job: Callable[[], object]) -> None:
    before = backend.calls
    job()
    spent = {key: count - getattr(before, key) for key, count in backend.calls.as_dict().items()}
    print(f"  {name}: {spent['total_pulses']:,}; {spent['pulse']:,}; {spent['read']:,}")


def main() -> None:
    """Print the figures."""
    print(f"Sketch error, mean (worst) of {SEEDS} rigs; uncalibrated, then calibrated:")
    for name, kind in KINDS.items():
        errors, passes = [], 0
        for seed in range(SEEDS):
            backend = hwlink.adapt(Cells(seed=seed, **kind))
            passes += run_selftest(backend, seed=seed).passed
            calibrations = None, calibrate(backend, seed=seed, max_wait_s=0.001)
            chips = [hwlink.connect(backend, calibration=each) for each in calibrations]
            errors.append([sketch_error(chip, seed) for chip in chips])
        both = (f"{statistics.mean(each):.2f} ({max(each):.2f})" for each in np.transpose(errors))
        print(f"  {name}: {', '.join(both)}; {passes} self-tests passed")

    backend = hwlink.adapt(Cells())
    chip, calls = hwlink.connect(backend), backend.calls
    rows = np.random.default_rng(0).normal(size=(300, 5)) * [5, 3, 1, 1, 1]
    print("Pulses; calls of pulse(); calls of read():")
    print(f"  the scale: {calls.total_pulses:,}; {calls.pulse:,}; {calls.read:,}")
    print_cost("selftest", backend, lambda: run_selftest(chip))
    print_cost("sketch", backend, lambda: sketch_error(chip, 0))
    print_cost("pca", backend, lambda: hwlink.pca(rows, 2, device=chip))
    print_cost("classify", backend, lambda: hwlink.classify(rows, rows[:, 0] > 0, device=chip))
    print_cost("calibrate", backend, lambda: calibrate(backend, max_wait_s=0.001))


if __name__ == "__main__":
    main()
