"""The parameters of one build of the gateware."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

from firmware_protocol.backend import BoardInfo
from firmware_protocol.frames import BITS_PER_BYTE, DEFAULT_BAUD, IDLE_GAP_S
from hwlink_base.checks import whole_number
from hwlink_base.errors import InputError

FrontEnd = Literal["uart", "fifo"]

MIN_BAUD = round(2 * BITS_PER_BYTE / IDLE_GAP_S)  # or a slow byte would pass for a silence
MIN_CYCLES_PER_BIT = 4
MAX_BAUD_ERROR = 0.02
MIN_FIFO_CLOCK_HZ = MIN_BAUD * MIN_CYCLES_PER_BIT  # likewise
MAX_CLOCK_HZ = 10**9
MAX_BUFFER_ENTRIES = 1 << 22  # more than the block RAM of any ECP5


@dataclass(frozen=True)
class Design:
    """A board that states `info`, and has the arrays and buffers that `info` says.

    `clock_hz` is the clock that it is given. `front_end` is its wire to the host: "uart", at
    `baud` bits a second, or "fifo", an FT245-style asynchronous FIFO, which has no baud rate.
    If `info.boot_id` is 0, the board draws a boot id of its own at every boot.

    Raises InputError for a buffer that no FPGA holds, or a clock that cannot time the front end.
    """

    info: BoardInfo
    _: KW_ONLY
    clock_hz: int = 50_000_000
    baud: int = DEFAULT_BAUD
    front_end: FrontEnd = "uart"

    def __post_init__(self) -> None:
        whole_number(self.clock_hz, "the clock, in Hz,", 1, MAX_CLOCK_HZ)
        for name in ("memory_bytes", "result_codes", "window_bytes"):
            if (size := getattr(self.info, name)) > MAX_BUFFER_ENTRIES:
                raise InputError(
                    f"{name} is {size}, too much for an FPGA's block RAM; "
                    f"set it to at most {MAX_BUFFER_ENTRIES}"
                )
        if self.front_end not in get_args(FrontEnd):
            raise InputError(f"the front end must be uart or fifo, not {self.front_end!r}")
        if self.front_end == "uart":
            self._check_baud()
        else:
            whole_number(self.clock_hz, "the FIFO's clock, in Hz,", MIN_FIFO_CLOCK_HZ)

    def _check_baud(self) -> None:
        whole_number(self.baud, "the baud rate", MIN_BAUD)
        clock = f"a clock of {self.clock_hz / 1e6:g} MHz"
        if self.clock_hz < MIN_CYCLES_PER_BIT * self.baud:
            raise InputError(
                f"{clock} is too slow for {self.baud} baud; "
                f"use at most {self.clock_hz // MIN_CYCLES_PER_BIT} baud, or a faster clock"
            )
        made = self.clock_hz / self.cycles_per_bit
        if abs(made / self.baud - 1) > MAX_BAUD_ERROR:
            raise InputError(
                f"{clock} makes {made:.0f} baud, over {MAX_BAUD_ERROR:.0%} from {self.baud}; "
                "choose a baud rate that divides the clock more evenly"
            )

    @property
    def cycles_per_bit(self) -> int:
        """The UART's divisor."""
        return round(self.clock_hz / self.baud)

    @property
    def wire(self) -> str:
        """The front end, in words."""
        return f"{self.baud} baud" if self.front_end == "uart" else "an FT245-style FIFO"

    @property
    def silence_cycles(self) -> int:
        """The silence after which the receiver gives up on an unfinished frame."""
        return self.cycles(round(IDLE_GAP_S * 1e9))

    @property
    def max_lines(self) -> int:
        """The longest side of any array."""
        return max(max(shape) for shape in self.info.arrays)

    def cycles(self, duration_ns: int) -> int:
        """Return the fewest clock cycles that last `duration_ns`."""
        return -(-duration_ns * self.clock_hz // 10**9)
