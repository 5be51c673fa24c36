"""Measure a chip through its Backend, keep the result, and model it. See docs/calibration.md."""

from hwlink.calibration.bench import Bench, calibrate
from hwlink.calibration.checking import check
from hwlink.calibration.findings import CheckReport, Finding
from hwlink.calibration.measurement import Measurement
from hwlink.calibration.pulse_response.profile import fit_pulse_response
from hwlink.calibration.record import Calibration
from hwlink.calibration.twin import fit_twin

__all__ = [
    "Bench",
    "Calibration",
    "CheckReport",
    "Finding",
    "Measurement",
    "calibrate",
    "check",
    "fit_pulse_response",
    "fit_twin",
]
