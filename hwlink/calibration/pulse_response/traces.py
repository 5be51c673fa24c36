"""From columns to cells: the pulses before each reading, and up and down ramps joined in pairs."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hwlink.calibration.pulse_response.fit import MIN_READINGS, Traces
from hwlink.calibration.pulse_response.noise import rough_scatter
from hwlink.calibration.pulse_response.roles import (
    DOWN,
    UP,
    PulseColumns,
    Roles,
    find_roles,
    signs_in,
    words,
)
from hwlink.calibration.pulse_response.table import ColumnTable, filled_length
from hwlink.calibration.pulse_response.turns import directions, one_way, ramp_starts, without_strays
from hwlink.tables.options import TableOptions
from hwlink.tables.usage import counted, listed
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError, InputError
from hwlink_base.text import printable

_RESISTANCE = rf"r( ?({UP}|{DOWN}|read))?|res|.*(resistance|ohm|\u03c9).*"
_MOST_QUANTITIES = 8
_RowIndices = NDArray[np.intp]


@dataclass(frozen=True)
class PulseTable:
    """Each cell's pulses and readings, and an account of how the tables were understood."""

    traces: Traces
    lines: list[str]


@dataclass(frozen=True, eq=False)
class _Curve:
    """Readings, with NaN for gaps, and the signed pulses before each."""

    name: str
    owner: str  # its entries in the columns of cells, if there are any
    pulses: Floats
    readings: Floats

    @property
    def way(self) -> int:
        """+1 or -1 if all its pulses have that sign, or else 0."""
        return _one_way_of(bool((self.pulses[1:] > 0).any()), bool((self.pulses[1:] < 0).any()))


def read_pulse_tables(
    paths: Sequence[str], options: TableOptions, stated: PulseColumns
) -> PulseTable:
    """Read tables that have one reading, or one for each cell or ramp, in each row."""
    curves: list[_Curve] = []
    lines: list[str] = []
    unseen = {*stated.up, *stated.down}
    for path in paths:
        table = ColumnTable(path, options)
        unseen = {column for column in unseen if table.finder.find(column) is None}
        roles = find_roles(table, stated, len(paths) == 1)
        account = _account(table, roles)
        suffix = f" of {table.name}" if len(paths) > 1 else ""
        curves += _curves(table, roles, suffix, account)
        lines += dict.fromkeys(account)
    if unseen:
        raise InputError(f"no table has the column {unseen.pop()!r}; check --up and --down")
    traces: dict[str, tuple[Floats, Floats]] = {}
    for curve in _paired(curves, lines):
        has_value = ~np.isnan(curve.readings)
        pulses = np.diff(np.cumsum(curve.pulses)[has_value], prepend=0)  # a gap keeps its pulses
        name = f"cell {curve.owner}, {curve.name}" if curve.owner else curve.name
        if name in traces:
            name += f" ({len(traces) + 1})"
        traces[name] = pulses, curve.readings[has_value]
    return PulseTable(traces, [printable(line) for line in lines])


def _account(table: ColumnTable, roles: Roles) -> list[str]:
    lines = [f"{table.name} ({table.format}): {counted(table.row_count, 'row')}", *table.notes]
    lines.append(f"readings: {listed([table.names[index] for index in roles.readings])}")
    for role, indices in (
        ("pulses", roles.counts),
        ("direction", [roles.direction]),
        ("cell", roles.cells),
    ):
        if names := [table.names[index] for index in indices if index is not None]:
            lines.append(f"column for the {role}: {listed(names)}")
    if roles.left_out:
        reasons = [f"{table.names[index]} ({why})" for index, why in sorted(roles.left_out.items())]
        lines.append(f"left out {listed(reasons)}")
    if not roles.counts:
        lines.append("no column counts the pulses, so each row is taken as one pulse")
    return lines


