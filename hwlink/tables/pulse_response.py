"""A user's table of a measured pulse response, as each cell's signed pulses and readings."""

import dataclasses
import io
import re
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hwlink.calibration.pulse_response.fit import directions
from hwlink.tables import TableOptions, read_table, read_text_columns
from hwlink.tables.options import as_tuple
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError

_UP = r"up|potentiat\w*|ltp|set|increase|pos(itive)?|p|\+"
_DOWN = r"down|dn|depress\w*|ltd|reset|decrease|neg(ative)?|d|[-\u2212]"
# Matched against a whole header, in lower case, with its words apart and its unit cut off.
_ROLES = {
    "direction": r"((pulse|write) )?(dir(ection)?|polarity|sign|phase|mode|type|amplitude|voltage)",
    "pulses": r"((n|no|num|number|cumulative|net|signed|total)( of)? )?"
    r"(pulses?|steps?|index|n|count)( (number|num|no|nr|count|index|idx|id|n))?",
    "cell": r"(cell|device|sample)( (id|name|number|no|index))?",
    "unrelated": r"t|times?(tamp)?( \w+)?|temp(erature)?( \w+)?|cycle( \w+)?|sweep( \w+)?"
    r"|(.* )?(width|voltage|std|stdev|sd|sigma|error)( \w+)?",
}
_RESISTANCE = r"r|res|.*(resistance|ohm|\u03c9).*"

Traces = dict[str, tuple[Floats, Floats]]


@dataclass(frozen=True)
class PulseTable:
    """Each cell's pulses and readings, and an account of how the table was understood."""

    traces: Traces
    lines: list[str]


def read_pulse_table(path: str, options: TableOptions) -> PulseTable:
    """Read a table with one reading, or one for each cell, in each row."""
    held = sys.stdin.buffer.read() if path == "-" else None
    texts = read_text_columns(path if held is None else io.BytesIO(held), options)
    roles = _roles(texts, options, path)
    left_out = [name for role in ("direction", "cell", "unrelated") for name in roles[role]]
    options = dataclasses.replace(
        options,
        ignore=(*as_tuple(options.ignore), *left_out),
        keep=(*as_tuple(options.keep), *roles["pulses"]),
    )
    table = read_table(path if held is None else io.BytesIO(held), options)
    columns = dict(zip(table.names, table.values.T, strict=True))
    others = tuple(each for each in table.usage.columns_left_out if each.name not in left_out)
    lines = dataclasses.replace(table.usage, columns_left_out=others).lines()
    lines += [f"left out {name}: by its header it is no reading" for name in roles["unrelated"]]
    rows = table.row_numbers - 1
    counter = columns.pop(roles["pulses"][0]) if roles["pulses"] else None
    if counter is None and not table.usage.has_header and _is_counter(table.values):
        counter, roles["pulses"] = columns.pop(table.names[0]), [table.names[0]]
    if not columns:
        raise FileError(f"{path} has no column of readings; add one, or --keep it")
    for name in filter(_is_resistance, columns):
        if columns[name].min() <= 0:
            raise FileError(f"{path}: {name} is not above zero throughout; give conductances")
        columns[name] = 1 / columns[name]
        lines.append(f"{name} is a resistance, so its inverse is used")
    lines += [
        f"column for the {role}: {roles[role][0]}"
        for role in _ROLES
        if role != "unrelated" and roles[role]
    ]
    if counter is None:
        counter = table.row_numbers.astype(np.float64)
        lines.append("no column counts the pulses, so each row is taken as one pulse")

    def cells_of(role: str) -> list[str] | None:
        return [texts[roles[role][0]][row] for row in rows] if roles[role] else None

    stated = cells_of("direction")
    signs = None if stated is None else _signs(stated, rows, f"{path}: {roles['direction'][0]}")
    owners = np.array(cells_of("cell") or [""] * len(rows))
    traces: Traces = {}
    for owner in dict.fromkeys(owners.tolist()):
        mine = owners == owner
        own = {name: values[mine] for name, values in columns.items()}
        found, how = _traces(counter[mine], None if signs is None else signs[mine], own)
        traces |= {f"cell {owner}, {name}" if owner else name: found[name] for name in found}
    return PulseTable(traces, [*lines, how])


