"""Choosing the back end for a call."""

from typing import NamedTuple

from torch import Tensor

from kvcompress.attention import cpu, portable
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import without_autocast


class Tail(NamedTuple):
    """The tokens since the last compression, as the model passed them to its attention."""

    keys: Tensor  # [B, H, T, Dk]
    values: Tensor  # [B, H, T, Dv]
    mask: Tensor | None  # [B, T], False at padding
    stored: bool  # whether the keys and values are the layer's own buffers, unaltered


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the last t tokens of the tail."""
    assert layer.pages is not None
    gradients = query.requires_grad or tail.keys.requires_grad or tail.values.requires_grad
    if tail.stored and not gradients and cpu.accepts(query, layer):
        return cpu.attend(query, layer, tail.mask, scaling, softmax)
    with without_autocast(query.device):
        queries = (query.float() * scaling).unflatten(1, (layer.heads, -1))
        output = portable.attend(queries, layer.pages, tail.keys, tail.values, tail.mask, softmax)
        return output.flatten(1, 2).transpose(1, 2).to(query.dtype).contiguous()
