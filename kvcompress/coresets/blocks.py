"""Cutting heads into blocks of neighbouring pairs that are balanced apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.points import Points

_GROUP = 64  # blocks in one batch: enough for all threads, few enough for the processor's cache


@dataclass(frozen=True)
class Blocks:
    """N blocks, from any heads, padded to one width m. Padding has the sign -1 from the start."""

    heads: np.ndarray  # [N]
    members: np.ndarray  # [N, m]: indices within the head
    real: np.ndarray  # [N, m]
    sizes: np.ndarray  # [N]: pairs to keep
    rngs: list[np.random.Generator]  # each block's head's

    @property
    def start(self) -> np.ndarray:
        """A walk that starts from 2p - 1 keeps each pair with probability p."""
        return np.where(self.real, 2 * self.sizes[:, None] / self.real.sum(1, keepdims=True) - 1, -1.0)

    def gather(self, array: np.ndarray) -> np.ndarray:
        return array[self.heads[:, None], self.members]

    def mark(self, kept: np.ndarray, signs: np.ndarray) -> None:
        block, member = np.nonzero(signs > 0)
        kept[self.heads[block], self.members[block, member]] = True


def cut(points: Points, width: int | None, size: int) -> Iterator[Blocks]:
    """Batches of blocks that keep `size` pairs a head between them. With no width, each head is one block."""
    count, length, _ = points.keys.shape
    pieces = -(-length // (width or length))
    edges = np.arange(pieces + 1) * length // pieces
    # Rounding the running total at a random offset is exact overall, and fair to every block.
    sizes = np.concatenate([np.diff((edges * size + rng.integers(length)) // length) for rng in points.rngs])
    heads, piece = np.divmod(np.arange(count * pieces), pieces)
    order = np.tile(np.arange(np.diff(edges).max()), (pieces, 1))
    members = edges[piece, None] + np.concatenate([rng.permuted(order, axis=1) for rng in points.rngs])
    real = members < edges[piece + 1, None]
    members = np.minimum(members, length - 1)
    for first in range(0, len(heads), _GROUP):
        group = slice(first, first + _GROUP)
        yield Blocks(heads[group], members[group], real[group], sizes[group], [points.rngs[h] for h in heads[group]])
