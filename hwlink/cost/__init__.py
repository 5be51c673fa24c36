"""Time and energy by the paper's cost model: its table, and projections of a run's ledger."""

from hwlink.cost.model import Cost, Primitive, Range, primitives
from hwlink.cost.projection import Projection, project

__all__ = ["Cost", "Primitive", "Projection", "Range", "primitives", "project"]
