"""Uniform sampling without replacement (the paper's Theorem "Sampling cap")."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvcompress.coresets.base import Heads, Selector


@dataclass(frozen=True)
class Uniform(Selector):
    """Random eviction: keep a uniform sample of each head's KV entries. It has no options.

    In a cache, each kept entry carries the weight of the evicted entries that it stands for.

    Example:
        CompressionConfig(Uniform(), keep=0.25, seed=1)
    """

    samples = True

    def select(self, heads: Heads, size: int) -> Tensor:
        return torch.from_numpy(draw(heads.keys.shape[1], size, heads.rngs))


def draw(length: int, size: int, rngs: Sequence[np.random.Generator]) -> np.ndarray:
    """Draw a sorted subset of `range(length)` from each generator."""
    return np.sort([rng.choice(length, size, replace=False) for rng in rngs])
