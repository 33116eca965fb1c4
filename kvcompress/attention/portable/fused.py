"""Attention for a long input, by torch's fused kernel in the model's precision.

With more queries than a key has channels, it is cheaper to decode a row's pairs for the call than to transform the
queries. The kernel has no soft cap and no sinks.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from kvcompress.attention.buffer import UncompressedBuffer, Visible
from kvcompress.attention.portable.masks import hidden_in_buffer, in_blocks
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.segment import Segment

_BLOCK = 2**26  # logits in one call: this bounds the mask, and the logits of a device whose kernel holds them all
_LEAST_TOKENS = 32  # in one call, however many pairs there are


def attend(query: Tensor, segment: Segment, buffer: UncompressedBuffer, scaling: float) -> Tensor:
    """`[B, H G, t, Dv]` for `query [B, H G, t, Dk]`."""
    outputs = []
    for row in range(len(query)):
        only = slice(row, row + 1)
        mask = None if buffer.mask is None else buffer.mask[only]
        visible = None if buffer.visible is None else Visible(*(each[only] for each in buffer.visible))
        row_buffer = UncompressedBuffer(buffer.keys[only], buffer.values[only], mask, visible)
        if row == 0 or segment.sources[row] != segment.sources[row - 1]:
            held = _held(segment, row, row_buffer)
        outputs.append(_attend_row(query[only], held, row_buffer, scaling))
    return torch.stack(outputs)


def _held(segment: Segment, row: int, buffer: UncompressedBuffer) -> KVEntries:
    """A row's compressed pairs `[H, n]`, where n is the length of its longest head."""
    parts = [replace(part, codes=None) for part in segment.unpack(row, buffer.keys.dtype)]
    if not parts:
        return KVEntries.plain(buffer.keys[0, :, :0], buffer.values[0, :, :0])
    if len(parts) == 1:
        return parts[0]
    entries = KVEntries.join(parts)
    present_first = (~entries.present).int().argsort(dim=1, stable=True)
    return entries.take(present_first[:, : max(segment.lengths(row))])


def _attend_row(query: Tensor, held: KVEntries, buffer: UncompressedBuffer, scaling: float) -> Tensor:
    heads = len(held.keys)
    group = query.shape[1] // heads
    keys = torch.cat([held.keys, buffer.keys[0]], 1)[:, None].expand(-1, group, -1, -1)  # a view: nothing is repeated
    values = torch.cat([held.values, buffer.values[0]], 1)[:, None].expand(-1, group, -1, -1)
    outputs = []
    for block, seen in in_blocks(query, buffer, max(_LEAST_TOKENS, _BLOCK // keys.shape[:3].numel())):
        bias = _bias(held, seen, block.shape[2])
        end = bias.shape[3]
        queries = block[0].unflatten(0, (heads, group))
        outputs.append(scaled_dot_product_attention(queries, keys[:, :, :end], values[:, :, :end], bias, scale=scaling))
    return torch.cat(outputs, 2).flatten(0, 1)


def _bias(held: KVEntries, buffer: UncompressedBuffer, count: int) -> Tensor:
    """`[H, 1, t, n + T]` in the model's dtype: log-weights, and -inf at what a token may not see."""
    length = len(held) + buffer.keys.shape[2]
    aligned = -(-length // 16) * 16  # or CUDA's kernel would copy it
    bias = buffer.keys.new_zeros(len(held.keys), count, aligned)[:, :, :length]
    for_held, for_buffer = bias.split([len(held), buffer.keys.shape[2]], 2)
    for_held.copy_(held.log_weights[:, None])
    if buffer.visible is not None:
        for_held.masked_fill_(held.positions[:, None] < buffer.visible.oldest_position[0, :, None], -torch.inf)
    hidden = hidden_in_buffer(buffer, count)
    if hidden is not None:
        for_buffer.masked_fill_(hidden, -torch.inf)
    if buffer.mask is not None:  # a padding token sees itself, since a token that sees nothing gives NaN
        for_buffer[:, :, -count:].diagonal(dim1=1, dim2=2).zero_()
    return bias[:, None]
