"""Checks of the instructions of protocol 2. Each must do what its lowered form does."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from firmware_protocol.lowering import board_protocol, lower
from firmware_protocol.operands import IDLE, LineMap, OneHot, Packed, spread
from firmware_protocol.operations import (
    NEGATIVE_BIT,
    ClearSums,
    MappedUpdate,
    Operation,
    Pattern,
    Product,
    ReadSums,
    SumProduct,
)
from firmware_protocol.sums import TOO_WIDE, new_sums
from hwlink.selftest.corner import Corner, as_codes
from hwlink.selftest.report import Skipped, require
from hwlink_base.checks import Floats
from hwlink_base.norms import rms

MAX_FILLING_PRODUCTS = 48
_SEE_GOLDEN = "check it against conversation_2 of the golden vectors"


def packed_operands(corner: Corner) -> str:
    """Signs, nibbles and one-hot vectors are unpacked, in updates and in products."""
    _require_protocol_2(corner)
    array, side, update = corner.array, corner.side, corner.write()
    top, code = corner.info.max_input_code, int(np.abs(update.u).max())
    sizes = 4 + corner.stream.permutation(side) % 4

    def nibbles(signs: Floats, most: int, count: int) -> Packed:
        values = np.minimum(sizes, most) * signs
        return Packed.nibbles(max(most // 7, 1), as_codes(values, count))

    signs = Packed.signs(code, update.u < 0)
    columns = nibbles(corner.column_signs, code, len(update.u))
    packed = MappedUpdate(array, signs, columns, first_train=update.first_train)
    # One-hot vectors write a row each, and read a column each.
    per_row = min(round(corner.level * corner.info.steps_to_full_scale) + 1, 63)
    rows = as_codes(per_row * corner.column_signs, side)
    plain = corner.read(corner.column_signs)
    strong = corner.write(level=1.0)
    return _compare(
        corner,
        {
            "an update of signs and nibbles": [packed, plain],
            "a one-hot update": [MappedUpdate(array, OneHot(side, -63), rows), plain],
            "a product with signs": [
                update,
                *_summed(SumProduct(array, Packed.signs(top, plain.x[:1] < 0), side, 0)),
            ],
            "a product with nibbles": [
                update,
                *_summed(SumProduct(array, nibbles(corner.column_signs, top, 1), side, 0)),
            ],
            "a one-hot product": [
                strong,
                *_summed(SumProduct(array, OneHot(min(side, 4), top), side, 0)),
            ],
        },
    )


def line_maps(corner: Corner) -> str:
    """Maps of both widths shuffle, copy, negate and idle lines, on driven and on read sides."""
    _require_protocol_2(corner)
    array, side, stream, update = corner.array, corner.side, corner.stream, corner.write()
    code, top = int(np.abs(update.u).max()), corner.info.max_input_code
    cases: dict[str, list[Operation]] = {}
    for width, entries in (("one", max(side // 2, 1)), ("two", 256 + side // 4)):
        maps = []
        for _ in range(2):
            entry = entries - 1 - stream.permutation(side) % max(side // 2, 1)
            entry[1:][: side // 8 + 1] = IDLE
            maps.append(LineMap(entry, entries, stream.signs((side,)) < 0))
        rows, columns = maps
        u, v = (np.tile(stream.signs((entries,)) < 0, (len(update.u), 1)) for _ in range(2))
        mapped = MappedUpdate(
            array, Packed.signs(code, u), Packed.signs(code, v), rows=rows, columns=columns
        )
        x, y = Packed.signs(top, v[:1]), Packed.signs(top, u[:1])
        cases[f"an update through maps of {width} byte a line"] = [
            mapped,
            Product(array, spread(x, columns), side),
            Product(array, spread(y, rows), side, transposed=True),
        ]
        if entries < corner.info.sum_count:
            for name, product in (
                ("a product", SumProduct(array, x, rows, 0, inputs=columns)),
                (
                    "a transposed product",
                    SumProduct(array, y, columns, 0, inputs=rows, transposed=True),
                ),
            ):
                cases[f"{name} through maps of {width} byte a line"] = [mapped, *_summed(product)]
    return _compare(corner, cases)


def sums(corner: Corner) -> str:
    """Sums add, subtract, count clipped codes, last from run to run, and are read both ways."""
    _require_protocol_2(corner)
    info, side, update = corner.info, corner.side, corner.write()
    add = SumProduct(corner.array, corner.read(corner.column_signs).x[:1], side, 1)
    changes = {"adding twice": {}, "subtract": {"subtract": True}, "negate": {"negate": True}}
    detail = _compare(
        corner,
        {
            name: [update, *_summed(add, add, dataclasses.replace(add, **change))]  # type: ignore[arg-type]
            for name, change in changes.items()
        },
    )
    # Full cells, all added to one sum until it passes 16 bits, if that takes few products.
    each = side * min(side * info.max_adc_code / info.adc_range, info.max_adc_code)
    count = int(2 * -TOO_WIDE / each) + 1
    count = count if count <= min(MAX_FILLING_PRODUCTS, info.memory_bytes // 128) else 2
    gather = dataclasses.replace(add, outputs=LineMap(np.zeros(side, int), 1, corner.row_signs < 0))
    wide, narrow = ReadSums(0, 6), ReadSums(0, 6, wide=False)
    fill: list[Operation] = [
        corner.reset(),
        corner.write(level=1.5),
        ClearSums(0, 6 + side),
        dataclasses.replace(add, first=3),
    ]
    plain, kept, short = corner.codes(
        [*fill, corner.read(corner.column_signs), *[gather] * count, wide, narrow]
    )
    again, cleared = corner.codes([wide, ClearSums(4, 1), wide])
    require(
        kept[0] == 0 and kept[1] > 0, f"sums 0 and 1 read {kept[:2]}, not 0 and more; {_SEE_GOLDEN}"
    )
    fitting = np.where(np.abs(kept) < -TOO_WIDE, kept, TOO_WIDE)
    require(
        np.array_equal(short, fitting), f"sums of {kept} read {short} when narrow; {_SEE_GOLDEN}"
    )
    require(
        np.array_equal(again, kept), f"sums of {kept} are {again} in the next run; they must last"
    )
    require(
        np.array_equal(cleared, kept * [1, 1, 1, 1, 0, 1]),
        f"clearing sum 4 of {kept} left {cleared}",
    )
    share, counted = np.mean(np.abs(plain) >= info.max_adc_code), kept[2] / (count * side)
    require(
        abs(counted - share) <= 0.25,
        f"{counted:.0%} of the codes were counted as clipped, but {share:.0%} are; {_SEE_GOLDEN}",
    )
    return f"{detail}; a sum of {kept[1]:,} is kept, read and cleared"


def patterns(corner: Corner) -> str:
    """Given trains do what the same trains do when the board makes them."""
    _require_protocol_2(corner)
    # Trains that overlap in half of their slots, or in none, so that no slot may be out of place.
    slots, side = 31, corner.side
    halves = [np.uint64(0x55555555 >> turn) for turn in (0, 1)]
    rows, columns = (
        np.array([[halves[line % 2] for line in range(side)]])
        | (signs < 0).astype(np.uint64) << NEGATIVE_BIT
        for signs in (corner.row_signs, corner.column_signs)
    )
    pattern = Pattern(corner.array, rows, columns, slots=slots)
    repeats = min(
        int(corner.level * corner.info.steps_to_full_scale / 15) + 1,
        corner.info.memory_bytes // 256,
    )
    even, odd = (np.arange(side) % 2 == turn for turn in (0, 1))
    alike = [
        dataclasses.replace(
            corner.write(),
            u=as_codes(slots * corner.row_signs * lines, repeats),
            v=as_codes(pulses * corner.column_signs * lines, repeats),
            slots=slots,
        )
        for lines, pulses in ((even, 16), (odd, 15))
    ]
    reads = [corner.read(corner.column_signs * lines) for lines in (even, odd)]
    share = _difference(corner, "a pattern", [*[pattern] * repeats, *reads], [*alike, *reads])
    if share is None:
        raise Skipped("the cells are too noisy to show a train")
    return f"they move the cells as updates do, within {share:.0%}"


def _require_protocol_2(corner: Corner) -> None:
    if board_protocol(corner.backend) < 2:
        raise Skipped("the board has protocol 1, without this instruction")
    corner.reference_gain()


def _summed(*products: SumProduct) -> list[Operation]:
    first, count = products[0].first, products[0].count
    return [ClearSums(first, count), *products, ReadSums(first, count)]


def _compare(corner: Corner, cases: dict[str, list[Operation]]) -> str:
    shares = [_difference(corner, name, case, case) for name, case in cases.items()]
    if not (shown := [share for share in shares if share is not None]):
        raise Skipped("the cells are too noisy to compare two programs")
    unseen = f"; noise hides {len(shares) - len(shown)} more" if len(shown) < len(shares) else ""
    return f"{len(shown)} programs read as their lowered forms do, within {max(shown):.0%}{unseen}"


def _difference(
    corner: Corner, name: str, given: Sequence[Operation], alike: Sequence[Operation]
) -> float | None:
    """Fail unless `given` reads as `alike` does once lowered. Return None if noise hides that."""
    reset = corner.reset()
    found = np.concatenate([each.ravel() for each in corner.codes([reset, *given])])
    expected, other = (_lowered(corner, [each, *alike]) for each in (reset, corner.reset()))
    used = (expected != 0) | (other != 0) | (found != 0)
    if not used.any():
        return None
    signal, noise = rms(expected[used]), max(rms((expected - other)[used]), 1)
    misses = (found - expected)[used]
    require(
        rms(misses) <= 0.1 * signal + 3 * noise
        and np.abs(misses).max() <= 0.3 * signal + 7 * noise,
        f"{name} is off by up to {np.abs(misses).max():.0f} codes, where outputs are about "
        f"{signal:.0f} and noise is {noise:.0f}; {_SEE_GOLDEN}",
    )
    return rms(misses) / signal if signal > 3 * noise else None


def _lowered(corner: Corner, operations: list[Operation]) -> Floats:
    program = corner.fitted(operations)
    plain = lower(program, corner.info)
    if len(plain.programs) > 1:
        raise Skipped("the board's buffers are too small for this check")
    codes, _ = plain.reduce([corner.backend.run(plain.programs[0])], new_sums(corner.info))
    return np.concatenate([each.ravel() for each in program.split(codes)]).astype(np.float64)


CHECKS = {
    "packed operands": packed_operands,
    "line maps": line_maps,
    "sums": sums,
    "patterns": patterns,
}
