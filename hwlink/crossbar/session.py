"""What every connection has: a lock, a ledger, an edition, and writes that a batch holds back."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from hwlink.crossbar.ledger import Ledger
from hwlink.edition import Edition
from hwlink_base.errors import InputError

Write = TypeVar("Write")


class Session(ABC, Generic[Write]):
    """The state that a Crossbar shares with its regions."""

    def __init__(self, edition: Edition) -> None:
        self.edition = edition
        self.ledger = Ledger()
        self.lock = threading.RLock()
        self.is_closed = False
        self.held: list[Write] | None = None  # None outside a batch

    def require_open(self) -> None:
        """Raise InputError if the connection has been closed."""
        if self.is_closed:
            raise InputError("this connection is closed; call hwlink.connect again")

    def take_held(self) -> list[Write]:
        """Return the writes that are held back, which the caller must now carry out."""
        if not self.held:
            return []
        held, self.held = self.held, []
        return held

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Hold writes back until the next read, and drop them if the block raises."""
        with self.lock:
            is_outermost = self.held is None
            if self.held is None:
                self.held = []
            at_start, earlier = self.held, len(self.held)
            try:
                yield
                if is_outermost and self.held:
                    self.flush()
            except BaseException:
                if self.held is not at_start:  # a read has sent those, and begun a new list
                    earlier = 0
                del self.held[earlier:]
                raise
            finally:
                if is_outermost:
                    self.held = None

    def close(self, failed: bool) -> None:
        """Let go of the device. After a failure, a recording's complaints must not hide it."""
        with self.lock:
            self.is_closed = True

    @abstractmethod
    def flush(self) -> None:
        """Carry out the writes that are held back."""
