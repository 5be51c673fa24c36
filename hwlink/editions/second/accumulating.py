"""Edition 2's plans for an accumulation."""

from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.array import Array


def no_guess(array: Array, start: AccumulationPlan, keeps_length: bool) -> None:
    """Search on a rig as on a board."""
