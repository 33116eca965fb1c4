"""Coresets whose size is set by the paper's stopping rules, and that therefore carry its guarantee: `select(eps=...)`.

    method                 rule                                            holds with probability
    halving                part (a) of the theorem "Polynomial time"       1/2
    halving, with delta    part (b)                                        1 - delta
    halving_recentred      part (c), which samples first                   1/4
    uniform                128 e^(2 rho) / eps^2 entries                   3/4
    per_query              the one-query corollary, for scalar values      1, at the first query alone

There is no cap, no blocks, no truncated rank and no trimming to a size, since each of those would void the proof. Where
a rule allows no level, as on every real head, all entries are kept, and the note says how many the guarantee would
need. `coresets.bounds` derives the constant that the rules use.
"""

import math

import numpy as np

from kvcompress.coresets.balancing.halving import accepted, off_centre
from kvcompress.coresets.balancing.per_query import beck_fiala_point
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.bounds import log_halving_size, log_per_query_size, log_sampling_size, spell
from kvcompress.coresets.uniform import draw

CERTIFIED = ("halving", "halving_recentred", "uniform", "per_query")
_FACTOR_NUMBERS = 2**27  # the most that a Gram matrix's factor may hold: a gibibyte


def certified(method: str, points: Points, eps: float, delta: float | None) -> tuple[np.ndarray, str]:
    """Return the indices to keep of one head, and a sentence that says what they guarantee or why all are kept."""
    count = points.keys.shape[1]
    rho = float(points.rho[0])
    # `log_size` is the logarithm of the fewest entries that the stopping rule allows.
    if method == "uniform":
        log_size = log_sampling_size(rho, eps)
        indices = _sample(points, log_size)
        probability = "3/4"
    elif method == "per_query":
        indices, log_size = _per_query(points, eps)
        probability = "1, at the first query alone"
    elif method == "halving_recentred":
        indices, log_size = _halving_recentred(points, eps)
        probability = "1/4"
    else:
        indices, log_size = _halving(points, eps, delta)
        probability = "1/2" if delta is None else f"{1 - delta:g}"

    if len(indices) < count:
        return indices, f"The error is at most {eps:g} at rho = {rho:.3g}, with probability at least {probability}."
    log_least = log_size if method == "uniform" else log_size + math.log(2)
    return indices, (
        f"All {count} entries are kept: at rho = {rho:.3g} and eps = {eps:g}, the guarantee needs a head of over "
        f"{spell(log_least)} entries before it can drop any. Pass a size to compress without it."
    )


def _per_query(points: Points, eps: float) -> tuple[np.ndarray, float]:
    _, count, value_dim = points.values.shape
    if value_dim != 1:
        raise ValueError("per_query is certified for scalar values alone. Pass values [n, 1], or a size.")
    log_size = log_per_query_size(float(points.rho[0]), eps)
    indices = np.arange(count)
    for _ in range(_levels(count, log_size)):
        point = beck_fiala_point(points.take(indices[None]), 0, 0.5)
        signs = np.where(point >= 0, 1, -1)
        indices = indices[_larger_class(signs)]
    return indices, log_size


def _halving(points: Points, eps: float, delta: float | None) -> tuple[np.ndarray, float]:
    from kvcompress.coresets.balancing.gram import factor
    from kvcompress.coresets.balancing.walks.gram_schmidt import balanced_signs

    _, count, key_dim = points.keys.shape
    log_size = log_halving_size(count, float(points.rho[0]), eps, key_dim, points.values.shape[2], delta)
    indices = np.arange(count)
    rng = points.rngs[0]
    for _ in range(_levels(count, log_size)):
        indices = rng.permutation(indices)
        keys = points.keys[0, indices]
        rank = _FACTOR_NUMBERS // len(indices)
        rows = factor(keys, points.values[0, indices], points.rho[0], rank)
        if rows.shape[1] == rank < len(indices):
            raise ValueError(f"The Gram matrix has a rank over {rank}, too large to walk exactly. Pass a size instead.")
        signs = np.ones(len(indices))
        while not accepted(signs[None], keys[None])[0]:
            signs = balanced_signs(rows, rng)
        indices = indices[_larger_class(signs)]
    return np.sort(indices), log_size


def _halving_recentred(points: Points, eps: float) -> tuple[np.ndarray, float]:
    """Half of the error is for the sample, and half for halving it."""
    log_sample_size = log_sampling_size(float(points.rho[0]), eps, 2048)
    sample = _sample(points, log_sample_size)
    while len(off_centre(points.take(sample[None]))):
        sample = _sample(points, log_sample_size)
    kept, log_size = _halving(points.take(sample[None]).recentred(), eps / 2, None)
    return sample[kept], log_size


def _sample(points: Points, log_size: float) -> np.ndarray:
    count = points.keys.shape[1]
    size = math.ceil(math.exp(min(log_size, 100)))  # a larger exponent could overflow
    return draw(count, min(count, size), points.rngs)[0]


def _levels(count: int, log_size: float) -> int:
    return max(0, math.floor((math.log(count) - log_size) / math.log(2)))


def _larger_class(signs: np.ndarray) -> np.ndarray:
    return signs > 0 if signs.sum() >= 0 else signs < 0
