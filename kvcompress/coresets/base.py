"""The interface of a method that compresses a KV cache: what it is given, and what it must return."""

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
    """What `Selector.select` is given: the candidate KV entries of some or all of a layer's heads. Do not alter them.

    Queries carry the model's scaling, so q.k is the logit. Of the last three fields, only the one that the method
    names in `needs` is sure to be filled.

    Attributes:
        keys: `[H, n, Dk]`.
        values: `[H, n, Dv]`.
        rngs: One numpy generator for each head, so that a head's result does not depend on the others.
        queries: `[H, m, Dk]`. In a model, the latest comes first.
        query_radius: `[H]`, the largest norm of a query.
        attention: `[H, n]`, the mean attention that each entry gets from the queries.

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
    """A way to shrink the KV heads of a cache. Its options are its fields."""

    needs: ClassVar[str | None] = None  # "query_radius", "queries" or "attention": the field of Heads that it reads
    rehearses: ClassVar[bool] = False  # whether it replays text through the model, and shares a budget between heads

    @classmethod
    def for_model(cls) -> Self:
        """The options that the method's name stands for in a cache. The class's own defaults are the paper's."""
        return cls()


@dataclass(frozen=True)
class Selector(Method, ABC):
    """A method that keeps equally many KV entries in every head. Subclass this for a method of your own.

    Attributes:
        needs: The field of `Heads` that `select` reads besides the entries: "queries", "query_radius" or "attention".
        samples: Whether each kept entry stands for an equal share of the evicted ones, and so carries their weight.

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
        """Return the distinct indices `[H, size]` of the entries to keep, where 0 < size < n."""

    def select_sizes(self, heads: Heads, sizes: Sequence[int]) -> list[Tensor]:
        """Return one selection for each size. A method overrides this if it can share work between the sizes."""
        return [self.select(heads, size) for size in sizes]

    def coresets(self, heads: Heads, sizes: Sequence[int]) -> list[KVEntries]:
        """Shrink a single head, with no model, to each of the sizes. All must be smaller than the head."""
        entries = KVEntries.plain(heads.keys[0], heads.values[0])
        selections = zip(self.select_sizes(heads, sizes), sizes, strict=True)
        return [entries[checked(indices, heads, size)[0]] for indices, size in selections]


def checked(indices: Tensor, heads: Heads, size: int) -> Tensor:
    """Check a method's indices, so that a faulty method cannot corrupt a cache, and move them to the keys' device."""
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
