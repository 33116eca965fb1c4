"""BalanceKV (https://arxiv.org/abs/2502.07861): halving by the self-balancing walk."""

import math
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.blocks import BlockHalver, Blocks
from kvcompress.coresets.balancing.gram import PAPER_RANK, factor, inner_products
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.walks.self_balancing import walk_grams, walk_rows
from kvcompress.kernels.cpu.threads import compiled

_DELTA = 0.1
_BLOCK_LEAN = 4.0
_DENOMINATOR = 0.025  # the authors' weight for the denominator's block


@dataclass(frozen=True, kw_only=True)
class BalanceKV(BlockHalver):
    """With `block=None`, the paper's form, whose constant 30 log(2m / delta) is so large that it balances little.

    With a `block`, the form of the authors' code (github.com/ksheth96/BalanceKV): that many neighbouring pairs at a
    time, on block-centred keys, with a far stronger lean.
    """

    def sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        pairs, (coins, ties) = (blocks.gather(points.keys), blocks.gather(points.values)), blocks.coins.swapaxes(0, 1)
        if self.block is None:
            signs = np.array(list(map(_walk_whole, *pairs, points.rho[blocks.heads], blocks.start, coins)))
        else:
            grams = _block_grams(*pairs, points.key_radius[blocks.heads], points.value_radius[blocks.heads])
            signs = walk_grams(grams, blocks.start, np.ascontiguousarray(coins), _BLOCK_LEAN)
        # The walk leaves the count free, so random pairs make up the difference.
        order = np.where(blocks.real, signs + ties, -np.inf)
        return (-order).argsort(1).argsort(1) < blocks.sizes[:, None]


def _walk_whole(keys: np.ndarray, values: np.ndarray, rho: float, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    rows = factor(keys, values, rho, PAPER_RANK, four_blocks=False)
    return walk_rows(rows, start, coins, 1 / (2 * 30 * math.log(2 * len(rows) / _DELTA)))


@compiled
def _block_grams(keys: np.ndarray, values: np.ndarray, key_radii: np.ndarray, value_radii: np.ndarray) -> np.ndarray:
    """exp(k.k' / sqrt(d)) (v.v' + c) at the pairs' original scale: below the diagonal, which is all the walk reads."""
    count, width, dim = keys.shape
    grams = np.empty((count, width, width))
    for block in range(count):
        logits, products = inner_products(keys[block]), inner_products(values[block])
        means = logits.sum(1) / width  # centring the keys, by way of their inner products
        centre, key_scale, value_scale = means.mean(), key_radii[block] ** 2 / np.sqrt(dim), value_radii[block] ** 2
        for i in range(width):
            for j in range(i):
                exponent = min(600.0, max(-200.0, key_scale * (logits[i, j] - means[i] - means[j] + centre)))
                grams[block, i, j] = np.exp(exponent) * (value_scale * products[i, j] + _DENOMINATOR)
    return grams
