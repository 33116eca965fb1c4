"""What a layer's attention must be like for its pairs to be compressed. A cache's first pass checks every layer."""

import torch
from torch import Tensor

from kvcompress.hf.hook import AttentionCall
from kvcompress.storage.window import Window


def objection(call: AttentionCall, window: Window | None) -> str | None:
    """Why our attention could not stand in for this call, if there is a reason."""
    mask = call.mask
    if call.options.get("position_bias") is not None:
        return "its attention adds a bias to each logit, by the distance between the two tokens"
    if isinstance(mask, Tensor) and mask.ndim == 4 and mask.shape[1] > 1:
        return "its attention has a mask of its own for each head"
    says_causal = call.options.get("is_causal", getattr(call.module, "is_causal", None))
    if says_causal is False and mask is None:
        return "its attention is not causal, and no mask says which tokens see each other"
    size = call.options.get("sliding_window")
    if size and window is None:
        return "a layer attends within a window that its cache layer does not know of"
    return None


def is_unaltered(given: Tensor, cached: Tensor) -> bool:
    """Whether attention is given what was cached, perhaps copied or cast."""
    if given is cached:
        return True
    return given.shape == cached.shape and torch.allclose(given, cached.to(given), rtol=0, atol=0, equal_nan=True)
