"""Loading a rig from Python code. Only the commands' --rig flag leads here; no URL or file does."""

import importlib
import importlib.util
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from hwlink.rigs.access import OPTIONAL_METHODS, described
from hwlink.rigs.backend import RigBackend, adapt
from hwlink_base.errors import DeviceError, FileError, InputError

DEFAULT_NAME = "rig"
OPTIONS_NAME = "adapt_options"
_OPTIONS = ("scale", "differential", "max_pulses", "max_pulses_per_cell", "name", "shape")


def split_source(source: str) -> tuple[str, str]:
    """Split `FILE.py:NAME` or `MODULE:NAME`, where the name is optional."""
    place, colon, name = source.rpartition(":")
    return (place, name) if colon and name.isidentifier() else (source, DEFAULT_NAME)


def load_rig(
    source: str,
    max_pulses: int | None = None,
    dry_run: bool = False,
    max_pulses_per_cell: int | None = None,
    resume: str | None = None,
) -> RigBackend:
    """Run a file or a module, and adapt the rig that it holds, or that a callable in it makes."""
    place, name = split_source(source)
    module = _imported(place)
    if not hasattr(module, name):
        raise InputError(
            f"{place} defines no {name}; name the rig, its class or a function that returns it, "
            f"as in {place}:MyRig"
        )
    options = getattr(module, OPTIONS_NAME, {})
    if not isinstance(options, dict) or not options.keys() <= set(_OPTIONS):
        raise InputError(f"{OPTIONS_NAME} in {place} must be a dict of {', '.join(_OPTIONS)}")
    limits = {"max_pulses": max_pulses, "max_pulses_per_cell": max_pulses_per_cell}
    options = options | {key: limit for key, limit in limits.items() if limit is not None}
    rig = getattr(module, name)
    shape = options.pop("shape", getattr(rig, "shape", None))
    if isinstance(rig, type) or (callable(rig) and not hasattr(rig, "pulse")):
        if dry_run and isinstance(shape, tuple | list):  # a constructor may switch outputs on
            return adapt(_outline(rig, shape), dry_run=True, **options)
        try:
            rig = rig()
        except Exception as error:
            raise DeviceError(f"{name}() of {place} raised {described(error)}") from error
    try:
        backend = _adapted(rig, options, dry_run, resume, place)
    except BaseException:
        _let_go(rig)
        raise
    if dry_run:
        _let_go(rig)
    return backend


def _outline(maker: Any, shape: object) -> Any:
    """Return what a rig's class says of it. A function that makes a rig says nothing."""
    keys = (*OPTIONAL_METHODS, "max_slots", "unsigned_inputs")
    stated = {key: getattr(maker, key) for key in keys if hasattr(maker, key)}
    stated = {key: value for key, value in stated.items() if not isinstance(value, property)}
    kind = type(getattr(maker, "__name__", DEFAULT_NAME), (SimpleNamespace,), {})
    return kind(shape=shape, pulse=maker, read=maker, **stated)  # a dry run calls neither


def _adapted(
    rig: Any, options: dict[str, Any], dry_run: bool, resume: str | None, place: str
) -> RigBackend:
    if not isinstance(rig, RigBackend):
        return adapt(rig, dry_run=dry_run, resume=resume, **options)
    if dry_run or options:
        raise InputError(
            f"{place} calls adapt itself, so no dry run, budget or option can be applied; "
            f"give the bare rig, and put adapt's arguments in a dict named {OPTIONS_NAME}"
        )
    return rig


def _let_go(rig: Any) -> None:
    with suppress(Exception):
        rig.close()


def _imported(place: str) -> ModuleType:
    path = Path(place)
    is_module = path.suffix != ".py" and all(part.isidentifier() for part in place.split("."))
    if "." in place and path.suffix != ".py" and path.is_file():
        # As a module's name, data.csv would run a data.py that the user never named.
        raise FileError(f"{place} is not a Python file; give --rig the .py file of the rig")
    if not is_module and (path.suffix != ".py" or not path.is_file()):
        raise FileError(f"{place} is neither a Python file nor a module's name; check the path")
    # Last on the path, so that a lab's files are found but shadow nothing.
    folder = str(Path.cwd() if is_module else path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        return importlib.import_module(place) if is_module else _run_file(path)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{place}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module {place}; check it, or name a .py file") from None
        raise DeviceError(f"loading {place} raised {described(error)}; mend that file") from error


def _run_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"hwlink_rig_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
