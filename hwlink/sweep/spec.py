"""A sweep's TOML file, checked whole before any work starts."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hwlink.edition import NEWEST, Edition
from hwlink.sweep.data import Data, beside, check_keys, load_data
from hwlink.sweep.tasks import TASKS, Point, check_flags
from hwlink_base.atomic import PathLike
from hwlink_base.checks import suggestion, whole_number
from hwlink_base.errors import FileError, InputError
from hwlink_base.limits import MAX_SWEEP_POINTS
from hwlink_base.progress import track
from hwlink_base.settings_file import read_toml
from hwlink_base.streams import MAX_SEED
from sim_backend.profile import Profile
from sim_backend.profile_file import load_profile, profile_names

FORMAT_VERSION = 1
DEFAULT_SEEDS = 3
_TABLES = ("data", "settings", "grid", "plot")
_PROFILE_KEYS = [each.name for each in dataclasses.fields(Profile) if each.name != "maps"]
_CHIP_KEYS = ["profile", "calibrate", *_PROFILE_KEYS]


@dataclass(frozen=True, eq=False, kw_only=True)
class Spec:
    """A task over a grid. Points are numbered in the grid's order, with the seed changing first."""

    task: str
    settings: Mapping[str, Any]  # the same at every point
    grid: Mapping[str, Sequence[Any]]
    seeds: Sequence[int]
    profiles: Mapping[str, Profile]
    data: Data | None
    metric: str  # to plot
    x: str | None
    identity: Mapping[str, str]  # fingerprints of all that decides the results
    inputs: tuple[Path, ...]

    def __len__(self) -> int:
        return math.prod(map(len, self.grid.values())) * len(self.seeds)

    def values_at(self, number: int) -> dict[str, Any]:
        """Return a point's settings, grid values and seed, as the spec spells them."""
        chosen = {}
        for key, values in reversed([*self.grid.items(), ("seed", self.seeds)]):
            number, place = divmod(number, len(values))
            chosen[key] = values[place]
        return {**self.settings, **dict(reversed(chosen.items()))}

    def point(self, number: int, edition: Edition = NEWEST) -> Point:
        """Return all that a worker needs to run a point."""
        values = self.values_at(number)
        options = {key: values[key] for key in TASKS[self.task].options if key in values}
        profile, is_calibrated = self.profile_for(values), values.get("calibrate", False)
        return Point(self.task, profile, values["seed"], options, self.data, is_calibrated, edition)

    def profile_for(self, values: Mapping[str, Any]) -> Profile:
        """Return the profile that these values name, with their changes."""
        changes = {key: value for key, value in values.items() if key in _PROFILE_KEYS}
        return self.profiles[values["profile"]].replace(**changes)


def load_spec(path: PathLike) -> Spec:
    """Read a spec with its data and profiles, and check every value."""
    keys = read_toml(path, "sweep")
    try:
        return _from_keys(keys, Path(path))
    except InputError as error:
        raise FileError(f"sweep {path}: {error}") from error


def _from_keys(keys: dict[str, Any], path: Path) -> Spec:
    version = whole_number(keys.get("format_version", FORMAT_VERSION), "format_version", 1)
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version!r}, and this hwlink reads {FORMAT_VERSION}; upgrade hwlink"
        )
    data_keys, settings, grid, plot = (_table(keys, name) for name in _TABLES)
    _check_places(keys, {"data": data_keys, "settings": settings, "grid": grid, "plot": plot})
    name = keys.get("task")
    if not isinstance(name, str) or name not in TASKS:
        wrong = "it names no task" if name is None else f"there is no task {name!r}"
        raise InputError(f"{wrong}; {suggestion(str(name), TASKS)}")
    task, seeds = TASKS[name], _seeds(keys, grid)
    for where, table in (("settings", settings), ("grid", grid)):
        check_keys(table, [*task.options, *_CHIP_KEYS], f"of [{where}] for {name}")
    _check_grid(grid, settings, len(seeds))
    if "profile" not in grid:
        settings = {"profile": "capacitor", **settings}
    profiles, files = _profiles(grid.get("profile") or [settings["profile"]], path.parent)
    if name == "paper" and data_keys:
        raise InputError("the paper task draws its own data; remove [data]")
    metric, x = _plot_choice(plot, task.metrics, grid)
    data = None if name == "paper" else load_data(name, data_keys, path.parent)
    # As written and not as filled in, so that a later release finds the same fingerprint.
    stated = [name, data_keys, settings, list(grid.items()), list(seeds)]
    spec = Spec(
        task=name,
        settings=settings,
        grid=grid,
        seeds=seeds,
        profiles=profiles,
        data=data,
        metric=metric,
        x=x,
        identity={
            "spec": _fingerprint(stated),
            "data": data.digest() if data else "",
            "profiles": _fingerprint([read_toml(file, "profile") for file in files]),
        },
        inputs=(path, *files, *([data.file] if data and data.file else [])),
    )
    for values in _combinations(spec, _CHIP_KEYS):
        check_flags(values, "calibrate")
        spec.profile_for(values)
    for options in _combinations(spec, task.options):
        task.check(options, data)
    return spec


