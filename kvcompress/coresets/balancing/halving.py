"""Halving by the Gram-Schmidt walk: the paper's Theorem "Polynomial time" (a)."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from kvcompress.checks import check_count
from kvcompress.coresets.balancing import PAPER_RANK
from kvcompress.coresets.balancing.blocks import BlockHalver, Blocks
from kvcompress.coresets.balancing.levels import Level
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.bounds import SUBGAUSSIAN

TRIALS = 4
_Matrices = np.ndarray | list[np.ndarray]  # each block's Gram matrix, or with `block=None` its factor

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Halving(BlockHalver):
    """Halve a KV head by the Gram-Schmidt walk, for every query in a ball at once.

    The kept half balances the evicted half in attention's numerator, its denominator, the key sum and the count.
    A signing that fails the paper's checks is drawn again. As in the paper's runs, the fourth trial is always kept,
    and we warn if it fails.

    Unlike the paper, the form with a `block` walks each block of neighbouring entries on its exact Gram matrix. That
    is much faster, but it weakens the guarantee: the bound holds in each block, and the blocks' errors add up. In a
    cache, the name "halving" means `Halving(cap=None, block=64)`.

    Args:
        cap: A head with more entries than this is first sampled down to it, uniformly. None never samples.
        block: Balance this many neighbouring entries at a time. None balances the whole head at once.
        rank: With `block=None`, the most columns of the Gram matrix's factor.

    Example:
        CompressionConfig(Halving(cap=None, block=128), keep=0.25)
    """

    rank: int = PAPER_RANK

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank)

    @property
    def draws(self) -> int:
        return 2 if self.block is None else 1

    def sign(self, points: Points, blocks: Blocks) -> np.ndarray:
        from kvcompress.coresets.balancing.walks.finishing import trim

        keys = blocks.gather(points.keys)
        values = blocks.gather(points.values)
        rho = points.rho[blocks.heads]
        matrices = self._matrices(keys, values, rho)
        start = blocks.start
        signs, trials, passed = self._walk_until_accepted(matrices, keys, start, blocks.coins)
        if points.log is not None and self.block is None:
            for i, moves in enumerate(signs - start):
                level = Level.of(keys[i], values[i], rho[i], matrices[i], moves, four_blocks=True)
                points.log.append(replace(level, trials=int(trials[i]), accepted=bool(passed[i])))
        wrong_size = (signs > 0).sum(1) != blocks.sizes
        for i in np.flatnonzero(wrong_size).tolist():
            trim(signs[i], start[i], blocks.sizes[i], matrices[i], self.block is None)
        return signs

    def _walk_until_accepted(
        self, matrices: _Matrices, keys: np.ndarray, start: np.ndarray, coins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the signs `[N, m]`, each block's number of trials, and whether its last trial passed the checks."""
        signs = self._walk(matrices, start, coins)
        trials = np.ones(len(signs), int)
        passed = accepted(signs - start, keys)
        while not passed.all() and trials.max() < TRIALS:
            coins = np.array([_fresh_coins(used) for used in coins])
            signs = np.where(passed[:, None], signs, self._walk(matrices, start, coins))
            trials += ~passed
            passed = accepted(signs - start, keys)
        if not passed.all():
            logger.warning(
                "Halving keeps a signing of %d entries that failed its balance checks in all %d trials. "
                "Its error may be larger than usual; try another seed.",
                signs.shape[1],
                TRIALS,
            )
        return signs, trials, passed

    def _matrices(self, keys: np.ndarray, values: np.ndarray, rho: np.ndarray) -> _Matrices:
        from kvcompress.coresets.balancing.gram import exact_gram, factor

        if self.block is not None:
            return exact_gram(keys, values, rho)
        return [factor(keys[i], values[i], rho[i], self.rank) for i in range(len(keys))]

    def _walk(self, matrices: _Matrices, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
        from kvcompress.coresets.balancing.walks.gram_schmidt import walk_grams, walk_rows

        if self.block is not None:
            return walk_grams(matrices, start, coins[:, 0])
        return np.array([walk_rows(matrices[i], start[i], coins[i]) for i in range(len(start))])


def _fresh_coins(used: np.ndarray) -> np.ndarray:
    """A block's next random numbers. Its last ones seed them, since threads must not share a generator."""
    seed = used[0, :4].view(np.uint64)
    return np.random.default_rng(seed).random(used.shape)


def accepted(moves: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Apply the paper's two checks, on the count and on the key sum. `moves [N, m]` are the signs less their start."""
    key_sums = np.linalg.norm(np.einsum("nm,nmd->nd", moves, keys), axis=1)
    count_is_balanced = np.abs(moves.sum(1)) <= 4 * SUBGAUSSIAN
    keys_are_balanced = key_sums <= 4 * SUBGAUSSIAN * math.sqrt(keys.shape[2])
    return count_is_balanced & keys_are_balanced
