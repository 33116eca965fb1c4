"""What a layer's attention must be like for its KV cache to be compressed. The first pass checks every layer."""

import torch
from torch import Tensor

from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.storage.layer import Window


def unsupported_reason(call: AttentionCall, layer: CompressedLayer) -> str | None:
    """Say why our attention cannot stand in for this call, or return None if it can."""
    mask = call.mask
    given = {name for name, value in call.options.items() if value is not None}
    if ("position_bias" in given) != bool(layer.bias_reach):
        return "its attention adds a bias to each logit, by a rule that kvcompress does not know"
    if "sinks" in given and not layer.needs_positions:
        return "its attention has a sink logit for each token"
    if bool(given & {"indices", "block_indices"}) != (layer.indexer is not None):
        return "its sparse attention picks tokens in a way that kvcompress does not know"
    if layer.indexer is not None:  # its mask only repeats the picks
        return None
    if isinstance(mask, Tensor) and mask.ndim == 4 and mask.shape[1] > 1:
        return "its attention has a mask of its own for each head"
    says_causal = call.options.get("is_causal", getattr(call.module, "is_causal", None))
    if says_causal is False and mask is None:
        return "its attention is not causal, and no mask says which tokens see each other"
    if call.options.get("sliding_window") and layer.window is None:
        return "a layer attends within a window that its cache layer does not know of"
    return None


def hides_more(mask: Tensor, window: Window | None, is_token: Tensor | None) -> bool:
    """Whether a first pass's `mask [B, 1, T, T]` hides or weights a token that padding and the window leave alone."""
    if mask.shape[2] != mask.shape[3] or (window is not None and window.chunked):
        return False
    first = 0 if window is None else -window.size
    last_row = mask[:, 0, -1, first:]
    altered = ~last_row if last_row.dtype == torch.bool else last_row != 0
    if is_token is not None:
        altered = altered & (is_token[:, first:] & is_token[:, -1:]).to(mask.device)
    return bool(altered.any())


def is_unaltered(given: Tensor, cached: Tensor) -> bool:
    """Whether attention is given what was cached, perhaps copied or cast, or with all heads repeated."""
    if given is cached:
        return True
    if given.shape[2:] != cached.shape[2:] or len(given) != len(cached) or given.shape[1] % cached.shape[1]:
        return False
    repeats = given.unflatten(1, (-1, cached.shape[1]))
    return torch.allclose(repeats, cached.to(given)[:, None], rtol=0, atol=0, equal_nan=True)
