"""What kind of chip to emulate, in plain units."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firmware_protocol.backend import BoardInfo
from firmware_protocol.frames import MAX_FRAME_BYTES, MIN_FRAME_LIMIT_BYTES
from hwlink_base.checks import Floats, real_number, suggestion, whole_number
from hwlink_base.errors import InputError, ProfileError
from hwlink_base.limits import MAX_ARRAY_LINES, MAX_ARRAYS

MAX_WEIGHT = 3.99  # what the fixed-point format holds
MAX_CODES_PER_WEIGHT = 2048
MAX_NAME_BYTES = 40  # leaves room in the chip id for the seed

# Measured values that replace the default array's drawn ones: name -> (axes, lowest, highest).
MAPS: dict[str, tuple[tuple[int, ...], float, float]] = {
    "up_step": ((0, 1), 0, 1),
    "down_step": ((0, 1), 0, 1),
    "upper_bound": ((0, 1), 0, MAX_WEIGHT),
    "lower_bound": ((0, 1), -MAX_WEIGHT, 0),
    "step_shrink": ((0, 1), 0, 1),
    "reset_level": ((0, 1), -MAX_WEIGHT, MAX_WEIGHT),
    "leak_time_s": ((0, 1), 1e-6, math.inf),
    "stuck_level": ((0, 1), -MAX_WEIGHT, MAX_WEIGHT),  # NaN for a cell that works
    "row_offset_codes": ((0,), -(2**14), 2**14),
    "column_offset_codes": ((1,), -(2**14), 2**14),
    "row_gain": ((0,), 0, 2),
    "column_gain": ((1,), 0, 2),
}


def _within(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    """A chip's statistics and its board's figures. The defaults are the `capacitor` profile's.

    Weights are fractions of full scale, and spreads are relative standard deviations.
    docs/emulator.md explains each key. Any invalid value raises ProfileError.
    """

    name: str = "capacitor"
    chip_id: str = ""  # empty: the name and the seed

    arrays: tuple[tuple[int, int], ...] = ((529, 100), (100, 100), (100, 10))
    copies: int = _within(1, 1, MAX_ARRAYS)
    default_array: int = _within(1, 0, MAX_ARRAYS - 1)

    steps_to_full_scale: float = _within(200.0, 2, 10_000)
    step_spread: float = _within(0.10, 0, 1)
    pulse_spread: float = _within(0.30, 0, 2)
    asymmetry: float = _within(0.06, 0, 1)
    bound_spread: float = _within(0.07, 0, 0.7)
    step_shrink: float = _within(0.05, 0, 1)
    reset_noise: float = _within(0.01, 0, 1)
    leak_time_s: float = _within(1.0, 1e-5, math.inf)
    leak_spread: float = _within(0.30, 0, 1)
    stuck_fraction: float = _within(0.0, 0, 1)
    dead_rows: tuple[int, ...] = ()
    dead_columns: tuple[int, ...] = ()

    input_bits: int = _within(6, 1, 6)
    pwm_loss_codes: float = _within(0.0, 0, 8)
    adc_bits: int = _within(9, 2, 16)
    adc_range: float = _within(20.0, 0.5, 1000)
    read_noise: float = _within(0.1, 0, 10)
    adc_offset_codes: float = _within(0.5, 0, 1000)
    adc_gain_spread: float = _within(0.01, 0, 0.25)

    update_ns: int = _within(6350, 1, 10**9)
    product_ns: int = _within(4485, 1, 10**9)
    reset_ns: int = _within(1000, 1, 10**9)
    program_gap_s: float = _within(0.001, 0, 3600)
    memory_bytes: int = _within(65536, 64, 2**30)
    result_codes: int = _within(65536, 1, 2**29)
    window_bytes: int = _within(16384, MIN_FRAME_LIMIT_BYTES, 2**24)
    max_frame_bytes: int = _within(MAX_FRAME_BYTES, MIN_FRAME_LIMIT_BYTES, MAX_FRAME_BYTES)

    maps: Mapping[str, Floats] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        try:
            self._check_numbers()
            self._check_layout()
            self._check_maps()
        except InputError as error:
            raise ProfileError(str(error)) from None

    def replace(self, /, **changes: Any) -> "Profile":
        """Return a copy with some keys changed."""
        keys = [each.name for each in dataclasses.fields(self)]
        for key in changes.keys() - keys:
            raise ProfileError(f"{key!r} is not a profile key; {suggestion(key, keys)}")
        if "arrays" in changes:
            # These describe the arrays that are being replaced.
            changes = {"default_array": 0, "copies": 1, **changes}
        return dataclasses.replace(self, **changes)

    def board_info(self, seed: int) -> BoardInfo:
        """Return what the board of the chip with this seed states."""
        ours = {each.name for each in dataclasses.fields(self)}
        stated = {
            f.name: getattr(self, f.name) for f in dataclasses.fields(BoardInfo) if f.name in ours
        }
        stated["chip_id"] = self.chip_id or f"{self.name}-{seed}"
        stated["arrays"] = self.arrays * self.copies
        return BoardInfo(simulated=True, **stated)

    @property
    def _default_shape(self) -> tuple[int, int]:
        return self.arrays[self.default_array % len(self.arrays)]

    def _set(self, key: str, value: Any) -> None:
        object.__setattr__(self, key, value)

    def _check_numbers(self) -> None:
        for each in dataclasses.fields(self):
            value = getattr(self, each.name)
            if "range" not in each.metadata:
                continue
            low, high = each.metadata["range"]
            if each.type is int:
                self._set(each.name, whole_number(value, each.name, low, high))
            elif not (isinstance(value, float) and value == high == math.inf):
                self._set(each.name, real_number(value, each.name, low, high))
        if self.window_bytes < self.max_frame_bytes:
            raise InputError(
                f"window_bytes must be at least max_frame_bytes, {self.max_frame_bytes}"
            )
        if 2 ** (self.adc_bits - 1) > MAX_CODES_PER_WEIGHT * self.adc_range:
            raise InputError(
                f"adc_bits and adc_range give over {MAX_CODES_PER_WEIGHT} codes for one weight, "
                "finer than the model's arithmetic; lower adc_bits or raise adc_range"
            )
        for key in ("name", "chip_id"):
            text = getattr(self, key)
            if not isinstance(text, str) or not text.isprintable():
                raise InputError(f"{key} must be printable text in quotes, not {text!r}")
            if len(text.encode()) > MAX_NAME_BYTES:
                raise InputError(f"{key} must be at most {MAX_NAME_BYTES} bytes long; shorten it")

    def _check_layout(self) -> None:
        if not (
            isinstance(self.arrays, list | tuple)
            and self.arrays
            and all(isinstance(each, list | tuple) and len(each) == 2 for each in self.arrays)
        ):
            raise InputError(f"arrays must look like [[100, 100]], not {self.arrays!r}")
        sides = [
            whole_number(n, "a side in arrays", 1, MAX_ARRAY_LINES) for a in self.arrays for n in a
        ]
        self._set("arrays", tuple(zip(sides[::2], sides[1::2], strict=True)))
        count = whole_number(len(self.arrays) * self.copies, "arrays x copies", 1, MAX_ARRAYS)
        whole_number(self.default_array, "default_array", 0, count - 1)
        for key, size in zip(("dead_rows", "dead_columns"), self._default_shape, strict=True):
            lines = getattr(self, key)
            if not isinstance(lines, list | tuple):
                raise InputError(f"{key} must be a list such as [3, 17], not {lines!r}")
            self._set(key, tuple(whole_number(n, f"a line in {key}", 0, size - 1) for n in lines))

    def _check_maps(self) -> None:
        if not isinstance(self.maps, Mapping):
            raise InputError(f"maps must be a table, not {self.maps!r}")
        checked = {}
        for key, given in self.maps.items():
            if key not in MAPS and key in self.__dataclass_fields__:
                raise InputError(f"{key} is not a map; move it above [maps]")
            if key not in MAPS:
                raise InputError(f"maps.{key} is not a profile key; {suggestion(key, MAPS)}")
            axes, low, high = MAPS[key]
            shape = tuple(self._default_shape[axis] for axis in axes)
            try:
                values = np.asarray(given)
                if values.dtype.kind not in "iuf":
                    raise TypeError
                values = values.astype(np.float64)
            except (TypeError, ValueError):
                raise InputError(f"maps.{key} must be numbers in rows of equal length") from None
            if values.shape not in ((), shape):
                raise InputError(f"maps.{key} must be one number or {shape}, not {values.shape}")
            allowed = (low <= values) & (values <= high) | np.isnan(values) & (key == "stuck_level")
            if not allowed.all():
                raise InputError(f"maps.{key} must lie from {low:g} to {high:g}; correct it")
            values.flags.writeable = False
            checked[key] = values
        self._set("maps", checked)
