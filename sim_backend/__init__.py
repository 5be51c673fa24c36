"""A seeded, bit-accurate emulator of the chip. docs/emulator.md states its model."""

from sim_backend.emulator import Emulator
from sim_backend.profile import Profile
from sim_backend.profile_file import load_profile, profile_names, save_profile

__all__ = ["Emulator", "Profile", "load_profile", "profile_names", "save_profile"]
