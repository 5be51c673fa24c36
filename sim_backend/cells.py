"""One array's fixed properties, in the model's fixed point.

Only +, -, x, / and rounding touch the floats here: unlike exp, they give the same bits on any CPU.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hwlink_base.checks import Floats
from sim_backend.maps import map_drawer
from sim_backend.noise import BYTE_SUM_MEAN
from sim_backend.profile import MAX_WEIGHT, Profile

WEIGHT_BITS = 22  # a weight of 1 is 2**22
COARSE_BITS = 12  # bounds, slopes, and weights as a read sees them
TO_COARSE = WEIGHT_BITS - COARSE_BITS
STEP_BITS = 14  # of a step's mantissa
PULSE_BITS = 8  # fraction bits of a noisy count of pulses
NOISE_BITS = 10  # further fraction bits, while noise is added
MAX_PULSES = 1 << (30 - STEP_BITS)  # keeps pulses x step within 32 bits
KEEP_BITS = 31
WIDTH_BITS = 4  # fraction bits of a pulse width
LEVEL_BITS = 16  # fraction bits of an ADC level
GAIN_BITS = 20
NOISE_SIGMA = math.sqrt(4 * (256**2 - 1) / 12)  # of a sum of four random bytes
TICKS_PER_LEAK_TIME = 4096
MAX_COARSE = round(MAX_WEIGHT * 2**COARSE_BITS)
MIN_ROOM = -8  # a step shrinks to nothing, and below that only by rounding
PULL_BITS = STEP_BITS + COARSE_BITS  # of step x slope, the share of its room that a pulse takes
BURST_BITS = 6  # of a count of coincidences
MAX_BURST = 1 << 16  # these three keep a burst's mean and noise within 32 bits
MAX_MEAN = 1 << 24
MAX_SIGMA = 1 << 20
DISTURB_BITS = 4  # further fraction bits of a half-selected cell's move
COMPRESSED_BITS = 8  # of an ADC level, dropped while it is compressed
MAX_COMPRESSED = 1 << 30
DRIFT_BITS = 12  # of the place between two of a drifting offset's values


class Cells(NamedTuple):
    """What the model needs of an array. Maps are rows x columns; a stuck cell's bounds meet."""

    up_step: NDArray[np.int16]
    down_step: NDArray[np.int16]
    step_shift: int  # (step x pulses) >> step_shift is a weight
    upper: NDArray[np.int16]
    lower: NDArray[np.int16]
    up_slope: NDArray[np.int16]  # shrink / bound
    down_slope: NDArray[np.int16]
    pulse_noise: np.float32
    reset_level: NDArray[np.int16]
    reset_noise: int
    keep: NDArray[np.uint32]  # of its weight, in one tick
    tick_ns: int  # 0 if nothing leaks
    width_loss: int  # what the edges take from each input pulse
    row_gain: NDArray[np.int64]
    column_gain: NDArray[np.int64]
    row_offset: NDArray[np.int64]
    column_offset: NDArray[np.int64]
    read_noise: int
    max_adc_code: int

    # Where these hold, shorter arithmetic gives the same bits.
    has_basic_steps: bool  # for the move of one burst
    has_basic_writes: bool  # for all of a reset or an update
    has_basic_reads: bool

    exact_bursts: bool
    multiplied_noise: bool
    write_noise: NDArray[np.int16]
    zero_level: NDArray[np.int16]  # the weight that reads as 0
    reads_differ: bool  # either of those two is in use
    leak_level: NDArray[np.int16]
    disturb_drift: int  # for each half-selecting pulse
    disturb_signed: int
    wire_loss: np.float32  # for each unit of a line's drop
    wire_shift: int  # bits dropped from a line's currents, which keeps its drop within 30 bits
    row_compression: NDArray[np.float32]
    column_compression: NDArray[np.float32]
    drift: int
    drift_ns: int


