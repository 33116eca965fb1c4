"""Coresets whose size is set by the paper's stopping rules, and that therefore carry its guarantee.

Nothing here is capped, blocked, truncated or trimmed, since each of those would void the proof.
"""

import math
from dataclasses import dataclass

import numpy as np

from kvcompress.coresets.balancing.halving import accepted
from kvcompress.coresets.balancing.per_query import beck_fiala_point
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.bounds import log_halving_size, log_per_query_size, log_sampling_size, spell
from kvcompress.coresets.uniform import draw

CERTIFIED = ("halving", "halving_recentred", "uniform", "per_query")
_FACTOR_ENTRIES = 2**27  # a gibibyte


@dataclass(frozen=True)
class _Outcome:
    indices: np.ndarray
    log_size: float  # the fewest pairs that the stopping rule allows
    probability: str  # that the guarantee holds


def certified(method: str, points: Points, eps: float, delta: float | None) -> tuple[np.ndarray, str]:
    """Indices for one head, and a sentence on what they guarantee or why all are kept."""
    count = points.keys.shape[1]
    rho = float(points.rho[0])
    if method == "uniform":
        outcome = _uniform(points, eps)
    elif method == "per_query":
        outcome = _per_query(points, eps)
    elif method == "halving_recentred":
        outcome = _halving_recentred(points, eps)
    else:
        outcome = _halving(points, eps, delta)

    if len(outcome.indices) < count:
        note = f"The error is at most {eps:g} at rho = {rho:.3g}, with probability at least {outcome.probability}."
        return outcome.indices, note
    log_least = outcome.log_size if method == "uniform" else outcome.log_size + math.log(2)
    return outcome.indices, (
        f"All {count} pairs are kept: at rho = {rho:.3g} and eps = {eps:g}, the guarantee needs a head of over "
        f"{spell(log_least)} pairs before it can drop any. Pass a size to compress without it."
    )


def _uniform(points: Points, eps: float) -> _Outcome:
    log_size = log_sampling_size(float(points.rho[0]), eps)
    return _Outcome(_sample(points, log_size), log_size, "3/4")


def _per_query(points: Points, eps: float) -> _Outcome:
    _, count, value_dim = points.values.shape
    if value_dim != 1:
        raise ValueError("per_query is certified for scalar values alone. Pass values [n, 1], or a size.")
    log_size = log_per_query_size(float(points.rho[0]), eps)
    indices = np.arange(count)
    for _ in range(_levels(count, log_size)):
        point = beck_fiala_point(points.take(indices[None]), 0, 0.5)
        signs = np.where(point >= 0, 1, -1)
        indices = indices[_larger_class(signs)]
    return _Outcome(indices, log_size, "1, at the first query alone")


def _halving(points: Points, eps: float, delta: float | None) -> _Outcome:
    _, count, key_dim = points.keys.shape
    log_size = log_halving_size(count, float(points.rho[0]), eps, key_dim, points.values.shape[2], delta)
    probability = "1/2" if delta is None else f"{1 - delta:g}"
    return _Outcome(_halve(points, _levels(count, log_size)), log_size, probability)


def _halving_recentred(points: Points, eps: float) -> _Outcome:
    """Half of the error is for the sample, and half for halving it."""
    log_sample_size = log_sampling_size(float(points.rho[0]), eps, 2048)
    sample = _sample(points, log_sample_size)
    while np.linalg.norm(points.keys[0, sample].mean(0)) > 2 / math.sqrt(len(sample)):
        sample = _sample(points, log_sample_size)
    halved = _halving(points.take(sample[None]).recentred(), eps / 2, None)
    return _Outcome(sample[halved.indices], halved.log_size, "1/4")


def _sample(points: Points, log_size: float) -> np.ndarray:
    count = points.keys.shape[1]
    size = math.ceil(math.exp(min(log_size, 100)))  # a larger exponent could overflow
    return draw(count, min(count, size), points.rngs)[0]


def _levels(count: int, log_size: float) -> int:
    return max(0, math.floor((math.log(count) - log_size) / math.log(2)))


def _larger_class(signs: np.ndarray) -> np.ndarray:
    return signs > 0 if signs.sum() >= 0 else signs < 0


def _halve(points: Points, levels: int) -> np.ndarray:
    from kvcompress.coresets.balancing.gram import factor
    from kvcompress.coresets.balancing.walks.gram_schmidt import walk_rows

    indices = np.arange(points.keys.shape[1])
    rng = points.rngs[0]
    for _ in range(levels):
        indices = rng.permutation(indices)
        keys = points.keys[0, indices]
        rank = _FACTOR_ENTRIES // len(indices)
        rows = factor(keys, points.values[0, indices], points.rho[0], rank)
        if rows.shape[1] == rank < len(indices):
            raise ValueError(f"The Gram matrix has a rank over {rank}, too large to walk exactly. Pass a size instead.")
        signs = np.ones(len(indices))
        while not accepted(signs[None], keys[None])[0]:
            signs = walk_rows(rows, np.zeros(len(indices)), rng.random((2, len(indices))))
        indices = indices[_larger_class(signs)]
    return np.sort(indices)
