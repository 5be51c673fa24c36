"""Jobs on models of labs' rigs: their errors, calls and wear, their forecasts, and resuming them.

python scripts/benchmarks/rig.py [DATA_FOLDER]
"""

import math
import random
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
ROWS = np.random.default_rng(0).normal(size=(300, 4)) * [3, 2, 1, 1]
JOBS: dict[str, Callable[[hwlink.Crossbar], object]] = {
    "fit": lambda chip: hwlink.classify(ROWS, ROWS[:, 0] > 0, device=chip, band=8),
    "pca": lambda chip: hwlink.pca(ROWS, 2, device=chip),
    "calibration": lambda chip: calibrate(chip.backend, repeats=2, max_wait_s=0.001),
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


class Flaky(Cells):
    """Cells whose instrument stops answering after so many calls."""

    def __init__(self, fails_at: float = np.inf, **options: Any) -> None:
        super().__init__((8, 8), **options)
        self.fails_at = fails_at

    def pulse(self, row: int, column: int, count: int) -> None:
        self._answer()
        super().pulse(row, column, count)

    def read(self, row: int, column: int) -> float:
        self._answer()
        return super().read(row, column)

    def _answer(self) -> None:
        if self.touches >= self.fails_at:
            raise TimeoutError("no reply")


class SmallBoard:
    """5x5 soft-bounded cells behind a microcontroller. Each reading moves every cell a little."""

    shape, max_slots = (5, 5), 20
    LOW, HIGH, UP, DOWN, DISTURB = -444, 455, 12.5, 11.3, 0.0079
    READ_S, SLOT_S, CALL_S = 0.21, 235e-6, 0.01

    def __init__(self, seed: int = 0) -> None:
        self.random = np.random.default_rng(seed)
        self.gains = np.exp(0.16 * self.random.standard_normal(self.shape))
        self.rests = self.random.normal(10, 19, self.shape)
        self.levels, self.elapsed_s = self.rests.copy(), 0.0

    def pulse_trains(self, rows: NDArray[np.bool_], columns: NDArray[np.bool_], sign: int) -> None:
        assert len(rows) == len(columns) <= self.max_slots
        self.elapsed_s += self.CALL_S + len(rows) * self.SLOT_S
        end, step = (self.HIGH, self.UP) if sign > 0 else (self.LOW, self.DOWN)
        kept = (1 - self.gains * step / abs(end)) ** (rows.T.astype(int) @ columns)
        self.levels = end + (self.levels - end) * kept

    def read_all(self) -> NDArray[np.float64]:
        self.elapsed_s += self.READ_S
        readings = np.rint(self.levels + self.random.normal(0, 2, self.shape))
        self.levels += self.DISTURB * (self.rests - self.levels)
        return readings

    def pulse(self, row: int, column: int, count: int) -> None:
        for done in range(0, abs(count), self.max_slots):
            slots = min(self.max_slots, abs(count) - done)
            rows, columns = (np.tile(np.arange(5) == line, (slots, 1)) for line in (row, column))
            self.pulse_trains(rows, columns, np.sign(count))

    def read(self, row: int, column: int) -> float:
        return float(self.read_all()[row, column])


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


def cost_of(backend: RigBackend) -> NDArray[np.int64]:
    """Return the calls, and the pulses on the busiest cell."""
    calls = backend.calls
    return np.array([calls.pulse + calls.read, calls.most_pulses_on_a_cell])


def classify_banknotes(table: NDArray[np.float64]) -> None:
    features, labels = table[:, :-1], table[:, -1]
    exact = np.c_[features, np.ones(len(table))]
    right = np.mean((exact @ np.linalg.lstsq(exact, 2 * labels - 1)[0] > 0) == labels)
    print(f"Banknote on 8x8 cells, band=8; the exact accuracy is {right:.3f}")
    for steps, soft in ((30, True), (30, False), (400, True), (400, False)):
        for seed in range(3):
            cells = partial(Flaky, steps=steps, soft=soft, seed=seed)
            scale = hwlink.adapt(cells()).scale
            dry, real = (hwlink.adapt(cells(), scale=scale, dry_run=each) for each in (True, False))
            for backend in (dry, real):
                model = hwlink.classify(features, labels, device=backend, band=8, seed=seed)
            accuracy, (calls, wear) = np.mean(model.predict(features) == labels), cost_of(real)
            shares = np.round(cost_of(dry) / cost_of(real), 2)
            print(
                f"  {steps} steps, soft={soft}: {calls:,} calls, {wear:,} pulses on a cell, "
                f"accuracy {accuracy:.3f}; forecast over true {shares}"
            )


def calls_taken(job: Callable[[hwlink.Crossbar], object], path: Path, fails_at: float) -> int:
    """Return the calls of a job that fails once and is resumed."""
    rig = Flaky(fails_at)
    for resume in (False, True):
        try:
            backend = hwlink.adapt(rig, resume=path if resume else None)
            with hwlink.connect(backend, record=path, resume=resume) as chip:
                job(chip)
            if rig.touches < rig.fails_at:  # a self-test reports a fault, and does not raise
                return rig.touches
        except hwlink.DeviceError:
            pass
        rig.fails_at = np.inf
    raise AssertionError("the resumed job failed")


def resume_jobs() -> None:
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            whole = calls_taken(job, Path(folder, "whole"), np.inf)
            points = np.linspace(0, whole, 22)[1:-1]
            costs = [calls_taken(job, Path(folder, str(at)), at) / whole for at in points]
        print(f"Resumed {name}: at worst {max(costs):.3f} times the unbroken {whole:,} calls")


def sketch_on_a_small_board() -> None:
    for seed in range(5):
        board, rows = SmallBoard(seed), np.random.default_rng(seed).normal(size=(100, 4))
        backend = hwlink.adapt(board)
        adapt_s = board.elapsed_s
        found, exact = (hwlink.sketch(rows, 5, device=on) for on in (backend, "digital://"))
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        sketch_s = board.elapsed_s - adapt_s
        print(f"5x5 board: scale {adapt_s:.0f} s, sketch {sketch_s:.0f} s, error {error:.2f}")


def errors_and_costs() -> None:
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


def main() -> None:
    """Print the figures."""
    warnings.simplefilter("ignore")
    errors_and_costs()
    sketch_on_a_small_board()
    resume_jobs()
    for folder in sys.argv[1:2]:
        file = Path(folder, "data_banknote_authentication.txt")
        classify_banknotes(np.loadtxt(file, delimiter=","))


if __name__ == "__main__":
    main()
