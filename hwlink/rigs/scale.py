"""How a rig's readings and pulses relate to weights."""

import math
from dataclasses import KW_ONLY, dataclass, field

from hwlink_base.checks import real_number
from hwlink_base.errors import InputError


@dataclass(frozen=True)
class Scale:
    """A typical cell of a rig. Levels and noise are in the unit of the rig's `read`.

    - `low`, `high`: the readings after many down pulses, and after many up pulses.
    - `steps`: the pulses from one to the other, at the size that a step has at `zero`.
    - `zero`: the reading that stands for a weight of 0; by default halfway.
    - `step_shrink`: from 0 to 1, the fraction by which a step has shrunk at the end of the range.
    - `read_noise`, `product_noise`: the standard deviation of one reading, and of one output of the
      rig's own products.
    - `call_times_s`: the seconds that a call of each method takes, and under "each pulse" what one
      more pulse adds to it. From these a dry run tells a job's time.

    A value that is out of range raises InputError.
    """

    low: float
    high: float
    steps: float
    _: KW_ONLY
    zero: float | None = None
    step_shrink: float = 0.0
    read_noise: float = 0.0
    product_noise: float = 0.0
    call_times_s: dict[str, float] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        low, high = (real_number(getattr(self, key), key, -math.inf) for key in ("low", "high"))
        if low == high:
            raise InputError(f"low and high are both {low:g}; give the two ends of a cell's range")
        real_number(self.steps, "steps", 2)
        if self.zero is not None:
            real_number(self.zero, "zero", min(low, high), max(low, high))
        real_number(self.step_shrink, "step_shrink", 0, 1)
        real_number(self.read_noise, "read_noise", 0)
        real_number(self.product_noise, "product_noise", 0)
        if not isinstance(self.call_times_s, dict):
            raise InputError('call_times_s must be a dict, such as {"read": 0.002, "pulse": 0.002}')
        for method, seconds in self.call_times_s.items():
            real_number(seconds, f"the time of {method!r}", 0)

    @property
    def zero_reading(self) -> float:
        """The reading that stands for a weight of 0."""
        return (self.low + self.high) / 2 if self.zero is None else self.zero

    @property
    def reading_per_weight(self) -> float:
        """Half the range. It is negative if up pulses lower the reading."""
        return (self.high - self.low) / 2
