"""The memory of operands and instructions, and that of a run's codes."""

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import data
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out, Signature
from amaranth.utils import exact_log2

from firmware_protocol.backend import BoardInfo
from firmware_protocol.gateware.shapes import CODE_BITS, Block

READ_BYTES = 8  # a pattern's word, so that no kind of operand takes more than a cycle a line
READ_LATENCY = 2  # the block RAM, and a register for its long wires
RESULT = data.StructLayout({"valid": 1, "code": signed(CODE_BITS)})


class OperandMemory(Block):
    """Takes one byte at a time, and has two ports that each read eight from any address.

    A port's `data` follow its `address` by `READ_LATENCY` cycles, if `reading` is high meanwhile.
    """

    def __init__(self, info: BoardInfo) -> None:
        self._rows = -(-info.memory_bytes // READ_BYTES)
        address = range(info.memory_bytes + 1)
        port = Signature({"address": In(address), "data": Out(8 * READ_BYTES)})
        upload = Signature({"valid": In(1), "address": In(address), "byte": In(8)})
        super().__init__(
            {"upload": Out(upload), "reading": In(1), "maps": Out(port), "operands": Out(port)}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        upload, lane_bits = self.upload, exact_log2(READ_BYTES)
        # A block RAM has two addresses, so uploads share one. No run goes on during an upload.
        shared = Signal.like(upload.address)
        m.d.comb += shared.eq(Mux(self.reading, self.maps.address, upload.address))
        from_maps, from_operands = [], []
        for lane in range(READ_BYTES):
            m.submodules[f"lane_{lane}"] = bank = Memory(shape=8, depth=self._rows, init=[])
            write, maps, operands = bank.write_port(), bank.read_port(), bank.read_port()
            for port, address in ((maps, shared), (operands, self.operands.address)):
                row = address[lane_bits:]
                m.d.comb += port.addr.eq(Mux(address[:lane_bits] > lane, row + 1, row))
                m.d.comb += port.en.eq(self.reading)
            is_written = upload.valid & (upload.address[:lane_bits] == lane) & ~self.reading
            m.d.comb += [write.addr.eq(maps.addr), write.data.eq(upload.byte)]
            m.d.comb += write.en.eq(is_written)
            from_maps.append(maps.data)
            from_operands.append(operands.data)

        with m.If(self.reading):
            for port, lanes in ((self.maps, from_maps), (self.operands, from_operands)):
                first_lane = Signal(lane_bits)
                m.d.sync += first_lane.eq(port.address)
                m.d.sync += port.data.eq(Cat(lanes, lanes) >> first_lane.shift_left(3))
        return m


class ResultMemory(Block):
    """Keeps the codes that are appended while `running`. `code` follows `index` by a cycle.

    Its places are as wide as an ADC code. If a run `reads_sums`, each of its codes takes two of
    them; places of 16 bits would need nearly twice the block RAM.
    """

    def __init__(self, info: BoardInfo) -> None:
        self._info = info
        super().__init__(
            {
                "running": In(1),
                "reads_sums": In(1),
                "append": In(RESULT),
                "index": In(range(info.result_codes + 1)),
                "code": Out(signed(CODE_BITS)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        shape = signed(max(self._info.adc_bits, 8))
        depth = max(-(-self._info.result_codes // 2), 2)
        count, is_split, is_odd = Signal.like(self.index), Signal(), Signal()
        with m.If(self.running):
            m.d.sync += [is_split.eq(self.reads_sums), count.eq(count + self.append.valid)]
        with m.Else():
            m.d.sync += count.eq(0)
        m.d.sync += is_odd.eq(self.index[0])

        halves = []
        for half in range(2):
            m.submodules[f"half_{half}"] = bank = Memory(shape=shape, depth=depth, init=[])
            write, read = bank.write_port(), bank.read_port()
            code = self.append.code
            m.d.sync += [
                write.en.eq(self.append.valid & (is_split | (count[0] == half))),
                write.addr.eq(Mux(is_split, count, count[1:])),
                write.data.eq(Mux(is_split, code >> 8 * half, code)),
            ]
            m.d.comb += read.addr.eq(Mux(is_split, self.index, self.index[1:]))
            m.d.comb += read.en.eq(~write.en)  # which spares the logic for a collision
            halves.append(read.data)
        with m.If(is_split):
            m.d.comb += self.code.eq(Cat(half[:8] for half in halves))
        with m.Else():
            m.d.comb += self.code.eq(Mux(is_odd, halves[1], halves[0]))
        return m
