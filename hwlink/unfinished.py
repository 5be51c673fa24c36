"""Finding what an interrupted run has left of its recording."""

import glob
import json
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from hwlink_base.atomic import PathLike

_MAX_HEADER_BYTES = 1 << 20


class RecordedRig(ABC):
    """What a recording keeps of a rig, and gives back when its run is resumed."""

    @abstractmethod
    def scale(self) -> dict[str, float | None]:
        """Return the fields of the rig's scale."""

    @abstractmethod
    def most_pulses(self) -> int:
        """Return the pulses on the busiest cell, those of earlier runs included."""

    @abstractmethod
    def go_on_with(self, scale: dict[str, Any], pulses: int) -> None:
        """Take up the scale and the wear of the interrupted run."""


def latest_recording(path: PathLike) -> Path | None:
    """Return the newest of the recording at `path` and its unfinished forms, if there is one."""
    whole = Path(path)
    partials = whole.parent.glob(f"{glob.escape(whole.name)}.*partial")
    files = [each for each in (whole, *sorted(partials)) if each.is_file() and each.stat().st_size]
    return max(reversed(files), key=lambda each: each.stat().st_mtime_ns, default=None)


def recorded_scale(path: PathLike) -> dict[str, Any] | None:
    """Return the fields of the Scale of the rig whose run is to be resumed, if there are any."""
    found = latest_recording(path)
    if found is None:
        return None
    with found.open("rb") as file:
        try:
            scale = json.loads(file.readline(_MAX_HEADER_BYTES))["rig_scale"]
        except (ValueError, LookupError, TypeError):
            return None  # whoever reads the recording says what is wrong with it
    return scale if isinstance(scale, dict) else None
