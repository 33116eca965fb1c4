"""Halving by the Gram-Schmidt walk: the paper's Theorem "Polynomial time" (a)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kvcompress.checks import check_count
from kvcompress.coresets.balancing.blocks import BlockHalver, Blocks
from kvcompress.coresets.balancing.gram import PAPER_RANK, exact_gram, factor
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.walks.gram_schmidt import walk_grams, walk_rows
from kvcompress.coresets.bounds import SUBGAUSSIAN
from kvcompress.kernels.cpu.threads import compiled

TRIALS = 4


@dataclass(frozen=True, kw_only=True)
class Halving(BlockHalver):
    """Balance the numerator, the denominator, the key sum and the count, for every query in a ball at once.

    `block` balances that many neighbouring pairs at a time on their exact Gram matrix. It is much faster, but the
    blocks' errors add up, so the paper's bound needs `block=None`: one walk on a factor of at most `rank` columns.
    """

    rank: int = PAPER_RANK

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank)

    @property
    def draws(self) -> int:
        return 2 if self.block is None else 1

    def sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        keys, values, rho = blocks.gather(points.keys), blocks.gather(points.values), points.rho[blocks.heads]
        start, coins, whole = blocks.start, blocks.coins, self.block is None
        matrices: Any = (
            list(map(partial(factor, rank=self.rank), keys, values, rho)) if whole else exact_gram(keys, values, rho)
        )

        def walk(coins: np.ndarray) -> np.ndarray:
            return (
                np.array(list(map(walk_rows, matrices, start, coins)))
                if whole
                else walk_grams(matrices, start, coins[:, 0])
            )

        signs = walk(coins)
        for _ in range(TRIALS - 1):  # as in the paper's runs, the last trial stands
            if (good := accepted(signs - start, keys)).all():
                break
            coins = np.array([np.random.default_rng(used[0, :4].view(np.uint64)).random(used.shape) for used in coins])
            signs = np.where(good[:, None], signs, walk(coins))
        for i in np.flatnonzero((signs > 0).sum(1) != blocks.sizes):
            trim(signs[i], start[i], blocks.sizes[i], matrices[i], whole)
        return signs


def accepted(moves: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The paper's two checks, on the count and on the key sum, of `moves [N, m]`: signs less their start."""
    key_sums = np.linalg.norm(np.einsum("nm,nmd->nd", moves, keys), axis=1)
    return (np.abs(moves.sum(1)) <= 4 * SUBGAUSSIAN) & (key_sums <= 4 * SUBGAUSSIAN * math.sqrt(keys.shape[2]))


@compiled
def trim(signs: np.ndarray, start: np.ndarray, size: int, matrix: np.ndarray, factored: bool) -> None:
    """Reach the exact size, a few pairs away, by the flips that lengthen the signed sum least.

    `matrix` is the Gram matrix, or its factor.
    """
    if not start.any() and signs.sum() < 0:
        signs *= -1  # the larger sign class
    excess = np.count_nonzero(signs > 0) - size
    for _ in range(abs(excess)):
        total = np.zeros(matrix.shape[1])
        for i in range(len(signs)):
            for j in range(len(total)):
                total[j] += (signs[i] - start[i]) * matrix[i, j]
        growth = np.full(len(signs), np.inf)
        for i in range(len(signs)):
            if signs[i] * excess > 0 and abs(start[i]) < 1:
                row = matrix[i]
                growth[i] = (row * (row - signs[i] * total)).sum() if factored else row[i] - signs[i] * total[i]
        signs[growth.argmin()] *= -1
