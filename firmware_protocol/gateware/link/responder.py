"""Answers requests by the table in docs/protocol.md, and so runs each program exactly once."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from firmware_protocol import frames, messages
from firmware_protocol.gateware.array.sequencer import run_control
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.link.receiver import Receiver
from firmware_protocol.gateware.link.sender import Sender
from firmware_protocol.gateware.memories import OperandMemory, ResultMemory
from firmware_protocol.gateware.shapes import ARGUMENTS, CODE_BITS, PROTOCOL, Block, times
from firmware_protocol.messages import NO_SESSION, Kind, Reason
from firmware_protocol.program import INSTRUCTION_BYTES

CODE_BYTES = CODE_BITS // 8
WORD_BITS = ARGUMENTS["run"].width


class Responder(Block):
    """Requests in and replies out, as bytes. It fills `memory`, and reads `results`."""

    def __init__(self, design: Design, memory: OperandMemory, results: ResultMemory) -> None:
        self._info, self._upload, self._results = design.info, memory.upload, results
        self._info_payload = messages.to_frame(messages.Info(design.info, 0), 0, 0).payload
        self.receiver, self.sender = Receiver(design), Sender()

        self._boot_id = Signal(WORD_BITS, name="boot_id", init=design.info.boot_id, reset_less=True)
        self._session = Signal(WORD_BITS, name="session", init=NO_SESSION)
        self._last_run = Signal(WORD_BITS, name="last_run")
        self._codes = Signal(range(design.info.result_codes + 1), name="codes")
        # A reply's payload: all of DONE and REFUSED, the start of INFO, or where DATA begins.
        self._fields = Signal(2 * WORD_BITS, name="fields")
        super().__init__({"run": In(run_control(design)), "busy": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.receiver = receiver = self.receiver
        m.submodules.sender = sender = self.sender
        request, arguments = receiver.header, receiver.arguments
        self._draw_boot_id(m)
        self._supply_payload(m)

        # What the request reaches in a memory. The sums are wide enough never to wrap.
        extent = Signal(range(INSTRUCTION_BYTES << WORD_BITS))
        end = Signal(len(extent) + 1)
        m.d.comb += [self.run.address.eq(arguments.address), self.run.count.eq(arguments.count)]
        m.d.sync += self._upload.valid.eq(0)
        m.d.comb += self._upload.byte.eq(receiver.peeked)

        with m.FSM() as fsm:
            with m.State("IDLE"), m.If(receiver.found):
                with m.If(request.kind == Kind.UPLOAD):
                    m.d.sync += extent.eq(request.length - messages.UPLOAD_HEAD.size)
                with m.Elif(request.kind == Kind.RUN):
                    m.d.sync += extent.eq(times(arguments.count, INSTRUCTION_BYTES))
                with m.Else():
                    m.d.sync += extent.eq(arguments.count)
                m.next = "MEASURE"

            with m.State("MEASURE"):
                m.d.sync += end.eq(arguments.address + extent)
                m.d.sync += receiver.peek.eq(messages.UPLOAD_HEAD.size)
                m.d.sync += self._upload.address.eq(arguments.address - 1)
                m.next = "DECIDE"

            with m.State("DECIDE"):
                self._decide(m, end)

            with m.State("INFO"):
                self._reply(m, Kind.INFO, len(self._info_payload), self._boot_id, self._last_run)

            with m.State("STORE"):
                with m.If(receiver.peek == request.length):
                    self._reply(m, Kind.STORED, 0)
                with m.Else():
                    m.d.sync += [
                        receiver.peek.eq(receiver.peek + 1),
                        self._upload.address.eq(self._upload.address + 1),
                        self._upload.valid.eq(1),
                    ]

            with m.State("RUN"):
                m.d.comb += self.run.request.eq(1)
                with m.If(self.run.refused):
                    self._refuse(m, Reason.BAD_PROGRAM, self.run.index)
                with m.Elif(self.run.done):
                    m.d.sync += [self._last_run.eq(arguments.run), self._codes.eq(self.run.codes)]
                    m.next = "DONE"

            with m.State("DONE"):
                self._reply(m, Kind.DONE, messages.DONE_LAYOUT.size, self._last_run, self._codes)

            with m.State("REPLY"):
                # The window has room again before the host can know that it has been answered.
                m.d.comb += [receiver.release.eq(1), sender.start.eq(1)]
                m.d.sync += [
                    sender.header.sync.eq(int.from_bytes(frames.SYNC, "little")),
                    sender.header.version.eq(frames.PROTOCOL_VERSION),
                    sender.header.session.eq(request.session),
                    sender.header.sequence.eq(request.sequence),
                ]
                m.next = "SEND"

            with m.State("SEND"), m.If(~sender.busy):
                m.next = "IDLE"

        m.d.comb += self.busy.eq(receiver.busy | ~fsm.ongoing("IDLE"))
        return m

    def _decide(self, m: Module, end: Signal) -> None:
        request, arguments = self.receiver.header, self.receiver.arguments
        kinds = Kind.HELLO, Kind.FEATURES, Kind.UPLOAD, Kind.RUN, Kind.DOWNLOAD
        hello, features, upload, run, download = (request.kind == kind for kind in kinds)
        is_well_formed = (
            (hello | features) & (request.length == 0)
            | upload & (request.length >= messages.UPLOAD_HEAD.size)
            | run & (request.length == messages.RUN_LAYOUT.size)
            | download & (request.length == messages.DOWNLOAD_LAYOUT.size)
        )
        has_session, is_ours = request.session != NO_SESSION, request.session == self._session
        is_last = arguments.run == self._last_run
        is_next = arguments.run == (self._last_run + 1)[:WORD_BITS]
        max_count = (self._info.max_frame_bytes - frames.OVERHEAD_BYTES) // CODE_BYTES

        with m.If((request.kind & messages.REPLY_BIT).any()):
            m.d.comb += self.receiver.release.eq(1)
            m.next = "IDLE"
        with m.Elif(request.version != frames.PROTOCOL_VERSION):
            self._refuse(m, Reason.BAD_VERSION, frames.PROTOCOL_VERSION)
        with m.Elif(~is_well_formed):
            self._refuse(m, Reason.BAD_MESSAGE)
        with m.Elif(hello):
            with m.If(has_session & ~is_ours):
                m.d.comb += self.run.new_session.eq(1)
                m.d.sync += self._session.eq(request.session)
                m.d.sync += [self._last_run.eq(0), self._codes.eq(0)]
            m.next = "INFO"
        with m.Elif(~has_session | ~is_ours):
            self._refuse(m, Reason.WRONG_SESSION, self._boot_id)
        with m.Elif(features):
            size = messages.SUPPORTED_LAYOUT.size
            self._reply(m, Kind.SUPPORTED, size, Const(PROTOCOL, WORD_BITS))
        with m.Elif((upload | run) & is_next):
            with m.If(end > self._info.memory_bytes):
                self._refuse(m, Reason.OUT_OF_RANGE)
            with m.Elif(upload):
                m.next = "STORE"
            with m.Else():
                m.next = "RUN"
        with m.Elif(run & is_last):
            m.next = "DONE"
        with m.Elif(download & is_last):
            with m.If((end > self._codes) | (arguments.count > max_count)):
                self._refuse(m, Reason.OUT_OF_RANGE)
            with m.Else():
                self._reply(m, Kind.DATA, times(arguments.count, CODE_BYTES), arguments.address)
        with m.Else():
            self._refuse(m, Reason.WRONG_RUN, self._last_run)

    def _reply(self, m: Module, kind: Kind, length: Value | int, *fields: Value | int) -> None:
        header = self.sender.header
        m.d.sync += [header.kind.eq(kind), header.length.eq(length), self._fields.eq(Cat(fields))]
        m.next = "REPLY"

    def _refuse(self, m: Module, reason: Reason, detail: Value | int = 0) -> None:
        size = messages.REFUSED_LAYOUT.size
        self._reply(m, Kind.REFUSED, size, Const(reason.value, 8), Value.cast(detail))

    def _supply_payload(self, m: Module) -> None:
        sender = self.sender
        rom = Memory(shape=8, depth=len(self._info_payload), init=self._info_payload)
        m.submodules.info = rom
        stated = rom.read_port()
        m.d.comb += [
            stated.addr.eq(sender.index),
            self._results.index.eq(self._fields[:WORD_BITS] + sender.index[1:]),
        ]
        with m.If(sender.header.kind == Kind.DATA):
            m.d.comb += sender.payload.eq(self._results.code.word_select(sender.index[0], 8))
        with m.Else():
            field = self._fields.word_select(sender.index[:3], 8)
            is_field = sender.index < messages.INFO_HEAD.size
            m.d.comb += sender.payload.eq(Mux(is_field, field, stated.data))

    def _draw_boot_id(self, m: Module) -> None:
        """An FPGA starts the same way every time, but the host's first byte comes when it will."""
        if self._info.boot_id:
            return
        is_drawn = Signal()
        with m.If(self.receiver.valid):
            m.d.sync += is_drawn.eq(1)
        with m.If(~is_drawn):
            m.d.sync += self._boot_id.eq(self._boot_id + 1)
