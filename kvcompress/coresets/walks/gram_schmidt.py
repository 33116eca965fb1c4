"""The Gram-Schmidt walk (Bansal, Dadush, Garg and Lovett, https://arxiv.org/abs/1708.01079).

With C the inverse Gram matrix of the pairs still fractional, the walk's direction is the pivot's row of C, and a pair
that reaches +-1 leaves C by a rank-one update.
"""

import numpy as np

from kvcompress.coresets.threads import compiled
from kvcompress.coresets.walks.null_space import fly
from kvcompress.coresets.walks.step import step

_RIDGE = 1e-10  # of the largest diagonal entry: duplicate pairs, and underflow at large rho, make G singular
_RESIDUAL = 1e-6


def walk_rows(rows: np.ndarray, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    """Signs for rank-r rows in O(m r^2), from uniform `coins [2, m]`.

    While more than r pairs are fractional the walk does not move the signed sum, so any null-space step does as well.
    The true walk rounds the rest, and its guarantee holds from any start.
    """
    point = fly(rows, start, coins[0])
    alive = np.flatnonzero(np.abs(point) < 1)
    point[alive] = walk_gram(_gram(rows[alive]), point[alive], coins[1])
    return point


@compiled
def _gram(rows: np.ndarray) -> np.ndarray:
    """rows @ rows.T, clear of BLAS, whose own threads would fight the caller's."""
    gram = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = _dot(rows[i], rows[j], rows.shape[1])
    return gram


@compiled
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@compiled
def _add_outer(matrix: np.ndarray, vector: np.ndarray, weight: float, count: int) -> None:
    for i in range(count):
        scale = weight * vector[i]
        for j in range(count):
            matrix[i, j] += scale * vector[j]


@compiled
def _invert(gram: np.ndarray, count: int, ridge: float, inverse: np.ndarray) -> bool:
    """Invert the leading block plus the ridge, a row at a time. False if rounding made it indefinite."""
    solved = np.empty(count)
    for new in range(count):
        for i in range(new):
            solved[i] = _dot(inverse[i], gram[new], new)
        complement = gram[new, new] + ridge - _dot(solved, gram[new], new)
        if not complement > ridge / 2:
            return False
        _add_outer(inverse, solved, 1 / complement, new)
        for i in range(new):
            inverse[new, i] = inverse[i, new] = -solved[i] / complement
        inverse[new, new] = 1 / complement
    return True


@compiled
def _solves(gram: np.ndarray, direction: np.ndarray, pivot: int, count: int, ridge: float, scale: float) -> bool:
    """Whether the direction meets the normal equations, judged on a few rows: drift in the inverse spreads to all."""
    for i in range(0, count, 1 + count // 8):
        if i != pivot and not abs(_dot(gram[i], direction, count) + ridge * direction[i]) <= _RESIDUAL * scale:
            return False
    return True


@compiled
def _move(matrix: np.ndarray, source: int, target: int) -> None:
    """Overwrite row and column `target` of the leading block with its last, `source`."""
    for j in range(source + 1):
        matrix[target, j] = matrix[source, j]
    for i in range(source + 1):
        matrix[i, target] = matrix[i, source]


@compiled
def walk_gram(gram: np.ndarray, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    """Signs with mean `start` for the vectors with this Gram matrix, in O(m^3). The caller shuffles the pairs."""
    signs, alive = start.copy(), np.flatnonzero(np.abs(start) < 1)
    count = len(alive)
    if count == 0:
        return signs
    local, inverse = np.empty((count, count)), np.empty((count, count))
    for i in range(count):
        for j in range(count):
            local[i, j] = gram[alive[i], alive[j]]
    scale = max(np.diag(local).max(), 1e-300)
    point, ridge, pivot, stale = start[alive], _RIDGE * scale, count - 1, True
    while count:
        if stale and not _invert(local, count, ridge, inverse):
            if not ridge < scale:
                raise ValueError("The Gram matrix is not finite and positive semi-definite.")
            ridge *= 100
            continue
        direction = inverse[pivot, :count] / inverse[pivot, pivot]
        if not _solves(local, direction, pivot, count, ridge, scale) and ridge < scale:
            ridge, stale = ridge * (100 if stale else 1), True  # a fresh inverse that fails needs more ridge
            continue
        hit, stale = step(point[:count], direction, coins[count - 1]), False
        signs[alive[hit]] = point[hit]
        _add_outer(inverse, inverse[hit, :count].copy(), -1 / inverse[hit, hit], count)
        count -= 1
        _move(inverse, count, hit)
        _move(local, count, hit)
        alive[hit], point[hit] = alive[count], point[count]
        pivot = count - 1 if pivot == hit else hit if pivot == count else pivot
    return signs
