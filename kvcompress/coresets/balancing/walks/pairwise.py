"""The pairwise walk of kernel halving (Dwivedi and Mackey, https://arxiv.org/abs/2105.05842)."""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled


@compiled
def choose_evicted(rows: np.ndarray, couples: np.ndarray, coins: np.ndarray, delta: float) -> np.ndarray:
    """The member to evict from each couple `[c, 2]`, with thresholds that all hold with probability 1 - delta."""
    evicted = couples[:, 1].copy()
    total = np.zeros(rows.shape[1])  # the signed sum
    variance = 0.0
    spread = 2 * np.log(4 * len(couples) / delta)
    for i in range(len(couples)):
        gap = rows[couples[i, 0]] - rows[couples[i, 1]]
        square = (gap * gap).sum()
        threshold = max(np.sqrt(square * variance * spread), square, 1e-150)
        variance += square * max(0.0, 1 + (square - 2 * threshold) * variance / threshold**2)
        if coins[i] < (1 - (total * gap).sum() / threshold) / 2:
            total += gap
        else:
            total -= gap
            evicted[i] = couples[i, 0]
    return evicted
