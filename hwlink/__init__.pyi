"""The one list of hwlink's public names. `__init__.py` loads each when it is first used."""

from . import calibration as calibration
from . import rigs as rigs
from .algorithms.background import Separation as Separation
from .algorithms.background import subtract_background as subtract_background
from .algorithms.pca.api import pca as pca
from .algorithms.pca.api import pca_from_sketch as pca_from_sketch
from .algorithms.pca.operator import TiledMatrix as TiledMatrix
from .algorithms.pca.result import PrincipalComponents as PrincipalComponents
from .algorithms.regression.api import classify as classify
from .algorithms.regression.api import lstsq as lstsq
from .algorithms.regression.api import lstsq_from_sketch as lstsq_from_sketch
from .algorithms.regression.models import Classifier as Classifier
from .algorithms.regression.models import Fit as Fit
from .algorithms.regression.models import load_model as load_model
from .algorithms.sketching.embedding import embedding as embedding
from .algorithms.sketching.result import Sketch as Sketch
from .algorithms.sketching.sketcher import sketch as sketch
from .algorithms.solving.api import Solution as Solution
from .algorithms.solving.api import solve as solve
from .connection import connect as connect
from .crossbar.base import Crossbar as Crossbar
from .crossbar.cells import CellCurve as CellCurve
from .crossbar.ledger import Ledger as Ledger
from .crossbar.tiles.interface import TileReport as TileReport
from .crossbar.writing import WriteReport as WriteReport
from .errors import CalibrationError as CalibrationError
from .errors import ClippingWarning as ClippingWarning
from .errors import DeviceError as DeviceError
from .errors import FileError as FileError
from .errors import HwlinkError as HwlinkError
from .errors import HwlinkWarning as HwlinkWarning
from .errors import InputError as InputError
from .errors import LinkError as LinkError
from .errors import MissingExtraError as MissingExtraError
from .errors import ProfileError as ProfileError
from .errors import ProtocolError as ProtocolError
from .errors import ReplayError as ReplayError
from .errors import StateLostError as StateLostError
from .random_matrix import sketching_matrix as sketching_matrix
from .rigs import adapt as adapt

__version__: str
