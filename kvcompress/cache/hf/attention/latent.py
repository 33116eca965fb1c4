"""Latent attention (DeepSeek V2 and its kin), seen as plain attention with one key-value head.

Such a layer caches a latent and a rotated key for each token, and expands them linearly into every head's key and
value. Folding that expansion into the queries and the output leaves one head, in which the latent joined to the
rotated key is both the key and the value.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.storage.layer import LayerStore


class Expansion:
    """A layer's linear maps, read off by expanding unit vectors. That sees through adapters and quantised weights."""

    def __init__(self, module: Any, layer: LayerStore) -> None:
        width = layer.head_dims[0]
        rank = module.kv_lora_rank
        units = torch.eye(width + 1, width, dtype=layer.dtype, device=layer.keys.device)[None, None]  # the last is 0
        keys, values = module.expand_kv(units[..., :rank], units[..., rank:])
        self.to_keys = keys[0, :, :width]  # [heads, width, Dk]
        self.to_values = values[0, :, :width]  # [heads, width, Dv]
        self.of_zero = (keys[0, :, width], values[0, :, width])

    def folded(self, call: AttentionCall, joined: Tensor) -> AttentionCall:
        """The call as one on what the layer caches."""
        query = torch.einsum("bhtd,hkd->bhtk", call.query, self.to_keys.to(call.query.dtype))
        return replace(call, query=query, keys=joined, values=joined, options=call.options | {"scaling": call.scaling})

    def output(self, latents: Tensor) -> Tensor:
        """`[B, t, heads, Dv]` from the folded call's output `[B, t, heads, width]`."""
        return torch.einsum("bthr,hrd->bthd", latents, self.to_values.to(latents.dtype)).contiguous()

    def explains(self, call: AttentionCall, joined: Tensor) -> bool:
        """Whether the model's own key and value for the last token are what the linear maps give."""
        if torch.cat(self.of_zero, 1).any():  # a bias
            return False
        last = joined[0, 0, -1].float()
        ours = torch.cat([last @ self.to_keys.float(), last @ self.to_values.float()], 1)
        theirs = torch.cat([call.keys[0, :, -1], call.values[0, :, -1]], 1).float()
        return not (ours - theirs).norm() > 0.1 * theirs.norm()  # FP8 activations are off by a few percent
