"""Checks that the array does what each instruction says. Each returns what it measured."""

import dataclasses
import math
import time

import numpy as np

from firmware_protocol.program import INSTRUCTION_BYTES, Operation, Product, Update, Wait
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS, coincidences
from hwlink.selftest.corner import ALIVE_GAIN, Corner, as_codes
from hwlink.selftest.report import Failed, Skipped, require
from hwlink_base.optional import optional_attribute

NOMINAL_TOLERANCE = 0.25  # of a gain against the board's stated step, which is a design value
RELATIVE_TOLERANCE = 0.06  # between two gains of the same cells
MAX_DEAD_SHARE = 0.1
MIN_CORRELATION = 0.4  # chance gives 0 +- 0.14 on 8x8 cells
WAIT_S = 0.2
SIMULATED_WAIT_S = 1e-4  # simulated gateware goes through every clock cycle of a wait


def response(corner: Corner) -> str:
    """An update moves the cells, the right way round and by the stated step."""
    update, rows, columns = corner.write(), corner.row_signs, corner.column_signs
    straight, crossed = corner.changes([update], corner.read(columns), corner.read(rows))
    gain = corner.note_reference(update, straight, crossed)
    margin = NOMINAL_TOLERANCE + corner.slack
    if abs(gain - 1) <= margin:
        return f"cells move {gain:.2f} times as far as the board states"
    if abs(gain) < ALIVE_GAIN:
        require(
            corner.side == 1 or abs(corner.gain(crossed, columns, update)) < ALIVE_GAIN,
            "the array reads back transposed: rows and columns are swapped in UPDATE or PRODUCT",
        )
        require(
            np.abs(straight).mean()
            < ALIVE_GAIN * corner.level * corner.side**0.5 + corner.info.read_noise,
            "cells move, but not those that were driven; check the order of the lines",
        )
        raise Failed(
            f"the cells do not respond (gain {gain:.2f}): they are stuck, or no pulses reach "
            "them; check the chip's supply and its connections"
        )
    require(gain > 0, f"cells move the wrong way (gain {gain:.2f}); check the polarities")
    raise Failed(
        f"cells move {gain:.2f} times as far as the board states, not 1 +- {margin:.2f}; "
        "check the pulse counts, and the stated steps_to_full_scale and adc_range"
    )


def transposed_product(corner: Corner) -> str:
    """TRANSPOSED drives the rows and reads the columns."""
    reference, update = corner.reference_gain(), corner.write()
    (change,) = corner.changes([update], corner.read(corner.row_signs, transposed=True))
    ratio = corner.gain(change, corner.column_signs, update) / reference
    detail = f"it reads {ratio:.2f} of what the forward product does"
    require(
        abs(ratio - 1) <= NOMINAL_TOLERANCE + corner.slack,
        f"{detail}; check that it drives rows and reads columns, and that they are not swapped",
    )
    return detail


def pulse_counts(corner: Corner) -> str:
    """Every length and coding of train gives the coincidences that it should."""
    reference = corner.reference_gain()
    ratios = {
        f"{slots} slots {coding}": corner.gain_of(corner.write(slots=slots, coding=coding))
        / reference
        for slots in SLOT_COUNTS
        for coding in CODINGS
    }
    margin = RELATIVE_TOLERANCE + corner.slack
    wrong = [f"{mode} {ratio:.2f}" for mode, ratio in ratios.items() if abs(ratio - 1) > margin]
    require(
        not wrong,
        f"wrong pulse counts, against 63 slots counted: {', '.join(wrong)}, not 1 +- "
        f"{margin:.2f}; check the pulse generator against the golden vectors",
    )
    return f"all six kinds of train agree within {max(abs(r - 1) for r in ratios.values()):.0%}"


