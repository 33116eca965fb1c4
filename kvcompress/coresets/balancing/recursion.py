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
    """Thin level by level. Every level is a coreset, so all sizes come from one recursion."""

    needs = "query_radius"
    samples = True

    cap: int | None = None  # more pairs than this are first sampled down to it, uniformly

    def __post_init__(self) -> None:
        if self.cap is not None:
            check_count("cap", self.cap, 2)

    @abstractmethod
    def thin(self, points: Points, size: int) -> np.ndarray:
        """One level: a mask `[H, n]` that keeps `size` pairs a head, about half of them or more."""

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        """The pairs that the recursion starts from, and their indices."""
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

    So the one uneven step comes first, where there are most pairs and its error is least.
    """
    level = size
    while 2 * level < held:
        level *= 2
    return level
