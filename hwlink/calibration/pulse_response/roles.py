"""What each column of a pulse response holds: by the user's word, its header, or its values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hwlink.calibration.pulse_response.table import ColumnTable
from hwlink.calibration.pulse_response.turns import one_way, without_strays
from hwlink.tables.options import Column
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError, InputError, warn

UP = r"up|potentiat\w*|pot|ltp|set|increase|pos(itive)?"
DOWN = r"down|dn|depress\w*|dep|ltd|reset|decrease|neg(ative)?"
_UP_CELL, _DOWN_CELL = rf"{UP}|p|\+", rf"{DOWN}|d|[-\u2212]"
_READ_CELL = "|read|start|init|initial|none"
# Matched against a whole header, in lower case, with its words apart and its unit cut off.
_HEADERS = {
    "direction": r"((pulse|write) )?(dir(ection)?|polarity|sign|phase|mode|type)",
    "count": r"((n|no|num|number|cumulative|net|signed|total)( of)? )?"
    r"(pulses?|steps?|index|n|count)( (number|num|no|nr|count|index|idx|id|n))?( column \d+)?",
    "cell": r"(cell|device|dev|dut|sample|die|row|col(umn)?|[wb]l|(word|bit) ?line)"
    r"( (id|name|number|no|index))?",
    "unrelated": r"t|(\w+ )*times?(tamp)?( \w+)?|temp(erature)?( \w+)?|(cycle|sweep|run)( \w+)?"
    r"|(.* )?(width|std|stdev|sd|sigma|error)( \w+)?",
    "voltage": r"(.* )?(v|volts?|voltage|amplitude|bias)( \w+)?"
    r"|[ab]v|v(pulse|write|read|prog|[gdstbpwr]+)\d?",
}
_MOST_VOLTS = 20
_IN_VOLTS = re.compile(r".*[(\[/] ?(m?V|[Vv]olts?)[)\]]?")


@dataclass(frozen=True, kw_only=True)
class PulseColumns:
    """The columns that the user names outright. Each field is the flag of that name."""

    up: Sequence[Column] = ()
    down: Sequence[Column] = ()
    direction: Column | None = None
    count: Column | None = None
    cell: Sequence[Column] = ()


@dataclass
class Roles:
    """The columns of one table, by index."""

    readings: list[int] = field(default_factory=list)
    ways: dict[int, int] = field(default_factory=dict)  # +1 or -1, for readings named by a flag
    counts: list[int] = field(default_factory=list)
    direction: int | None = None
    cells: list[int] = field(default_factory=list)  # together they name a row's cell
    left_out: dict[int, str] = field(default_factory=dict)

    def count_for(self, reading: int) -> int | None:
        """Return the column that counts a reading's pulses: the nearest on its left."""
        on_left = [each for each in self.counts if each < reading]
        if on_left:
            return max(on_left)
        return self.counts[0] if self.counts else None


