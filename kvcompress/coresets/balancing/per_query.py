"""The paper's Corollary "A coreset for one query": Beck-Fiala halving, as a reference for the other methods."""

from dataclasses import dataclass, replace

import numpy as np

from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import Halver


@dataclass(frozen=True, kw_only=True)
class PerQuery(Halver):
    """Balance the first query's numerator and denominator, with values projected on their first principal direction.

    In a model that query is the prompt's last. No randomness is used, unless there is a cap.

    Args:
        cap: A head with more entries than this is first sampled down to it, uniformly. None never samples.

    Example:
        select(keys, values, 256, PerQuery(), queries=query[None])
    """

    needs = "queries"

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        centred = points.values - points.values.mean(1, keepdims=True)
        _, directions = np.linalg.eigh(centred.swapaxes(1, 2) @ centred)
        principal = directions[..., -1:]  # [H, Dv, 1]
        return super().subsample(replace(points, values=points.values @ principal), size)

    def thin(self, points: Points, size: int) -> np.ndarray:
        count, length, _ = points.keys.shape
        kept = np.zeros((count, length), bool)
        for head in range(count):
            point = beck_fiala_point(points, head, size / length)
            largest = np.argsort(-point, kind="stable")[:size]
            kept[head, largest] = True
        return kept


def beck_fiala_point(points: Points, head: int, share: float) -> np.ndarray:
    """Signs that keep exactly `share` of the numerator, the denominator and the count. Up to three stay fractional."""
    from kvcompress.coresets.balancing.walks.gram_schmidt import round_in_null_space

    logits = points.keys[head] @ points.query[head]
    weights = np.exp(np.maximum(logits - logits.max(), -200))
    rows = np.stack([weights * points.values[head, :, 0], weights, np.ones_like(weights)], -1)
    start = np.full(len(rows), 2 * share - 1)
    coins = np.full(len(rows), 0.5)  # each step goes to the nearer face of the cube
    return round_in_null_space(rows, start, coins)


def greedy_signs(terms: np.ndarray) -> np.ndarray:
    """Signs that keep every partial sum of `terms` within the largest of them (the separation proposition, part i)."""
    signs = np.empty(len(terms))
    total = 0.0
    for i, term in enumerate(terms):
        signs[i] = -1.0 if term * total > 0 else 1.0
        total += signs[i] * term
    return signs
