"""One emulated array's state: its charge, its place in its noise, and when it last leaked."""

from hwlink_base.streams import Stream
from sim_backend import reference
from sim_backend.engine import Engine, Events, Weights
from sim_backend.noise import scramble


class ArrayState:
    """An array as at power-up: just reset."""

    def __init__(self, engine: Engine, seed: int, index: int) -> None:
        self.engine = engine
        self._identity = self._stream = Stream(seed, "noise", index).word()
        self._events = 0
        self._stream_start_ns = self._leaked_until_ns = 0
        self.reset(tag=0, done_ns=0)

    def reset(self, tag: int, done_ns: int) -> None:
        """Discharge the cells. Leak ticks count from here, so a tag forgets all history."""
        if tag:
            self._stream = self._identity ^ scramble(int(tag))
            self._events, self._stream_start_ns = 0, done_ns
        self._leaked_until_ns = done_ns
        self.engine.reset(self.events(done_ns, 1, 0))

    def events(self, start_ns: int, count: int, each_ns: int) -> Events:
        """Take the noise keys and leak ticks of `count` operations that follow one another."""
        tick_ns = self.engine.cells.tick_ns
        elapsed_ns = start_ns - self._leaked_until_ns if tick_ns else 0
        age_ns = start_ns - self._stream_start_ns
        events = Events(self._stream, self._events, count, elapsed_ns, each_ns, tick_ns, age_ns)
        self._events += count
        if tick_ns:
            self._leaked_until_ns += (elapsed_ns + (count - 1) * each_ns) // tick_ns * tick_ns
        return events

    def weights_at(self, now_ns: int) -> Weights:
        """Return the weights that a perfect read would find by now. Looking changes nothing."""
        cells, state = self.engine.cells, self.engine.state
        weights = state.weights.copy()
        if cells.tick_ns:
            reference.leak(cells, weights, (now_ns - self._leaked_until_ns) // cells.tick_ns)
        return reference.apparent(cells, state._replace(weights=weights))
