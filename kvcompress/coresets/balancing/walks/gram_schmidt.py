"""The Gram-Schmidt walk (Bansal, Dadush, Garg and Lovett, https://arxiv.org/abs/1708.01079), and its fast start.

`round_in_null_space` first rounds all but r coordinates of rank-r rows, and `walk_gram` then rounds the rest.

With C the inverse Gram matrix of the entries still fractional, the walk's direction is the pivot's row of C, and an
entry that reaches +-1 leaves C by a rank-one update.

Unlike the paper, which adds a ridge only when its residual check fails, we always add 1e-10 of the diagonal. If a check
on four rows fails, we rebuild the inverse, and raise the ridge if that is not enough.
"""

import numpy as np

from kvcompress.coresets.balancing.gram import inner_products
from kvcompress.kernels.cpu.threads import compiled, inlined

_RIDGE = 1e-10  # of the largest diagonal element: duplicate entries, and underflow at large rho, make G singular
_RESIDUAL = 1e-6
_INDEPENDENT = 1e-7  # a smaller part outside the basis is ignored: to pivot on it would cost more accuracy
_REFRESH = 16  # rebuild the inverse after this many entries per dimension, before rounding errors pile up


def walk_rows(rows: np.ndarray, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    """The fast walk: signs for m rows of rank r in O(m r^2), from uniform `coins [2, m]`.

    Unlike the paper, we do not run the textbook walk throughout, which costs O(m^2 r). While more than r entries are
    fractional, its step lies in the null space of the rows, so the signed sum does not move. Any null-space step with
    mean zero does as well, and `round_in_null_space` finds one from r + 1 entries at a time. The true walk rounds the
    last r from that point, and its guarantee holds from any start.
    """
    point = round_in_null_space(rows, start, coins[0])
    alive = np.flatnonzero(np.abs(point) < 1)
    point[alive] = walk_gram(inner_products(rows[alive]), point[alive], coins[1])
    return point


def balanced_signs(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Walk from the cube's centre, so that about half of the signs are positive."""
    return walk_rows(rows, np.zeros(len(rows)), rng.random((2, len(rows))))


@compiled
def _step_to_face(point: np.ndarray, direction: np.ndarray, coin: float) -> int:
    """Move along +-`direction` to a face of the cube, with mean zero over the coin. Returns the coordinate that hit."""
    forward = backward = np.inf  # the distance to the first face, each way
    ahead = behind = 0  # the coordinate that reaches it
    for i in range(len(point)):
        speed = abs(direction[i])
        along = point[i] * np.copysign(1.0, direction[i])
        if 1 - along < forward * speed and speed > 1e-12:
            forward = (1 - along) / speed
            ahead = i
        if 1 + along < backward * speed and speed > 1e-12:
            backward = (1 + along) / speed
            behind = i
    goes_forward = coin * (forward + backward) <= backward
    length = forward if goes_forward else -backward
    hit = ahead if goes_forward else behind
    for i in range(len(point)):
        point[i] = min(1.0, max(-1.0, point[i] + length * direction[i]))
    point[hit] = 1.0 if point[hit] > 0 else -1.0
    return hit


def round_in_null_space(rows: np.ndarray, start: np.ndarray, coins: np.ndarray) -> np.ndarray:
    """A point with the signed sum and the mean of `start`, and at most r fractional coordinates, in O(m r^2).

    This is the flight phase of Deville and Tille's cube method, and Beck and Fiala's argument. The fractional entries
    form a basis, as in the simplex method. Each new entry gives one null-space direction with it, and one entry leaves.
    """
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
            slot = _step_to_face(local, direction, coins[new])
            point[new] = local[rank]
            for i in range(rank):
                if basis[i] >= 0:
                    point[basis[i]] = local[i]
        if slot < rank:
            _exchange(inverse, coordinates, slot)
            basis[slot] = new
    return point


@compiled
def walk_grams(grams: np.ndarray, starts: np.ndarray, coins: np.ndarray) -> np.ndarray:
    signs = np.empty_like(starts)
    for block in range(len(grams)):
        signs[block] = walk_gram(grams[block], starts[block], coins[block])
    return signs


@compiled
def _padded(count: int) -> int:
    """Vectors end in zeros up to this length, so that loops over them have no slow scalar remainder."""
    return (count + 15) & ~15


@inlined
def _row_dot(matrix: np.ndarray, row: int, vector: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(_padded(count)):
        total += matrix[row, j] * vector[j]
    return total


@compiled
def _add_outer(matrix: np.ndarray, vector: np.ndarray, weight: float, count: int) -> None:
    for i in range(count):
        scale = weight * vector[i]
        for j in range(_padded(count)):
            matrix[i, j] += scale * vector[j]


@compiled
def _take_row(matrix: np.ndarray, row: int, count: int, scale: float, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = scale * matrix[row, j] if j < count else 0.0


@compiled
def _invert(gram: np.ndarray, count: int, ridge: float, inverse: np.ndarray) -> bool:
    """Invert the leading block plus the ridge, a row at a time. Return False if it is not positive definite."""
    inverse[:] = 0.0
    column = np.zeros(gram.shape[1])
    solved = np.zeros(gram.shape[1])
    for new in range(count):
        _take_row(gram, new, new, 1.0, column)
        for i in range(new):
            solved[i] = _row_dot(inverse, i, column, new)
        complement = gram[new, new] + ridge - _row_dot(gram, new, solved, new)
        if not complement > ridge / 2:
            return False
        solved[new] = -1.0
        _add_outer(inverse, solved, 1 / complement, new + 1)
    return True


@compiled
def _solves(gram: np.ndarray, direction: np.ndarray, pivot: int, count: int, ridge: float, scale: float) -> bool:
    """Whether the direction meets the normal equations, judged on a few rows: drift in the inverse spreads to all."""
    for i in range(0, count, 1 + count // 4):
        if i == pivot:
            continue
        residual = _row_dot(gram, i, direction, count) + ridge * direction[i]
        if not abs(residual) <= _RESIDUAL * scale:  # NaN fails too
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
    """Signs with mean `start` for the vectors with this Gram matrix, in O(m^3). The caller shuffles the entries."""
    signs = start.copy()
    alive = np.flatnonzero(np.abs(start) < 1)  # the entries that are still fractional
    count = len(alive)
    stride = _padded(count) + 8  # rows a power of two apart would fight for the same cache lines
    local = np.zeros((count, stride))  # their Gram matrix
    inverse = np.empty((count, stride))
    vector = np.empty(stride)
    scale = 1e-300
    for i in range(count):
        scale = max(scale, gram[alive[i], alive[i]])
        for j in range(count):
            local[i, j] = gram[alive[i], alive[j]]

    point = start[alive]
    ridge = _RIDGE * scale
    pivot = count - 1
    stale = True  # whether the inverse must be computed afresh
    while count:
        if stale and not _invert(local, count, ridge, inverse):
            if not ridge < scale:
                raise ValueError("The Gram matrix is not finite and positive semi-definite.")
            ridge *= 100
            continue
        _take_row(inverse, pivot, count, 1 / inverse[pivot, pivot], vector)
        if not _solves(local, vector, pivot, count, ridge, scale) and ridge < scale:
            if stale:  # a fresh inverse that fails needs more ridge
                ridge *= 100
            stale = True
            continue
        stale = False
        hit = _step_to_face(point[:count], vector, coins[count - 1])
        signs[alive[hit]] = point[hit]

        # The entry that reached a face leaves, and the last entry takes its place.
        _take_row(inverse, hit, count, 1.0, vector)
        _add_outer(inverse, vector, -1 / vector[hit], count)
        count -= 1
        _move(inverse, count, hit)
        _move(local, count, hit)
        alive[hit] = alive[count]
        point[hit] = point[count]
        if pivot == hit:
            pivot = count - 1
        elif pivot == count:
            pivot = hit
    return signs
