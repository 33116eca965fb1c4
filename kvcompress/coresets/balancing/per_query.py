"""The paper's Corollary "A coreset for one query": Beck-Fiala halving. A reference, not a competitor."""

from dataclasses import dataclass, replace

import numpy as np

from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import Halver
from kvcompress.coresets.balancing.walks.null_space import fly


@dataclass(frozen=True, kw_only=True)
class PerQuery(Halver):
    """Balance the first query's numerator and denominator, with values projected on their first principal direction.

    In a model that query is the prompt's last. No randomness is used.
    """

    needs = "queries"

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        centred = points.values - points.values.mean(1, keepdims=True)
        principal = np.linalg.eigh(centred.swapaxes(1, 2) @ centred)[1][..., -1:]
        return super().subsample(replace(points, values=points.values @ principal), size)

    def thin(self, points: Points, size: int) -> np.ndarray:
        count, length, _ = points.keys.shape
        kept = np.zeros((count, length), bool)
        for head in range(count):
            kept[head, np.argsort(-beck_fiala_point(points, head, size / length), kind="stable")[:size]] = True
        return kept


def beck_fiala_point(points: Points, head: int, share: float) -> np.ndarray:
    """Signs, but for three or fewer, that keep exactly `share` of the numerator, the denominator and the count."""
    logits = points.keys[head] @ points.query[head]
    weights = np.exp(np.maximum(logits - logits.max(), -200))
    rows = np.stack([weights * points.values[head, :, 0], weights, np.ones_like(weights)], -1)
    nearer_face = np.full(len(rows), 0.5)
    return fly(rows, np.full(len(rows), 2 * share - 1), nearer_face)


def greedy_signs(terms: np.ndarray) -> np.ndarray:
    """Signs that keep every partial sum of `terms` within the largest of them (the separation proposition, part i)."""
    signs, total = np.empty(len(terms)), 0.0
    for i, term in enumerate(terms):
        signs[i] = -1.0 if term * total > 0 else 1.0
        total += signs[i] * term
    return signs
