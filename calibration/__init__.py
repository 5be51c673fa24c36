"""Measure a chip through its Backend, keep the result, and model it. See docs/calibration.md."""

from calibration.bench import Bench, calibrate
from calibration.drift import CheckReport, Finding, check
from calibration.measurement import Measurement
from calibration.record import Calibration
from calibration.twin import fit_pulse_response, fit_twin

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
