"""Halving on a re-centred subsample: the paper's Corollary "Sample, then balance"."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.halving import TRIALS, Halving
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.uniform import draw

logger = logging.getLogger(__name__)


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
