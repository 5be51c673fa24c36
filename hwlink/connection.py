"""From a URL to a Crossbar."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from firmware_protocol.backend import Backend, abandon
from hwlink.crossbar.analog import AnalogCrossbar
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.digital import DigitalCrossbar
from hwlink.crossbar.model import measured_model, stated_model
from hwlink.crossbar.runner import Runner
from hwlink.edition import NEWEST, Edition, edition_numbered, edition_of
from hwlink.wear import Wear
from hwlink_base.atomic import PathLike, check_writable
from hwlink_base.checks import suggestion, whole_number
from hwlink_base.errors import InputError, ProfileError
from hwlink_base.limits import MAX_ARRAY_LINES
from hwlink_base.streams import MAX_SEED

if TYPE_CHECKING:
    from hwlink.calibration import Calibration

Device = Crossbar | Backend | PathLike | None
DEFAULT_URL = "sim://"
SCHEMES = ("sim", "digital", "socket", "rfc2217", "visa", "replay")
_TEXT_OPTIONS = ("profile", "engine", "name", "chip_id")


def connect(
    url: PathLike | Backend | None = None,
    *,
    calibration: "PathLike | Calibration | None" = None,
    array: int | None = None,
    seed: int = 0,
    record: PathLike | None = None,
    resume: bool = False,
    max_pulses_per_cell: int | None = None,
) -> Crossbar:
    """Open a device, and return a Crossbar on one of its arrays.

    - `url`: such as "sim://?seed=7", "COM7" or "visa://...", or a Backend. It defaults to the
      environment's HWLINK_DEVICE, and then to "sim://". Any URL takes `edition=N`, to send the
      programs of an earlier edition.
    - `calibration`: a file from `hwlink calibrate`, or a `Calibration`. Its array becomes the
      default.
    - `array`: counts from 0; by default the URL's `array`, or the board's choice.
    - `seed`: for the host's own random numbers, such as rounding. An emulated chip's seed is part
      of its URL.
    - `record`: a file to write, which `replay://FILE` can play back.
    - `resume`: first replay what an interrupted run recorded in `record`, and then go on live. A
      run that differs from the recorded one raises ReplayError, and the file is kept.
    - `max_pulses_per_cell`: a limit on this connection's pulses. A program that would pass it
      raises `hwlink.rigs.PulseBudgetError`, and does not run. Give a rig's limit to `adapt`.

    If this process already has the board's port open, that connection is closed first. A bad URL or
    argument raises InputError, a board that cannot be reached LinkError, and a damaged calibration,
    or one of another chip, CalibrationError.
    """
    seed = whole_number(seed, "seed", 0, MAX_SEED)
    if max_pulses_per_cell is not None:
        max_pulses_per_cell = whole_number(max_pulses_per_cell, "max_pulses_per_cell", 0)
        if hasattr(url, "make_dry_run"):  # whose resets are pulses that no program shows
            raise InputError("give a rig's max_pulses_per_cell to hwlink.adapt, not to connect")
    if resume and record is None:
        raise InputError("resume needs the recording to go on with; give record= too")
    if record is not None:
        if not isinstance(record, str | os.PathLike):
            raise InputError(f"record must be the path of a file to write, not {record!r}")
        check_writable(record)
    found = None if calibration is None else _loaded(calibration)
    if url is None or isinstance(url, str | os.PathLike):
        name = default_url() if url is None else os.fspath(url)
        address, stated_array = _take_option(name, "array")
        address, number = _take_option(address, "edition")
        edition = None if number is None else edition_numbered(number)
        array = stated_array if array is None else array
        if _scheme(address) == "digital":
            if calibration is not None or record is not None or array not in (None, 0):
                raise InputError("digital:// has no chip to calibrate or record, and one array")
            return DigitalCrossbar(name, _digital_shape(address), edition or NEWEST)
        if _scheme(address) not in ("sim", "replay"):
            _take_over(address, record)
        backend = open_backend(address)
    elif hasattr(url, "run") and hasattr(url, "info"):
        name, backend, edition = type(url).__name__, url, None
    elif hasattr(url, "pulse") and hasattr(url, "read") and not isinstance(url, Crossbar):
        raise InputError(f"{type(url).__name__} is a rig; connect to hwlink.adapt(rig)")
    else:
        raise InputError(f"a device must be a URL such as 'sim://' or a Backend, not {url!r}")
    try:
        info, asked = backend.info, edition
        edition = _agreed(asked, backend, name)
        if array is not None:
            array = whole_number(array, "array", 0, len(info.arrays) - 1)
        if found is not None and not resume:
            found.require_match(info, array)
        if record is not None:
            from hwlink.link import Recorder

            backend = recorder = Recorder(backend, record, asked, resume=bool(resume))
            info, edition = recorder.info, recorder.edition  # a resumed run has its earlier ones
        if found is not None and resume:
            found.require_match(info, array)
        if array is None:
            array = found.array if found else info.default_array
        model = measured_model(found, info) if found else stated_model(info, array)
        runner = edition.part(Runner)(backend, edition)
        if max_pulses_per_cell is not None:
            runner.wear = Wear(info, max_pulses_per_cell)
        return edition.part(AnalogCrossbar)(name, runner, array, model, seed)
    except BaseException:
        if backend is not url:  # a caller's own Backend may be in use, or recording
            abandon(backend)
        raise


@contextmanager
def using(device: Device) -> Iterator[Crossbar]:
    """Yield `device` as a Crossbar; close it afterwards only if it was opened here."""
    if isinstance(device, Crossbar):
        yield device
    elif device is None or isinstance(device, str | os.PathLike):
        with connect(device) as chip:
            yield chip
    else:
        yield connect(device)


def default_url() -> str:
    """Return the URL to use when none is given."""
    return os.environ.get("HWLINK_DEVICE") or DEFAULT_URL


def open_backend(url: str) -> Backend:
    """Open the emulator, a board or a recording."""
    scheme = _scheme(url)
    if scheme == "digital":
        raise InputError("digital:// has no codes and runs no programs; use sim:// or a board")
    if scheme == "sim":
        return _open_emulator(url)
    from hwlink import link

    return link.Replay(url.partition("://")[2]) if scheme == "replay" else link.open_board(url)


def _take_over(url: str, record: PathLike | None) -> None:
    from hwlink.link.address import parse_address
    from hwlink.link.holders import take_over

    take_over(parse_address(url), None if record is None else check_writable(record).resolve())


def _loaded(given: "PathLike | Calibration") -> "Calibration":
    from hwlink.calibration import Calibration

    if isinstance(given, str | os.PathLike):
        return Calibration.load(given)
    if not isinstance(given, Calibration):
        raise InputError(f"calibration must be a file's path or a Calibration, not {given!r}")
    return given


def _scheme(url: str) -> str:
    """Return the URL's scheme, or nothing for a serial port's name."""
    scheme, separator, _ = url.partition("://")
    if separator and scheme.lower() not in SCHEMES:
        known = [f"{each}://" for each in SCHEMES]
        raise InputError(f"unknown kind of device in {url!r}; {suggestion(f'{scheme}://', known)}")
    if not separator and (not url.strip() or re.split("[:?]", url)[0].lower() in SCHEMES):
        raise InputError(f"{url!r} is not a device; write a URL such as sim:// or a serial port")
    return scheme.lower() if separator else ""


def _agreed(asked: Edition | None, backend: Backend, url: str) -> Edition:
    """Return the edition of a connection. A recording can only be played in its own."""
    own = edition_of(backend)
    if asked not in (None, own) and _scheme(url) == "replay":
        raise InputError(f"{url} was recorded in edition {own.number}; leave edition= out")
    return asked or own


def _take_option(url: str, key: str) -> tuple[str, int | None]:
    """Split off an option that any URL may have."""
    address, _, query = url.partition("?")
    options = query.split("&")
    stated = [each for each in options if each.startswith(f"{key}=")]
    if not stated:
        return url, None
    if len(stated) > 1:
        raise InputError(f"{url!r} gives {key} twice; keep one")
    options.remove(stated[0])
    return f"{address}?{'&'.join(options)}".removesuffix("?"), _value(stated[0].partition("=")[2])


def option_texts(url: str) -> list[tuple[str, str]]:
    """Return the keys and values after a URL's question mark."""
    # Not parse_qs: it would turn the + of a path or an exponent into a space.
    pairs = (unquote(each).partition("=") for each in url.partition("?")[2].split("&") if each)
    return [(key, text) for key, _, text in pairs]


