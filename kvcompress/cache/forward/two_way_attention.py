"""Masks that are more than causal, such as Gemma 3's, under which the tokens of an image all see each other."""

from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.cache.hf.models import text_config

_PLAIN = ("input_ids", "attention_mask", "position_ids", "cache_position")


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
