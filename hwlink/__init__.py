"""Run streaming sketches, least squares and PCA on an analog crossbar chip or on its emulator."""

import importlib
from typing import TYPE_CHECKING

from hwlink_base.errors import (
    CalibrationError,
    ClippingWarning,
    DeviceError,
    FileError,
    HwlinkError,
    HwlinkWarning,
    InputError,
    LinkError,
    MissingExtraError,
    ProfileError,
    ProtocolError,
    ReplayError,
    StateLostError,
)
from hwlink_base.version import __version__

if TYPE_CHECKING:
    from hwlink.algorithms.background import Separation, subtract_background
    from hwlink.algorithms.pca.api import pca, pca_from_sketch
    from hwlink.algorithms.pca.operator import TiledMatrix
    from hwlink.algorithms.pca.result import PrincipalComponents
    from hwlink.algorithms.regression.api import classify, lstsq, lstsq_from_sketch
    from hwlink.algorithms.regression.models import Classifier, Fit, load_model
    from hwlink.algorithms.sketching.api import embedding, sketch
    from hwlink.algorithms.sketching.matrix import sketching_matrix
    from hwlink.algorithms.sketching.result import Sketch
    from hwlink.connection import connect
    from hwlink.crossbar.base import Crossbar
    from hwlink.crossbar.ledger import Ledger
    from hwlink.crossbar.operations.writing import WriteReport
    from hwlink.crossbar.tiles.held import TileReport

__all__ = [
    "CalibrationError",
    "Classifier",
    "ClippingWarning",
    "Crossbar",
    "DeviceError",
    "FileError",
    "Fit",
    "HwlinkError",
    "HwlinkWarning",
    "InputError",
    "Ledger",
    "LinkError",
    "MissingExtraError",
    "PrincipalComponents",
    "ProfileError",
    "ProtocolError",
    "ReplayError",
    "Separation",
    "Sketch",
    "StateLostError",
    "TileReport",
    "TiledMatrix",
    "WriteReport",
    "__version__",
    "classify",
    "connect",
    "embedding",
    "load_model",
    "lstsq",
    "lstsq_from_sketch",
    "pca",
    "pca_from_sketch",
    "sketch",
    "sketching_matrix",
    "subtract_background",
]

# Each module loads when one of its names is first used, so that `import hwlink` needs no NumPy.
_MODULES = {
    "algorithms.background": ("Separation", "subtract_background"),
    "algorithms.pca.api": ("pca", "pca_from_sketch"),
    "algorithms.pca.operator": ("TiledMatrix",),
    "algorithms.pca.result": ("PrincipalComponents",),
    "algorithms.regression.api": ("classify", "lstsq", "lstsq_from_sketch"),
    "algorithms.regression.models": ("Classifier", "Fit", "load_model"),
    "algorithms.sketching.api": ("embedding", "sketch"),
    "algorithms.sketching.matrix": ("sketching_matrix",),
    "algorithms.sketching.result": ("Sketch",),
    "connection": ("connect",),
    "crossbar.base": ("Crossbar",),
    "crossbar.ledger": ("Ledger",),
    "crossbar.tiles.held": ("TileReport",),
    "crossbar.writing": ("WriteReport",),
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for valid

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"hwlink.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'hwlink' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
