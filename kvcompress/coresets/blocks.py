"""Cutting heads into blocks of neighbouring pairs that are balanced apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.points import Points
from kvcompress.coresets.threads import parallel_map

_BATCH_PAIRS = 2048  # few enough for a core's cache


@dataclass(frozen=True)
class Blocks:
    """N blocks, from any heads, padded to one width m."""

    heads: np.ndarray  # [N]
    members: np.ndarray  # [N, m]: indices within the head, shuffled
    real: np.ndarray  # [N, m]
    sizes: np.ndarray  # [N]: pairs to keep
    coins: np.ndarray  # [N, draws, m]: drawn beforehand, so that threads cannot change a result

    @property
    def start(self) -> np.ndarray:
        """A walk that starts from 2p - 1 keeps each pair with probability p. Padding is -1 from the start."""
        return np.where(self.real, 2 * self.sizes[:, None] / self.real.sum(1, keepdims=True) - 1, -1.0)

    def gather(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, array.shape[2]).take(self.heads[:, None] * array.shape[1] + self.members, 0)


def thin_blocks(
    points: Points, width: int | None, size: int, draws: int, sign: Callable[[Points, Blocks], np.ndarray]
) -> np.ndarray:
    """A mask that keeps `size` pairs a head: those that `sign` makes positive. With no width, a head is one block."""
    count, length, _ = points.keys.shape
    pieces = -(-length // (width or length))
    edges = np.arange(pieces + 1) * length // pieces
    heads, piece = np.divmod(np.arange(count * pieces), pieces)
    order = np.tile(np.arange(np.diff(edges).max()), (pieces, 1))

    # Rounding the running total at a random offset is exact overall, and fair to every block.
    sizes = np.concatenate([np.diff((edges * size + rng.integers(length)) // length) for rng in points.rngs])
    members = edges[piece, None] + np.concatenate([rng.permuted(order, axis=1) for rng in points.rngs])
    coins = np.concatenate([rng.random((pieces, draws, order.shape[1])) for rng in points.rngs])
    columns = heads, np.minimum(members, length - 1), members < edges[piece + 1, None], sizes, coins

    step = max(1, _BATCH_PAIRS // order.shape[1])
    batches = [Blocks(*(column[first : first + step] for column in columns)) for first in range(0, len(heads), step)]
    block, member = np.nonzero(np.concatenate(parallel_map(lambda blocks: sign(points, blocks), batches)) > 0)
    kept = np.zeros((count, length), bool)
    kept[heads[block], members[block, member]] = True
    return kept
