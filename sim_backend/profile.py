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
    "step_shrink": ((0, 1), -1, 1),
    "up_shrink": ((0, 1), -1, 1),
    "down_shrink": ((0, 1), -1, 1),
    "reset_level": ((0, 1), -MAX_WEIGHT, MAX_WEIGHT),
    "leak_time_s": ((0, 1), 1e-6, math.inf),
    "leak_level": ((0, 1), -1, 1),
    "stuck_level": ((0, 1), -MAX_WEIGHT, MAX_WEIGHT),  # NaN for a cell that works
    "row_offset_codes": ((0,), -(2**14), 2**14),
    "column_offset_codes": ((1,), -(2**14), 2**14),
    "row_gain": ((0,), 0, 2),
    "column_gain": ((1,), 0, 2),
    "row_compression": ((0,), 0, 2),
    "column_compression": ((1,), 0, 2),
}
# Setting a key on the left also sets those on the right, which described what it replaces.
_IMPLIED: dict[str, dict[str, Any]] = {
    "arrays": {"default_array": 0, "copies": 1},
    "step_shrink": {"up_shrink": None, "down_shrink": None},
    "bound_spread": {"upper_bound_spread": None, "lower_bound_spread": None},
}


def _within(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    """A chip's statistics and its board's figures. The defaults are the `capacitor` profile's.

    docs/emulator.md lists every key, with its unit and range, in these groups:

    - the cells' steps, and their bounds;
    - reset, leak and faults;
    - inputs, wires and converters;
    - what the board states, where that is not the truth;
    - the layout, the times and the board's memories;
    - `maps` of measured values, cell by cell.

    Weights are fractions of full scale, and spreads are relative standard deviations. A key whose
    default is None follows another key, or is off. Any invalid value raises ProfileError.
    """

    name: str = "capacitor"
    chip_id: str = ""  # empty: the name and the seed

    arrays: tuple[tuple[int, int], ...] = ((529, 100), (100, 100), (100, 10))
    copies: int = _within(1, 1, MAX_ARRAYS)
    default_array: int = _within(1, 0, MAX_ARRAYS - 1)

    steps_to_full_scale: float = _within(200.0, 2, 10_000)
    step_spread: float = _within(0.10, 0, 1)
    log_normal_steps: bool = False
    asymmetry: float = _within(0.06, 0, 1)
    common_asymmetry: float = _within(0.0, -1, 1)
    pulse_spread: float = _within(0.30, 0, 8)
    multiplied_pulse_noise: bool = False
    write_noise: float = _within(0.0, 0, 1)

    upper_bound: float = _within(1.0, 0.01, MAX_WEIGHT)
    lower_bound: float = _within(-1.0, -MAX_WEIGHT, -0.01)
    bound_spread: float = _within(0.07, 0, 0.7)
    upper_bound_spread: float | None = _within(None, 0, 0.7)
    lower_bound_spread: float | None = _within(None, 0, 0.7)
    step_shrink: float = _within(0.05, -1, 1)
    up_shrink: float | None = _within(None, -1, 1)
    down_shrink: float | None = _within(None, -1, 1)
    shrink_scatter: float = _within(0.0, 0, 1)
    shrink_to_mean_bound: bool = False
    exact_bursts: bool = False
    symmetry_point_error: float | None = _within(None, 0, 1)

    reset_noise: float = _within(0.01, 0, 1)
    reset_level: float = _within(0.0, -1, 1)
    reset_level_scatter: float = _within(0.0, 0, 1)
    leak_time_s: float = _within(1.0, 1e-5, math.inf)
    leak_spread: float = _within(0.30, 0, 1)
    leak_level: float = _within(0.0, -1, 1)
    disturb_drift: float = _within(0.0, -0.1, 0.1)
    disturb_signed: float = _within(0.0, -0.1, 0.1)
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
    adc_compression: float = _within(0.0, 0, 2)
    adc_compression_spread: float = _within(0.0, 0, 1)
    adc_drift_codes: float = _within(0.0, 0, 1000)
    adc_drift_time_s: float = _within(1.0, 1e-6, 1e6)
    wire_ohms: float = _within(0.0, 0, 100)
    cell_microsiemens: float = _within(5.0, 0.001, 1000)

    stated_steps_to_full_scale: float | None = _within(None, 2, 10_000)
    stated_step_shrink: float | None = _within(None, 0, 1)
    stated_leak_time_s: float | None = _within(None, 1e-5, math.inf)
    stated_read_noise: float | None = _within(None, 0, 10)
    stated_adc_range: float | None = _within(None, 0.5, 1000)

    update_ns: int = _within(6350, 1, 10**9)
    product_ns: int = _within(4485, 1, 10**9)
    reset_ns: int = _within(1000, 1, 10**9)
    program_gap_s: float = _within(0.001, 0, 3600)
    link_bytes_per_s: float = _within(math.inf, 100, math.inf)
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
        """Return a copy with `changes` to its keys. A bad key or value raises ProfileError.

        `step_shrink` and `bound_spread` set both directions, unless a direction's key is given too.
        """
        keys = [each.name for each in dataclasses.fields(self)]
        for key in changes.keys() - keys:
            raise ProfileError(f"{key!r} is not a profile key; {suggestion(key, keys)}")
        for key in _IMPLIED.keys() & changes:
            changes = _IMPLIED[key] | changes
        return dataclasses.replace(self, **changes)

    def board_info(self, seed: int) -> BoardInfo:
        """Return what the board of the chip with this `seed` states, which need not be true."""
        ours = vars(self)
        stated = {f.name: ours[f.name] for f in dataclasses.fields(BoardInfo) if f.name in ours}
        stated["step_shrink"] = max(sum(self.shrinks()) / 2, 0.0)
        for key in stated:
            if (claim := ours.get(f"stated_{key}")) is not None:
                stated[key] = claim
        stated["chip_id"] = self.chip_id or f"{self.name}-{seed}"
        stated["arrays"] = self.arrays * self.copies
        return BoardInfo(simulated=True, **stated)

    def shrinks(self) -> tuple[float, float]:
        """Return the nominal shrink of an up step and of a down step.

        @private Internal to hwlink.
        """
        up, down = (
            self.step_shrink if s is None else s for s in (self.up_shrink, self.down_shrink)
        )
        return up, down

    @property
    def _default_shape(self) -> tuple[int, int]:
        return self.arrays[self.default_array % len(self.arrays)]

    def _set(self, key: str, value: Any) -> None:
        object.__setattr__(self, key, value)

    def _check_numbers(self) -> None:
        for each in dataclasses.fields(self):
            value = getattr(self, each.name)
            if each.type is bool:
                if not isinstance(value, bool | np.bool_):
                    raise InputError(f"{each.name} must be true or false, not {value!r}")
                self._set(each.name, bool(value))
            if "range" not in each.metadata or value is each.default is None:
                continue
            low, high = each.metadata["range"]
            if each.type is int:
                self._set(each.name, whole_number(value, each.name, low, high))
            elif isinstance(value, float) and value == high == math.inf:
                self._set(each.name, math.inf)
            else:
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
