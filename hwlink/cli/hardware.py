"""Rigs and boards as a forecast sees them: a model of each, and the times of its own calls."""

import dataclasses
import time

import numpy as np

from firmware_protocol.backend import Backend, BoardInfo, link_bytes_of
from firmware_protocol.codes import AdcCodes
from firmware_protocol.lowering import board_protocol
from firmware_protocol.packing import vectors_that_fit
from firmware_protocol.program import Product, Program
from hwlink.cli.forecast import Cost, Hardware
from hwlink.crossbar import Crossbar
from hwlink.crossbar.runner import CountedBackend
from hwlink.link import Driver, Recorder
from hwlink.link.traffic import TrafficMeter
from hwlink.rigs import RigBackend
from hwlink.wear import Wear
from hwlink_base import progress

TIMED_CODES = 1000
FEW_CALLS = 200  # no rig is so slow that these are worth pulses to time them


class RigHardware(Hardware):
    """A rig, whose model is its dry run."""

    def __init__(self, backend: RigBackend) -> None:
        self._backend = backend

    def model(self) -> Backend:
        self._dry = self._backend.make_dry_run(scale=self._backend.scale)
        return self._dry

    def cost(self) -> Cost | None:
        calls = self._dry.clock.calls
        if sum(calls.values()) <= FEW_CALLS:
            return None
        duration_s = self._dry.clock.duration_s(self._backend.call_times_s(calls))
        if duration_s is None:
            return None
        count = sum(calls.values())
        return Cost(duration_s, count, f"{count:,} calls", self._dry.calls.most_pulses_on_a_cell)

    def watch(self, advance: progress.Advance) -> None:
        self._backend.clock.on_call = lambda: advance(1)


class _ModelBoard:
    """An emulator of the chip that a board states, which counts what would cross its link."""

    takes_protocol_2 = True  # counts only if the class states it; an older board takes it back

    def __init__(self, chip: Crossbar) -> None:
        from sim_backend import Emulator, Profile

        stated = vars(chip.info)
        keys = {each.name for each in dataclasses.fields(Profile)} & stated.keys()
        self._emulator = Emulator(Profile(**{key: stated[key] for key in keys - {"chip_id"}}))
        self.info: BoardInfo = dataclasses.replace(chip.info, simulated=True)
        self.edition, self.takes_protocol_2 = chip.edition, board_protocol(chip.backend) > 1
        self.meter, self.wear = TrafficMeter(self.info), Wear(self.info)
        self.programs = self.chip_time_ns = 0

    def run(self, program: Program) -> AdcCodes:
        self.meter.count(program)
        self.wear.add(program)
        self.programs += 1
        self.chip_time_ns += program.duration_ns(self.info)
        return self._emulator.run(program)

    def close(self) -> None:
        self._emulator.close()


class BoardHardware(Hardware):
    """A board behind a link, whose model is an emulator."""

    def __init__(self, chip: Crossbar, driver: Driver) -> None:
        self._chip, self._driver = chip, driver
        self._program_s, self._byte_s = self._timed_link()

    @classmethod
    def of(cls, chip: Crossbar) -> "BoardHardware | None":
        """Return the board that a connection leads to, if it is a real one."""
        if chip.info.simulated or not isinstance(chip.backend, CountedBackend):
            return None
        backend = (
            chip.backend.backend if isinstance(chip.backend, Recorder) else chip.backend.__wrapped__
        )
        return cls(chip, backend) if isinstance(backend, Driver) else None

    def model(self) -> Backend:
        self._model = _ModelBoard(self._chip)
        return self._model

    def cost(self) -> Cost | None:
        model, count = self._model, self._model.meter.link_bytes
        link_s = model.programs * self._program_s + count * self._byte_s
        work = f"{model.programs:,} programs of {count:,} bytes in all"
        return Cost(
            link_s + model.chip_time_ns * 1e-9, count, work, model.wear.most_pulses_on_a_cell
        )

    def watch(self, advance: progress.Advance) -> None:
        backend, counted = self._chip.backend, self._link_bytes()

        def after(_program: Program) -> None:
            nonlocal counted
            advance(self._link_bytes() - counted)
            counted = self._link_bytes()

        assert isinstance(backend, CountedBackend)
        backend.observe(after)

    def _link_bytes(self) -> int:
        return link_bytes_of(self._driver) or 0

    def _timed_link(self) -> tuple[float, float]:
        """Return the seconds of a program and of a byte, from a short read and a long one."""
        info = self._chip.info
        outputs = info.arrays[info.default_array][0]
        count = max(min(TIMED_CODES // outputs, vectors_that_fit(info, 1, outputs)), 1)
        seconds, sizes = [], []
        for vectors, lines in ((1, 1), (count, min(outputs, info.result_codes))):
            read = Program([Product(info.default_array, np.zeros((vectors, 1), np.int8), lines)])
            before, began_s = self._link_bytes(), time.perf_counter()
            self._driver.run(read)
            seconds.append(time.perf_counter() - began_s - read.duration_ns(info) * 1e-9)
            sizes.append(self._link_bytes() - before)
        byte_s = max(seconds[1] - seconds[0], 0) / max(sizes[1] - sizes[0], 1)
        return max(seconds[0] - sizes[0] * byte_s, 0), byte_s
