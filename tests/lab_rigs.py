"""Rigs as a lab would write them, on a model of resistive cells that is not the emulator's."""

import math
import random

import numpy as np

LOW, HIGH, STEPS = 10e-6, 70e-6, 400


class Cells:
    """Conductances in siemens. `soft` bounds shrink a step to nothing at the end of the range."""

    def __init__(
        self, shape=(10, 10), *, seed=0, steps=STEPS, spread=0.1, soft=False, down=1.0,
        read_noise=0.0, write_noise=0.0, stuck=(),
    ):  # fmt: skip
        generator = np.random.default_rng(seed)
        self.shape, self.soft, self.down = shape, soft, down
        self.read_noise, self.write_noise = read_noise, write_noise
        self.step = (HIGH - LOW) / steps * np.exp(spread * generator.standard_normal(shape))
        self.g = generator.uniform(LOW, HIGH, shape)
        self.shown = np.zeros(shape)  # noise that is drawn anew at each write
        for cell in stuck:
            self.step[cell], self.g[cell] = 0, HIGH
        self.random = random.Random(seed)
        self.pulses = self.touches = 0

    def pulse(self, row, column, count):
        assert type(row) is type(column) is type(count) is int and count
        self.pulses += abs(count)
        self.touches += 1
        g, travel = self.g[row, column], count * self.step[row, column]
        travel *= (1 if count > 0 else self.down) * self.random.gauss(1, 0.3 / abs(count) ** 0.5)
        if self.soft:
            end = HIGH if count > 0 else LOW
            travel = (g - end) * math.expm1(-2 * abs(travel) / (HIGH - LOW))
        self.g[row, column] = min(max(g + travel, LOW), HIGH)
        if self.write_noise:
            self.shown[row, column] = self.random.gauss(0, self.write_noise)

    def read(self, row, column):
        self.touches += 1
        return self.g[row, column] + self.shown[row, column] + self.random.gauss(0, self.read_noise)


class ParallelCells(Cells):
    def pulse_lines(self, rows, columns, count):
        for row in rows:
            for column in columns:
                self.pulse(row, column, count)

    def product(self, x):
        return self.g @ x + [self.random.gauss(0, self.read_noise) for _ in self.g]

    def transposed_product(self, x):
        return x @ self.g + [self.random.gauss(0, self.read_noise) for _ in self.g.T]

    def reset_cells(self):
        self.g[self.step > 0] = 38e-6
