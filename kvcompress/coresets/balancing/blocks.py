"""Cutting heads into blocks of neighbouring pairs that are balanced apart."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from kvcompress.checks import check_count
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import PAPER_CAP, Halver
from kvcompress.kernels.cpu.threads import parallel_map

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


@dataclass(frozen=True, kw_only=True)
class BlockHalver(Halver):
    """A halver that signs `block` neighbouring pairs at a time; with None, each head is one block."""

    cap: int | None = PAPER_CAP
    block: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.block is not None:
            check_count("block", self.block, 2)

    @classmethod
    def for_model(cls) -> Self:
        return cls(cap=None, block=64)

    @property
    def draws(self) -> int:
        """Random numbers that `sign` needs for each pair."""
        return 2

    @abstractmethod
    def sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        """`[N, m]`, positive for exactly `blocks.sizes` pairs of each block."""

    def thin(self, points: Points, size: int) -> np.ndarray:
        count, length, _ = points.keys.shape
        pieces = -(-length // (self.block or length))
        edges = np.arange(pieces + 1) * length // pieces
        heads, piece = np.divmod(np.arange(count * pieces), pieces)
        order = np.tile(np.arange(np.diff(edges).max()), (pieces, 1))

        # Rounding the running total at a random offset is exact overall, and fair to every block.
        sizes = np.concatenate([np.diff((edges * size + rng.integers(length)) // length) for rng in points.rngs])
        members = edges[piece, None] + np.concatenate([rng.permuted(order, axis=1) for rng in points.rngs])
        coins = np.concatenate([rng.random((pieces, self.draws, order.shape[1])) for rng in points.rngs])
        columns = heads, np.minimum(members, length - 1), members < edges[piece + 1, None], sizes, coins

        step = max(1, _BATCH_PAIRS // order.shape[1])
        batches = [
            Blocks(*(column[first : first + step] for column in columns)) for first in range(0, len(heads), step)
        ]
        block, member = np.nonzero(np.concatenate(parallel_map(lambda blocks: self.sign(points, blocks), batches)) > 0)
        kept = np.zeros((count, length), bool)
        kept[heads[block], members[block, member]] = True
        return kept
