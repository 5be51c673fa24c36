"""What algorithms share in their use of a Crossbar."""

import math

from hwlink.crossbar import Crossbar, Tiles
from hwlink_base.errors import InputError


def count_both(chip: Crossbar, multiply_adds: int) -> None:
    """Note host arithmetic that a digital machine would have to do as well."""
    chip.count(host_flops=2 * int(multiply_adds), digital_cells=int(multiply_adds))


def require_tolerance(tiles: Tiles, tolerance: float, name: str) -> None:
    """Raise InputError, with a tolerance that is in reach, unless the tiles reach their own."""
    if (least := tiles.least_tolerance()) > tolerance:
        digit = 10.0 ** (math.floor(math.log10(least)) - 1)
        raise InputError(
            f"this chip cannot reach {name}={tolerance:g} on this matrix; "
            f"ask for {math.ceil(least / digit) * digit:.2g} or more, or calibrate it"
        )
