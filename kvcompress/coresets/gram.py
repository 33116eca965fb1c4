"""The Gram matrix of the paper's Definition "One level of the algorithm", whole or as a low-rank factor.

Its four blocks are the numerator's features, the denominator's, the key and the constant:
G = [exp(rho (k.k' - 1)) (1 + v.v') + k.k' + 1] / 4. The baselines use the first two alone, halved.
"""

import numpy as np
import torch

from kvcompress.coresets.threads import compiled

PAPER_RANK = 256
TOLERANCE = 1e-12


def exact_gram(keys: np.ndarray, values: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """All four blocks, `[N, m, m]`, for N sets of m pairs."""
    k, v = torch.from_numpy(keys), torch.from_numpy(values)
    logits = k @ k.mT
    # The floor keeps denormal numbers, which are very slow, out of the walk.
    kernel = (logits - 1).mul_(torch.from_numpy(rho)[:, None, None]).clamp_(-200, 0).exp_()
    return kernel.mul_((v @ v.mT).add_(1)).add_(logits).add_(1).div_(4).numpy()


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
