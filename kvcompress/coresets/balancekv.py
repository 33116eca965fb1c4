"""BalanceKV (https://arxiv.org/abs/2502.07861): halving by the self-balancing walk."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from kvcompress.checks import check_count
from kvcompress.coresets.blocks import Blocks, cut
from kvcompress.coresets.gram import PAPER_RANK, factor
from kvcompress.coresets.points import Points
from kvcompress.coresets.recursion import PAPER_CAP, Halver
from kvcompress.coresets.threads import parallel_map
from kvcompress.coresets.walks.self_balancing import walk_grams, walk_rows

_DELTA = 0.1
_BLOCK_LEAN = 4.0
_DENOMINATOR = 0.025  # the authors' weight for the denominator's block


@dataclass(frozen=True, kw_only=True)
class BalanceKV(Halver):
    """With `block=None`, the paper's form, whose constant 30 log(2m / delta) is so large that it balances little.

    With a `block`, the form of the authors' code (github.com/ksheth96/BalanceKV): that many neighbouring pairs at a
    time, on block-centred keys, with a far stronger lean.
    """

    cap: int | None = PAPER_CAP
    block: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.block is not None:
            check_count("block", self.block, 2)

    @classmethod
    def for_model(cls) -> Self:
        return cls(cap=None, block=64)

    def thin(self, points: Points, size: int) -> np.ndarray:
        kept = np.zeros(points.keys.shape[:2], bool)
        for blocks in cut(points, self.block, size):
            coins, ties = np.stack([rng.random((2, blocks.real.shape[1])) for rng in blocks.rngs], 1)
            if self.block is None:
                pairs = blocks.gather(points.keys), blocks.gather(points.values)
                signs = np.array(parallel_map(_walk_whole, *pairs, points.rho[blocks.heads], blocks.start, coins))
            else:
                signs = walk_grams(_block_grams(points, blocks), blocks.start, coins, _BLOCK_LEAN)
            # The walk leaves the count free, so random pairs make up the difference.
            order = np.where(blocks.real, signs + ties, -np.inf)
            blocks.mark(kept, (-order).argsort(1).argsort(1) < blocks.sizes[:, None])
        return kept


def _walk_whole(keys: np.ndarray, values: np.ndarray, rho: float, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    rows = factor(keys, values, rho, PAPER_RANK, four_blocks=False)
    return walk_rows(rows, start, coins, 1 / (2 * 30 * math.log(2 * len(rows) / _DELTA)))


def _block_grams(points: Points, blocks: Blocks) -> np.ndarray:
    """exp(k.k' / sqrt(d)) (v.v' + c), on keys and values at their original scale."""
    keys = torch.from_numpy(blocks.gather(points.keys) * points.key_radius[blocks.heads, None, None])
    values = torch.from_numpy(blocks.gather(points.values) * points.value_radius[blocks.heads, None, None])
    keys -= keys.mean(1, keepdim=True)
    kernel = (keys @ keys.mT).div_(math.sqrt(keys.shape[2])).clamp_(-200, 600).exp_()
    return kernel.mul_((values @ values.mT).add_(_DENOMINATOR)).numpy()
