"""Attention in plain torch, for any device and dtype. It is the only back end that gradients pass through."""

import torch
from torch import Tensor

from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.portable import fused, paged
from kvcompress.attention.portable.sums import tally
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.shapes import COMPILES_EACH_SHAPE

__all__ = ["attend", "tally"]

_LONG_INPUT = 32  # tokens from which the fused kernel repays decoding the pairs


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the last t tokens of the tail."""
    assert layer.segment is not None
    dtype = query.dtype if query.dtype.itemsize == 2 else torch.float32
    buffer = buffer._replace(keys=buffer.keys.to(dtype), values=buffer.values.to(dtype))
    if query.shape[2] >= _LONG_INPUT and softmax.cap is None and softmax.sinks is None:
        output = fused.attend(query.to(dtype), layer.segment, buffer, scaling)
    else:
        output = paged.attend(query.to(dtype), layer.segment, buffer, _buffers(layer, buffer), scaling, softmax)
    return output.transpose(1, 2).to(query.dtype, memory_format=torch.contiguous_format).contiguous()


def _buffers(layer: LayerStore, buffer: UncompressedBuffer) -> tuple[Tensor, Tensor] | None:
    """The tail's whole buffers, where a length that grows with each step would cost a compilation each step."""
    if buffer.keys.device.type not in COMPILES_EACH_SHAPE or not buffer.stored or layer.keys is None:
        return None
    if buffer.keys.requires_grad or buffer.values.requires_grad:  # the buffers are cut off from gradients
        return None
    return layer.keys.to(buffer.keys.dtype), layer.values.to(buffer.values.dtype)
