"""Recording the runs of any Backend, and playing them back with no board."""

from hwlink.link.recording.recorder import Recorder
from hwlink.link.recording.replay import Replay

__all__ = ["Recorder", "Replay"]
