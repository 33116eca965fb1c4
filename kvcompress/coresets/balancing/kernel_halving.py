"""Kernel halving (https://arxiv.org/abs/2105.05842) as the paper runs it: no queries, and no refinement step."""

from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import Halver

_DELTA = 0.5


@dataclass(frozen=True, kw_only=True)
class KernelHalving(Halver):
    """Pair the KV entries at random and evict one of each pair, balancing attention's numerator and denominator.

    Unlike the paper, which does not state its thresholds, we use Dwivedi and Mackey's adaptive ones, with delta = 1/2.
    They balance much better in E4: with no cap, this method ties with halving there.

    Args:
        cap: A head with more entries than this is first sampled down to it, uniformly. None never samples.

    Example:
        CompressionConfig(KernelHalving(cap=4096), keep=0.25)
    """

    def thin(self, points: Points, size: int) -> np.ndarray:
        from kvcompress.coresets.balancing.gram import factor
        from kvcompress.coresets.balancing.walks.self_balancing import choose_evicted
        from kvcompress.kernels.cpu.threads import parallel_map

        def thin_head(keys: np.ndarray, values: np.ndarray, rho: float, rng: np.random.Generator) -> np.ndarray:
            rows = factor(keys, values, rho, four_blocks=False)
            excess = len(keys) - size
            pairs = rng.permutation(len(keys))[: 2 * excess].reshape(-1, 2)
            kept = np.ones(len(keys), bool)
            kept[choose_evicted(rows, pairs, rng.random(excess), _DELTA)] = False
            return kept

        return np.array(parallel_map(thin_head, points.keys, points.values, points.rho, points.rngs))