def _curves(table: ColumnTable, roles: Roles, suffix: str, lines: list[str]) -> Iterator[_Curve]:
    names_of_cells = zip(*(table.texts[index] for index in roles.cells), strict=True)
    owners = np.array([*map("/".join, names_of_cells)] or [""] * table.row_count)
    columns = {index: _conductances(table, index, lines) for index in roles.readings}
    _drop_repeats(table, columns, lines)
    fullest = min(columns.values(), key=lambda values: int(np.isnan(values).sum()))
    signs = None if roles.direction is None else signs_in(table, roles.direction, fullest)
    for owner in dict.fromkeys(owners.tolist()):
        mine = np.flatnonzero(owners == owner)
        own = {i: values[mine] for i, values in columns.items() if filled_length(values[mine])}
        shared = _shared_directions(list(own.values())) if signs is None else None
        for index, values in own.items():
            name, curves = table.names[index], []
            for part in _filled_parts(values):
                rows, readings = mine[part], values[part]
                _check_gaps(table, f"cell {owner} of {name}" if owner else name, readings, lines)
                pulses, restarts = _pulses(table, roles.count_for(index), rows, readings)
                if signs is not None:
                    curves.append((np.abs(pulses) * signs[rows], readings))
                    lines.append("directions are as stated")
                elif pulses.min() < 0 and index not in roles.ways:
                    curves.append((pulses, readings))
                    lines.append("directions follow the signs of the pulses")
                else:
                    way = roles.ways.get(index) or _way_by_name(table.headers[index], readings)
                    common = None if shared is None else shared[part]
                    curves += _by_curve(np.abs(pulses), readings, restarts, way, common, lines)
            for number, curve in enumerate(curves, 1):
                own_name = f"{name}, ramp {number}" if len(curves) > 1 else name
                yield _Curve(own_name + suffix, owner, *curve)


def _drop_repeats(table: ColumnTable, columns: dict[int, Floats], lines: list[str]) -> None:
    """Keep one of a current, a conductance and a resistance that are the same readings."""
    firsts: dict[str, int] = {}
    for index in columns:
        firsts.setdefault(re.sub(r"\d", "", words(table.headers[index])), index)
    for kept, other in itertools.combinations(list(firsts.values())[:_MOST_QUANTITIES], 2):
        if kept in columns and other in columns:
            with np.errstate(all="ignore"):
                ratios = columns[other] / columns[kept]
            ratios = ratios[np.isfinite(ratios)]
            if len(ratios) >= MIN_READINGS and np.ptp(ratios) < 1e-3 * abs(ratios.mean()):
                del columns[other]
                lines.append(f"left out {table.names[other]}, which repeats {table.names[kept]}")


def _filled_parts(values: Floats) -> list[slice]:
    """Return the rows that a column fills: in parts, if it has long gaps, or else as one."""
    rows = np.flatnonzero(~np.isnan(values))
    parts = np.split(rows, np.flatnonzero(np.diff(rows) > MIN_READINGS) + 1)
    if min(map(len, parts)) < MIN_READINGS:
        parts = [rows]
    return [slice(part[0], part[-1] + 1) for part in parts]


def _check_gaps(table: ColumnTable, name: str, readings: Floats, lines: list[str]) -> None:
    gaps = int(np.isnan(readings).sum())
    if gaps:
        lines.append(f"left out {counted(gaps, 'missing reading')} of {name}")
    if len(readings) - gaps < MIN_READINGS:
        raise FileError(
            f"{table.name}: {name} has {len(readings) - gaps} readings; "
            f"a fit needs {MIN_READINGS} or more"
        )


def _conductances(table: ColumnTable, index: int, lines: list[str]) -> Floats:
    values, name = table.numbers(index), table.names[index]
    if not any(re.fullmatch(_RESISTANCE, text) for text in (name.lower(), words(name))):
        return values
    if (values <= 0).any():
        raise FileError(f"{table.name}: {name} is not above zero throughout; give conductances")
    lines.append(f"{name} is a resistance, so its inverse is used")
    return 1 / values


def _pulses(
    table: ColumnTable, index: int | None, rows: _RowIndices, readings: Floats
) -> tuple[Floats, _RowIndices]:
    """Return the pulses before each row, and the rows at which a running count starts again."""
    no_rows = np.zeros(0, np.intp)
    if index is None:
        return np.ones(len(rows)), no_rows
    counter = table.numbers(index)[rows]
    if np.isnan(counter).any():
        row = int(rows[np.isnan(counter).argmax()])
        raise table.refusal(index, row, "gives no count of pulses; fill it in")
    moves = np.diff(counter, prepend=counter[0])
    usual = float(np.median(np.abs(moves)))
    if not usual or _follows_own_counts(counter, moves, readings):
        return counter, no_rows
    restarts = np.flatnonzero((np.abs(moves) > 2 * usual) & (np.abs(counter) <= usual))
    moves[restarts] = counter[restarts]
    moves[0] = counter[0] if abs(counter[0]) <= usual else 0
    return moves, restarts


