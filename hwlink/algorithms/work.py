"""Counting an algorithm's own arithmetic."""

from hwlink.crossbar.base import Crossbar


def count_both(chip: Crossbar, multiply_adds: int) -> None:
    """Note host arithmetic that a digital machine would have to do as well."""
    chip.count(host_flops=2 * int(multiply_adds), digital_cells=int(multiply_adds))
