"""Profiles as TOML files: the shipped ones and users' own."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from hwlink_base.atomic import PathLike, write_text
from hwlink_base.checks import suggestion
from hwlink_base.errors import FileError, ProfileError
from hwlink_base.settings_file import read_toml
from sim_backend.profile import MAX_NAME_BYTES, Profile

FORMAT_VERSION = 2  # adds keys to version 1, and changes the meaning of none
_SHIPPED = Path(__file__).with_name("profiles")


def profile_names() -> list[str]:
    """Return the names of the shipped profiles."""
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_profile(name_or_path: PathLike) -> Profile:
    """Load the shipped profile, or the TOML file, that `name_or_path` names.

    A key that a file leaves out has the value of its `base` profile, `capacitor` by default. A
    missing or invalid file raises ProfileError.
    """
    path = Path(name_or_path)
    if str(name_or_path) in profile_names():
        path = _SHIPPED / f"{name_or_path}.toml"
    elif not path.is_file():
        raise ProfileError(
            f"there is no profile or file named {str(name_or_path)!r}; "
            f"give a TOML file or one of: {', '.join(profile_names())}"
        )
    try:
        return _from_keys(read_toml(path, "profile"), path.stem)
    except FileError as error:
        raise ProfileError(str(error)) from error
    except ProfileError as error:
        raise ProfileError(f"profile {name_or_path}: {error}") from None


def save_profile(profile: Profile, path: PathLike, *, comment: str = "") -> None:
    """Write every key of `profile` that is set to `path`, as TOML, below `comment`.

    A path that cannot be written raises FileError, and an existing file is then kept.
    """
    lines = [f"# {line}" for line in comment.splitlines()]
    lines.append(f"format_version = {FORMAT_VERSION}")
    for each in dataclasses.fields(profile):
        if each.name != "maps" and getattr(profile, each.name) is not None:
            lines.append(f"{each.name} = {_toml(getattr(profile, each.name))}")
    if profile.maps:
        lines += ["", "[maps]"]
        lines += [f"{key} = {_toml(values)}" for key, values in profile.maps.items()]
    write_text(path, "\n".join(lines) + "\n")


def _from_keys(keys: dict[str, Any], file_stem: str) -> Profile:
    if not keys:
        raise ProfileError('the file sets no key; write at least one, such as base = "capacitor"')
    version = keys.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise ProfileError(f"format_version must be a whole number such as 1, not {version!r}")
    if version > FORMAT_VERSION:
        raise ProfileError(
            f"format_version is {version}, and this hwlink reads 1 to {FORMAT_VERSION}; "
            "upgrade hwlink"
        )
    base = keys.pop("base", None)
    if base is not None and base not in profile_names():
        raise ProfileError(f"base {base!r} is unknown; {suggestion(str(base), profile_names())}")
    keys.setdefault(
        "name", file_stem.encode(errors="ignore")[:MAX_NAME_BYTES].decode(errors="ignore")
    )
    return (load_profile(base) if base else Profile()).replace(**keys)


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.ndim == 2:
            return "[\n" + "".join(f"  {_toml(row)},\n" for row in value) + "]"
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else repr(value)
