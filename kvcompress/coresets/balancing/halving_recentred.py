"""Halving on a re-centred subsample: the paper's Corollary "Sample, then balance"."""

import math
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.halving import TRIALS, Halving
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.uniform import draw


@dataclass(frozen=True, kw_only=True)
class HalvingRecentred(Halving):
    """Redraw the subsample until its key mean is small, centre and scale it afresh, and halve it.

    The corollary's own sample, 2048 exp(2 rho) / eps^2 pairs, exceeds any real cache, so the cap sets the size.
    With no more pairs than the cap, this is `Halving`. In a cache, the name "halving_recentred" has no cap.

    Args:
        cap: The size of the subsample. None takes the whole head.
        block: Balance this many neighbouring pairs at a time. None balances the whole head at once.
        rank: With `block=None`, the most columns of the Gram matrix's factor.

    Example:
        select(keys, values, 256, HalvingRecentred(cap=2048), radius=1.0)
    """

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        indices, sample = super().subsample(points, size)
        for _ in range(TRIALS - 1):
            mean_norms = np.linalg.norm(sample.keys.mean(1), axis=1)
            rejected = np.flatnonzero(mean_norms > 2 / math.sqrt(size))
            if not len(rejected):
                break
            rngs = [points.rngs[head] for head in rejected.tolist()]
            indices[rejected] = draw(points.keys.shape[1], size, rngs)
            sample = points.take(indices)
        return indices, sample.recentred()
