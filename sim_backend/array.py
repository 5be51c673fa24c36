"""One emulated array's state: its charge, its place in its noise, and when it last leaked."""

import numpy as np

from hwlink_base.streams import Stream
from sim_backend import reference
from sim_backend.cells import draw_cells
from sim_backend.engine import Engine, Events, Weights
from sim_backend.noise import event_keys, scramble
from sim_backend.profile import Profile


class ArrayState:
    """An array as at power-up: just reset."""

    def __init__(self, profile: Profile, seed: int, index: int, engine: Engine) -> None:
        self.cells = draw_cells(profile, seed, index)
        self.weights: Weights = np.zeros(self.cells.upper.shape, np.int32)
        self._engine = engine
        self._identity = self._stream = Stream(seed, "noise", index).word()
        self._events = 0
        self._leaked_until_ns = 0
        self.reset(tag=0, done_ns=0)

    def reset(self, tag: int, done_ns: int) -> None:
        """Discharge the cells. Leak ticks count from here, so a tag forgets all history."""
        if tag:
            self._stream = self._identity ^ int(scramble(np.array([tag], np.uint64))[0])
            self._events = 0
        self._leaked_until_ns = done_ns
        self._engine.reset(self.cells, self.weights, self.events(done_ns, 1, 0).keys[0])

    def events(self, start_ns: int, count: int, each_ns: int) -> Events:
        """Take the noise keys and leak ticks of `count` operations that follow one another."""
        keys = event_keys(self._stream, self._events, count)
        self._events += count
        if not self.cells.tick_ns:
            return Events(keys, np.zeros(count, np.int64))
        elapsed_ns = start_ns - self._leaked_until_ns + each_ns * np.arange(count, dtype=np.int64)
        ticks = elapsed_ns // self.cells.tick_ns
        self._leaked_until_ns += int(ticks[-1]) * self.cells.tick_ns
        ticks[1:] -= ticks[:-1].copy()
        return Events(keys, ticks)

    def weights_at(self, now_ns: int) -> Weights:
        """Return a copy of the weights as they are by now. Looking changes nothing."""
        weights = self.weights.copy()
        if self.cells.tick_ns:
            ticks = (now_ns - self._leaked_until_ns) // self.cells.tick_ns
            reference.leak(self.cells, weights, ticks)
        return weights
