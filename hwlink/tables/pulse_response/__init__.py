"""A user's tables of a measured pulse response, as each cell's signed pulses and readings."""

from hwlink.tables.pulse_response.roles import PulseColumns
from hwlink.tables.pulse_response.traces import PulseTable, read_pulse_tables

__all__ = ["PulseColumns", "PulseTable", "read_pulse_tables"]
