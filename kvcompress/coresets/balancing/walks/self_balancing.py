"""The self-balancing walk (Alweiss, Liu and Sawhney, https://arxiv.org/abs/2006.14009).

Each entry in turn leans against the signed sum so far, by `lean` times its inner product with that sum. Kernel halving
runs such a walk on the differences of pairs of entries, with adaptive thresholds in place of `lean`.
"""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled


@compiled
def walk_rows(rows: np.ndarray, start: np.ndarray, coins: np.ndarray, lean: float) -> np.ndarray:
    signs = start.copy()
    total = np.zeros(rows.shape[1])  # the signed sum
    for i in range(len(rows)):
        if abs(start[i]) < 1:
            pull = (total * rows[i]).sum()
            chance = (1 + start[i]) / 2 - lean * pull
            signs[i] = 1.0 if coins[i] < chance else -1.0
            total += (signs[i] - start[i]) * rows[i]
    return signs


@compiled
def walk_grams(grams: np.ndarray, starts: np.ndarray, coins: np.ndarray, lean: float) -> np.ndarray:
    """The same walk for each of N blocks, from their Gram matrices `[N, m, m]`."""
    signs = starts.copy()
    moved = np.zeros_like(starts)
    for block in range(len(grams)):
        for i in range(starts.shape[1]):
            if abs(starts[block, i]) < 1:
                pull = 0.0
                for j in range(i):
                    pull += grams[block, i, j] * moved[block, j]
                chance = (1 + starts[block, i]) / 2 - lean * pull
                signs[block, i] = 1.0 if coins[block, i] < chance else -1.0
                moved[block, i] = signs[block, i] - starts[block, i]
    return signs


@compiled
def choose_evicted(rows: np.ndarray, pairs: np.ndarray, coins: np.ndarray, delta: float) -> np.ndarray:
    """Choose which entry of each pair `[c, 2]` to evict (Dwivedi and Mackey, https://arxiv.org/abs/2105.05842).

    The walk's adaptive thresholds all hold with probability 1 - delta.
    """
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