def draw_cells(profile: Profile, seed: int, array: int) -> Cells:
    """Return an array's properties in the model's fixed point. They are read-only."""
    rows, columns = shape = profile.arrays[array % len(profile.arrays)]
    drawn = map_drawer(profile, seed, array)
    stuck_level = drawn("stuck_level")
    works = np.isnan(stuck_level)

    def unless_stuck(values: Floats, if_stuck: Floats | float) -> Floats:
        return values if works.all() else np.where(works, values, if_stuck)

    def short(values: Floats, unit: float = 2**COARSE_BITS) -> NDArray[np.int16]:
        scaled = np.asarray(values * unit)
        np.rint(np.clip(scaled, 1 - 2**15, 2**15 - 1, out=scaled), out=scaled)
        return np.broadcast_to(scaled.astype(np.int16), shape)

    up_step, down_step = (unless_stuck(drawn(key), 0) for key in ("up_step", "down_step"))
    # As many mantissa bits as the largest step leaves room for.
    exponent = math.frexp(max(up_step.max(), down_step.max()))[1]
    step_shift = min(max(-exponent, 0), 16)
    step_unit = 2.0 ** (WEIGHT_BITS - PULSE_BITS + step_shift)
    upper, lower = drawn("upper_bound"), drawn("lower_bound")
    means = np.array(profile.upper_bound), np.array(profile.lower_bound)
    ends = means if profile.shrink_to_mean_bound else (upper, lower)
    up_slope, down_slope = (
        shrink / np.maximum(np.abs(end), 1e-9) if shrink.any() else shrink
        for shrink, end in zip((drawn("up_shrink"), drawn("down_shrink")), ends, strict=True)
    )
    zero = np.array(0.0)
    if profile.symmetry_point_error is not None:
        pull = up_step * up_slope + down_step * down_slope
        equal_steps_at = np.where(pull > 0, (up_step - down_step) / np.maximum(pull, 1e-30), 0)
        zero = unless_stuck(np.clip(equal_steps_at, lower, upper) + drawn("zero_error"), 0)
    leak_level = drawn("leak_level")
    if leak_level.any() or zero.any():
        leak_level = np.clip(leak_level + zero, lower, upper)
    keep, tick_ns = _leak(unless_stuck(drawn("leak_time_s"), np.inf), profile.leak_time_s)

    info = profile.board_info(seed)
    codes_per_weight = info.max_adc_code / profile.adc_range
    full_sum = info.max_input_code << (WIDTH_BITS + COARSE_BITS)
    gain_unit = codes_per_weight / full_sum * 2.0 ** (LEVEL_BITS + GAIN_BITS)
    # Averaging two conversions leaves the stated noise.
    conversion_noise = math.sqrt(2) * profile.read_noise * codes_per_weight
    disturb_unit = 2 ** (WEIGHT_BITS + DISTURB_BITS) / profile.steps_to_full_scale
    side = max(shape)
    wire_shift = max((MAX_COARSE * side * (side + 1) // 2).bit_length() - 30, 0)
    segment_loss = profile.wire_ohms * profile.cell_microsiemens * 1e-6
    compressions = drawn("row_compression"), drawn("column_compression")
    top_level = info.max_adc_code << (LEVEL_BITS - COMPRESSED_BITS)
    reads_differ = bool(profile.write_noise or zero.any())
    changes_cells = reads_differ or bool(leak_level.any())
    bends_reads = segment_loss or profile.adc_drift_codes or any(map(np.any, compressions))
    cells = Cells(
        up_step=short(up_step, step_unit),
        down_step=short(down_step, step_unit),
        step_shift=step_shift,
        upper=short(unless_stuck(upper, stuck_level)),
        lower=short(unless_stuck(lower, stuck_level)),
        up_slope=short(unless_stuck(up_slope, 0)),
        down_slope=short(unless_stuck(down_slope, 0)),
        pulse_noise=np.float32(profile.pulse_spread * 2 ** (PULSE_BITS + NOISE_BITS) / NOISE_SIGMA),
        reset_level=short(drawn("reset_level") + zero),
        reset_noise=round(profile.reset_noise * 2**WEIGHT_BITS / NOISE_SIGMA),
        keep=np.broadcast_to(keep, shape),
        tick_ns=tick_ns,
        width_loss=round(profile.pwm_loss_codes * 2**WIDTH_BITS),
        row_gain=_long(drawn("row_gain") * gain_unit, rows),
        column_gain=_long(drawn("column_gain") * gain_unit, columns),
        row_offset=_long(drawn("row_offset_codes") * 2**LEVEL_BITS, rows),
        column_offset=_long(drawn("column_offset_codes") * 2**LEVEL_BITS, columns),
        read_noise=round(conversion_noise * 2**LEVEL_BITS / NOISE_SIGMA),
        max_adc_code=info.max_adc_code,
        has_basic_steps=False,
        has_basic_writes=False,
        has_basic_reads=not (changes_cells or bends_reads),
        exact_bursts=profile.exact_bursts,
        multiplied_noise=profile.multiplied_pulse_noise,
        write_noise=short(
            unless_stuck(np.array(profile.write_noise), 0), 2**WEIGHT_BITS / NOISE_SIGMA
        ),
        zero_level=short(zero),
        reads_differ=reads_differ,
        leak_level=short(leak_level),
        disturb_drift=round(profile.disturb_drift * disturb_unit),
        disturb_signed=round(profile.disturb_signed * disturb_unit),
        wire_loss=_single(segment_loss * 2.0 ** (wire_shift - COARSE_BITS))[()],
        wire_shift=wire_shift,
        row_compression=np.broadcast_to(_single(compressions[0] / top_level), rows),
        column_compression=np.broadcast_to(_single(compressions[1] / top_level), columns),
        drift=round(profile.adc_drift_codes * 2**LEVEL_BITS / NOISE_SIGMA),
        drift_ns=round(profile.adc_drift_time_s * 1e9),
    )
    if _has_basic_steps(cells):
        disturbs = cells.disturb_drift or cells.disturb_signed
        return cells._replace(
            has_basic_steps=True, has_basic_writes=not (changes_cells or disturbs)
        )
    return cells


def _has_basic_steps(cells: Cells) -> bool:
    """Say whether a burst is n times one pulse, with no number that is held or passes 16 bits."""
    slope = max(max(int(a.max()), -int(a.min())) for a in (cells.up_slope, cells.down_slope))
    one = 1 << COARSE_BITS
    swing = max(int(cells.upper.max()), -int(cells.lower.min())) * slope / one + 1
    most = (1 << BURST_BITS) - 1
    sigma = math.sqrt(most) * float(cells.pulse_noise) + 1
    count = most * (1 + swing / one) * 2**PULSE_BITS + sigma * BYTE_SUM_MEAN / 2**NOISE_BITS + 1
    is_linear = not (cells.exact_bursts or cells.multiplied_noise)
    return is_linear and slope < one // 2 and swing < one and max(sigma, count) < 2**15


def _leak(leak_time_s: Floats, nominal_s: float) -> tuple[NDArray[np.uint32], int]:
    """Return what each cell keeps in one tick, and the tick."""
    # The second term keeps the series below accurate for a measured cell that leaks very fast.
    scale_s = min(nominal_s, 128 * float(leak_time_s.min()), 1e9)
    if np.isinf(leak_time_s).all():
        return np.full(leak_time_s.shape, 1 << KEEP_BITS, np.uint32), 0
    tick_ns = max(1, round(scale_s * 1e9 / TICKS_PER_LEAK_TIME))
    x = tick_ns * 1e-9 / leak_time_s
    keep = 1 - x * (1 - x / 2 * (1 - x / 3))
    return np.rint(keep * 2.0**KEEP_BITS).astype(np.uint32), tick_ns


def _single(values: Floats | float) -> Any:
    """Round to float32, with no number so small that CPUs might treat it differently."""
    return np.where(np.asarray(values) < 2.0**-100, 0, values).astype(np.float32)


def _long(values: Floats, lines: int) -> NDArray[np.int64]:
    return np.broadcast_to(np.rint(values).astype(np.int64), lines)
