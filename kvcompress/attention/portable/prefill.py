"""Attention for a long input, by torch's fused kernel in the model's precision.

With more queries than a key has channels, it is cheaper to dequantise a sequence's KV entries for the call than to
transform the queries. Only one sequence is dequantised at a time. The fused kernel has no soft cap and no sinks.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from kvcompress.attention.buffer import UncompressedBuffer, Visible, hidden_in_buffer, in_blocks
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.segment import Segment

_BLOCK = 2**26  # logits in one call: this bounds the mask, and the logits of a device whose kernel holds them all
_LEAST_TOKENS = 32  # in one call, however many entries there are


def attend(query: Tensor, segment: Segment, buffer: UncompressedBuffer, scaling: float) -> Tensor:
    """The attention output `[B, H G, t, Dv]` for `query [B, H G, t, Dk]`."""
    outputs = []
    for seq in range(len(query)):
        only = slice(seq, seq + 1)
        mask = None if buffer.mask is None else buffer.mask[only]
        visible = None if buffer.visible is None else Visible(*(each[only] for each in buffer.visible))
        seq_buffer = UncompressedBuffer(buffer.keys[only], buffer.values[only], mask, visible)
        if seq == 0 or segment.sources[seq] != segment.sources[seq - 1]:
            entries = replace(segment.entries(seq, buffer.keys.dtype), codes=None)
        outputs.append(_attend_seq(query[only], entries, seq_buffer, scaling))
    return torch.stack(outputs)


def _attend_seq(query: Tensor, entries: KVEntries, buffer: UncompressedBuffer, scaling: float) -> Tensor:
    heads = len(entries.keys)
    group = query.shape[1] // heads
    keys = torch.cat([entries.keys, buffer.keys[0]], 1)[:, None].expand(-1, group, -1, -1)  # a view, not G copies
    values = torch.cat([entries.values, buffer.values[0]], 1)[:, None].expand(-1, group, -1, -1)
    outputs = []
    for block, seen in in_blocks(query, buffer, max(_LEAST_TOKENS, _BLOCK // keys.shape[:3].numel())):
        bias = _bias(entries, seen, block.shape[2])
        end = bias.shape[3]
        queries = block[0].unflatten(0, (heads, group))
        outputs.append(scaled_dot_product_attention(queries, keys[:, :, :end], values[:, :, :end], bias, scale=scaling))
    return torch.cat(outputs, 2).flatten(0, 1)


def _bias(entries: KVEntries, buffer: UncompressedBuffer, count: int) -> Tensor:
    """The bias `[H, 1, t, n + T]` in the model's dtype: log-weights, and -inf at what a token may not see."""
    length = len(entries) + buffer.keys.shape[2]
    aligned = -(-length // 16) * 16  # or CUDA's kernel would copy it
    bias = buffer.keys.new_zeros(len(entries.keys), count, aligned)[:, :, :length]
    for_entries, for_buffer = bias.split([len(entries), buffer.keys.shape[2]], 2)
    for_entries.copy_(entries.log_weights[:, None])
    if buffer.visible is not None:
        for_entries.masked_fill_(entries.positions[:, None] < buffer.visible.oldest_position[0, :, None], -torch.inf)
    hidden = hidden_in_buffer(buffer, count)
    if hidden is not None:
        for_buffer.masked_fill_(hidden, -torch.inf)
    if buffer.mask is not None:  # a padding token sees itself, since a token that sees nothing gives NaN
        for_buffer[:, :, -count:].diagonal(dim1=1, dim2=2).zero_()
    return bias[:, None]
