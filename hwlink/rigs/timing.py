"""How long a rig's own calls take, and from that how long a job will."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hwlink_base.checks import Floats

PER_SLOT = "each pulse"  # among the times: what one more pulse or slot adds to a call


class Clock:
    """Counts and times the calls of each method. A call that pulses has a length, in slots."""

    def __init__(self) -> None:
        self.on_call: Callable[[], object] = lambda: None
        self.waited_s = 0.0  # in a job's own waits
        # By method: the totals of 1, slots, slots^2, seconds and slots x seconds.
        self._totals: dict[str, Floats] = defaultdict(lambda: np.zeros(5))

    def note(self, method: str, arguments: tuple[Any, ...], seconds: float) -> None:
        """Take in one call that has returned."""
        slots = 0
        if method in ("pulse", "pulse_lines"):
            slots = abs(arguments[2])
        elif method == "pulse_trains":
            slots = len(arguments[0])
        self._totals[method] += (1, slots, slots * slots, seconds, slots * seconds)
        self.on_call()

    @property
    def calls(self) -> dict[str, int]:
        """How often each method has returned."""
        return {method: int(totals[0]) for method, totals in self._totals.items()}

    def call_times_s(self) -> dict[str, float]:
        """Return the time of a call of each method that has been used, and that of a slot."""
        # One straight line through each method's calls; the slope is that of all of them.
        means = {method: totals / totals[0] for method, totals in self._totals.items()}
        spread = sum(self._totals[key][0] * (m[2] - m[1] ** 2) for key, m in means.items())
        together = sum(self._totals[key][0] * (m[4] - m[1] * m[3]) for key, m in means.items())
        slot_s = max(together / spread, 0) if spread > 0.5 else 0.0
        times_s = {method: max(m[3] - slot_s * m[1], 0) for method, m in means.items()}
        if spread > 0.5:
            times_s[PER_SLOT] = slot_s
        return {key: float(f"{seconds:.2g}") for key, seconds in times_s.items()}

    def duration_s(self, times_s: Mapping[str, float]) -> float | None:
        """Return how long these calls would take at such times, or None if one is not known."""
        if not self._totals.keys() <= times_s.keys():
            return None
        calls_s = sum(totals[0] * times_s[method] for method, totals in self._totals.items())
        slots = sum(totals[1] for totals in self._totals.values())
        return float(calls_s + slots * times_s.get(PER_SLOT, 0) + self.waited_s)
