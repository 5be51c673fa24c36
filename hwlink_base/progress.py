"""Progress of long work. The library reports it; whoever runs the library may draw it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(label: str, total: float | None) -> AbstractContextManager[Advance]:
    """Open a task of `total` units (None if unknown); the value yielded advances it."""
    display = _display.get()
    return display(label, total) if display else nullcontext(lambda _units: None)


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    """Send every task that is opened inside the block to `display`, or nowhere."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
