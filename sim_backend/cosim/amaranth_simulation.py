"""The gateware in Amaranth's own simulator, which needs no compiler and suits small arrays."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib.wiring import PureInterface
from amaranth.sim import Simulator

from firmware_protocol.gateware import Board, Design
from firmware_protocol.gateware.top import Core
from hwlink_base.errors import InputError
from sim_backend.cosim.adapter import LEVELS, SIGNALS, STROBES, Cells, Sample
from sim_backend.cosim.ft232h import ChipPins, FpgaPins, Ft232h
from sim_backend.cosim.simulation import Simulation


class AmaranthSimulation(Simulation):
    """The board of `design`, with `cells` (an Emulator) behind its array port.

    A design with a FIFO is reached through a model of the FT232H. One with a UART is reached
    through that only if `uart` is set: otherwise bytes go straight to the core, one in each cycle,
    which is much quicker. Raises InputError if `uart` is set for a design that has none.
    """

    def __init__(self, design: Design, cells: Cells, *, uart: bool = False) -> None:
        super().__init__(design, cells)
        if uart and self.fifo:
            raise InputError("this design has a FIFO and no UART; leave out uart=True")
        self._has_uart = uart
        self._board = board = Board(design) if uart or self.fifo else Core(design)
        self._to_send: deque[int] = deque()  # bytes, or with a UART the line's level in each cycle
        self._received: list[int] = []  # likewise
        self._cycles = self._rested = 0

        # The simulator is slow to read signals, so the bench packs them into two words.
        bench = Module()
        bench.submodules.board = board
        outputs = [getattr(board.chip, name) for name in SIGNALS]
        self._widths = [len(signal) for signal in outputs]
        self._port = Signal(sum(self._widths))
        levels = Cat(getattr(board.chip, name) for name in LEVELS)
        previous_levels = Signal.like(levels)
        has_event = Cat(*(getattr(board.chip, n) for n in STROBES), levels != previous_levels).any()
        if self.fifo:
            sent = Cat()
        elif uart:
            sent = board.uart_tx
        else:
            sent = Cat(board.tx_valid, board.tx_byte)
            bench.d.comb += board.tx_ready.eq(1)
        self._status = Signal(2 + len(sent))
        bench.d.sync += previous_levels.eq(levels)
        bench.d.comb += [
            self._port.eq(Cat(outputs)),
            self._status.eq(Cat(board.busy, has_event, sent)),
        ]

        self._simulator = Simulator(bench)
        self._simulator.add_clock(1e-6)  # the design counts cycles, so any period will do
        self._simulator.add_testbench(self._drive, background=True)

    @property
    def cycles(self) -> int:
        return self._cycles

    def _run(self, data: bytes, rest_cycles: int) -> bytes:
        cycles_per_bit = self.design.cycles_per_bit
        if self.fifo:
            self.fifo.send(data)
        else:
            self._to_send.extend(uart_levels(data, cycles_per_bit) if self._has_uart else data)
        self._rested, give_up = 0, self._cycles + self.max_cycles
        while self._rested < rest_cycles:
            if self._cycles > give_up:
                raise self._hung()
            self._simulator.advance()
        if self.fifo:
            return self.fifo.take()
        received, self._received = self._received, []
        return bytes(uart_bytes(received, cycles_per_bit) if self._has_uart else received)

    async def _drive(self, context: Any) -> None:
        board, chip = self._board, self._board.chip
        adc_words: deque[int] = deque()
        was_sending = was_converting = False
        async for _, _, status, port in context.tick().sample(self._status, self._port):
            is_busy, has_event, sent = status & 1, status & 2, status >> 2
            self._cycles += 1
            self._rested = 0 if is_busy or was_sending or self._to_send else self._rested + 1
            if has_event:
                adc_words += self.adapter.see(Sample(self._cycles, *self._unpack(port)))
            if adc_words or was_converting:
                was_converting = bool(adc_words)
                context.set(chip.adc_valid, was_converting)
                context.set(chip.adc_word, adc_words.popleft() if adc_words else 0)
            if self.fifo:
                exchange_pins(context, board.fifo, self.fifo, self._cycles)
                was_sending = not self.fifo.is_quiet
                continue
            if self._has_uart:
                self._received.append(sent)
                if self._to_send:
                    context.set(board.uart_rx, self._to_send.popleft())
                continue
            if sent & 1:
                self._received.append(sent >> 1)
            if self._to_send or was_sending:
                was_sending = bool(self._to_send)
                context.set(board.rx_valid, was_sending)
                context.set(board.rx_byte, self._to_send.popleft() if was_sending else 0)

    def _unpack(self, word: int) -> Iterator[int]:
        for width in self._widths:
            yield word & (1 << width) - 1
            word >>= width


def exchange_pins(context: Any, pins: PureInterface, chip: Ft232h, cycle: int) -> None:
    """Just after a clock edge, show the FIFO's model the FPGA's pins, and set the model's own."""
    driven = FpgaPins(*(context.get(getattr(pins, name)) for name in FpgaPins._fields))
    for name, level in zip(ChipPins._fields, chip.step(cycle, driven), strict=True):
        context.set(getattr(pins, name), level)


def uart_levels(data: bytes, cycles_per_bit: int) -> Iterator[int]:
    """Yield the level of a UART's line in each cycle."""
    for byte in data:
        for level in (0, *(byte >> bit & 1 for bit in range(8)), 1):
            yield from [level] * cycles_per_bit


def uart_bytes(levels: list[int], cycles_per_bit: int) -> Iterator[int]:
    """Yield the bytes on a line, given its level in each cycle. One with no stop bit is lost."""
    cycle = 0
    while cycle < len(levels):
        if not levels[cycle]:
            cycle += cycles_per_bit // 2
            *bits, stop = (levels[cycle + n * cycles_per_bit] for n in range(1, 10))
            if stop:
                yield sum(level << bit for bit, level in enumerate(bits))
            cycle += 9 * cycles_per_bit
        cycle += 1