def pulse_trains(corner: Corner) -> str:
    """The trains are the specified ones: one of them, repeated, prints its coincidences."""
    corner.reference_gain()
    side, info = min(corner.side, 16), corner.info
    codes = as_codes(np.full(side, 8.0), 1)  # each of 15 slots fires with a chance of one half
    update = Update(corner.array, codes, codes, slots=15, coding="stochastic")
    update = dataclasses.replace(update, first_train=corner.stream.word())
    # A second train is taken away, so that unequal cells leave no pattern of their own.
    undo = dataclasses.replace(update, first_train=corner.stream.word(), invert=True)
    counts = [coincidences(*each.trains())[0].astype(np.float64) for each in (update, undo)]
    pattern = counts[0] - counts[1]
    room = (info.memory_bytes - 4 * side**2) // (2 * INSTRUCTION_BYTES)
    repeats = min(math.ceil(0.08 * info.steps_to_full_scale), room)
    if side < 8 or repeats < 0.04 * info.steps_to_full_scale:
        raise Skipped("the array or the board's memory is too small to show a train")
    probes = (-1.0) ** np.bitwise_count(np.arange(side)[:, None] & np.arange(side))  # Hadamard
    x = np.rint(probes * info.max_input_code).astype(np.int8)
    read = Product(corner.array, np.vstack([x, -x]), side)
    before, after = corner.run([corner.reset(), read, *[update, undo] * repeats, read])
    cells = (after - before).T @ np.vstack([probes, -probes]) / (2 * side)
    # Centred both ways, which leaves what the two sides' trains make together.
    seen, specified = (m - m.mean(0) - m.mean(1)[:, None] + m.mean() for m in (cells, pattern))
    match = np.sum(seen * specified) / max(np.linalg.norm(seen) * np.linalg.norm(specified), 1e-12)
    signal = specified.std() * repeats / info.steps_to_full_scale
    if signal < 1.5 * math.hypot(info.read_noise, corner.code_weight / 3) / math.sqrt(side):
        raise Skipped("the reads are too noisy to show a train")
    if match <= MIN_CORRELATION and signal < corner.cell_noise:
        raise Skipped("the cells are too noisy to show a train")
    detail = f"the cells' correlation with the specified coincidences is {match:.2f}"
    require(match > MIN_CORRELATION, f"{detail}; check the random words against the golden vectors")
    return detail


def invert(corner: Corner) -> str:
    """The invert flag negates an update."""
    ratio = corner.gain_of(corner.write(invert=True)) / corner.reference_gain()
    detail = f"an inverted update gives {ratio:.2f} of a plain one"
    require(abs(ratio + 1) <= NOMINAL_TOLERANCE + corner.slack, f"{detail}, not -1; check the flag")
    return detail


def reset(corner: Corner) -> str:
    """A reset empties the cells."""
    left = corner.gain_of(corner.write(), corner.reset()) / corner.reference_gain()
    detail = f"it leaves {abs(left):.0%} of a pattern"
    require(abs(left) <= RELATIVE_TOLERANCE + corner.slack, f"{detail}; check the reset line")
    return detail


def input_widths(corner: Corner) -> str:
    """A product follows the width and the sign of its inputs."""
    corner.reference_gain()
    top, update = corner.info.max_input_code, corner.write()
    shares = [1.0, -1.0, math.ceil(top / 3) / top, -math.ceil(2 * top / 3) / top]
    changes = corner.changes(
        [update], *(corner.read(share * corner.column_signs) for share in shares)
    )
    gains = [corner.gain(change, corner.row_signs, update) for change in changes]
    require(gains[0] >= ALIVE_GAIN, "the cells have stopped responding; check the reset line")
    worst = 0.0
    for share, gain in zip(shares, gains, strict=True):
        worst = max(worst, abs(gain / gains[0] - share))
        require(
            worst <= RELATIVE_TOLERANCE + corner.slack,
            f"inputs of {share:.2f} of full width read {gain / gains[0]:.2f}; check the PWM",
        )
    return f"outputs follow them within {worst:.0%} of full width"


def idle_lines(corner: Corner) -> str:
    """Lines with a code of zero, and lines beyond an operand's length, do not fire."""
    if corner.side < 2:
        raise Skipped("the array has a single line")
    reference, half = corner.reference_gain(), corner.side // 2
    is_first_half = np.arange(corner.side) < half
    worst = 0.0
    for rows, columns in (
        (corner.row_signs * is_first_half, corner.column_signs[:half]),
        (corner.row_signs[:half], corner.column_signs * is_first_half),
    ):
        update = corner.write(rows, columns)
        reads = corner.read(corner.column_signs), corner.read(corner.row_signs, transposed=True)
        for change in corner.changes([update], *reads):
            moved = np.abs(change[half:]).mean() / (half * corner.expected_level(update))
            worst = max(worst, moved / reference)
    detail = f"their cells read {worst:.0%} of driven ones, noise included"
    require(worst <= NOMINAL_TOLERANCE + 2 * corner.slack, f"{detail}; check that they stay quiet")
    return detail


