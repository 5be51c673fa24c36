"""A lab's own hardware as a Backend. docs/rigs.md is the manual."""

from hwlink.rigs.access import Calls, Rig
from hwlink.rigs.backend import RigBackend, adapt
from hwlink.rigs.scale import Scale
from hwlink_base.errors import PulseBudgetError

__all__ = ["Calls", "PulseBudgetError", "Rig", "RigBackend", "Scale", "adapt"]
