"""Faults that the emulator lacks, as wrappers that see only the four released operations."""

import dataclasses

import numpy as np

from firmware_protocol import Product, Program, Update, Wait


class Faulty:
    """A chip whose operations pass through `given`, and whose codes pass through `seen`.

    Both are also told the wrapper, for its count of programs and its random numbers.
    """

    def __init__(self, emulator, seen=None, given=None):
        self.info, self.close, self._run = emulator.info, emulator.close, emulator.execute
        self._seen, self._given = seen, given
        self.programs, self.random = 0, np.random.default_rng(0)

    def run(self, program):
        self.programs += 1
        if self._given:
            changed = {id(each): self._given(each, self) for each in program}
            program = Program(changed[id(each)] for each in program)
        codes = self._run(program)
        if not (self._seen and codes.size):
            return codes
        reads = [self._seen(each.astype(float), self).ravel() for each in program.split(codes)]
        top = self.info.max_adc_code
        return np.clip(np.rint(np.concatenate(reads)), -top, top).astype(np.int16)


def _wandering(codes, chip):
    """A random walk of each line's offset, by half a code a program."""
    steps = np.random.default_rng(1).normal(0, 0.5, (chip.programs, 64))
    return codes + steps.sum(axis=0)[: codes.shape[1]]


def _late_pulses(operation, chip):
    """The first pulse of each burst is lost."""
    if not isinstance(operation, Update):
        return operation
    return dataclasses.replace(operation, v=operation.v - np.sign(operation.v))


def _tiring(operation, chip):
    """The pulses grow weaker as the session goes on."""
    if not isinstance(operation, Update):
        return operation
    kept = np.floor(operation.u * (1 - min(chip.programs / 1000, 0.3)) + chip.random.random())
    return dataclasses.replace(operation, u=kept.astype(np.int8))


def _quick_first_loss(operation, chip):
    """Charge goes with the square root of the time."""
    if not isinstance(operation, Wait):
        return operation
    return Wait(round((operation.duration_ns * 1e9) ** 0.5))


def _weak_negative_inputs(operation, chip):
    if not isinstance(operation, Product):
        return operation
    x = np.where(operation.x < 0, np.rint(0.9 * operation.x), operation.x)
    return dataclasses.replace(operation, x=x.astype(np.int8))


FAULTS = {
    "tanh ADC": {"seen": lambda codes, _: 200 * np.tanh(codes / 200)},
    "expanding ADC": {"seen": lambda codes, _: codes * (1 + 0.2 * (codes / 255) ** 2)},
    "early rail": {"seen": lambda codes, _: np.clip(codes, -110, 110)},
    "dead zone": {"seen": lambda codes, _: codes - np.clip(codes, -3, 3)},
    "lopsided ADC": {"seen": lambda codes, _: np.where(codes < 0, 0.9 * codes, codes)},
    "square term": {"seen": lambda codes, _: codes + codes**2 / 2000},
    "stuck ADC bit": {"seen": lambda codes, _: codes - codes % 8 // 4 * 4},
    "wandering offsets": {"seen": _wandering},
    "wandering gain": {"seen": lambda codes, chip: codes * (1 + 0.04 * np.sin(chip.programs / 9))},
    "crosstalk": {"seen": lambda codes, _: codes + 0.05 * np.roll(codes, 1, axis=1)},
    "slow settling": {"seen": lambda codes, _: 0.9 * codes + 0.1 * np.roll(codes, 1, axis=0)},
    "glitches": {"seen": lambda codes, chip: codes + 60 * (chip.random.random(codes.shape) < 1e-3)},
    "late pulses": {"given": _late_pulses},
    "tiring pulses": {"given": _tiring},
    "quick first loss": {"given": _quick_first_loss},
    "weak negative inputs": {"given": _weak_negative_inputs},
}
