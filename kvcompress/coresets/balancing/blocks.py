"""Cuts heads into blocks of neighbouring KV entries, and halves each block separately."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from kvcompress.checks import check_count
from kvcompress.coresets.balancing.points import Points, take_rows
from kvcompress.coresets.balancing.recursion import PAPER_CAP, Halver

_BATCH_ENTRIES = 2048  # few enough for a core's cache


@dataclass(frozen=True)
class Blocks:
    """N blocks, from any heads, padded to the same length m."""

    heads: np.ndarray  # [N]: the head of each block
    members: np.ndarray  # [N, m]: indices within the head, shuffled
    filled: np.ndarray  # [N, m]: False for padding
    sizes: np.ndarray  # [N]: entries to keep
    coins: np.ndarray  # [N, draws, m]: uniform random numbers, drawn beforehand so that threads change no result

    @property
    def start(self) -> np.ndarray:
        """A walk that starts from 2p - 1 keeps each entry with probability p. Padding is -1 from the start."""
        lengths = self.filled.sum(1, keepdims=True)
        return np.where(self.filled, 2 * self.sizes[:, None] / lengths - 1, -1.0)

    def gather(self, array: np.ndarray) -> np.ndarray:
        """The blocks' rows `[N, m, D]` of `array [H, n, D]`."""
        return take_rows(array, self.heads, self.members)

    def batches(self) -> list["Blocks"]:
        """Split the blocks into parts that threads can sign side by side."""
        step = max(1, _BATCH_ENTRIES // self.members.shape[1])
        batches = []
        for first in range(0, len(self.heads), step):
            part = slice(first, first + step)
            batches.append(
                Blocks(self.heads[part], self.members[part], self.filled[part], self.sizes[part], self.coins[part])
            )
        return batches


@dataclass(frozen=True, kw_only=True)
class BlockHalver(Halver):
    """A halver that signs `block` neighbouring entries at a time; with None, each head is one block."""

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
        """How many random numbers `sign` needs for each entry."""
        return 2

    @abstractmethod
    def sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        """Return signs `[N, m]` that are positive for exactly `blocks.sizes` entries of each block."""

    def thin(self, points: Points, size: int) -> np.ndarray:
        from kvcompress.kernels.cpu.threads import parallel_map

        blocks = self._cut(points, size)
        signs = np.concatenate(parallel_map(lambda batch: self.sign(points, batch), blocks.batches()))
        block, slot = np.nonzero(signs > 0)
        kept = np.zeros(points.keys.shape[:2], bool)
        kept[blocks.heads[block], blocks.members[block, slot]] = True
        return kept

    def _cut(self, points: Points, size: int) -> Blocks:
        """Cut each head into blocks of nearly equal length, whose sizes add up to `size`."""
        count, length, _ = points.keys.shape
        pieces = math.ceil(length / (self.block or length))  # blocks in each head
        edges = np.arange(pieces + 1) * length // pieces
        longest = np.diff(edges).max()
        slots = np.tile(np.arange(longest), (pieces, 1))

        sizes = []
        shuffled = []
        coins = []
        for rng in points.rngs:
            # Rounding the running total at a random offset is exact overall, and fair to every block.
            running_total = (edges * size + rng.integers(length)) // length
            sizes.append(np.diff(running_total))
            shuffled.append(rng.permuted(slots, axis=1))
            coins.append(rng.random((pieces, self.draws, longest)))

        heads, piece = np.divmod(np.arange(count * pieces), pieces)
        members = edges[piece, None] + np.concatenate(shuffled)
        filled = members < edges[piece + 1, None]
        return Blocks(heads, np.minimum(members, length - 1), filled, np.concatenate(sizes), np.concatenate(coins))
