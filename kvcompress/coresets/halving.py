"""Halving by the Gram-Schmidt walk: the paper's Theorem "Polynomial time" (a)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from kvcompress.checks import check_count
from kvcompress.coresets.blocks import Blocks, cut
from kvcompress.coresets.bounds import SUBGAUSSIAN
from kvcompress.coresets.gram import PAPER_RANK, exact_gram, factor
from kvcompress.coresets.points import Points
from kvcompress.coresets.recursion import PAPER_CAP, Halver
from kvcompress.coresets.threads import parallel_batches, parallel_map
from kvcompress.coresets.walks.gram_schmidt import walk_grams, walk_rows

TRIALS = 4


@dataclass(frozen=True, kw_only=True)
class Halving(Halver):
    """Balance the numerator, the denominator, the key sum and the count, for every query in a ball at once.

    `block` balances that many neighbouring pairs at a time on their exact Gram matrix. It is much faster, but the
    blocks' errors add up, so the paper's bound needs `block=None`: one walk on a factor of at most `rank` columns.
    """

    cap: int | None = PAPER_CAP
    block: int | None = None
    rank: int = PAPER_RANK

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank)
        if self.block is not None:
            check_count("block", self.block, 2)

    @classmethod
    def for_model(cls) -> Self:
        return cls(cap=None, block=64)

    def thin(self, points: Points, size: int) -> np.ndarray:
        kept = np.zeros(points.keys.shape[:2], bool)
        for blocks in cut(points, self.block, size):
            blocks.mark(kept, self._sign(points, blocks))
        return kept

    def _sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        keys, values, rho = blocks.gather(points.keys), blocks.gather(points.values), points.rho[blocks.heads]
        start, whole = blocks.start, self.block is None
        matrices: Any
        if whole:
            matrices = parallel_map(partial(factor, rank=self.rank), keys, values, rho)
        else:
            matrices = exact_gram(keys, values, rho)

        signs, pending = start.copy(), np.arange(len(start))
        for _ in range(TRIALS):  # as in the paper's runs, the last trial stands
            coins = [blocks.rngs[i].random((2, start.shape[1]) if whole else start.shape[1]) for i in pending]
            if whole:
                signs[pending] = parallel_map(walk_rows, [matrices[i] for i in pending], start[pending], coins)
            else:
                signs[pending] = parallel_batches(walk_grams, matrices[pending], start[pending], np.array(coins))
            if not len(pending := np.flatnonzero(~accepted(signs - start, keys))):
                break

        for i in np.flatnonzero((signs > 0).sum(1) != blocks.sizes):
            trim(signs[i], start[i], blocks.sizes[i], matrices[i], whole)
        return signs


def accepted(moves: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The paper's two checks, on the count and on the key sum, of `moves [N, m]`: signs less their start."""
    key_sums = np.linalg.norm(np.einsum("nm,nmd->nd", moves, keys), axis=1)
    return (np.abs(moves.sum(1)) <= 4 * SUBGAUSSIAN) & (key_sums <= 4 * SUBGAUSSIAN * math.sqrt(keys.shape[2]))


def trim(signs: np.ndarray, start: np.ndarray, size: int, matrix: np.ndarray, factored: bool) -> None:
    """Reach the exact size, a few pairs away, by the flips that lengthen the signed sum least.

    `matrix` is the Gram matrix, or its factor.
    """
    if not start.any() and signs.sum() < 0:
        signs *= -1  # the larger sign class
    diagonal = np.einsum("mr,mr->m", matrix, matrix) if factored else matrix.diagonal()
    while excess := (signs > 0).sum() - size:
        pull = np.einsum("m,mr", signs - start, matrix)
        growth = diagonal - signs * (np.einsum("mr,r", matrix, pull) if factored else pull)
        signs[np.where((signs == np.sign(excess)) & (np.abs(start) < 1), growth, np.inf).argmin()] *= -1
