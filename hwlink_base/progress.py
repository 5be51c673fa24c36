"""Progress of long work. It is drawn in a terminal or a notebook, and nowhere else."""

import html
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta

from hwlink_base.text import plain

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]

DELAY_S = 0.5  # quicker work shows nothing
REDRAW_S = 0.2


def track(label: str, total: float | None) -> AbstractContextManager[Advance]:
    """Open a task of `total` units (None if unknown); the value yielded advances it."""
    display = _display.get()
    return display(label, total) if display else nullcontext(lambda _units: None)


def refresh() -> None:
    """Say that work goes on, so that the bar of a task which seldom advances appears in time."""
    if isinstance(display := _display.get(), _Inside):
        display.advance(0)


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    """Send every task that is opened inside the block to `display`, or nowhere."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def where_watched(label: str, total: float | None, delay_s: float = DELAY_S) -> Iterator[Advance]:
    """Draw one bar, once the work has taken `delay_s`. Tasks inside it only keep it up to date."""
    make_bar = _bar_for_this_process()
    if make_bar is None:
        yield lambda _units: None
        return
    done, due, draw = 0.0, time.monotonic() + delay_s, None

    def advance(units: float) -> None:
        nonlocal done, due, draw
        done += units
        if time.monotonic() >= due:
            draw = draw or bars.enter_context(make_bar(plain(label), total))
            draw(done)
            due = time.monotonic() + REDRAW_S

    with ExitStack() as bars, shown_by(_Inside(advance)):
        advance(0)
        yield advance


@dataclass
class _Inside:
    """The display of tasks inside a drawn one, which is advanced by `advance`."""

    advance: Advance

    def __call__(self, _label: str, _total: float | None) -> AbstractContextManager[Advance]:
        return nullcontext(lambda _units: self.advance(0))


def _bar_for_this_process() -> Display | None:
    is_test = "pytest" in sys.modules and "PYTEST_CURRENT_TEST" in os.environ
    workers = sys.modules.get("multiprocessing")
    is_worker = threading.current_thread() is not threading.main_thread()
    is_worker = is_worker or bool(workers and workers.parent_process())
    if is_test or is_worker or os.environ.get("HWLINK_PROGRESS") == "0":
        return None
    ipython = sys.modules.get("IPython")
    if ipython and getattr(ipython.get_ipython(), "kernel", None):
        return _notebook_bar
    is_terminal = sys.stderr and not getattr(sys.stderr, "closed", False)
    return _terminal_bar if is_terminal and getattr(sys.stderr, "isatty", bool)() else None


@contextmanager
def _terminal_bar(label: str, total: float | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(escape(label), total=total)
        yield lambda done: bars.update(task, completed=done)


@contextmanager
def _notebook_bar(label: str, total: float | None) -> Iterator[Advance]:
    """Update one output in place, which needs no widgets, and empty it at the end."""
    handle = sys.modules["IPython"].display.display(
        {"text/plain": label}, raw=True, display_id=True
    )

    began_s = time.monotonic()

    def draw(done: float) -> None:
        share = min(done / total, 1) if total else None
        amount = f"{share:.0%}" if share is not None else f"{done:,.0f}" if done else "..."
        if share and share < 1:
            left_s = (time.monotonic() - began_s + DELAY_S) * (1 - share) / share
            amount += f", {timedelta(seconds=round(left_s))} left"
        bar = "<progress></progress>" if share is None else f'<progress value="{share}"></progress>'
        views = {"text/plain": f"{label} {amount}"}
        handle.update(views | {"text/html": f"{html.escape(label)} {bar} {amount}"}, raw=True)

    try:
        yield draw
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


_display: ContextVar[Display | None] = ContextVar("display", default=where_watched)
