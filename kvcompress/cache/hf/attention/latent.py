"""MLA (the latent attention of DeepSeek V2 and its kin), seen as plain attention with one KV head.

Such a layer caches a latent and a RoPE key for each token, and expands them linearly into every head's key and value.
Folding that expansion into the queries and the output leaves one KV head, in which the latent joined to the RoPE key
is both the key and the value. Transformers 5.2 caches the expanded heads, so there they are ordinary ones.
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
        key_dim = layer.head_dims[0]
        rank = module.kv_lora_rank
        # One more row than columns makes the last vector zero, which reveals a bias.
        units = torch.eye(key_dim + 1, key_dim, dtype=layer.dtype, device=layer.keys.device)[None, None]
        keys, values = module.expand_kv(units[..., :rank], units[..., rank:])
        self.to_keys = keys[0, :, :key_dim]  # [heads, key_dim, Dk]
        self.to_values = values[0, :, :key_dim]  # [heads, key_dim, Dv]
        self.of_zero = (keys[0, :, key_dim], values[0, :, key_dim])

    def folded(self, call: AttentionCall, joined: Tensor) -> AttentionCall:
        """Return the equivalent call on the `joined` latents and RoPE keys that the layer caches."""
        query = torch.einsum("bhtd,hkd->bhtk", call.query, self.to_keys.to(call.query.dtype))
        return replace(call, query=query, keys=joined, values=joined, options=call.options | {"scaling": call.scaling})

    def output(self, latents: Tensor) -> Tensor:
        """Expand the folded call's output `[B, t, heads, key_dim]` to `[B, t, heads, Dv]`."""
        return torch.einsum("bthr,hrd->bthd", latents, self.to_values.to(latents.dtype)).contiguous()

    def explains(self, call: AttentionCall, joined: Tensor) -> bool:
        """Whether the model's own key and value for the last token are what the linear maps give."""
        if torch.cat(self.of_zero, 1).any():
            return False
        last = joined[0, 0, -1].float()
        ours = torch.cat([last @ self.to_keys.float(), last @ self.to_values.float()], 1)
        theirs = torch.cat([call.keys[0, :, -1], call.values[0, :, -1]], 1).float()
        return not (ours - theirs).norm() > 0.1 * theirs.norm()  # FP8 activations are off by a few percent
