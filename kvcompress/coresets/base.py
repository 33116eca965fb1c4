"""What a method is given, and what it must return."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.entries import KVEntries


@dataclass(frozen=True)
class Heads:
    """What `Selector.select` is given: the candidate pairs of some of a layer's heads, for reading only.

    Queries carry the model's scaling, so q.k is the logit. Of the last three fields, only the one that the method
    names in `needs` is sure to be filled.

    Attributes:
        keys: `[H, n, Dk]`.
        values: `[H, n, Dv]`.
        rngs: One numpy generator a head, so that a head's result does not depend on the others.
        queries: `[H, m, Dk]`. In a model, the latest comes first.
        query_radius: `[H]`, the largest norm of a query.
        attention: `[H, n]`, the mean attention that each pair gets from the queries.

    Example:
        heads.keys.norm(dim=-1).topk(size).indices  # the largest keys of each head
    """

    keys: Tensor
    values: Tensor
    rngs: Sequence[np.random.Generator]
    queries: Tensor | None = None
    query_radius: Tensor | None = None
    attention: Tensor | None = None


@dataclass(frozen=True)
class Method:
    """A way to shrink heads, with its options as fields."""

    needs: ClassVar[str | None] = None  # "query_radius", "queries" or "attention": the field of Heads that it reads
    needs_surprisal: ClassVar[bool] = False  # whether the cache should measure how unexpected each token was
    rehearses: ClassVar[bool] = False  # whether it feeds text to the model again, and shares a budget between heads

    @classmethod
    def for_model(cls) -> Self:
        """What the method's name means in a cache. The plain defaults are the paper's."""
        return cls()


@dataclass(frozen=True)
class Selector(Method, ABC):
    """A method that keeps a subset of the same size in every head. Subclass this for a method of your own.

    Attributes:
        needs: The field of `Heads` that `select` reads besides the pairs: "queries", "query_radius" or "attention".
        samples: Whether each kept pair stands for an equal share of the evicted ones, and so carries their weight.

    Example:
        @dataclass(frozen=True)
        class SmallKeys(Selector):
            def select(self, heads, size):
                return heads.keys.norm(dim=-1).topk(size, largest=False).indices

        config = CompressionConfig(SmallKeys(), keep=0.25)
    """

    samples: ClassVar[bool] = False

    @abstractmethod
    def select(self, heads: Heads, size: int) -> Tensor:
        """Distinct indices `[H, size]`, for 0 < size < n."""

    def select_sizes(self, heads: Heads, sizes: Sequence[int]) -> list[Tensor]:
        """One selection for each size."""
        return [self.select(heads, size) for size in sizes]

    def coresets(self, heads: Heads, sizes: Sequence[int]) -> list[KVEntries]:
        """For one head and no model: a coreset of each size, all smaller than the head."""
        pairs = KVEntries.plain(heads.keys[0], heads.values[0])
        selections = zip(self.select_sizes(heads, sizes), sizes, strict=True)
        return [pairs[checked(indices, heads, size)[0]] for indices, size in selections]


def checked(indices: Tensor, heads: Heads, size: int) -> Tensor:
    """A method's answer, on the keys' device. A faulty method must not corrupt a cache."""
    count, length, _ = heads.keys.shape
    indices = torch.as_tensor(indices, device=heads.keys.device)
    if (
        indices.shape != (count, size)
        or indices.is_floating_point()
        or indices.min() < 0
        or indices.max() >= length
        or (indices.sort().values.diff() == 0).any()
    ):
        raise ValueError(f"A method's select must return [{count}, {size}] distinct indices below {length}.")
    return indices.long()
