"""The Verilog that `hwlink gateware` writes, compiled by Verilator and reached by its own pins."""

import ctypes
import shutil
import subprocess
import tempfile
import weakref
from ctypes import c_char_p, c_int, c_uint64, c_void_p
from functools import cache
from importlib import resources
from pathlib import Path

from firmware_protocol.gateware import Design, to_verilog
from firmware_protocol.gateware.verilog import MODULE_NAME
from hwlink_base.errors import MissingExtraError
from sim_backend.cosim.adapter import LEVELS, SIGNALS, STROBES, Cells, Sample
from sim_backend.cosim.ft232h import FpgaPins, Ft232h
from sim_backend.cosim.simulation import Simulation

_EVENT, _RESTED = 1, 0
_SLICE_CYCLES = 1 << 20  # between returns to Python, so that Ctrl-C is heard
_FUNCTIONS = {
    "open": (c_void_p, []),
    "close": (None, [c_void_p]),
    "send": (None, [c_void_p, c_char_p, c_uint64]),
    "drive_fifo": (None, [c_void_p, c_int, c_int, c_int, c_int]),
    "fifo_pins": (c_uint64, [c_void_p]),
    "convert": (None, [c_void_p, c_int]),
    "run": (c_int, [c_void_p, c_uint64, c_uint64, c_void_p]),
    "take": (c_uint64, [c_void_p, c_void_p]),
}


class VerilatorSimulation(Simulation):
    """The board of `design`, with `cells` (an Emulator) behind its array port.

    Each design is compiled once in a process. That needs Verilator 5, make and a C++ compiler,
    and raises MissingExtraError without them.
    """

    def __init__(self, design: Design, cells: Cells) -> None:
        super().__init__(design, cells)
        self._library = _compile(design)
        self._bench = self._library.bench_open()
        self._sample = (c_uint64 * len(Sample._fields))()
        weakref.finalize(self, self._library.bench_close, self._bench)

    @property
    def cycles(self) -> int:
        return int(self._sample[0])

    def _run(self, data: bytes, rest_cycles: int) -> bytes:
        library, bench, sample = self._library, self._bench, self._sample
        if self.fifo:
            self.fifo.send(data)
            data = b""
        library.bench_send(bench, bytes(data), len(data))
        give_up = self.cycles + self.max_cycles
        while self.cycles <= give_up:
            cycles = self._exchange_pins(self.fifo) if self.fifo else _SLICE_CYCLES
            outcome = library.bench_run(bench, rest_cycles, self.cycles + cycles, sample)
            if outcome == _EVENT:
                for word in self.adapter.see(Sample(*sample)):
                    library.bench_convert(bench, word)
            elif outcome == _RESTED:
                received = ctypes.create_string_buffer(library.bench_take(bench, None))
                library.bench_take(bench, received)
                return self.fifo.take() if self.fifo else received.raw
        raise self._hung()

    def _exchange_pins(self, fifo: Ft232h) -> int:
        """Give the FIFO's model its turn; return the most cycles that may pass until its next."""
        packed = self._library.bench_fifo_pins(self._bench).to_bytes(len(FpgaPins()), "little")
        levels = fifo.step(self.cycles, FpgaPins(*packed) if self.cycles else FpgaPins())
        self._library.bench_drive_fifo(self._bench, *levels, fifo.is_quiet)
        return _SLICE_CYCLES if fifo.is_quiet else 1


@cache
def _compile(design: Design) -> ctypes.CDLL:
    if shutil.which("verilator") is None:
        raise MissingExtraError("Verilator is not installed; on Debian, run: apt install verilator")
    has_uart = design.front_end == "uart"
    fifo_pins = (f"uint64_t(board.fifo_{pin}) << {8 * n}" for n, pin in enumerate(FpgaPins._fields))
    macros = {
        "CYCLES_PER_BIT": design.cycles_per_bit if has_uart else 0,
        "FIFO_PINS": 0 if has_uart else " | ".join(fifo_pins),
        "ADC_BITS": design.info.adc_bits,
        "SIGNALS": ", ".join(f"board.chip_{name}" for name in SIGNALS),
        "STROBES": " || ".join(f"board.chip_{name}" for name in STROBES),
        "LEVELS": " | ".join(f"board.chip_{name} << {n}" for n, name in enumerate(LEVELS)),
    }
    command = (
        f"verilator --cc --exe --build -O3 -Wno-fatal -Wno-lint --top-module {MODULE_NAME} "
        "--prefix Vboard --Mdir . -CFLAGS -fPIC -LDFLAGS -shared -MAKEFLAGS OPT_FAST=-O2 "
        "-o bench.so board.v bench.cpp"
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "board.v").write_text(to_verilog(design))
        (folder / "bench.h").write_text("".join(f"#define {k} {v}\n" for k, v in macros.items()))
        source = resources.files(__package__).joinpath("bench.cpp").read_text()
        (folder / "bench.cpp").write_text(source)
        done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True)
        if done.returncode:
            cause = " ".join(done.stderr.split())[:400]
            raise MissingExtraError(
                f"Verilator could not build the gateware ({cause}); "
                "it needs Verilator 5, make and a C++ compiler"
            )
        library = ctypes.CDLL(str(folder / "bench.so"))
    for name, (result, arguments) in _FUNCTIONS.items():
        function = getattr(library, f"bench_{name}")
        function.restype, function.argtypes = result, arguments
    return library
