"""From a ledger's counts to time and energy, beside the same work done digitally."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from firmware_protocol.frames import DEFAULT_BAUD, UART_BYTES_PER_S
from hwlink.cost import model
from hwlink.cost.model import Cost, Range
from hwlink.crossbar import Ledger
from hwlink_base.checks import whole_number
from hwlink_base.errors import InputError

_GPU_ASSUMPTIONS = (
    "These figures are a model's, from the counts in the ledger. None was measured.",
    "Digital is the paper's GPU doing the same products, with 16-bit numbers. Its high value is "
    f"scaled by bytes moved, from {model.GPU_PASS_US:g} us and {model.GPU_PASS_UJ:,g} uJ for a "
    "16K x 16K matrix. It keeps a small matrix in cache, so its low value is the paper's peak of "
    f"{model.GPU_PEAK_FLOPS_PER_US / 1e6:g} TFLOPS, at the same {model.GPU_POWER_W:g} W.",
)


@dataclass(frozen=True, kw_only=True)
class Projection:
    """What a run would take by the model; never a measurement.

    `digital` is the `Cost` of the same products on the paper's GPU. `array` is that of the array
    and its board, `host` that of the host's arithmetic, and `analog` their sum. `time_gain` and
    `energy_gain` are digital over analog, so analog loses below 1. `verdict` says that in words,
    and `assumptions` lists what it rests on.

    If the run used no array, as on digital://, or ran on a rig, only `digital` has a value.
    """

    digital: Cost
    array: Cost | None = None
    host: Cost | None = None
    time_gain: Range | None = None
    energy_gain: Range | None = None
    verdict: str
    assumptions: tuple[str, ...] = field(repr=False)

    @property
    def analog(self) -> Cost | None:
        """The array and the host together."""
        return self.array + self.host if self.array and self.host else None

    def as_dict(self) -> dict[str, Any]:
        """Return the projection as plain data."""
        names = ("analog", "array", "host", "digital", "time_gain", "energy_gain")
        figures = {name: getattr(self, name) and getattr(self, name).as_dict() for name in names}
        words = {"verdict": self.verdict, "assumptions": list(self.assumptions)}
        return {"measured": False, **figures, **words}


def project(ledger: Ledger, shape: Sequence[int]) -> Projection:
    """Project the time and energy of what `ledger` counts, on an array of this shape.

    The shape is `chip.shape`, or a result's `device["shape"]`. InputError is raised for a ledger
    with negative counts, and for a shape that is not two whole numbers.
    """
    if not isinstance(ledger, Ledger):
        raise InputError(f"expected a Ledger, not {type(ledger).__name__}; pass chip.ledger")
    if min(ledger.as_dict().values()) < 0:
        raise InputError("this ledger has negative counts; subtract the earlier from the later")
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape must be the array's rows and columns, not {shape!r}")
    rows, columns = (whole_number(side, "a side in shape", 1) for side in shape)

    # Solves have flops and no cells; copies of the matrix have cells and no flops.
    baseline = _gpu_cases(max(ledger.digital_cells, ledger.digital_flops / 2))
    if not (ledger.updates or ledger.products or ledger.resets):
        return Projection(
            digital=_spanning(*baseline),
            verdict="This run used no analog array, so there is nothing to compare.",
            assumptions=_GPU_ASSUMPTIONS,
        )
    is_untimed = ledger.programs and not ledger.chip_time_ns
    if ledger.composed_updates or ledger.composed_products or is_untimed:
        return Projection(
            digital=_spanning(*baseline),
            verdict="This run was on a lab's own rig, which the model does not describe.",
            assumptions=_GPU_ASSUMPTIONS,
        )
    array, host = _array_cost(ledger, rows, columns), _gpu_cases(ledger.host_flops / 2)
    # The host and the baseline are one GPU: both run at its peak, or both wait for its memory.
    cases = [(digital, array + own) for digital, own in zip(baseline, host, strict=True)]
    time_gain = _gain([(digital.time_us, analog.time_us) for digital, analog in cases])
    energy_gain = _gain([(digital.energy_uj, analog.energy_uj) for digital, analog in cases])
    return Projection(
        digital=_spanning(*baseline),
        array=array,
        host=_spanning(*host),
        time_gain=time_gain,
        energy_gain=energy_gain,
        verdict=_verdict(ledger, time_gain, energy_gain),
        assumptions=(*_GPU_ASSUMPTIONS, *_array_assumptions(ledger, rows, columns)),
    )


def _gpu_cases(multiply_adds: float) -> tuple[Cost, Cost]:
    return model.gpu_at_peak(2 * multiply_adds), model.gpu_moving(multiply_adds)


def _spanning(low: Cost, high: Cost) -> Cost:
    return Cost(
        Range(low.time_us.low, high.time_us.high), Range(low.energy_uj.low, high.energy_uj.high)
    )


def _array_cost(ledger: Ledger, rows: int, columns: int) -> Cost:
    # An update takes two vectors in; a product takes one in and one out.
    transport = model.TRANSPORT * (2 * (ledger.updates + ledger.products))
    per_tile = (
        transport
        + model.OUTER_PRODUCT * (ledger.updates + ledger.resets)
        + (model.MULTIPLY + model.COMBINE) * ledger.products
    ).energy_uj
    share_of_lines = (rows + columns) / (2 * model.PAPER_SIZE)
    whole_tiles = math.ceil(rows / model.PAPER_SIZE) * math.ceil(columns / model.PAPER_SIZE)
    chip_us = ledger.chip_time_ns / 1000
    # The paper's step that combines tiles' outputs adds one vector of 2048 numbers.
    additions = model.COMBINE * (ledger.board_additions / model.PAPER_SIZE)
    return additions + Cost(
        Range(chip_us, chip_us) + transport.time_us,
        Range(per_tile.low * share_of_lines, per_tile.high * whole_tiles),
    )


def _array_assumptions(ledger: Ledger, rows: int, columns: int) -> list[str]:
    serial_s = ledger.payload_bytes / UART_BYTES_PER_S
    energy = "The array's energy is the paper's, for a 2048x2048 tile."
    if (rows, columns) != (model.PAPER_SIZE, model.PAPER_SIZE):
        energy = (
            f"The paper gives no energy for a {rows}x{columns} array. The low value scales its "
            "2048x2048 tile by the number of lines; the high value charges whole tiles."
        )
    additions = (
        f"The board's {ledger.board_additions:,} additions count with the array. Each 2048 of "
        "them cost what the paper charges to combine two tiles' outputs."
    )
    return [
        "The array's time is what the board states for its operations, plus the paper's time to "
        f"move each vector. It covers all {ledger.products:,} products, those that only drain, "
        "read or verify the array too.",
        f"{energy} A reset is charged as one update, where the paper would charge a matrix write.",
        *([additions] if ledger.board_additions else []),
        "The host's arithmetic runs on the same GPU, and does not overlap with the array.",
        f"The link is left out. Its {ledger.payload_bytes:,} bytes would add up to "
        f"{_figure(serial_s)} s on a serial port at {DEFAULT_BAUD:,} baud.",
    ]


def _gain(cases: list[tuple[Range, Range]]) -> Range:
    ratios = [
        digital.low / spent if spent else 0.0
        for digital, analog in cases
        for spent in (analog.low, analog.high)
    ]
    return Range(min(ratios), max(ratios))


def _verdict(ledger: Ledger, time_gain: Range, energy_gain: Range) -> str:
    if not time_gain.high:
        return "Analog loses: the array was used, but for nothing that a digital machine must do."
    verdict = f"Analog {_outcome('time', time_gain)} and {_outcome('energy', energy_gain)}."
    if ledger.host_flops > ledger.digital_flops > 0:
        verdict += " The host alone does more arithmetic than the digital baseline."
    return verdict


def _outcome(what: str, gain: Range) -> str:
    if gain.low > 1:
        return f"wins on {what} ({_figure(gain.low)} to {_figure(gain.high)} times less)"
    share = f"{_figure(1 / gain.high)} to {_figure(1 / gain.low)} times as much"
    return f"{'loses' if gain.high < 1 else 'may win or lose'} on {what} ({share})"


def _figure(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"
