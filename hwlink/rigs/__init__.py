"""A lab's own hardware as a Backend. docs/rigs.md is the manual."""

from hwlink.rigs.access import Calls, PulseBudgetError, Rig
from hwlink.rigs.backend import RigBackend, adapt
from hwlink.rigs.scale import Scale

__all__ = ["Calls", "PulseBudgetError", "Rig", "RigBackend", "Scale", "adapt"]
