"""The `with` block of anything that must be closed."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, Self


class Closing(ABC):
    """A block ends in close(). One that fails calls abort() first, if the class has that."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            abandon(self)

    @abstractmethod
    def close(self) -> None:
        """Let go of what is held. Closing twice is harmless."""


def abandon(held: Any) -> None:
    """Let go of something after an error, which a recording's own complaints must not hide."""
    with suppress(Exception):  # a user's Backend may have no `abort`, or an unrelated one
        held.abort()
    held.close()
