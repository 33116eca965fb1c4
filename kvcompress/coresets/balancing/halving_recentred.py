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
    """

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        indices, sample = super().subsample(points, size)
        for _ in range(TRIALS - 1):
            rejected = np.flatnonzero(np.linalg.norm(sample.keys.mean(1), axis=1) > 2 / math.sqrt(size))
            if not len(rejected):
                break
            indices[rejected] = draw(points.keys.shape[1], size, [points.rngs[head] for head in rejected.tolist()])
            sample = points.take(indices)
        return indices, sample.recentred()
