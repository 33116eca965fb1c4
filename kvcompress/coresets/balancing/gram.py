"""The Gram matrix of the paper's Definition "One level of the algorithm", whole or as a low-rank factor.

Its four blocks come from the features of attention's numerator, those of its denominator, the key, and a constant:
G = [exp(rho (k.k' - 1)) (1 + v.v') + k.k' + 1] / 4. The baselines use the first two alone, halved.
"""

import numpy as np

from kvcompress.coresets.balancing import PAPER_RANK
from kvcompress.kernels.cpu.threads import compiled

TOLERANCE = 1e-12
_BALANCEKV_DENOMINATOR = 0.025  # its authors' weight for the denominator's block


@compiled
def exact_gram(keys: np.ndarray, values: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The whole Gram matrices `[N, m, m]`, with all four blocks, of N sets of m KV entries."""
    grams = np.empty((len(keys), keys.shape[1], keys.shape[1]))
    for block in range(len(keys)):
        logits = inner_products(keys[block])
        products = inner_products(values[block])
        for i in range(len(logits)):
            for j in range(i + 1):
                item = _item(logits[i, j], products[i, j], rho[block], True)
                grams[block, i, j] = item
                grams[block, j, i] = item
    return grams


@compiled
def balancekv_grams(keys: np.ndarray, values: np.ndarray, key_radii: np.ndarray, value_radii: np.ndarray) -> np.ndarray:
    """exp(k.k' / sqrt(d)) (v.v' + c) at the original scale. The walk reads only below the diagonal, so we fill that."""
    count, length, dim = keys.shape
    grams = np.empty((count, length, length))
    for block in range(count):
        logits = inner_products(keys[block])
        products = inner_products(values[block])
        means = logits.sum(1) / length  # centring the keys, by way of their inner products
        centre = means.mean()
        key_scale = key_radii[block] ** 2 / np.sqrt(dim)
        value_scale = value_radii[block] ** 2
        for i in range(length):
            for j in range(i):
                exponent = key_scale * (logits[i, j] - means[i] - means[j] + centre)
                exponent = min(600.0, max(-200.0, exponent))
                grams[block, i, j] = np.exp(exponent) * (value_scale * products[i, j] + _BALANCEKV_DENOMINATOR)
    return grams


@compiled
def inner_products(rows: np.ndarray) -> np.ndarray:
    """rows @ rows.T, four items at a time. It avoids BLAS, whose own threads would compete with the caller's."""
    count = len(rows)
    products = np.empty((count, count))
    for i in range(count):
        for a in range(0, i + 1, 4):
            b = min(a + 1, i)
            c = min(a + 2, i)
            d = min(a + 3, i)
            first = second = third = fourth = 0.0
            for k in range(rows.shape[1]):
                first += rows[i, k] * rows[a, k]
                second += rows[i, k] * rows[b, k]
                third += rows[i, k] * rows[c, k]
                fourth += rows[i, k] * rows[d, k]
            products[i, a] = products[a, i] = first
            products[i, b] = products[b, i] = second
            products[i, c] = products[c, i] = third
            products[i, d] = products[d, i] = fourth
    return products


def factor(
    keys: np.ndarray,
    values: np.ndarray,
    rho: float,
    rank: int = PAPER_RANK,
    four_blocks: bool = True,
    gain: np.ndarray | None = None,
) -> np.ndarray:
    """Rows `[m, r]` whose inner products are G, up to rank r <= `rank`, by pivoted Cholesky without forming G.

    `gain [m]` multiplies each entry's vector.
    """
    gain = np.ones(len(keys)) if gain is None else gain
    keys = np.ascontiguousarray(keys.T)  # [Dk, m]
    values = np.ascontiguousarray(values.T)  # [Dv, m]
    columns = _pivoted_cholesky(keys, values, float(rho), rank, four_blocks, gain)
    return np.ascontiguousarray(columns.T)


@compiled
def _item(logit: float, value_product: float, rho: float, four_blocks: bool) -> float:
    exponent = rho * (logit - 1)
    # The floor keeps denormal numbers, which are very slow, out of the walks.
    attention = np.exp(min(exponent, 0.0)) * (1 + value_product) if exponent > -200 else 0.0
    return (attention + logit + 1) / 4 if four_blocks else attention / 2


@compiled
def _products(rows: np.ndarray, pivot: int, out: np.ndarray) -> None:
    """out = rows.T @ rows[:, pivot], four rows at a time to spare memory traffic."""
    out[:] = 0.0
    whole = len(rows) - len(rows) % 4
    for j in range(0, whole, 4):
        a = rows[j]
        b = rows[j + 1]
        c = rows[j + 2]
        d = rows[j + 3]
        wa = a[pivot]
        wb = b[pivot]
        wc = c[pivot]
        wd = d[pivot]
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for j in range(whole, len(rows)):
        a = rows[j]
        wa = a[pivot]
        for i in range(len(out)):
            out[i] += wa * a[i]


@compiled
def _pivoted_cholesky(
    keys: np.ndarray, values: np.ndarray, rho: float, rank: int, four_blocks: bool, gain: np.ndarray
) -> np.ndarray:
    count = keys.shape[1]
    logits = (keys * keys).sum(0)
    products = (values * values).sum(0)
    explained = np.empty(count)
    residual = np.array([_item(logits[i], products[i], rho, four_blocks) for i in range(count)]) * gain**2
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
            item = (gain[i] * gain[pivot] * _item(logits[i], products[i], rho, four_blocks) - explained[i]) * scale
            columns[j, i] = item if abs(item) > 1e-60 else 0.0
            residual[i] -= item * item
        residual[pivot] = 0.0
    return columns
