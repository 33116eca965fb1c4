"""What a method is given, and what it must return."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Heads:
    """The candidate pairs of some heads, for reading only. Queries carry the model's scaling, so q.k is the logit."""

    keys: Tensor  # [H, n, Dk]
    values: Tensor  # [H, n, Dv]
    rngs: Sequence[np.random.Generator]  # one a head, so that its result does not depend on the other heads
    queries: Tensor | None = None  # [H, m, Dk]; in a model, the latest comes first
    query_radius: Tensor | None = None  # [H]
    attention: Tensor | None = None  # [H, n]: the mean attention that each pair gets from the queries


@dataclass(frozen=True)
class Method:
    """A way to shrink heads, with its options as fields."""

    needs: ClassVar[str | None] = None  # "query_radius", "queries" or "attention": the field of Heads that it reads

    @classmethod
    def for_model(cls) -> Self:
        """What the method's name means in a cache. The plain defaults are the paper's."""
        return cls()


@dataclass(frozen=True)
class Selector(Method, ABC):
    """A method that keeps a subset of the same size in every head. Subclass this for a method of your own."""

    samples: ClassVar[bool] = False  # whether each kept pair stands for an equal share of the evicted ones

    @abstractmethod
    def select(self, heads: Heads, size: int) -> Tensor:
        """Distinct indices `[H, size]`, for 0 < size < n."""

    def select_sizes(self, heads: Heads, sizes: Sequence[int]) -> list[Tensor]:
        """One selection for each size."""
        return [self.select(heads, size) for size in sizes]
