"""Sends a frame: a header, its CRC, a payload fetched byte by byte, and the CRC of it all."""

from amaranth import Cat, Module, Signal
from amaranth.lib.wiring import In, Out

from firmware_protocol import frames
from firmware_protocol.gateware.shapes import FRAME_CRC, HEADER, HEADER_CRC, Block


class Sender(Block):
    """`header` must stand from `start` until `busy` falls. `payload` may lag `index` by a cycle."""

    def __init__(self) -> None:
        super().__init__(
            {
                "start": In(1),
                "header": In(HEADER),
                "index": Out(range(frames.MAX_FRAME_BYTES)),  # INFO may pass the board's own limit
                "payload": In(8),
                "busy": Out(1),
                "byte": Out(8),
                "valid": Out(1),
                "ready": In(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.header_crc = header_crc = HEADER_CRC.create()
        m.submodules.frame_crc = frame_crc = FRAME_CRC.create()
        header_sent = Signal(range(frames.HEADER_BYTES + 1))
        crc_sent = Signal(range(frames.FRAME_CRC.size))
        in_header = header_sent != frames.HEADER_BYTES
        in_payload = self.index != self.header.length
        m.d.comb += [header_crc.data.eq(self.byte), frame_crc.data.eq(self.byte)]

        with m.FSM() as fsm:
            with m.State("IDLE"), m.If(self.start):
                m.d.comb += [header_crc.start.eq(1), frame_crc.start.eq(1)]
                m.d.sync += [header_sent.eq(0), self.index.eq(0), crc_sent.eq(0)]
                m.next = "FETCH"

            with m.State("FETCH"):
                m.next = "PICK"

            with m.State("PICK"):
                with m.If(in_header):
                    header = Cat(self.header, header_crc.crc)
                    m.d.sync += self.byte.eq(header.word_select(header_sent, 8))
                with m.Elif(in_payload):
                    m.d.sync += self.byte.eq(self.payload)
                with m.Else():
                    m.d.sync += self.byte.eq(frame_crc.crc.word_select(crc_sent, 8))
                m.next = "SEND"

            with m.State("SEND"), m.If(self.ready):
                m.next = "FETCH"
                with m.If(in_header):
                    m.d.comb += header_crc.valid.eq(header_sent < frames.HEADER.size)
                    m.d.comb += frame_crc.valid.eq(1)
                    m.d.sync += header_sent.eq(header_sent + 1)
                with m.Elif(in_payload):
                    m.d.comb += frame_crc.valid.eq(1)
                    m.d.sync += self.index.eq(self.index + 1)
                with m.Else():
                    m.d.sync += crc_sent.eq(crc_sent + 1)
                    with m.If(crc_sent == frames.FRAME_CRC.size - 1):
                        m.next = "IDLE"

        m.d.comb += [self.valid.eq(fsm.ongoing("SEND")), self.busy.eq(~fsm.ongoing("IDLE"))]
        return m
