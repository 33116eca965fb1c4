"""Attention that the back ends cannot express: two-way masks, picked tokens, and a bias by distance.

It unpacks the layer on every call, so it is slower than `attention.attend`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.attention import Tail
from kvcompress.attention.softmax import HIDDEN
from kvcompress.cache.hf.attention.bias import logit_bias, slots_of
from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.storage.entries import Pairs
from kvcompress.storage.tensors import without_autocast

_BLOCK = 2**24  # logits that are held at once


def attend(call: AttentionCall, layer: CompressedLayer, tail: Tail, mask: Tensor | None, sees: Tensor | None) -> Tensor:
    """`mask [B, seen]` marks the padding. Among the pass's own tokens, `sees [B, 1, t, t]` replaces the causal rule."""
    outputs = []
    with without_autocast(call.query.device):
        queries = call.queries()
        for row in range(len(queries)):
            hidden = _hidden_in_tail(tail, row, queries.shape[3], sees)
            row_mask = None if mask is None else mask[row]
            outputs.append(_attend_row(call, row, queries[row], layer, tail, hidden, row_mask))
    return call.reply(torch.stack(outputs))[0]


def _hidden_in_tail(tail: Tail, row: int, count: int, sees: Tensor | None) -> Tensor:
    """`[t, T]`."""
    slots = torch.arange(tail.keys.shape[2], device=tail.keys.device)
    hidden = slots > slots[-count:, None]
    if tail.mask is not None:
        hidden |= ~tail.mask[row].to(hidden.device)
    if tail.visible is not None:
        hidden |= slots < tail.visible.first_slot[row, :, None]
    if sees is not None:
        hidden[:, -count:] = ~sees[row, 0]
    return hidden


def _attend_row(
    call: AttentionCall,
    row: int,
    queries: Tensor,
    layer: CompressedLayer,
    tail: Tail,
    hidden: Tensor,
    mask: Tensor | None,
) -> Tensor:
    """`[H, G, t, Dv]` for `queries [H, G, t, Dk]`."""
    assert layer.pages is not None
    softmax = call.softmax()
    sinks = call.sinks_by_token(row)
    heads, group, count, _ = queries.shape
    in_tail = Pairs.plain(tail.keys[row].float(), tail.values[row].float(), layer.packed)
    pairs = Pairs.join([*(replace(part, codes=None) for part in layer.pages.unpack(row, torch.float32)), in_tail])
    in_pages = len(pairs) - len(in_tail)
    positions = pairs.positions[:, :in_pages]
    slots = torch.cat([slots_of(positions, mask), in_tail.positions], 1)

    outputs = []
    step = max(1, _BLOCK // (heads * group * len(pairs)))
    for first in range(0, count, step):
        block = slice(first, first + step)
        logits = softmax.logits(queries[:, :, block].flatten(1, 2), pairs).unflatten(1, (group, -1))
        if layer.needs_positions:
            logits = logits + logit_bias(call, row, slots, layer.seen, block)
        logits[..., in_pages:].masked_fill_(hidden[block], HIDDEN)
        if tail.visible is not None:
            expired = positions[:, None, None] < tail.visible.oldest_position[row, block, None]
            logits[..., :in_pages].masked_fill_(expired, HIDDEN)
        log_mass = logits.logsumexp(3)
        share = (log_mass > HIDDEN / 2).float()  # a query whose picks are all evicted gets nothing
        if sinks is not None:
            share = share * (log_mass - sinks[:, :, block]).sigmoid()
        outputs.append(logits.softmax(3) @ pairs.values[:, None] * share[..., None])
    return torch.cat(outputs, 2)
