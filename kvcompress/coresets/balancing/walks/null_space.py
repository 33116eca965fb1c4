"""Rounds all but r coordinates without moving the signed sum of rank-r rows, in O(m r^2).

This is the flight phase of Deville and Tille's cube method, and Beck and Fiala's argument. The fractional entries form
a basis, as in the simplex method. Each new entry gives one null-space direction with it, and one entry leaves.
"""

import numpy as np

from kvcompress.coresets.balancing.walks.step import step_to_face
from kvcompress.kernels.cpu.threads import compiled

_INDEPENDENT = 1e-7  # a smaller part outside the basis is ignored: to pivot on it would cost more accuracy
_REFRESH = 16  # rebuild the inverse after this many entries per dimension, before rounding errors pile up


def round_in_null_space(rows: np.ndarray, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    """A point with the signed sum and the mean of `start`, and at most r fractional coordinates."""
    scale = np.maximum(rows.max(0), -rows.min(0))
    return _round(rows, 1 / np.where(scale > 0, scale, 1.0), start.copy(), coins)


@compiled
def _express(inverse: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    for slot in range(len(row)):
        total = 0.0
        for j in range(len(row)):
            total += inverse[slot, j] * row[j]
        out[slot] = total


@compiled
def _exchange(inverse: np.ndarray, coordinates: np.ndarray, slot: int) -> None:
    """Update the inverse for the row with these coordinates taking the slot."""
    pivot = inverse[slot] / coordinates[slot]
    for other in range(len(pivot)):
        weight = coordinates[other]
        if weight != 0.0:
            for j in range(len(pivot)):
                inverse[other, j] -= weight * pivot[j]
    inverse[slot] = pivot


@compiled
def _free_slot(basis: np.ndarray, coordinates: np.ndarray, least: float) -> int:
    best = -1
    for slot in range(len(basis)):
        if basis[slot] < 0 and abs(coordinates[slot]) > least:
            best = slot
            least = abs(coordinates[slot])
    return best


@compiled
def _round(rows: np.ndarray, scale: np.ndarray, point: np.ndarray, coins: np.ndarray) -> np.ndarray:
    count, rank = rows.shape
    basis = np.full(rank, -1)  # the entry in each slot, or -1
    inverse = np.diag(scale)
    coordinates = np.empty(rank)  # of one row, in the basis
    local = np.zeros(rank + 1)  # the point at the basis's entries, then at the new one
    direction = np.ones(rank + 1)
    for new in range(count):
        if new % (_REFRESH * rank + 1) == _REFRESH * rank:
            members = basis[basis >= 0]
            basis = np.full(rank, -1)
            inverse = np.diag(scale)
            for member in members:
                _express(inverse, rows[member], coordinates)
                slot = _free_slot(basis, coordinates, 1e-13)
                if slot >= 0:  # else it stays fractional, for the caller to round
                    _exchange(inverse, coordinates, slot)
                    basis[slot] = member
        if abs(point[new]) == 1:
            continue
        _express(inverse, rows[new], coordinates)
        slot = _free_slot(basis, coordinates, _INDEPENDENT)
        if slot < 0:
            for i in range(rank):
                in_use = basis[i] >= 0
                local[i] = point[basis[i]] if in_use else 0.0
                direction[i] = -coordinates[i] if in_use else 0.0
            local[rank] = point[new]
            slot = step_to_face(local, direction, coins[new])
            point[new] = local[rank]
            for i in range(rank):
                if basis[i] >= 0:
                    point[basis[i]] = local[i]
        if slot < rank:
            _exchange(inverse, coordinates, slot)
            basis[slot] = new
    return point
