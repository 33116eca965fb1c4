"""The Gram matrix of the paper's Definition "One level of the algorithm", whole or as a low-rank factor.

Its four blocks are the numerator's features, the denominator's, the key and the constant:
G = [exp(rho (k.k' - 1)) (1 + v.v') + k.k' + 1] / 4. The baselines use the first two alone, halved.
"""

import numpy as np

from kvcompress.kernels.cpu.threads import compiled

PAPER_RANK = 256
TOLERANCE = 1e-12


@compiled
def exact_gram(keys: np.ndarray, values: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """All four blocks, `[N, m, m]`, for N sets of m pairs."""
    grams = np.empty((len(keys), keys.shape[1], keys.shape[1]))
    for block in range(len(keys)):
        logits, products = inner_products(keys[block]), inner_products(values[block])
        for i in range(len(logits)):
            for j in range(i + 1):
                grams[block, i, j] = grams[block, j, i] = _entry(logits[i, j], products[i, j], rho[block], True)
    return grams


@compiled
def inner_products(rows: np.ndarray) -> np.ndarray:
    """rows @ rows.T, four entries a sweep, and clear of BLAS, whose own threads would fight the caller's."""
    count = len(rows)
    products = np.empty((count, count))
    for i in range(count):
        for a in range(0, i + 1, 4):
            b, c, d = min(a + 1, i), min(a + 2, i), min(a + 3, i)
            first = second = third = fourth = 0.0
            for k in range(rows.shape[1]):
                first += rows[i, k] * rows[a, k]
                second += rows[i, k] * rows[b, k]
                third += rows[i, k] * rows[c, k]
                fourth += rows[i, k] * rows[d, k]
            products[i, a], products[i, b], products[i, c], products[i, d] = first, second, third, fourth
            products[a, i], products[b, i], products[c, i], products[d, i] = first, second, third, fourth
    return products


def factor(
    keys: np.ndarray,
    values: np.ndarray,
    rho: float,
    rank: int,
    four_blocks: bool = True,
    gain: np.ndarray | None = None,
) -> np.ndarray:
    """Rows `[m, r]` whose inner products are G, up to rank r <= `rank`, by pivoted Cholesky without forming G.

    `gain [m]` multiplies each pair's vector.
    """
    gain = np.ones(len(keys)) if gain is None else gain
    keys, values = np.ascontiguousarray(keys.T), np.ascontiguousarray(values.T)
    return np.ascontiguousarray(_pivoted_cholesky(keys, values, float(rho), rank, four_blocks, gain).T)


@compiled
def _entry(logit: float, value_product: float, rho: float, four_blocks: bool) -> float:
    exponent = rho * (logit - 1)
    # The floor keeps denormal numbers, which are very slow, out of the walks.
    attention = np.exp(min(exponent, 0.0)) * (1 + value_product) if exponent > -200 else 0.0
    return (attention + logit + 1) / 4 if four_blocks else attention / 2


@compiled
def _products(rows: np.ndarray, pivot: int, out: np.ndarray) -> None:
    """out = rows.T @ rows[:, pivot], four rows a sweep to spare memory traffic."""
    out[:] = 0.0
    whole = len(rows) - len(rows) % 4
    for j in range(0, whole, 4):
        a, b, c, d = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        wa, wb, wc, wd = a[pivot], b[pivot], c[pivot], d[pivot]
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for j in range(whole, len(rows)):
        a, wa = rows[j], rows[j, pivot]
        for i in range(len(out)):
            out[i] += wa * a[i]


@compiled
def _pivoted_cholesky(
    keys: np.ndarray, values: np.ndarray, rho: float, rank: int, four_blocks: bool, gain: np.ndarray
) -> np.ndarray:
    count = keys.shape[1]
    logits, products, explained = (keys * keys).sum(0), (values * values).sum(0), np.empty(count)
    residual = np.array([_entry(logits[i], products[i], rho, four_blocks) for i in range(count)]) * gain**2
    floor = TOLERANCE * residual.max()
    columns = np.empty((min(rank, count), count))
    for j in range(len(columns)):
        pivot = residual.argmax()
        if residual[pivot] <= floor:
            return columns[:j]
        _products(keys, pivot, logits)
        _products(values, pivot, products)
        _products(columns[:j], pivot, explained)
        scale = 1 / np.sqrt(residual[pivot])
        for i in range(count):
            entry = (gain[i] * gain[pivot] * _entry(logits[i], products[i], rho, four_blocks) - explained[i]) * scale
            columns[j, i] = entry if abs(entry) > 1e-60 else 0.0
            residual[i] -= entry * entry
        residual[pivot] = 0.0
    return columns