def _follows_own_counts(counter: Floats, moves: Floats, readings: Floats) -> bool:
    """Tell whether an erratic column is each row's own count, by which the readings follow."""
    if np.mean(moves[1:] * moves[:-1] < 0) < 0.2:
        return False
    changes = np.diff(without_strays(readings))
    own, running = (abs(changes @ each[1:]) / np.linalg.norm(each[1:]) for each in (counter, moves))
    return bool(own > 0.95 * running)


def _way_by_name(header: str, readings: Floats) -> int:
    text = re.sub(r"\d+", " ", words(header))
    is_up, is_down = (bool(re.search(rf"\b(g ?)?({form})\b", text)) for form in (UP, DOWN))
    return _one_way_of(is_up, is_down) if one_way(readings) or ramp_starts(readings) else 0


def _one_way_of(is_up: bool, is_down: bool) -> int:
    if is_up == is_down:
        return 0
    return 1 if is_up else -1


def _shared_directions(columns: list[Floats]) -> Floats | None:
    """Return where the mean of cells turns, if they were swept together and are noisy alone."""
    if len(columns) < 2 or len({*map(filled_length, columns)}) > 1:
        return None
    filled = [without_strays(each[: filled_length(each)]) for each in columns]
    scaled = np.array([(each - each.mean()) / (np.ptp(each) or 1) for each in filled])
    mean = scaled.mean(axis=0)
    is_noisy = np.median([rough_scatter(each) for each in scaled]) > 0.02
    return directions(mean) if is_noisy and (scaled @ mean > 0.5 * (mean @ mean)).all() else None


def _by_curve(
    counts: Floats,
    readings: Floats,
    restarts: _RowIndices,
    way: int,
    shared: Floats | None,
    lines: list[str],
) -> list[tuple[Floats, Floats]]:
    """Give unsigned pulses their signs. A column of ramps that all go one way is cut into them."""
    if starts := ramp_starts(readings):
        lines.append("where a column leaps back to its start, a new ramp begins")
        pieces = zip(np.split(counts, starts), np.split(readings, starts), strict=True)
        return [(part * (way or one_way(values)), values) for part, values in pieces]
    if way:
        return [(counts * way, readings)]
    ramps = np.split(without_strays(readings), restarts)
    ways = [
        one_way(ramp) if np.ptp(ramp) > 0.3 * np.ptp(np.concatenate(ramps)) else 0 for ramp in ramps
    ]
    if all(ways) and len(set(ways)) == 2:  # the count starts again with each direction
        signs = np.repeat(ways, [len(ramp) for ramp in ramps]).astype(np.float64)
    else:
        signs = directions(readings) if shared is None else shared
    turns = np.count_nonzero(np.diff(signs))
    how = f", with {turns} turn(s)" if turns else ""
    lines.append(f"no column gives the direction, so it is read off the curve{how}")
    return [(counts * signs, readings)]


def _paired(curves: list[_Curve], lines: list[str]) -> list[_Curve]:
    """Join each ramp up with a ramp down of the same cell, in the order in which they come."""
    joined = [curve for curve in curves if not curve.way]
    pairs = []
    for owner in dict.fromkeys(curve.owner for curve in curves):
        ramps = ([c for c in curves if c.owner == owner and c.way == way] for way in (1, -1))
        for up, down in itertools.zip_longest(*ramps):
            if up and down:
                pairs.append(_joined(up, down, curves.index(down) < curves.index(up)))
            else:
                joined.append(up or down)
    if pairs:
        names = pairs[0].name
        if len(pairs) > 1:
            names += f", and {len(pairs) - 1} more"
        lines.append(f"each ramp up and a ramp down make one cell's curve: {names}")
    return pairs + joined


def _joined(up: _Curve, down: _Curve, is_down_first: bool) -> _Curve:
    rise, fall = without_strays(up.readings), without_strays(down.readings)
    overlap = min(rise.max(), fall.max()) - max(rise.min(), fall.min())
    if overlap < 0.3 * min(np.ptp(rise), np.ptp(fall)):
        raise FileError(
            f"{up.name} and {down.name} cover different ranges, so they are not one cell's ramps; "
            "name the readings with --up and --down, or --ignore the other columns"
        )
    first, second = (down, up) if is_down_first else (up, down)
    pulses, readings = np.r_[first.pulses, second.pulses], np.r_[first.readings, second.readings]
    return _Curve(f"{up.name} and {down.name}", up.owner, pulses, readings)
