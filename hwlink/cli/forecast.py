"""What a command will cost on real hardware, found by running it on a model of that hardware."""

import io
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from firmware_protocol.backend import Backend
from hwlink.cli import terminal
from hwlink.reports.cost import duration
from hwlink_base import progress
from hwlink_base.errors import DeviceError, HwlinkError

LONG_S = 60  # a shorter command gives no forecast
WORTH_NAMING = 0.8  # of the time, that a flag must leave at most
Flags = dict[str, Any]


@dataclass(frozen=True)
class Cost:
    """What a job took on a model. `units` are what its progress is counted in."""

    duration_s: float
    units: int
    work: str  # in words
    most_pulses_on_a_cell: int


class Hardware(ABC):
    """A board or a rig, as a forecast sees it."""

    @abstractmethod
    def model(self) -> Backend:
        """Return a fresh model, on which a job can be rehearsed."""

    @abstractmethod
    def cost(self) -> Cost | None:
        """Return what the last model's job would cost here, or None if that cannot be timed."""

    @abstractmethod
    def watch(self, advance: progress.Advance) -> None:
        """Report the real work to `advance`, in the units of a Cost."""


def forecast(
    hardware: Hardware, run: Callable[[Backend, Flags], object], pulses_left: int | None
) -> Cost | None:
    """Rehearse the running command. If it is long, or may pass a limit, say so; return its cost.

    `run` runs the command on a model, with some of its parameters changed. `pulses_left` are those
    that the busiest cell may still take.
    """
    context = click.get_current_context()
    file = context.params.get("file")
    if file and not (Path(file).is_file() or Path(file).is_dir()):
        return None  # a pipe can be read only once
    command = context.info_name or ""

    def rehearsed(changes: Flags) -> Cost | None:
        try:
            with _silenced():
                run(hardware.model(), changes)
        except DeviceError:
            if command != "selftest":  # whose cost is the same whether the model passes or not
                return None
        except (HwlinkError, click.ClickException):
            return None  # the real run says what is wrong
        return hardware.cost()

    cost = rehearsed({})
    if cost is None:
        return None
    will_stop = pulses_left is not None and cost.most_pulses_on_a_cell > pulses_left
    if cost.duration_s <= LONG_S and not will_stop:
        return None
    terminal.tell(
        f"Forecast: about {duration(cost.duration_s)}, for {cost.work}, and "
        f"{cost.most_pulses_on_a_cell:,} pulses on the busiest cell."
    )
    if will_stop:
        terminal.tell(f"That cell has {pulses_left:,} pulses left, so the job may stop early.")
    best_flag, best = None, cost
    for flag, changes in _cheaper_flags(command, context.params).items():
        other = rehearsed(changes)
        if other and other.duration_s < min(best.duration_s, WORTH_NAMING * cost.duration_s):
            best_flag, best = flag, other
    if best_flag:
        terminal.tell(
            f"With {best_flag} it would take about {duration(best.duration_s)} and "
            f"{best.most_pulses_on_a_cell:,} pulses, for a rougher result."
        )
    return cost


def _cheaper_flags(command: str, given: Flags) -> dict[str, Flags]:
    """Return flags that may save much, each with the parameters that it sets."""
    flags: dict[str, Flags] = {}
    if given.get("tolerance"):
        wider = min(2 * given["tolerance"], 1)
        flags[f"--tolerance {wider:g}"] = {"tolerance": wider}
    elif given.get("drain_every") == "auto":
        flags["--drain-every 24"] = {"drain_every": 24}
    if command in ("classify", "lstsq") and given["band"] != "auto":
        flags["--band auto"] = {"band": "auto"}
    if command == "sketch" and given["band"] in ("auto", None):
        flags["--band 8"] = {"band": 8}
    if command == "lstsq" and given["decorrelate"] is not False:
        flags["--no-decorrelate"] = {"decorrelate": False}
    if command in ("pca", "background") and not given.get("one_pass") and given["passes"] != 1:
        flags["--passes 1"] = {"passes": 1}
    if command == "solve":
        flags["--rtol 1e-4"] = {"rtol": 1e-4}
    if command == "selftest" and given["effects"]:
        flags["--no-effects"] = {"effects": False}
    if command == "calibrate" and not given["check"] and given["repeats"] > 2:
        flags["--repeats 2"] = {"repeats": 2}
    return flags


@contextmanager
def _silenced() -> Iterator[None]:
    with (
        warnings.catch_warnings(action="ignore"),
        progress.shown_by(None),
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        yield
