"""What the kernels need for the effects that the basic model lacks.

Kernels take an Effects or None, and are compiled once for each, so basic chips pay nothing.
"""

from typing import Any, NamedTuple


class Effects(NamedTuple):
    """Fields of `Cells`, and the cells' write noise. Traced code sees TracedArrays and Values."""

    write_draws: Any
    write_noise: Any
    zero_level: Any
    leak_level: Any
    reads_differ: Any
    has_basic_steps: Any
    exact_bursts: Any
    multiplied_noise: Any
    disturb_drift: Any
    disturb_signed: Any
    wire_loss: Any
    wire_shift: Any
    drift: Any
    drift_ns: Any


class ReadState(NamedTuple):
    """What one run of products needs beside the Effects."""

    side: Any  # 1 if the columns' converters read
    compression: Any  # of each of those
    drift_stream: Any
    drift_start_ns: Any
    drift: Any  # filled for each product: the keys of two draws, and the factor of each
    seen: Any  # filled with the weights as products see them
    drops: Any  # the rest is scratch for the wires
    turned: Any
    turned_drops: Any
