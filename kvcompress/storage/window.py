"""The window of a layer with sliding or chunked attention.

Such a layer's compressed entries expire by position. They do so `recent` tokens after they leave the window, so that a
crop can follow.
"""

from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

Position = TypeVar("Position", int, Tensor)


@dataclass(frozen=True)
class Window:
    """A query sees its last `size` tokens, itself included; or if `chunked`, those in its own chunk of that size."""

    size: int
    chunked: bool = False

    def oldest(self, position: Position) -> Position:
        """Return the first token position that a query at `position` sees. It may be negative."""
        return position - position % self.size if self.chunked else position - (self.size - 1)
