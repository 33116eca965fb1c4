"""Attention that the back ends cannot express: two-way masks, sparse attention, and a bias by distance.

Under a two-way mask, such as Gemma 3's, the tokens of an image all see each other. `attend` unpacks the layer on every
call, so it is slower than `attention.attend`.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.attention import UncompressedBuffer
from kvcompress.attention.softmax import HIDDEN
from kvcompress.cache.hf.attention.bias import logit_bias, slots_of
from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cache.hf.models import text_config
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.tensors import without_autocast

_PLAIN = ("input_ids", "attention_mask", "position_ids", "cache_position")
_BLOCK = 2**24  # logits that are held at once


def may_look_ahead(model: PreTrainedModel, arguments: dict[str, Any]) -> bool:
    """Whether a token may see later ones: the config says so, or the pass brings more than text, such as an image."""
    if getattr(text_config(model), "use_bidirectional_attention", None) in (True, "all"):
        return True
    return any(isinstance(value, Tensor | dict) and name not in _PLAIN for name, value in arguments.items())


def among_new_tokens(call: AttentionCall) -> Tensor | None:
    """Return which of the pass's tokens each of them sees, `[B, 1, t, t]`, or None if none sees a later one."""
    if call.mask is None or (isinstance(call.mask, Tensor) and call.mask.ndim == 2):
        return None
    count = call.query.shape[2]
    if isinstance(call.mask, Tensor):
        sees = call.mask[..., -count:]
        sees = sees if sees.dtype == torch.bool else sees == 0
    else:  # flex attention's block mask
        from torch.nn.attention.flex_attention import create_mask

        queries, keys = call.mask.seq_lengths
        sees = create_mask(call.mask.mask_mod, len(call.query), 1, queries, keys, call.query.device)
        sees = sees[..., -count:]
    return sees.expand(len(call.query), -1, -1, -1) if sees.triu(1).any() else None


def attend(
    call: AttentionCall, layer: CompressedLayer, buffer: UncompressedBuffer, mask: Tensor | None, sees: Tensor | None
) -> Tensor:
    """`mask [B, seen]` marks the padding. Among the pass's own tokens, `sees [B, 1, t, t]` replaces the causal rule."""
    outputs = []
    with without_autocast(call.query.device):
        queries = call.queries()
        for seq in range(len(queries)):
            hidden = _hidden_in_buffer(buffer, seq, queries.shape[3], sees)
            seq_mask = None if mask is None else mask[seq]
            outputs.append(_attend_seq(call, seq, queries[seq], layer, buffer, hidden, seq_mask))
    return call.reply(torch.stack(outputs))[0]


def _hidden_in_buffer(buffer: UncompressedBuffer, seq: int, count: int, sees: Tensor | None) -> Tensor:
    """Mark the tokens of the uncompressed buffer that each new token must not see, as `[t, T]`."""
    slots = torch.arange(buffer.keys.shape[2], device=buffer.keys.device)
    hidden = slots > slots[-count:, None]
    if buffer.mask is not None:
        hidden |= ~buffer.mask[seq].to(hidden.device)
    if buffer.visible is not None:
        hidden |= slots < buffer.visible.first_slot[seq, :, None]
    if sees is not None:
        hidden[:, -count:] = ~sees[seq, 0]
    return hidden


def _attend_seq(
    call: AttentionCall,
    seq: int,
    queries: Tensor,
    layer: CompressedLayer,
    buffer: UncompressedBuffer,
    hidden: Tensor,
    mask: Tensor | None,
) -> Tensor:
    """Return one sequence's output `[H, G, t, Dv]` for its `queries [H, G, t, Dk]`."""
    assert layer.segment is not None
    softmax = call.softmax()
    sinks = call.sinks_by_token(seq)
    heads, group, count, _ = queries.shape
    in_buffer = KVEntries.plain(buffer.keys[seq].float(), buffer.values[seq].float(), layer.num_compressed)
    entries = KVEntries.join([replace(layer.segment.entries(seq, torch.float32), codes=None), in_buffer])
    in_segment = len(entries) - len(in_buffer)
    positions = entries.positions[:, :in_segment]
    slots = torch.cat([slots_of(positions, mask), in_buffer.positions], 1)

    outputs = []
    step = max(1, _BLOCK // (heads * group * len(entries)))
    for first in range(0, count, step):
        block = slice(first, first + step)
        logits = softmax.logits(queries[:, :, block].flatten(1, 2), entries).unflatten(1, (group, -1))
        if layer.needs_positions:
            logits = logits + logit_bias(call, seq, slots, layer.seen, block)
        logits[..., in_segment:].masked_fill_(hidden[block], HIDDEN)
        if buffer.visible is not None:
            expired = positions[:, None, None] < buffer.visible.oldest_position[seq, block, None]
            logits[..., :in_segment].masked_fill_(expired, HIDDEN)
        log_mass = logits.logsumexp(3)
        share = (log_mass > HIDDEN / 2).float()  # a query whose picks are all evicted gets nothing
        if sinks is not None:
            share = share * (log_mass - sinks[:, :, block]).sigmoid()
        outputs.append(logits.softmax(3) @ entries.values[:, None] * share[..., None])
    return torch.cat(outputs, 2)
