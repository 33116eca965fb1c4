"""The pairwise walk of kernel halving (Dwivedi and Mackey, https://arxiv.org/abs/2105.05842)."""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled


@compiled
def choose_evicted(rows: np.ndarray, pairs: np.ndarray, coins: np.ndarray, delta: float) -> np.ndarray:
    """Choose which entry of each pair `[c, 2]` to evict. The thresholds all hold with probability 1 - delta."""
    evicted = pairs[:, 1].copy()
    total = np.zeros(rows.shape[1])  # the signed sum
    variance = 0.0
    spread = 2 * np.log(4 * len(pairs) / delta)
    for i in range(len(pairs)):
        gap = rows[pairs[i, 0]] - rows[pairs[i, 1]]
        square = (gap * gap).sum()
        threshold = max(np.sqrt(square * variance * spread), square, 1e-150)
        variance += square * max(0.0, 1 + (square - 2 * threshold) * variance / threshold**2)
        if coins[i] < (1 - (total * gap).sum() / threshold) / 2:
            total += gap
        else:
            total -= gap
            evicted[i] = pairs[i, 0]
    return evicted
