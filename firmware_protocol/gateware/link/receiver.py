"""Finds the good frames among the bytes received.

Bytes go into a ring, which is the protocol's window. A scan starts from the oldest byte; when it
fails, that one byte is dropped and the scan starts again. A good frame stays in the ring until it
is released, so nothing unchecked ever reaches the operand memory.
"""

from amaranth import Cat, Module, Signal
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out
from amaranth.utils import ceil_log2

from firmware_protocol import frames
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import ARGUMENTS, FRAME_CRC, HEADER, HEADER_CRC, Block


class Receiver(Block):
    """While `found` is high, `peeked` is payload byte `peek` of the cycle before."""

    def __init__(self, design: Design) -> None:
        self._design = design
        super().__init__(
            {
                "byte": In(8),
                "valid": In(1),
                "found": Out(1),
                "header": Out(HEADER),
                "arguments": Out(ARGUMENTS),
                "peek": In(range(design.info.max_frame_bytes)),
                "peeked": Out(8),
                "release": In(1),
                "busy": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        info = self._design.info
        ring_bits = ceil_log2(info.window_bytes)
        m.submodules.ring = ring = Memory(shape=8, depth=1 << ring_bits, init=[])
        m.submodules.header_crc = header_crc = HEADER_CRC.create()
        m.submodules.frame_crc = frame_crc = FRAME_CRC.create()
        write, read = ring.write_port(), ring.read_port()

        # One bit wider than an address, to tell a full ring from an empty one.
        oldest, end, cursor = (Signal(ring_bits + 1, name=n) for n in ("oldest", "end", "cursor"))
        has_room = (oldest ^ end) != 1 << ring_bits
        m.d.comb += [write.addr.eq(end), write.data.eq(self.byte)]
        m.d.comb += write.en.eq(self.valid & has_room)
        m.d.sync += end.eq(end + write.en)

        patience = Signal(range(self._design.silence_cycles + 1))
        with m.If(self.valid):
            m.d.sync += patience.eq(self._design.silence_cycles)
        with m.Elif(patience != 0):
            m.d.sync += patience.eq(patience - 1)

        fetched = Signal()  # read.data is the frame's byte number `offset`
        offset = Signal(range(info.max_frame_bytes + 1))
        m.d.comb += [
            read.addr.eq(cursor),
            self.peeked.eq(read.data),
            header_crc.data.eq(read.data),
            frame_crc.data.eq(read.data),
            self.busy.eq(1),
        ]

        def drop_one_byte() -> None:
            m.d.sync += oldest.eq(oldest + 1)
            m.next = "RESTART"

        def keep(record: Signal) -> None:
            m.d.sync += record.eq(Cat(record[8:], read.data))

        with m.FSM():
            with m.State("RESTART"):
                m.d.comb += [header_crc.start.eq(1), frame_crc.start.eq(1)]
                m.d.sync += [cursor.eq(oldest), offset.eq(0), fetched.eq(0)]
                m.next = "SCAN"

            with m.State("SCAN"):
                m.d.sync += [fetched.eq(cursor != end), cursor.eq(cursor + (cursor != end))]
                with m.If(fetched):
                    m.d.comb += frame_crc.valid.eq(1)
                    m.d.sync += offset.eq(offset + 1)
                    with m.If(offset < frames.HEADER.size):
                        m.d.comb += header_crc.valid.eq(1)
                        keep(self.header.as_value())
                        for place, expected in enumerate(frames.SYNC):
                            with m.If((offset == place) & (read.data != expected)):
                                drop_one_byte()
                    with m.Elif(offset < frames.HEADER_BYTES):
                        too_long = self.header.length > info.max_frame_bytes - frames.OVERHEAD_BYTES
                        with m.If(
                            too_long | (read.data != header_crc.crc.word_select(offset[0], 8))
                        ):
                            drop_one_byte()
                    with m.Else():
                        for place in range(ARGUMENTS.size // 8):
                            with m.If(offset == frames.HEADER_BYTES + place):
                                argument = self.arguments.as_value().word_select(place, 8)
                                m.d.sync += argument.eq(read.data)
                        with m.If(offset == self.header.length + (frames.OVERHEAD_BYTES - 1)):
                            m.next = "CHECK"
                with m.Elif(cursor == end):
                    with m.If((patience == 0) & (oldest != end)):
                        drop_one_byte()
                    with m.Else():
                        m.d.comb += self.busy.eq(0)

            with m.State("CHECK"):
                with m.If(frame_crc.match_detected):
                    m.next = "FOUND"
                with m.Else():
                    drop_one_byte()

            with m.State("FOUND"):
                m.d.comb += [
                    self.found.eq(1),
                    read.addr.eq(oldest + frames.HEADER_BYTES + self.peek),
                ]
                with m.If(self.release):
                    m.d.sync += oldest.eq(oldest + offset)
                    m.next = "RESTART"
        return m
