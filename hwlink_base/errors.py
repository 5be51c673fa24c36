"""Every error and warning that hwlink raises on purpose. Messages are one line: cause; remedy."""

import sys
import warnings

_PACKAGES = ("hwlink", "calibration", "sim_backend", "firmware_protocol", "hwlink_base")


class HwlinkError(Exception):
    """The base of every error that hwlink raises on purpose."""


class InputError(HwlinkError, ValueError):
    """An argument, an array, a URL or a setting is not usable."""


class FileError(InputError):
    """A file is missing, damaged, ambiguous or cannot be written."""


class ProfileError(InputError):
    """An emulator profile is unknown or invalid."""


class CalibrationError(HwlinkError):
    """A calibration is damaged, belongs to another chip or could not be made."""


class MissingExtraError(HwlinkError, ImportError):
    """An optional dependency is not installed."""


class ProtocolError(HwlinkError):
    """Bytes or a program break the wire protocol."""


class LinkError(HwlinkError):
    """The board cannot be reached, or stopped answering."""


class StateLostError(LinkError):
    """The board rebooted, or another host used it: the array no longer holds our state."""


class ReplayError(HwlinkError):
    """A run differs from the recording that it is played against."""


class DeviceError(HwlinkError):
    """The array answers, but its answers do not follow its inputs."""


class PulseBudgetError(DeviceError):
    """The next step would have passed `max_pulses` or `max_pulses_per_cell`, and was not taken."""


class HwlinkWarning(UserWarning):
    """A result was produced, but is less accurate than the caller may assume."""


class ClippingWarning(HwlinkWarning):
    """The ADC or the cells ran out of range."""


def warn(message: str, category: type[HwlinkWarning] = HwlinkWarning) -> None:
    """Warn at the user's line, however deep in hwlink the cause was found."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
