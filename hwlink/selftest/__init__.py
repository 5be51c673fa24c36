"""The conformance checks that `hwlink selftest` runs on any device."""

from hwlink.selftest.report import CheckResult, SelftestReport
from hwlink.selftest.runner import run_selftest

__all__ = ["CheckResult", "SelftestReport", "run_selftest"]
