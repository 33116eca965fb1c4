"""BalanceKV (https://arxiv.org/abs/2502.07861): halving by the self-balancing walk."""

import math
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.blocks import BlockHalver, Blocks
from kvcompress.coresets.balancing.levels import Level
from kvcompress.coresets.balancing.points import Points

_DELTA = 0.1
_BLOCK_LEAN = 4.0


@dataclass(frozen=True, kw_only=True)
class BalanceKV(BlockHalver):
    """Halve a KV head by the self-balancing walk, which signs each entry against the signed sum so far.

    With `block=None`, this is the paper's reimplementation. Its constant, 30 log(2m / delta), is so large that it
    balances little. Unlike the paper, the form with a `block` follows BalanceKV's authors' own code
    (github.com/ksheth96/BalanceKV). It centres the keys in each block, uses their kernel exp(k.k' / sqrt(d)) and no
    query radius, and leans far more strongly against the signed sum. In a cache, the name "balancekv" means
    `BalanceKV(cap=None, block=64)`.

    Args:
        cap: A head with more entries than this is first sampled down to it, uniformly. None never samples.
        block: Balance this many neighbouring entries at a time. None balances the whole head at once.

    Example:
        CompressionConfig(BalanceKV(cap=None, block=128), keep=0.25)
    """

    def sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        from kvcompress.coresets.balancing.gram import balancekv_grams, factor
        from kvcompress.coresets.balancing.walks.self_balancing import walk_grams, walk_rows

        keys = blocks.gather(points.keys)
        values = blocks.gather(points.values)
        start = blocks.start
        coins = np.ascontiguousarray(blocks.coins[:, 0])
        if self.block is None:
            lean = 1 / (2 * 30 * math.log(2 * keys.shape[1] / _DELTA))
            signs = np.empty_like(start)
            for i, rho in enumerate(points.rho[blocks.heads]):
                rows = factor(keys[i], values[i], rho, four_blocks=False)
                signs[i] = walk_rows(rows, start[i], coins[i], lean)
                if points.log is not None:
                    points.log.append(Level.of(keys[i], values[i], rho, rows, signs[i] - start[i], four_blocks=False))
        else:
            grams = balancekv_grams(keys, values, points.key_radius[blocks.heads], points.value_radius[blocks.heads])
            signs = walk_grams(grams, start, coins, _BLOCK_LEAN)
        # Unlike the paper, we keep an exact size. The walk leaves the count free, so random sign flips correct it.
        tie_breakers = blocks.coins[:, 1]
        scores = np.where(blocks.filled, signs + tie_breakers, -np.inf)
        ranks = (-scores).argsort(1).argsort(1)
        return ranks < blocks.sizes[:, None]
