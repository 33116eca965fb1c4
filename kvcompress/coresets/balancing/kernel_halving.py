"""Kernel halving (https://arxiv.org/abs/2105.05842) as the paper runs it: no queries, and no refinement step."""

from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.gram import PAPER_RANK, factor
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import Halver
from kvcompress.coresets.balancing.walks.pairwise import choose
from kvcompress.kernels.cpu.threads import parallel_map

_DELTA = 0.5


@dataclass(frozen=True, kw_only=True)
class KernelHalving(Halver):
    """Couple the pairs at random and evict one of each couple, balancing the numerator and the denominator."""

    def thin(self, points: Points, size: int) -> np.ndarray:
        def thin_head(keys: np.ndarray, values: np.ndarray, rho: float, rng: np.random.Generator) -> np.ndarray:
            rows = factor(keys, values, rho, PAPER_RANK, four_blocks=False)
            couples = rng.permutation(len(keys))[: 2 * (len(keys) - size)].reshape(-1, 2)
            kept = np.ones(len(keys), bool)
            kept[choose(rows, couples, rng.random(len(couples)), _DELTA)] = False
            return kept

        return np.array(parallel_map(thin_head, points.keys, points.values, points.rho, points.rngs))
