"""The steps after a walk: reaching the exact size, and closing the gaps that the evicted entries leave."""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled


@compiled
def trim(signs: np.ndarray, start: np.ndarray, size: int, matrix: np.ndarray, factored: bool) -> None:
    """Flip signs in place until `size` are positive. `matrix` is the Gram matrix, or its factor if `factored`.

    Unlike the paper, which keeps the size that results, we make the few flips that lengthen the signed sum least.
    """
    if not start.any() and signs.sum() < 0:
        signs *= -1  # the larger sign class
    excess = np.count_nonzero(signs > 0) - size
    for _ in range(abs(excess)):
        total = np.zeros(matrix.shape[1])
        for i in range(len(signs)):
            for j in range(len(total)):
                total[j] += (signs[i] - start[i]) * matrix[i, j]
        growth = np.full(len(signs), np.inf)
        for i in range(len(signs)):
            if signs[i] * excess > 0 and abs(start[i]) < 1:
                row = matrix[i]
                if factored:
                    growth[i] = (row * (row - signs[i] * total)).sum()
                else:
                    growth[i] = row[i] - signs[i] * total[i]
        signs[growth.argmin()] *= -1


@compiled
def compact(rows: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Move `rows[kept]` to the front of `rows` itself, and return that part."""
    sources = np.flatnonzero(kept)
    for target, source in enumerate(sources):
        for j in range(rows.shape[1]):
            rows[target, j] = rows[source, j]
    return rows[: len(sources)]
