"""The Crossbar, and the types that its public methods take and return.

Algorithms import from here alone, so that they can do nothing that a user's own code could not.
"""

from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.tiles.interface import TileReport, Tiles, Window

__all__ = [
    "AccumulationPlan",
    "Crossbar",
    "Ledger",
    "TileReport",
    "Tiles",
    "Window",
]
