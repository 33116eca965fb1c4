"""Attention for a long input, by torch's fused kernel in the model's precision.

With more queries than a key has channels, it is cheaper to decode a row's pairs for the call than to transform the
queries. The kernel has no soft cap and no sinks.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from kvcompress.attention.buffer import Tail, Visible
from kvcompress.attention.portable.masks import hidden_in_tail, in_blocks
from kvcompress.storage.entries import Pairs
from kvcompress.storage.segment import Pages

_BLOCK = 2**26  # logits in one call: this bounds the mask, and the logits of a device whose kernel holds them all
_LEAST_TOKENS = 32  # in one call, however many pairs there are


def attend(query: Tensor, pages: Pages, tail: Tail, scaling: float) -> Tensor:
    """`[B, H G, t, Dv]` for `query [B, H G, t, Dk]`."""
    outputs = []
    for row in range(len(query)):
        only = slice(row, row + 1)
        mask = None if tail.mask is None else tail.mask[only]
        visible = None if tail.visible is None else Visible(*(each[only] for each in tail.visible))
        row_tail = Tail(tail.keys[only], tail.values[only], mask, visible)
        if row == 0 or pages.sources[row] != pages.sources[row - 1]:
            held = _held(pages, row, row_tail)
        outputs.append(_attend_row(query[only], held, row_tail, scaling))
    return torch.stack(outputs)


def _held(pages: Pages, row: int, tail: Tail) -> Pairs:
    """A row's compressed pairs `[H, n]`, where n is the length of its longest head."""
    parts = [replace(part, codes=None) for part in pages.unpack(row, tail.keys.dtype)]
    if not parts:
        return Pairs.plain(tail.keys[0, :, :0], tail.values[0, :, :0])
    if len(parts) == 1:
        return parts[0]
    pairs = Pairs.join(parts)
    present_first = (~pairs.present).int().argsort(dim=1, stable=True)
    return pairs.take(present_first[:, : max(pages.lengths(row))])


def _attend_row(query: Tensor, held: Pairs, tail: Tail, scaling: float) -> Tensor:
    heads = len(held.keys)
    group = query.shape[1] // heads
    keys = torch.cat([held.keys, tail.keys[0]], 1)[:, None].expand(-1, group, -1, -1)  # a view: nothing is repeated
    values = torch.cat([held.values, tail.values[0]], 1)[:, None].expand(-1, group, -1, -1)
    outputs = []
    for block, seen in in_blocks(query, tail, max(_LEAST_TOKENS, _BLOCK // keys.shape[:3].numel())):
        bias = _bias(held, seen, block.shape[2])
        end = bias.shape[3]
        queries = block[0].unflatten(0, (heads, group))
        outputs.append(scaled_dot_product_attention(queries, keys[:, :, :end], values[:, :, :end], bias, scale=scaling))
    return torch.cat(outputs, 2).flatten(0, 1)


def _bias(held: Pairs, tail: Tail, count: int) -> Tensor:
    """`[H, 1, t, n + T]` in the model's dtype: log-weights, and -inf at what a token may not see."""
    length = len(held) + tail.keys.shape[2]
    aligned = -(-length // 16) * 16  # or CUDA's kernel would copy it
    bias = tail.keys.new_zeros(len(held.keys), count, aligned)[:, :, :length]
    for_held, for_tail = bias.split([len(held), tail.keys.shape[2]], 2)
    for_held.copy_(held.log_weights[:, None])
    if tail.visible is not None:
        for_held.masked_fill_(held.positions[:, None] < tail.visible.oldest_position[0, :, None], -torch.inf)
    hidden = hidden_in_tail(tail, count)
    if hidden is not None:
        for_tail.masked_fill_(hidden, -torch.inf)
    if tail.mask is not None:  # a padding token sees itself, since a token that sees nothing gives NaN
        for_tail[:, :, -count:].diagonal(dim1=1, dim2=2).zero_()
    return bias[:, None]
