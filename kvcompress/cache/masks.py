"""Masks that are more than causal, such as Gemma 3's, under which the tokens of an image all see each other."""

from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.attention import Tail
from kvcompress.attention.softmax import HIDDEN
from kvcompress.hf.hook import AttentionCall
from kvcompress.hf.models import text_config
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.tensors import without_autocast

_PLAIN = ("input_ids", "attention_mask", "position_ids", "cache_position")
_BLOCK = 2**24  # logits that are held at once


def may_look_ahead(model: PreTrainedModel, arguments: dict[str, Any]) -> bool:
    """Whether the model says so, or a pass brings more than text, such as token types or an image."""
    if getattr(text_config(model), "use_bidirectional_attention", None) in (True, "all"):
        return True
    return any(isinstance(value, Tensor | dict) and name not in _PLAIN for name, value in arguments.items())


def among_new_tokens(call: AttentionCall) -> Tensor | None:
    """Which of the pass's tokens each of them sees, `[B, 1, t, t]`; or None if no token sees a later one."""
    if call.mask is None or (isinstance(call.mask, Tensor) and call.mask.ndim == 2):
        return None
    count = call.query.shape[2]
    if isinstance(call.mask, Tensor):
        sees = call.mask[..., -count:]
        sees = sees if sees.dtype == torch.bool else sees == 0
    else:  # flex attention's
        from torch.nn.attention.flex_attention import create_mask

        queries, keys = call.mask.seq_lengths
        sees = create_mask(call.mask.mask_mod, len(call.query), 1, queries, keys, call.query.device)
        sees = sees[..., -count:]
    return sees.expand(len(call.query), -1, -1, -1) if sees.triu(1).any() else None


def attend_both_ways(call: AttentionCall, layer: LayerStore, tail: Tail, sees: Tensor) -> Tensor:
    """Like `attention.attend`, with `sees` in place of the causal rule. It unpacks the layer, so it is slower."""
    with without_autocast(call.query.device):
        outputs = [_attend_row(call, layer, tail, sees[row, 0], row) for row in range(len(sees))]
    return call.reply(torch.stack(outputs))[0]


def _attend_row(call: AttentionCall, layer: LayerStore, tail: Tail, sees: Tensor, row: int) -> Tensor:
    assert layer.pages is not None
    queries = call.queries()[row]  # [H, G, t, Dk]
    softmax = call.softmax()
    count = queries.shape[2]
    length = tail.keys.shape[2]
    in_tail = Pairs.plain(tail.keys[row].float(), tail.values[row].float())
    pairs = Pairs.join([*layer.pages.unpack(row, torch.float32), in_tail])
    in_pages = len(pairs) - length

    hidden = sees.new_zeros(count, length)
    if tail.mask is not None:
        hidden |= ~tail.mask[row].to(hidden.device)
    if tail.visible is not None:
        hidden |= torch.arange(length, device=hidden.device) < tail.visible.first_slot[row, :, None]
    hidden[:, -count:] = ~sees

    outputs = []
    step = max(1, _BLOCK // (queries.shape[:2].numel() * len(pairs)))
    for first in range(0, count, step):
        block = slice(first, first + step)
        logits = softmax.logits(queries[:, :, block].flatten(1, 2), pairs).unflatten(1, (queries.shape[1], -1))
        logits[..., in_pages:].masked_fill_(hidden[block], HIDDEN)
        if tail.visible is not None:
            expired = pairs.positions[:, None, None, :in_pages] < tail.visible.oldest_position[row, block, None]
            logits[..., :in_pages].masked_fill_(expired, HIDDEN)
        weights = logits.softmax(3)
        if softmax.sinks is not None:
            weights = weights * (logits.logsumexp(3) - softmax.sinks[:, :, None]).sigmoid()[..., None]
        outputs.append(weights @ pairs.values[:, None])
    return torch.cat(outputs, 2)
