"""What a board states about itself."""

import math
from dataclasses import dataclass

from firmware_protocol.codes import ADC_BITS, INPUT_BITS
from firmware_protocol.frames import MAX_FRAME_BYTES, MIN_FRAME_LIMIT_BYTES, PROTOCOL_VERSION
from hwlink_base.errors import ProtocolError
from hwlink_base.limits import MAX_ARRAY_LINES, MAX_ARRAYS

CHIP_ID_BYTES = 64


@dataclass(frozen=True, kw_only=True)
class BoardInfo:
    """What a board says it is. An impossible value raises ProtocolError.

    - `chip_id`, `simulated`: the chip's name, and whether it is a model and not silicon.
    - `arrays`, `default_array`: each array's rows and columns, and the one to use, from 0.
    - `boot_id`: changes when the board reboots.
    - `protocol_version`: of the frames, which is 1 on boards of either protocol.
    - `input_bits`, `adc_bits`: of a pulse width without its sign, and of an ADC code with it.
    - `memory_bytes`, `result_codes`: the room for one program, and for its results.
    - `window_bytes`, `max_frame_bytes`: what a host may send ahead of the replies, and in one
      frame.
    - `update_ns`, `product_ns`, `reset_ns`: the time of each operation; an update's is for 63
      slots.

    The analog figures are design values, and not measurements:

    - `steps_to_full_scale`: 1 over a cell's step at a weight of 0.
    - `step_shrink`: the share of its step that a cell has lost at a bound.
    - `leak_time_s`: the leak's time constant; infinity if there is none.
    - `read_noise`, `adc_range`: an output's standard deviation and its limit, in weights.
    """

    chip_id: str
    arrays: tuple[tuple[int, int], ...]
    default_array: int = 0
    simulated: bool = False
    boot_id: int = 0
    protocol_version: int = PROTOCOL_VERSION
    input_bits: int = INPUT_BITS
    adc_bits: int = ADC_BITS
    memory_bytes: int = 65536
    result_codes: int = 65536
    window_bytes: int = 16384
    max_frame_bytes: int = MAX_FRAME_BYTES
    update_ns: int = 6350
    product_ns: int = 4485
    reset_ns: int = 1000
    steps_to_full_scale: float = 200.0
    step_shrink: float = 0.0
    leak_time_s: float = math.inf
    read_noise: float = 0.1
    adc_range: float = 20.0

    def __post_init__(self) -> None:
        lines = [size for shape in self.arrays for size in shape]
        sound = {
            "chip_id": self.chip_id.isprintable() and len(self.chip_id.encode()) <= CHIP_ID_BYTES,
            "arrays": 0 < len(self.arrays) <= MAX_ARRAYS
            and all(0 < size <= MAX_ARRAY_LINES for size in lines),
            "default_array": 0 <= self.default_array < len(self.arrays),
            "input_bits": 1 <= self.input_bits <= INPUT_BITS,
            "adc_bits": 2 <= self.adc_bits <= 16,
            "memory_bytes": 64 <= self.memory_bytes < 2**32,
            "result_codes": 1 <= self.result_codes < 2**32,
            "max_frame_bytes": MIN_FRAME_LIMIT_BYTES <= self.max_frame_bytes <= MAX_FRAME_BYTES,
            "window_bytes": self.max_frame_bytes <= self.window_bytes < 2**32,
            "steps_to_full_scale": 1 <= self.steps_to_full_scale < math.inf,
            "step_shrink": 0 <= self.step_shrink <= 1,
            "leak_time_s": self.leak_time_s > 0,
            "read_noise": 0 <= self.read_noise < math.inf,
            "adc_range": 0 < self.adc_range < math.inf,
        }
        for name, is_sound in sound.items():
            if not is_sound:
                raise ProtocolError(
                    f"the board states an impossible {name}, {getattr(self, name)!r}; "
                    "check its firmware against docs/protocol.md"
                )

    @property
    def max_input_code(self) -> int:
        """The widest input pulse of a product."""
        return (1 << self.input_bits) - 1

    @property
    def max_adc_code(self) -> int:
        """The code that the ADC gives at `adc_range`, and beyond."""
        return (1 << (self.adc_bits - 1)) - 1

    @property
    def sum_count(self) -> int:
        """How many sums a program of protocol 2 may use."""
        return self.result_codes // 4

    def code_limit(self, reads_sums: bool) -> int:
        """Return the most codes of one run. Sums are wider than ADC codes, so fewer fit.

        @private Internal to hwlink.
        """
        return self.result_codes // 2 if reads_sums else self.result_codes

    def update_time_ns(self, slots: int) -> int:
        """Return the time of one update: `slots` for each polarity, and one between them."""
        return self.update_ns * (2 * slots + 1) // 127
