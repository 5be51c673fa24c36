"""Another name for `hwlink.calibration`. hwlink never imports it, as labs have their own."""

import sys

from hwlink.calibration import *  # noqa: F403
from hwlink.calibration import __all__ as __all__

# Its modules too, so that `calibration.bench.Bench` is the same class.
for _name, _module in list(sys.modules.items()):
    if _name.startswith("hwlink.calibration."):
        sys.modules[_name.removeprefix("hwlink.")] = _module
        if _name.count(".") == 2:
            globals()[_name.rpartition(".")[2]] = _module
