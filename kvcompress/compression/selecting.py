"""Running a `Selector` on one row of a cache."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN
from kvcompress.compression.queries import LAST
from kvcompress.compression.replay import queries_of
from kvcompress.compression.row import Row
from kvcompress.coresets.base import Heads, Selector, checked
from kvcompress.coresets.merge_reduce import merge_and_reduce
from kvcompress.storage.pairs import Pairs

_BATCH_NUMBERS = 2**21  # in the keys that a method gets at once, since the walks hold several copies in float64


def select_row(row: Row) -> dict[tuple[int, int], Pairs]:
    """The coreset of each chosen (layer, head)."""
    kept = {}
    for layer, heads in row.chosen.items():
        for head, pairs in zip(heads, _select(row, layer, cast(Selector, row.method)), strict=True):
            kept[layer, head] = pairs
    return kept


def _select(row: Row, layer: int, method: Selector) -> list[Pairs]:
    """The chosen heads of a layer."""
    chosen = row.chosen[layer]
    held = [row.pairs(layer, head) for head in chosen]
    if len({len(pairs) for pairs in held}) > 1:
        raise ValueError("This cache's heads differ in length, so only the rehearsal method can compress it further.")
    if not held or len(held[0]) <= row.size:
        return held
    protected = _protected(row, held)
    free = (~protected).nonzero()[:, 1].view(len(held), -1)
    size = row.size - (len(held[0]) - free.shape[1])
    if size <= 0:
        return [pairs[mask] for pairs, mask in zip(held, protected, strict=True)]

    queries = queries_of(row)[1][layer][chosen, :, :LAST].transpose(1, 2).flatten(1, 2) if method.needs else None
    radius = None if queries is None else queries.norm(dim=2).amax(1)
    attention = _attention(row, layer, held) if method.needs == "attention" else None
    rngs = [row.rng(layer, head) for head in chosen]

    def sample(among: Tensor, count: int) -> Tensor:
        """`count` of the candidates `among [H, m]`."""
        indices, picks = free.gather(1, among), []
        needed = queries, radius, None if attention is None else attention.gather(1, indices)
        step = max(1, _BATCH_NUMBERS // (among.shape[1] * held[0].keys.shape[1]))
        for batch in (slice(first, first + step) for first in range(0, len(held), step)):
            keys = _gathered([pairs.keys for pairs in held[batch]], indices[batch])
            values = _gathered([pairs.values for pairs in held[batch]], indices[batch])
            heads = Heads(keys, values, rngs[batch], *(None if x is None else x[batch] for x in needed))
            picks.append(checked(method.select(heads, count), heads, count))
        return among.gather(1, torch.cat(picks))

    log_weights = torch.stack([pairs.log_weights for pairs in held])
    if method.samples and row.config.weighted:
        picked, new_weights = merge_and_reduce(log_weights.gather(1, free), size, sample, row.rng())
        log_weights.scatter_(1, free.gather(1, picked), new_weights)
    else:
        picked = sample(torch.arange(free.shape[1], device=free.device).expand_as(free), size)
    kept = protected.scatter(1, free.gather(1, picked), True)
    return [replace(pairs, log_weights=log_weights[i])[kept[i]] for i, pairs in enumerate(held)]


def _gathered(matrices: list[Tensor], indices: Tensor) -> Tensor:
    """The rows `indices [H, m]` of each matrix. A long head goes alone, and mostly as one run, which needs no copy."""
    if len(matrices) == 1 and (indices.diff() == 1).all():
        return matrices[0].narrow(0, int(indices[0, 0]), indices.shape[1])[None]
    stack = matrices[0].new_empty(*indices.shape, matrices[0].shape[1])
    for matrix, rows, out in zip(matrices, indices, stack, strict=True):
        torch.index_select(matrix, 0, rows, out=out)
    return stack


def _protected(row: Row, held: list[Pairs]) -> Tensor:
    """`[H, n]`, the same tokens in every head: after a crop, the recent window can reach back among sampled pairs."""
    wanted = torch.stack([row.protected(pairs) & (pairs.log_weights == 0) for pairs in held])
    positions = torch.stack([pairs.positions for pairs in held])
    return wanted & (torch.bincount(positions[wanted], minlength=row.tokens)[positions] == len(held))


def _attention(row: Row, layer: int, held: list[Pairs]) -> Tensor:
    """The mean attention `[H, n]` that the last queries paid to each pair."""
    positions, queries = queries_of(row)
    means = []
    for head, pairs in zip(row.chosen[layer], held, strict=True):
        softmax = row.softmax[layer].of_head(head)
        logits = softmax.logits(queries[layer][head, :, :LAST], pairs)
        later = pairs.positions > positions[:LAST, None].to(logits.device)
        means.append(softmax.normalise(logits.masked_fill_(later, HIDDEN)).mean((0, 1)))
    return torch.stack(means)