def _words(name: str) -> str:
    bare = re.sub(r"\(.*\)|\[.*\]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return " ".join(re.findall(r"[^\W_]+", bare.lower()))


def _is_resistance(name: str) -> bool:
    return any(re.fullmatch(_RESISTANCE, text) for text in (name.lower(), _words(name)))


def _roles(texts: dict[str, list[str]], options: TableOptions, path: str) -> dict[str, list[str]]:
    """Say what each column is by its header. The rest are readings, as is any that is kept."""
    chosen = {_words(str(each)) for each in (*as_tuple(options.ignore), *as_tuple(options.keep))}
    roles: dict[str, list[str]] = {role: [] for role in _ROLES}
    for number, (name, cells) in enumerate(texts.items(), 1):
        role = next((r for r, pattern in _ROLES.items() if re.fullmatch(pattern, _words(name))), "")
        varies_freely = len(set(cells)) > max(len(cells) / 5, 3)
        if role in ("cell", "direction") and varies_freely:
            continue  # "Cell 1" or "Voltage" may be the reading itself
        if role and not chosen & {_words(name), str(number)}:
            roles[role].append(name)
    for role, names in roles.items():
        if len(names) > 1 and role != "unrelated":
            raise FileError(
                f"{path} has two columns for the {role}, {names[0]} and {names[1]}; --ignore one"
            )
    return roles


def _is_counter(values: Floats) -> bool:
    """Say whether the first of several columns is whole numbers that mostly move by one amount."""
    first = values[:, 0]
    moves = np.abs(np.diff(first))
    is_whole = values.shape[1] > 1 and len(moves) > 0 and np.array_equal(first, np.rint(first))
    return bool(is_whole and np.mean(moves == np.median(moves)) > 0.8)


def _signs(cells: list[str], rows: NDArray[np.integer], where: str) -> Floats:
    signs = {}
    for cell in set(cells):
        text = cell.lower().replace("\u2212", "-").replace(",", ".")
        if re.fullmatch(_UP, text) or re.fullmatch(_DOWN, text):
            signs[cell] = 1.0 if re.fullmatch(_UP, text) else -1.0
        elif re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text):
            signs[cell] = float(np.sign(float(text)))
        elif text in ("", "read", "start", "init", "initial", "none"):
            signs[cell] = 0.0
        else:
            raise FileError(
                f"{where} holds {cell!r} in row {rows[cells.index(cell)] + 1}; "
                "write up or down, or a signed number, or --ignore the column"
            )
    if not min(signs.values()) < 0 < max(signs.values()) and len(signs) > 1:
        raise FileError(f"{where} does not tell up from down; use +1 and -1, or --ignore it")
    return np.array([signs[cell] for cell in cells])


def _traces(
    counter: Floats, signs: Floats | None, readings: dict[str, Floats]
) -> tuple[Traces, str]:
    """Return each column's trace, and how the pulses' directions are known."""
    pulses, restarts = _pulses(counter)
    ups, downs = (
        [name for name in readings if re.search(rf"\b({word})\b", _words(name))]
        for word in (_UP.removesuffix(r"|p|\+"), _DOWN.partition("|d|")[0])
    )
    if signs is None and len(ups) == len(downs) == len(readings) / 2 and pulses.min() >= 0:
        both = np.concatenate([pulses, -pulses])
        pairs = zip(ups, downs, strict=True)
        joined = {f"{a} and {b}": (both, np.r_[readings[a], readings[b]]) for a, b in pairs}
        return joined, "each down column is taken to follow its up column"
    if signs is not None:
        pulses, how = np.abs(pulses) * signs, "directions are as stated"
    elif pulses.min() < 0:
        how = "directions follow the signs of the pulses"
    else:
        mean = np.sum([(v - v.mean()) / (np.ptp(v) or 1) for v in readings.values()], axis=0)
        signs = _by_runs(mean, restarts) if len(restarts) else directions(mean)
        pulses = pulses * signs
        turns = np.count_nonzero(np.diff(signs))
        how = f"no column gives the direction, so it is read off the curve, with {turns} turn(s)"
    return {name: (pulses, values) for name, values in readings.items()}, how


def _pulses(counter: Floats) -> tuple[Floats, NDArray[np.integer]]:
    """Return the pulses before each row, and the rows at which a count starts again."""
    moves = np.diff(counter, prepend=counter[0])
    usual = float(np.median(np.abs(moves)))
    if not usual:  # each row has its own count
        return counter, np.zeros(0, np.intp)
    restarts = np.flatnonzero((np.abs(moves) > 2 * usual) & (np.abs(counter) <= usual))
    moves[restarts] = counter[restarts]
    moves[0] = counter[0] if abs(counter[0]) <= usual else 0
    return moves, restarts


def _by_runs(mean: Floats, restarts: NDArray[np.integer]) -> Floats:
    runs = np.split(mean, restarts)
    if len({run[-1] > run[0] for run in runs}) == 1 or any(
        abs(run[-1] - run[0]) < np.ptp(run) / 2 for run in runs
    ):
        return directions(mean)  # the count restarts with each cycle, not with each direction
    return np.concatenate([np.full(len(run), 1.0 if run[-1] > run[0] else -1.0) for run in runs])
