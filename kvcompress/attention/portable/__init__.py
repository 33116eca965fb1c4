"""Attention in plain torch, for any device and dtype. It is the only back end that gradients pass through."""

import torch
from torch import Tensor

from kvcompress.attention.buffer import Tail
from kvcompress.attention.portable import fused, paged
from kvcompress.attention.portable.sums import tally
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.shapes import COMPILES_EACH_SHAPE

__all__ = ["attend", "tally"]

_LONG_INPUT = 32  # tokens from which the fused kernel repays decoding the pairs


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the last t tokens of the tail."""
    assert layer.pages is not None
    dtype = query.dtype if query.dtype.itemsize == 2 else torch.float32
    tail = tail._replace(keys=tail.keys.to(dtype), values=tail.values.to(dtype))
    if query.shape[2] >= _LONG_INPUT and softmax.cap is None and softmax.sinks is None:
        output = fused.attend(query.to(dtype), layer.pages, tail, scaling)
    else:
        output = paged.attend(query.to(dtype), layer.pages, tail, _buffers(layer, tail), scaling, softmax)
    return output.transpose(1, 2).to(query.dtype, memory_format=torch.contiguous_format).contiguous()


def _buffers(layer: LayerStore, tail: Tail) -> tuple[Tensor, Tensor] | None:
    """The tail's whole buffers, where a length that grows with each step would cost a compilation each step."""
    if tail.keys.device.type not in COMPILES_EACH_SHAPE or not tail.stored or layer.keys is None:
        return None
    if tail.keys.requires_grad or tail.values.requires_grad:  # the buffers are cut off from gradients
        return None
    return layer.keys.to(tail.keys.dtype), layer.values.to(tail.values.dtype)
