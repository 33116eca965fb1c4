"""The compressed prefixes in a worker's memory. `scheduler/allocator.py` explains which are whole, and which parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from kvcompress.prefix_cache.pieces import Piece, join_history, join_layer, make_part
from kvcompress.storage.history import History
from kvcompress.storage.saved import SavedLayer
from kvcompress.storage.segment import Segment


@dataclass(frozen=True)
class Prefix:
    """The first tokens of a text, all compressed. Requests share it, so nobody may alter it."""

    history: History
    segments: list[Segment]  # by layer

    @classmethod
    def join(cls, chain: Sequence[Piece], ids: Tensor, compressed_at: int) -> Self:
        """Join parts on the device of their `ids [T]`. A text within its budget was last `compressed_at` earlier."""
        history = replace(join_history(chain, ids), compressed_at=(compressed_at,))
        segments = [join_layer(chain, index, ids.device) for index in sorted(chain[0].layers)]
        return cls(history, [segment for segment in segments if segment is not None])

    @property
    def compressed_at(self) -> int:
        return self.history.compressed_at[0]

    def part(self, dtype: torch.dtype, after: Self | None = None) -> Piece:
        """Return what it adds to an earlier prefix; or all of it, if it was not appended to that."""
        some = self.segments[0]
        no_buffer = torch.empty(1, some.heads, 0, some.key_dim, dtype=dtype, device="cpu")
        layers = {index: SavedLayer(no_buffer, no_buffer, segment) for index, segment in enumerate(self.segments)}
        if after is None:
            return make_part(self.history, layers)
        return make_part(self.history, layers, [after.part(dtype)], dict(enumerate(after.segments)))


class Part(NamedTuple):
    piece: Piece
    parent: str
    compressed_at: int


class PrefixMemory:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.stored: dict[str, Prefix | Part] = {}  # by key
        self.whole: WeakValueDictionary[str, Prefix] = WeakValueDictionary()  # the roots, and what requests run on

    def get(self, key: str, ids: Tensor) -> Prefix:
        """Return a prefix whole. `ids [T]` start with its tokens."""
        if (prefix := self.whole.get(key)) is not None:
            return prefix
        parts = []
        link = self.stored[key]
        while isinstance(link, Part):
            parts.append(link)
            link = self.stored[link.parent]
        chain = [link.part(self.dtype), *(part.piece for part in reversed(parts))]
        prefix = self.whole[key] = Prefix.join(chain, ids[: chain[-1].length], parts[0].compressed_at)
        return prefix

    def part(self, key: str, parent: str) -> Piece:
        """Return what a running request's segment adds to a stored prefix."""
        prefix = self.whole[key]
        return prefix.part(self.dtype, after=self.get(parent, prefix.history.ids[0]))

    def keep(self, key: str, parent: str | None) -> None:
        prefix = self.whole[key]
        self.stored[key] = prefix if parent is None else Part(self.part(key, parent), parent, prefix.compressed_at)
