"""Run streaming sketches, least squares and PCA on an analog crossbar chip or on its emulator.

Start with `connect`, which returns a `Crossbar`, or with `sketch`, `lstsq`, `classify`, `pca` and
`solve`. Every error that hwlink raises on purpose is a `HwlinkError`. `__version__` is the release.
"""

import lazy_loader

from hwlink.moved import install as _install_moved_names
from hwlink_base.version import __version__  # noqa: F401

_install_moved_names()

# The names are listed in __init__.pyi, and load on first use, so `import hwlink` needs no NumPy.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from hwlink import *` must not replace a lab's own module named calibration or rigs.
__all__ = [name for name in (*_names, "__version__") if name not in ("calibration", "rigs")]
