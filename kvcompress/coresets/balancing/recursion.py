"""The halving recursion that the balancing methods share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.checks import check_count
from kvcompress.coresets.balancing.levels import Level
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.base import Heads, Selector
from kvcompress.coresets.uniform import draw

PAPER_CAP = 8192


@dataclass(frozen=True, kw_only=True)
class Halver(Selector):
    """A method that shrinks a head level by level. Every level is a coreset, so all sizes come from one recursion.

    Unlike the paper, which takes the level nearest to the request, we reach the exact size, by one uneven level first.
    Unlike the paper, which answers a size over the cap with its subsample of 8192 entries, we draw a uniform sample
    of that size. E4 leaves those rows out of its fits, as the paper does.
    """

    needs = "query_radius"
    samples = True

    cap: int | None = None  # more entries than this are first sampled down to it, uniformly

    def __post_init__(self) -> None:
        if self.cap is not None:
            check_count("cap", self.cap, 2)

    @abstractmethod
    def thin(self, points: Points, size: int) -> np.ndarray:
        """Run one level. Return a mask `[H, n]` that keeps `size` entries in each head, which is about half or more."""

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        """Return the indices of the entries that the recursion starts from, and those entries."""
        count, length, _ = points.keys.shape
        if size == length:
            return np.tile(np.arange(length), (count, 1)), points
        indices = draw(length, size, points.rngs)
        return indices, points.take(indices)

    def select(self, heads: Heads, size: int) -> Tensor:
        return self.select_sizes(heads, [size])[0]

    def select_sizes(self, heads: Heads, sizes: Sequence[int], log: list[Level] | None = None) -> list[Tensor]:
        """`Halving` and `BalanceKV`, with `block=None`, add each level to `log`. That changes no selection."""
        count, length, _ = heads.keys.shape
        points = replace(Points.of(heads), log=log)
        indices, points = self.subsample(points, min(length, self.cap or length))
        levels = {}
        for size in sorted(set(sizes), reverse=True):
            while indices.shape[1] > size:
                level = _next_level(indices.shape[1], size)
                kept = self.thin(points, level)
                indices = indices[kept].reshape(count, level)
                points = points.compacted(kept)
            above_cap = size > indices.shape[1]
            levels[size] = draw(length, size, points.rngs) if above_cap else indices
        return [torch.from_numpy(levels[size]) for size in sizes]


def _next_level(held: int, size: int) -> int:
    """The largest of size, 2 size, 4 size, ... below `held`.

    So the one uneven step comes first, where there are most entries and its error is least.
    """
    level = size
    while 2 * level < held:
        level *= 2
    return level
