"""Halving by the Gram-Schmidt walk: the paper's Theorem "Polynomial time" (a) and Corollary "Sample, then balance"."""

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
from kvcompress.coresets.uniform import draw

TRIALS = 4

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
        from kvcompress.coresets.balancing.gram import exact_gram, factor
        from kvcompress.coresets.balancing.walks.finishing import trim
        from kvcompress.coresets.balancing.walks.gram_schmidt import walk_grams, walk_rows

        keys = blocks.gather(points.keys)
        values = blocks.gather(points.values)
        rho = points.rho[blocks.heads]
        start = blocks.start
        factored = self.block is None  # a whole head's Gram matrix is too large, so the walk gets its factor
        if factored:
            matrices = [factor(keys[i], values[i], rho[i], self.rank) for i in range(len(keys))]
        else:
            matrices = exact_gram(keys, values, rho)

        def walk(coins: np.ndarray) -> np.ndarray:
            if factored:
                return np.array([walk_rows(matrices[i], start[i], coins[i]) for i in range(len(start))])
            return walk_grams(matrices, start, coins[:, 0])

        coins = blocks.coins
        signs = walk(coins)
        trials = np.ones(len(signs), int)
        while not (passed := accepted(signs - start, keys)).all() and trials.max() < TRIALS:
            coins = np.array([_fresh_coins(used) for used in coins])
            signs = np.where(passed[:, None], signs, walk(coins))
            trials += ~passed
        if not passed.all():
            logger.warning(
                "Halving keeps a signing of %d entries that failed its balance checks in all %d trials. "
                "Its error may be larger than usual; try another seed.",
                signs.shape[1],
                TRIALS,
            )
        if points.log is not None and factored:
            for i, moves in enumerate(signs - start):
                level = Level.of(keys[i], values[i], rho[i], matrices[i], moves, four_blocks=True)
                points.log.append(replace(level, trials=int(trials[i]), accepted=bool(passed[i])))
        wrong_size = (signs > 0).sum(1) != blocks.sizes
        for i in np.flatnonzero(wrong_size).tolist():
            trim(signs[i], start[i], blocks.sizes[i], matrices[i], factored)
        return signs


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


@dataclass(frozen=True, kw_only=True)
class HalvingRecentred(Halving):
    """Redraw the subsample until its key mean is small, centre and scale it afresh, and halve it.

    The corollary's own sample, 2048 exp(2 rho) / eps^2 entries, exceeds any real cache, so the cap sets the size.
    With no more KV entries than the cap, this is `Halving`. In a cache, the name "halving_recentred" has no cap.

    Args:
        cap: The size of the subsample. None takes the whole head.
        block: Balance this many neighbouring entries at a time. None balances the whole head at once.
        rank: With `block=None`, the most columns of the Gram matrix's factor.

    Example:
        select(keys, values, 256, HalvingRecentred(cap=2048), radius=1.0)
    """

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        indices, sample = super().subsample(points, size)
        for _ in range(TRIALS - 1):
            rejected = off_centre(sample)
            if not len(rejected):
                break
            rngs = [points.rngs[head] for head in rejected.tolist()]
            indices[rejected] = draw(points.keys.shape[1], size, rngs)
            sample = points.take(indices)
        if len(off_centre(sample)):
            logger.warning(
                "Halving keeps a subsample of %d entries whose key mean was too large in all %d draws. "
                "Its error may be larger than usual; try another seed.",
                size,
                TRIALS,
            )
        return indices, sample.recentred()


def off_centre(sample: Points) -> np.ndarray:
    """The heads whose sample fails the corollary's check on its key mean."""
    mean_norms = np.linalg.norm(sample.keys.mean(1), axis=1)
    return np.flatnonzero(mean_norms > 2 / math.sqrt(sample.keys.shape[1]))
