"""The `with` block of anything that must be closed."""

from abc import ABC, abstractmethod
from typing import Self


class Closing(ABC):
    """A block ends in close(). One that fails ends in abort() instead, if the class has that."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        end = self.close if kind is None else getattr(self, "abort", self.close)
        end()

    @abstractmethod
    def close(self) -> None:
        """Let go of what is held. Closing twice is harmless."""
