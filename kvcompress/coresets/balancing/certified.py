"""Coresets whose size is set by the paper's stopping rules, and that therefore carry its guarantee.

Nothing here is capped, blocked, truncated or trimmed, since each of those would void the proof.
"""

import math

import numpy as np

from kvcompress.coresets import bounds
from kvcompress.coresets.balancing.gram import factor
from kvcompress.coresets.balancing.halving import accepted
from kvcompress.coresets.balancing.per_query import beck_fiala_point
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.walks.gram_schmidt import walk_rows
from kvcompress.coresets.uniform import draw

CERTIFIED = ("halving", "halving_recentred", "uniform", "per_query")
_FACTOR_ENTRIES = 2**27  # a gibibyte


def certified(method: str, points: Points, eps: float, delta: float | None) -> tuple[np.ndarray, str]:
    """Indices for one head, and a sentence on what they guarantee or why all are kept."""
    (_, count, key_dim), value_dim, rho = points.keys.shape, points.values.shape[2], float(points.rho[0])
    if method == "uniform":
        log_size, chance = bounds.log_sampling_size(rho, eps), "3/4"
        indices = _sample(points, log_size)
    elif method == "per_query":
        if value_dim != 1:
            raise ValueError("per_query is certified for scalar values alone. Pass values [n, 1], or a size.")
        log_size, chance = bounds.log_per_query_size(rho, eps), "1, at the first query alone"
        indices = np.arange(count)
        for _ in range(_levels(count, log_size)):
            signs = np.where(beck_fiala_point(points.take(indices[None]), 0, 0.5) >= 0, 1, -1)
            indices = indices[_larger_class(signs)]
    else:
        indices, chance, target = np.arange(count), "1/2" if delta is None else f"{1 - delta:g}", eps
        if method == "halving_recentred":
            log_sample, chance, target = bounds.log_sampling_size(rho, eps, 2048), "1/4", eps / 2
            indices = _sample(points, log_sample)
            while np.linalg.norm(points.keys[0, indices].mean(0)) > 2 / math.sqrt(len(indices)):
                indices = _sample(points, log_sample)
            points = points.take(indices[None]).recentred()
        log_size = bounds.log_halving_size(len(indices), float(points.rho[0]), target, key_dim, value_dim, delta)
        indices = indices[_halve(points, _levels(len(indices), log_size))]

    if len(indices) < count:
        return indices, f"The error is at most {eps:g} at rho = {rho:.3g}, with probability at least {chance}."
    least = bounds.spell(log_size if method == "uniform" else log_size + math.log(2))
    return indices, (
        f"All {count} pairs are kept: at rho = {rho:.3g} and eps = {eps:g}, the guarantee needs a head of over "
        f"{least} pairs before it can drop any. Pass a size to compress without it."
    )


def _sample(points: Points, log_size: float) -> np.ndarray:
    count = points.keys.shape[1]
    return draw(count, min(count, math.ceil(math.exp(min(log_size, 100)))), points.rngs)[0]


def _levels(count: int, log_size: float) -> int:
    return max(0, math.floor((math.log(count) - log_size) / math.log(2)))


def _larger_class(signs: np.ndarray) -> np.ndarray:
    return signs > 0 if signs.sum() >= 0 else signs < 0


def _halve(points: Points, levels: int) -> np.ndarray:
    indices, rng = np.arange(points.keys.shape[1]), points.rngs[0]
    for _ in range(levels):
        indices = rng.permutation(indices)
        keys, rank = points.keys[0, indices], _FACTOR_ENTRIES // len(indices)
        rows = factor(keys, points.values[0, indices], points.rho[0], rank)
        if rows.shape[1] == rank < len(indices):
            raise ValueError(f"The Gram matrix has a rank over {rank}, too large to walk exactly. Pass a size instead.")
        signs = np.ones(len(indices))
        while not accepted(signs[None], keys[None])[0]:
            signs = walk_rows(rows, np.zeros(len(indices)), rng.random((2, len(indices))))
        indices = indices[_larger_class(signs)]
    return np.sort(indices)