def _options(url: str) -> dict[str, Any]:
    place = url.partition("://")[2].partition("?")[0]
    if place.strip("/"):
        raise InputError(f"{url!r} has {place!r} before its options; write them as ?key=value")
    options: dict[str, Any] = {}
    for key, text in option_texts(url):
        if key in options:
            raise InputError(f"{url!r} gives {key} twice; keep one")
        options[key] = text if key in _TEXT_OPTIONS else _value(text)
    return options


def _value(text: str) -> Any:
    """Read a value as a profile would; what is none stays text, for its user to refuse by name."""
    try:
        return int(text) if text.isdecimal() else tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        try:
            return float(text)
        except ValueError:
            return text


def _open_emulator(url: str) -> Backend:
    from sim_backend import Emulator, load_profile

    options = _options(url)
    for key in options.keys() & {"array", "edition"}:
        raise InputError(
            f"{url!r} is opened here as a whole chip; move {key}= to the URL that you connect to"
        )
    ours = {key: options.pop(key) for key in ("seed", "engine", "threads") if key in options}
    profile = load_profile(options.pop("profile", "capacitor"))
    known = ["profile", "seed", "array", "edition", "engine", "threads", *vars(profile)]
    for key in options.keys() - known:
        raise ProfileError(f"sim:// has no option or profile key {key!r}; {suggestion(key, known)}")
    return Emulator(profile.replace(**options), **ours)


def _digital_shape(url: str) -> tuple[int, int]:
    options = {"rows": 100, "columns": 100, **_options(url)}
    for key in options.keys() - {"rows", "columns"}:
        raise InputError(
            f"digital:// has no option {key!r}; {suggestion(key, ['rows', 'columns'])}"
        )
    rows, columns = (whole_number(n, key, 1, MAX_ARRAY_LINES) for key, n in options.items())
    return rows, columns
