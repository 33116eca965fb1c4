"""Attention summed up by query and by pair, a block of queries at a time."""

import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.entries import KVEntries

_BLOCK = 2**24  # weights to hold at once
_LEAST_QUERIES = 64  # in a block, however many pairs there are: their weights take no more room than the pairs


def tally(
    queries: Tensor,
    entries: KVEntries,
    softmax: Softmax,
    rivals: Tensor,
    oldest: Tensor | None,
    bias: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """For `queries [H, m, Dk]`: the outputs `[H, m, Dv]`, the log-masses `[H, m]`, and four sums by pair, `[H, 4, n]`.

    Those are the largest weight, the sum, the sum of squares, and the sum with each query counted by its share.
    `bias [H, k, n]` is added to the logits of every k queries.
    """
    if not len(entries):
        outputs = queries.new_zeros(*rivals.shape, entries.values.shape[2])
        return outputs, torch.full_like(rivals, HIDDEN), queries.new_zeros(len(queries), 4, 0)
    count = max(_LEAST_QUERIES, _BLOCK // entries.positions.numel())
    if queries.shape[1] <= count and bias is None:
        return _tally_block(queries, entries, softmax, rivals, oldest, None)

    outputs = queries.new_empty(*rivals.shape, entries.values.shape[2])
    log_mass = torch.empty_like(rivals)
    sums = queries.new_zeros(len(queries), 4, len(entries))
    for first in range(0, queries.shape[1], count):
        block = slice(first, first + count)
        block_oldest = None if oldest is None else oldest[block]
        block_bias = None
        if bias is not None:
            block_bias = bias[:, torch.arange(queries.shape[1], device=bias.device)[block] % bias.shape[1]]
        found = _tally_block(queries[:, block], entries, softmax, rivals[:, block], block_oldest, block_bias)
        outputs[:, block], log_mass[:, block], block_sums = found
        sums[:, 0] = sums[:, 0].maximum(block_sums[:, 0])
        sums[:, 1:] += block_sums[:, 1:]
    return outputs, log_mass, sums


def _tally_block(
    queries: Tensor, entries: KVEntries, softmax: Softmax, rivals: Tensor, oldest: Tensor | None, bias: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    logits = softmax.logits(queries, entries, oldest)
    if bias is not None:
        logits += bias
    weights = logits.clamp_(min=HIDDEN).softmax(2)
    log_mass = logits.amax(2) - weights.amax(2).log()  # far cheaper than logsumexp
    del logits
    outputs = weights @ entries.values.float()
    share = (log_mass - rivals).sigmoid()
    weights *= share[..., None]
    peak = weights.amax(1)
    total = weights.sum(1)
    received = (share[:, None] @ weights)[:, 0]
    squares = weights.square_().sum(1)
    return outputs, log_mass, torch.stack([peak, total, squares, received], 1)