def words(name: str) -> str:
    """Return a header in lower case, with its words apart and without its unit."""
    bare = re.sub(r"\(.*\)|\[.*\]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return " ".join(re.findall(r"[^\W_]+", bare.lower()))


def find_roles(table: ColumnTable, stated: PulseColumns, is_only_table: bool) -> Roles:
    """Give each column its role, or stop where two readings of the table remain."""
    found = _stated_roles(table, stated, is_only_table)
    is_closed = any(role in ("up", "down") for role in found.values())
    taken = set(found.values())
    roles = Roles()
    for index in range(len(table.names)):
        reason = table.left_out.get(index, "")
        if index in found:
            continue
        if index in table.kept:
            found[index] = "reading"
        elif index in table.ignored or (reason and not reason.startswith(("text", "an ID"))):
            roles.left_out[index] = reason
        elif (role := _role_by_header(table, index)) in taken or role == "unrelated":
            roles.left_out[index] = "by its header it is no reading"
        elif reason.startswith("text") and not role:
            roles.left_out[index] = reason
        else:
            found[index] = role
    _judge_by_values(table, found, roles, taken, is_closed)

    for index, role in sorted(found.items()):
        if role == "count":
            roles.counts.append(index)
        elif role == "cell":
            roles.cells.append(index)
        elif role == "direction":
            if roles.direction is not None:
                raise _two_columns(table, role, roles.direction, index)
            roles.direction = index
        else:
            roles.readings.append(index)
            if role in ("up", "down"):
                roles.ways[index] = 1 if role == "up" else -1
    if not roles.readings:
        raise FileError(f"{table.name} has no column of readings; add one, or name it with --keep")
    if len({*map(roles.count_for, roles.readings)}) < len(roles.counts):
        raise _two_columns(table, "count", *roles.counts[:2])
    return roles


def _two_columns(table: ColumnTable, role: str, first: int, second: int) -> FileError:
    return FileError(
        f"{table.name} has two columns for the {'pulses' if role == 'count' else role}, "
        f"{table.names[first]} and {table.names[second]}; "
        f"pass {table.flag(role, first)} or {table.flag(role, second)}"
    )


def _stated_roles(table: ColumnTable, stated: PulseColumns, is_only_table: bool) -> dict[int, str]:
    if (stated.up or stated.down) and stated.direction is not None:
        raise InputError("--up and --down give the direction already; leave out --direction")
    found: dict[int, str] = {}
    for role, given in vars(stated).items():
        is_reading = role in ("up", "down")
        if given is None:
            continue
        for column in given if is_reading or role == "cell" else [given]:
            if is_reading and not is_only_table and table.finder.find(column) is None:
                continue  # it may be in another table
            index = table.finder.require(column)
            if index in found or index in table.ignored:
                raise InputError(f"{table.names[index]} is named twice; give each column one role")
            found[index] = role
    return found


def _role_by_header(table: ColumnTable, index: int) -> str:
    """Return a role, "voltage", "unrelated", or "" if the header does not tell."""
    header, cells = table.headers[index], table.texts[index]
    role = next((key for key, form in _HEADERS.items() if re.fullmatch(form, words(header))), "")
    if role != "unrelated" and _IN_VOLTS.fullmatch(header):
        return "voltage"
    if role in ("cell", "direction") and len(set(cells)) > max(len(cells) / 5, 3):
        return ""  # "Cell" may head the reading itself
    if not role and table.left_out.get(index, "").startswith("text"):
        signs = {_sign_of_word(cell) for cell in set(cells)}
        return "direction" if None not in signs and {1, -1} <= signs else ""
    return role


def _sign_of_word(cell: str) -> int | None:
    forms = ((1, _UP_CELL), (-1, _DOWN_CELL), (0, _READ_CELL))
    return next((sign for sign, form in forms if re.fullmatch(form, cell.lower())), None)


def _judge_by_values(
    table: ColumnTable, found: dict[int, str], roles: Roles, taken: set[str], is_closed: bool
) -> None:
    """Settle the columns whose header does not tell, or says only that they are volts."""

    def leave_out(index: int, reason: str) -> None:
        roles.left_out[index] = reason
        del found[index]

    def others(index: int) -> list[Floats]:
        kinds = ("", "voltage", "reading", "up", "down")
        return [_filled(table, i) for i, role in found.items() if i != index and role in kinds]

    for index in [index for index, role in found.items() if role == "count"]:
        if "count" not in taken and not _are_whole(_filled(table, index)):
            found[index] = ""  # "Pulse" may as well head a height or a time
        elif "count" not in taken and _may_be_volts(table, index):
            name, values = table.names[index], _filled(table, index)
            warn(
                f"{name} runs from {values.min():g} to {values.max():g}, and is taken to count "
                f"pulses; if it is in volts, pass {table.flag('direction', index)}"
            )
    for index in [index for index, role in found.items() if role in ("", "voltage")]:
        values, is_voltage, rest = _filled(table, index), found[index] == "voltage", others(index)
        has = set(found.values())
        if not rest:
            break
        if not np.ptp(values):
            leave_out(index, "it never changes")
        elif _are_signed_pulses(values, is_voltage):
            if is_closed or "direction" in taken:
                leave_out(index, "the direction is given otherwise")
                continue
            is_unit = np.abs(values).max() == 1
            if not (is_voltage or is_unit or "count" in has) and _are_whole(values):
                raise FileError(
                    f"{table.name}: {table.names[index]} runs from {values.min():g} to "
                    f"{values.max():g}, which may be volts or pulses; pass "
                    f"{table.flag('direction', index)} if each row is one pulse, or "
                    f"{table.flag('count', index)} if it counts them"
                )
            found[index] = "direction"
        elif not is_voltage and _is_counter(values) and _stands_apart(values, rest):
            if "count" in has:
                leave_out(index, "it counts, but another column gives the pulses")
                continue
            found[index] = "count"
            if (stride := np.median(np.abs(np.diff(values)))) != 1:
                warn(
                    f"{table.names[index]} is taken to count {stride:g} pulses a row; if it is a "
                    f"time and each row is one pulse, pass {table.flag('ignore', index)}"
                )
        elif is_closed:
            leave_out(index, "neither --up nor --down names it")
        elif _has_few_levels(values) and not all(map(_has_few_levels, rest)):
            if is_voltage or "cell" in has:
                leave_out(index, "it has only a few levels")
                continue
            raise FileError(
                f"{table.name}: {table.names[index]} has only {len(np.unique(values))} values, "
                f"so it is no reading; pass {table.flag('cell', index)} if it names cells, or else "
                f"{table.flag('ignore', index)}"
            )
        elif _is_clock(values, rest):
            leave_out(index, "it rises steadily, as a time does")
    for index in [index for index, role in found.items() if role == "voltage"]:
        if any(role in ("", "reading", "up", "down") for role in found.values()):
            leave_out(index, "a voltage beside other readings")


def _may_be_volts(table: ColumnTable, index: int) -> bool:
    """Tell whether a column called just "pulse" leaps between levels that a voltage might have."""
    values = _filled(table, index)
    is_low = 1 < np.abs(values).max() <= _MOST_VOLTS
    return words(table.headers[index]) == "pulse" and is_low and _are_signed_pulses(values, False)


def _filled(table: ColumnTable, index: int) -> Floats:
    values = table.numbers(index)
    filled: Floats = values[~np.isnan(values)]
    return filled if len(filled) else np.zeros(1)


def _are_whole(values: Floats) -> bool:
    return np.array_equal(values, np.rint(values))


def _has_few_levels(values: Floats) -> bool:
    """Tell whether a column holds a few values, each for many rows together or in strict turn."""
    levels = len(np.unique(values))
    is_in_turn = len(values) > 3 * levels and np.array_equal(values[levels:], values[:-levels])
    is_stepwise = int(np.count_nonzero(np.diff(values))) < len(values) / 10
    return is_in_turn or (is_stepwise and (levels <= 4 or _are_whole(values)))


def _are_signed_pulses(values: Floats, is_voltage: bool) -> bool:
    """Tell whether a column leaps between a positive and a negative level, as no reading does."""
    sides = [sign * values[sign * values > 0] for sign in (1, -1)]
    if not all(map(len, sides)):
        return False
    if is_voltage and np.abs(values[values != 0]).min() > 0.15 * np.abs(values).max():
        return bool(np.abs(np.diff(values)).max() > 0.4 * np.ptp(values))
    is_level = all(np.mean(np.abs(side / np.median(side) - 1) < 0.02) > 0.98 for side in sides)
    return bool(is_level) or len(np.unique(values)) <= min(5, len(values) / 10)


def _is_counter(values: Floats) -> bool:
    moves = np.abs(np.diff(values))
    usual = float(np.median(moves))
    return _are_whole(values) and usual > 0 and float(np.mean(moves == usual)) > 0.8


def _stands_apart(values: Floats, others: list[Floats]) -> bool:
    """Tell whether no other column covers the same range, as its partner would."""
    near = 0.25 * np.ptp(values)
    return not any(
        abs(other.min() - values.min()) < near
        and abs(other.max() - values.max()) < near
        and one_way(other) == -one_way(values) != 0
        for other in others
    )


def _is_clock(values: Floats, others: list[Floats]) -> bool:
    moves = np.diff(values)
    if moves.min() <= 0:
        return False
    ways = {*map(one_way, others)}
    is_even = np.ptp(moves) < 0.02 * moves.mean()
    has_pairs = sum(map(one_way, others)) == 0
    return ways == {0} or (is_even and (has_pairs or _stands_apart(values, others)))


def signs_in(table: ColumnTable, index: int, readings: Floats) -> Floats:
    """Return +1, -1 or 0 for each row, from a column of words, signed numbers or two codes."""
    cells, values = table.texts[index], {}
    for cell in dict.fromkeys(cells):
        sign = _sign_of_word(cell)
        value = table.number(cell) if sign is None else sign
        if value is None or not abs(value) < 1e30:
            raise FileError(
                f"{table.name}: {table.names[index]} holds {cell!r} in row "
                f"{cells.index(cell) + 1}; write up or down, or a signed number, or pass "
                f"{table.flag('ignore', index)}"
            )
        values[cell] = value
    heights = np.array([values[cell] for cell in cells], np.float64)
    sides = [side for side in (heights[heights > 0], -heights[heights < 0]) if len(side)]
    if len(sides) < 2 and (signs := _signs_of_codes(heights, readings)) is not None:
        return signs
    is_mixed = any(side.min() < 0.9 * side.max() for side in sides)
    if len(sides) < 2 and (is_mixed or np.mean(heights == 0) > 0.2):
        raise FileError(
            f"{table.name}: {table.names[index]} does not tell up from down; use +1 and -1, or "
            f"pass {table.flag('ignore', index)} to read the direction off the curve"
        )
    if is_mixed:
        warn(
            f"the pulses in {table.names[index]} differ in height; the fit takes them all as alike"
        )
    return np.sign(heights)


def _signs_of_codes(codes: Floats, readings: Floats) -> Floats | None:
    """Give signs to two codes, such as 1 and 0, if readings rise under one and fall under one."""
    levels, which = np.unique(codes, return_inverse=True)
    if len(levels) != 2 or np.count_nonzero(np.diff(codes)) > len(codes) / 10:
        return None
    filled = without_strays(readings)
    moves = np.bincount(which[1:], np.diff(filled), 2)
    if np.sign(moves).sum() or np.abs(moves).min() < 0.5 * np.ptp(filled):
        return None
    signs: Floats = np.sign(moves)[which]
    return signs
