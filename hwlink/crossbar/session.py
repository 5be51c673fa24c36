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
            outer = self.held
            mine = self.held = [] if outer is None else outer
            count = len(mine)
            try:
                yield
                if outer is None and self.held:
                    self.flush()
            except BaseException:
                # A read in the block has sent that list, and begun a new one.
                del self.held[count if self.held is mine else 0 :]
                raise
            finally:
                if outer is None:
                    self.held = None

    def close(self, failed: bool) -> None:
        """Let go of the device. After a failure, a recording's complaints must not hide it."""
        with self.lock:
            self.is_closed = True

    @abstractmethod
    def flush(self) -> None:
        """Carry out the writes that are held back."""
