"""Board URLs: where the board is, and the options of the link."""

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from firmware_protocol.frames import DEFAULT_BAUD
from hwlink_base.checks import real_number, suggestion, whole_number
from hwlink_base.errors import InputError

DEFAULT_TIMEOUT_S = 8.0  # with the last blocking call, an error comes within 10 s
MIN_BAUD, MAX_BAUD = 300, 100_000_000
_OPTIONS = {"baud": int, "timeout_s": float}
_SCHEMES = ("socket", "rfc2217", "visa")


@dataclass(frozen=True)
class Address:
    """A parsed URL. `scheme` is empty for a local serial port."""

    scheme: str
    target: str
    baud: int
    timeout_s: float

    def __str__(self) -> str:
        return f"{self.scheme}://{self.target}" if self.scheme else self.target

    @property
    def open_timeout_s(self) -> float:
        """The longest that one attempt to connect may block."""
        return min(self.timeout_s, 1.5)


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
    return Address(
        scheme,
        target,
        whole_number(options["baud"] if baud is None else baud, "baud", MIN_BAUD, MAX_BAUD),
        real_number(
            options["timeout_s"] if timeout_s is None else timeout_s, "timeout_s", 0.05, 86_400
        ),
    )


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


def _options(query: str, url: str) -> dict[str, float]:
    options: dict[str, float] = {}
    for key, text in parse_qsl(query, keep_blank_values=True):
        if key not in _OPTIONS:
            raise InputError(f"{url} has an unknown option {key!r}; {suggestion(key, _OPTIONS)}")
        if key in options:
            raise InputError(f"{url} gives {key} twice; remove one")
        try:
            options[key] = _OPTIONS[key](text)
        except ValueError:
            kind = "a whole number" if key == "baud" else "a number"
            raise InputError(f"{key} in {url} must be {kind}, not {text!r}") from None
    return options
