"""Another name for `hwlink.calibration`. hwlink never imports it, as labs have their own."""

from hwlink.calibration import *  # noqa: F403
from hwlink.calibration import __all__ as __all__
