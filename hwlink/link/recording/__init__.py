"""Recording the runs of any Backend, and playing them back with no board."""

from hwlink.link.recording.backends import Recorder, Replay

__all__ = ["Recorder", "Replay"]
