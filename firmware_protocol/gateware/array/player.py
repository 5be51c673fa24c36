"""Times one operation on the port: an update's slots, a product's PWM, a reset or a wait."""

from amaranth import Module, Mux, Signal, signed
from amaranth.lib.wiring import In, PureInterface

from firmware_protocol.gateware.array.capture import Capture
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import INSTRUCTION, MAX_SLOTS, Block
from firmware_protocol.instructions import Opcode
from firmware_protocol.operations import MAX_WAIT_NS

LONGEST_UPDATE_SLOTS = 2 * MAX_SLOTS + 1  # both phases, and a rest between them
NS_FRACTION_BITS = 12


class Player(Block):
    """Takes `instruction` in a cycle in which `valid` is high and the port is not `active`."""

    def __init__(self, design: Design, port: PureInterface) -> None:
        self._design, self._port, self.capture = design, port, Capture(design, port)
        super().__init__({"instruction": In(INSTRUCTION), "valid": In(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design, port, instruction = self._design, self._port, self.instruction
        m.submodules.capture = capture = self.capture

        # A slot need not be a whole number of cycles: `credit` spreads the remainder evenly.
        update_cycles = max(design.cycles(design.info.update_ns), LONGEST_UPDATE_SLOTS)
        credit = Signal(range(-LONGEST_UPDATE_SLOTS, update_cycles))
        position = Signal(range(LONGEST_UPDATE_SLOTS + 1))
        # The period is rounded down, so that a wait is never short.
        period = (10**9 << NS_FRACTION_BITS) // design.clock_hz
        time_left = Signal(signed(MAX_WAIT_NS.bit_length() + NS_FRACTION_BITS + 1))

        def play_slot() -> None:
            m.d.sync += [
                port.pulse.eq(position != port.slots),
                port.slot.eq(position & port.slots),  # the count of slots is all ones
                port.phase.eq(position > port.slots),
                position.eq(position + 1),
            ]

        def finish() -> None:
            m.d.sync += port.active.eq(0)
            m.next = "IDLE"

        with m.FSM():
            with m.State("IDLE"), m.If(self.valid):
                for name in ("opcode", "array", "rows", "columns", "number"):
                    m.d.sync += getattr(port, name).eq(instruction[name])
                is_update = instruction.opcode == Opcode.UPDATE
                slots = Mux(is_update, instruction.slots, design.info.max_input_code)
                m.d.sync += [port.slots.eq(slots), port.start.eq(1), port.active.eq(1)]
                m.next = "START"

            with m.State("START"):
                duration_ns = Mux(port.opcode == Opcode.WAIT, port.number, design.info.reset_ns)
                m.d.sync += time_left.eq(duration_ns.shift_left(NS_FRACTION_BITS))
                m.d.sync += [port.start.eq(0), position.eq(0), credit.eq(-1)]
                with m.Switch(port.opcode):
                    with m.Case(Opcode.UPDATE):
                        m.next = "TRAINS"
                    with m.Case(Opcode.PRODUCT, Opcode.TRANSPOSED):
                        m.next = "PWM"
                    with m.Default():
                        m.next = "WAIT"

            with m.State("TRAINS"), m.If(~port.hold):
                m.d.sync += [port.pulse.eq(0), credit.eq(credit - LONGEST_UPDATE_SLOTS)]
                with m.If(credit < 0):
                    m.d.sync += credit.eq(credit + (update_cycles - LONGEST_UPDATE_SLOTS))
                    with m.If(position == port.slots.shift_left(1) | 1):
                        finish()
                    with m.Else():
                        play_slot()

            with m.State("PWM"), m.If(~port.hold):
                play_slot()
                with m.If(position == port.slots):
                    m.d.comb += capture.start.eq(1)
                    m.next = "CAPTURE"

            with m.State("CAPTURE"), m.If(~capture.busy):
                finish()

            with m.State("WAIT"), m.If(~port.hold):
                m.d.sync += time_left.eq(time_left - period)
                with m.If(time_left <= 0):
                    finish()
        return m
