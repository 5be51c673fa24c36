"""Board URLs: where the board is, and the options of the link."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from firmware_protocol.frames import DEFAULT_BAUD
from hwlink_base.checks import real_number, suggestion, whole_number
from hwlink_base.errors import InputError

DEFAULT_TIMEOUT_S = 8.0  # with the last blocking call, an error comes within 10 s
MIN_BAUD, MAX_BAUD = 300, 100_000_000
_LEVELS = {"1": True, "true": True, "on": True, "0": False, "false": False, "off": False}
# How each option's text is read, and what it must be.
_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "baud": (int, "a whole number"),
    "timeout_s": (float, "a number"),
    "dtr": (lambda text: _LEVELS[text.lower()], "1 or 0"),
    "rts": (lambda text: _LEVELS[text.lower()], "1 or 0"),
}
_SCHEMES = ("socket", "rfc2217", "visa")


@dataclass(frozen=True)
class Address:
    """A parsed URL. `scheme` is empty for a local serial port."""

    scheme: str
    target: str
    baud: int
    timeout_s: float
    dtr: bool | None = None  # None: low, where the library can open a port that way
    rts: bool | None = None

    def __str__(self) -> str:
        return f"{self.scheme}://{self.target}" if self.scheme else self.target

    @property
    def is_serial(self) -> bool:
        """Whether the host sets the line's baud rate, DTR and RTS."""
        is_asrl = self.scheme == "visa" and self.target.upper().startswith("ASRL")
        return is_asrl or self.scheme in ("", "rfc2217")

    @property
    def place(self) -> str:
        """A name of the port that its usual spellings share, through VISA or not."""
        name = self.target
        if self.scheme == "visa":
            if found := re.fullmatch(r"ASRL(.+?)(::INSTR)?", name, re.IGNORECASE):
                name = f"COM{found[1]}" if found[1].isdecimal() else found[1]
            elif found := re.fullmatch(r"TCPIP\d*::(.+)::(\d+)::SOCKET", name, re.IGNORECASE):
                name = f"{found[1]}:{found[2]}"
        with suppress(OSError, RuntimeError):  # the opening will say what is wrong with it
            if self.is_serial and Path(name).exists():
                return str(Path(name).resolve())
        return name.lower().removeprefix("\\\\.\\").replace("localhost:", "127.0.0.1:")


def parse_address(url: str, baud: int | None = None, timeout_s: float | None = None) -> Address:
    """Check a board's URL. `baud` and `timeout_s`, if given, override those in it."""
    if not isinstance(url, str) or not url.strip() or not url.strip().isprintable():
        raise InputError(f"a board's URL must be text such as /dev/ttyUSB0 or COM7, not {url!r}")
    place, _, query = url.strip().partition("?")
    scheme, separator, target = place.partition("://")
    scheme, target = (scheme.lower(), target) if separator else ("", place)
    if separator and scheme not in _SCHEMES:
        raise InputError(f"{url} has an unknown scheme; {suggestion(scheme, _SCHEMES)}")
    if not separator and re.fullmatch(r"[A-Za-z].*::.+|[\w.-]+:\d+", place):
        meant = "visa" if "::" in place else "socket"
        raise InputError(f"{place} is not the name of a serial port; write {meant}://{place}")
    if scheme in ("socket", "rfc2217"):
        target = _host_and_port(scheme, target)
    if not target:
        raise InputError(f"{url} names no port; write e.g. COM7 or visa://ASRL7::INSTR")
    options = {"baud": DEFAULT_BAUD, "timeout_s": DEFAULT_TIMEOUT_S, **_options(query, url)}
    address = Address(
        scheme,
        target,
        whole_number(options["baud"] if baud is None else baud, "baud", MIN_BAUD, MAX_BAUD),
        real_number(
            options["timeout_s"] if timeout_s is None else timeout_s, "timeout_s", 0.05, 86_400
        ),
        options.get("dtr"),
        options.get("rts"),
    )
    # A VISA alias, which has no "::", may stand for a serial port.
    is_alias = scheme == "visa" and "::" not in target
    if options.keys() & {"dtr", "rts"} and not (address.is_serial or is_alias):
        raise InputError(f"{address} is not a serial line; remove dtr and rts from the URL")
    return address


def _host_and_port(scheme: str, target: str) -> str:
    try:
        parts = urlsplit(f"//{target}")
        if parts.hostname and parts.port and parts.netloc == target.rstrip("/"):
            parts.hostname.encode("idna")
            return parts.netloc
    except ValueError:
        pass
    raise InputError(
        f"{scheme}://{target} needs a host and a port from 1 to 65535; "
        f"write e.g. {scheme}://127.0.0.1:5025"
    )


def _options(query: str, url: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, text in parse_qsl(query, keep_blank_values=True):
        if key not in _OPTIONS:
            raise InputError(f"{url} has an unknown option {key!r}; {suggestion(key, _OPTIONS)}")
        if key in options:
            raise InputError(f"{url} gives {key} twice; remove one")
        read, kind = _OPTIONS[key]
        try:
            options[key] = read(text)
        except (KeyError, ValueError):
            raise InputError(f"{key} in {url} must be {kind}, not {text!r}") from None
    return options