def _table(keys: Mapping[str, Any], name: str) -> dict[str, Any]:
    table = keys.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table; write [{name}] above its keys")
    return dict(table)


def _check_places(keys: Mapping[str, Any], tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse a good key in the wrong place, by naming the right one."""
    for key in keys:
        if key in _CHIP_KEYS or any(key in t.options for t in TASKS.values()):
            raise InputError(f"{key} belongs under [settings], or as a list under [grid]")
    check_keys(keys, ["format_version", "task", "seeds", *_TABLES], "of a sweep")
    for name, table in tables.items():
        if "task" in table or ("seeds" in table and name != "grid"):
            key = "task" if "task" in table else "seeds"
            raise InputError(f"{key} is under [{name}]; move it above the first table")


def _seeds(keys: Mapping[str, Any], grid: dict[str, Any]) -> Sequence[int]:
    """Return the seeds, and take them out of `grid` if they are given there."""
    given = [grid.pop(key) for key in ("seeds", "seed") if key in grid]
    given += [keys["seeds"]] if "seeds" in keys else []
    if len(given) > 1:
        raise InputError("the seeds are given twice; keep one")
    seeds = given[0] if given else DEFAULT_SEEDS
    if not isinstance(seeds, list):
        return range(whole_number(seeds, "seeds, as a count of sweep points,", 1, MAX_SWEEP_POINTS))
    _check_axis("seeds", seeds)
    return [whole_number(seed, "a seed", 0, MAX_SEED) for seed in seeds]


def _check_grid(grid: Mapping[str, Any], settings: Mapping[str, Any], seeds: int) -> None:
    for key, values in grid.items():
        if key in settings:
            raise InputError(f"{key} is under both [settings] and [grid]; keep one")
        _check_axis(key, values)
    if (points := math.prod(map(len, grid.values())) * seeds) > MAX_SWEEP_POINTS:
        raise InputError(
            f"it has {points:,} points, over the limit of {MAX_SWEEP_POINTS:,}; "
            "use fewer values or seeds, or split it"
        )


def _check_axis(key: str, values: Any) -> None:
    if not isinstance(values, list) or not values:
        raise InputError(f"{key} must be a list of values to try, in brackets, not {values!r}")
    seen = set()
    for value in values:
        if (mark := value if isinstance(value, int | float) else repr(value)) in seen:
            raise InputError(f"{key} lists {value!r} twice; keep one")
        seen.add(mark)


def _profiles(names: Sequence[Any], folder: Path) -> tuple[dict[str, Profile], list[Path]]:
    for name in names:
        if not isinstance(name, str):
            raise InputError(
                f"a profile must be one name or file in quotes, not {name!r}; "
                "list several under [grid]"
            )
    files = {name: beside(folder, name) for name in names if name not in profile_names()}
    return {name: load_profile(files.get(name, name)) for name in names}, list(files.values())


def _plot_choice(
    plot: Mapping[str, Any], metrics: Sequence[str], grid: Mapping[str, Sequence[Any]]
) -> tuple[str, str | None]:
    check_keys(plot, ["metric", "x"], "of [plot]")
    varied = [key for key, values in grid.items() if len(values) > 1] or list(grid)
    numeric = [key for key in varied if all(type(v) in (int, float) for v in grid[key])]
    metric, x = plot.get("metric", metrics[0]), plot.get("x", next(iter(numeric or varied), None))
    if metric not in metrics:
        raise InputError(f"there is no metric {metric!r}; {suggestion(str(metric), metrics)}")
    if x is not None and x not in list(grid):
        remedy = suggestion(str(x), grid) if grid else "remove it"
        raise InputError(f"x in [plot] is {x!r}, which is not a key of [grid]; {remedy}")
    return metric, x


def _combinations(spec: Spec, keys: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield every combination of values that these keys take."""
    axes = {key: [value] for key, value in spec.settings.items()} | dict(spec.grid)
    axes = {key: values for key, values in axes.items() if key in keys}
    with track("Checking the grid", math.prod(map(len, axes.values()))) as advance:
        for values in itertools.product(*axes.values()):
            yield dict(zip(axes, values, strict=True))
            advance(1)


def _fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