def every_line(corner: Corner) -> str:
    """Nearly all rows and columns of the whole array respond."""
    reference = corner.reference_gain()
    found = []
    for name, size in zip(("rows", "columns"), corner.info.arrays[corner.array], strict=True):
        signs, transposed = corner.stream.signs((size,)), name == "columns"
        update = corner.write(columns=signs) if transposed else corner.write(rows=signs)
        inputs = corner.row_signs if transposed else corner.column_signs
        (change,) = corner.changes([update], corner.read(inputs, size, transposed=transposed))
        gains = change * signs / (corner.side * corner.expected_level(update))
        noise = corner.cell_noise / (corner.side**0.5 * corner.expected_level(update))
        most_dead = MAX_DEAD_SHARE * size
        if np.sum(gains < reference - 4 * noise) <= most_dead < np.sum(gains < ALIVE_GAIN):
            raise Skipped("the cells are too noisy to tell a dead line by")
        if dead := np.flatnonzero(gains < ALIVE_GAIN).tolist():
            listed = ", ".join(map(str, dead[:10])) + (", ..." if len(dead) > 10 else "")
            found.append(f"{len(dead)} of {size} {name} do not respond ({listed})")
            require(len(dead) <= most_dead, f"{found[-1]}; check their connections")
    return "; ".join([*found, "calibrate to work around them"]) if found else "all respond"


def adc(corner: Corner) -> str:
    """The ADC is about as quiet as stated, and stops at its limit."""
    info = corner.info
    zeros = Product(corner.array, as_codes(np.zeros(corner.side), 16), corner.side)
    full = corner.write(level=1.0)
    rest, loud = corner.run([corner.reset(), zeros, full, corner.read(corner.column_signs)])
    noise = math.sqrt(rest.var(axis=0, ddof=1).mean())
    require(
        noise <= 2 * info.read_noise + corner.code_weight,
        f"the read noise is {noise:.2g}, and the board states {info.read_noise:.2g}; "
        "check the supply and the grounding",
    )
    peak = round(np.abs(loud).max() / corner.code_weight)
    require(peak <= info.max_adc_code, f"a code of {peak} is beyond {info.adc_bits} bits")
    wrapped = np.mean(loud * corner.row_signs < -0.25 * info.adc_range)
    require(
        wrapped <= MAX_DEAD_SHARE, "large outputs come back with the wrong sign; they must clip"
    )
    return f"read noise {noise:.2g} (stated {info.read_noise:.2g}); largest code {peak}"


def wait(corner: Corner) -> str:
    """A wait takes its time, and the cells keep their charge through it and into the next run."""
    reference, info = corner.reference_gain(), corner.info
    wait_s = min(SIMULATED_WAIT_S if info.simulated else WAIT_S, info.leak_time_s / 4)
    update, read = corner.write(), corner.read(corner.column_signs)
    is_untimed = info.simulated or optional_attribute(corner.backend, "is_replaying") is True
    started = time.monotonic()
    (before,) = corner.run([corner.reset(), read, update, Wait(round(wait_s * 1e9))])
    waited_s = time.monotonic() - started
    (after,) = corner.run([read])
    elapsed_s = time.monotonic() - started
    require(
        is_untimed or waited_s >= 0.9 * wait_s,
        f"a wait of {wait_s:.3g} s was over in {waited_s:.3g} s; check the board's clock",
    )
    kept = corner.gain((after - before).mean(axis=0), corner.row_signs, update) / reference
    detail = f"{kept:.0%} of the charge is left in the next run"
    # A model's clock, or a recording's, is its own: allow it a tenth of a second between runs.
    least = math.exp(-2 * (0.1 if is_untimed else elapsed_s) / info.leak_time_s)
    require(
        kept >= least - RELATIVE_TOLERANCE - corner.slack,
        f"{detail}, though the stated leak time is {info.leak_time_s:g} s; "
        "check that nothing resets the array between runs",
    )
    return detail


def repeatability(corner: Corner) -> str:
    """A simulated array gives the same codes after the same tagged reset."""
    if not corner.info.simulated:
        raise Skipped("only a simulated array repeats its noise")
    operations: list[Operation] = [corner.reset(), corner.write(), corner.read(corner.column_signs)]
    first, second = (corner.run(operations)[0] for _ in range(2))
    require(np.array_equal(first, second), "one program gave two results; check the reset's tag")
    return "the same program gives the same codes"


CHECKS = {
    "response": response,
    "reset": reset,
    "transposed product": transposed_product,
    "pulse counts": pulse_counts,
    "pulse trains": pulse_trains,
    "invert": invert,
    "input widths": input_widths,
    "idle lines": idle_lines,
    "every line": every_line,
    "ADC": adc,
    "wait": wait,
    "repeatability": repeatability,
}
