"""The driver of real boards, and recordings of runs. docs/link.md is the manual."""

from hwlink.link.driver import Driver, open_board
from hwlink.link.recording import Recorder, Replay
from hwlink.link.stats import LinkStats

__all__ = ["Driver", "LinkStats", "Recorder", "Replay", "open_board"]
