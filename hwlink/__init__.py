"""Run streaming sketches, least squares and PCA on an analog crossbar chip or on its emulator."""

from hwlink.algorithms.regression.api import classify, lstsq, lstsq_from_sketch
from hwlink.algorithms.regression.models import Classifier, Fit, load_model
from hwlink.algorithms.sketching.api import embedding, sketch
from hwlink.algorithms.sketching.matrix import sketching_matrix
from hwlink.algorithms.sketching.result import Sketch
from hwlink.connection import connect
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.writing import WriteReport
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
    "ProfileError",
    "ProtocolError",
    "ReplayError",
    "Sketch",
    "StateLostError",
    "WriteReport",
    "__version__",
    "classify",
    "connect",
    "embedding",
    "load_model",
    "lstsq",
    "lstsq_from_sketch",
    "sketch",
    "sketching_matrix",
]
