"""Attention summed by query and by KV entry, a block of queries at a time."""

import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.entries import KVEntries

_BLOCK = 2**24  # weights to hold at once
_LEAST_QUERIES = 64  # per block; the weights of so few queries take no more memory than the entries


def sum_attention(
    queries: Tensor,
    entries: KVEntries,
    softmax: Softmax,
    other_log_mass: Tensor,
    oldest: Tensor | None,
    bias: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Attend with `queries [H, m, Dk]`. Return the outputs `[H, m, Dv]`, log-masses `[H, m]` and sums `[H, 4, n]`.

    An entry's four sums are its largest weight, the sum of its weights, the sum of their squares, and their sum with
    each query counted by its share. `other_log_mass [H, m]` is the log of the softmax mass on other keys, and a query's
    share is the part of the whole mass that is on these entries. `oldest [m]` is the first position that each query
    sees. `bias [H, k, n]` is added to the logits of every k queries.
    """
    if not len(entries):
        outputs = queries.new_zeros(*other_log_mass.shape, entries.values.shape[2])
        return outputs, torch.full_like(other_log_mass, HIDDEN), queries.new_zeros(len(queries), 4, 0)
    count = max(_LEAST_QUERIES, _BLOCK // entries.positions.numel())
    if queries.shape[1] <= count and bias is None:
        return _sum_block(queries, entries, softmax, other_log_mass, oldest, None)

    outputs = queries.new_empty(*other_log_mass.shape, entries.values.shape[2])
    log_mass = torch.empty_like(other_log_mass)
    sums = queries.new_zeros(len(queries), 4, len(entries))
    for first in range(0, queries.shape[1], count):
        block = slice(first, first + count)
        block_oldest = None if oldest is None else oldest[block]
        block_bias = None
        if bias is not None:
            block_bias = bias[:, torch.arange(queries.shape[1], device=bias.device)[block] % bias.shape[1]]
        found = _sum_block(queries[:, block], entries, softmax, other_log_mass[:, block], block_oldest, block_bias)
        outputs[:, block], log_mass[:, block], block_sums = found
        sums[:, 0] = sums[:, 0].maximum(block_sums[:, 0])
        sums[:, 1:] += block_sums[:, 1:]
    return outputs, log_mass, sums


def _sum_block(
    queries: Tensor,
    entries: KVEntries,
    softmax: Softmax,
    other_log_mass: Tensor,
    oldest: Tensor | None,
    bias: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    logits = softmax.logits(queries, entries, oldest)
    if bias is not None:
        logits += bias
    weights = logits.clamp_(min=HIDDEN).softmax(2)
    log_mass = logits.amax(2) - weights.amax(2).log()  # far cheaper than logsumexp
    del logits
    outputs = weights @ entries.values.float()
    share = (log_mass - other_log_mass).sigmoid()
    weights *= share[..., None]
    peak = weights.amax(1)
    total = weights.sum(1)
    received = (share[:, None] @ weights)[:, 0]
    squares = weights.square_().sum(1)
    return outputs, log_mass, torch.stack([peak, total, squares, received], 1)
