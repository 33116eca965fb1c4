"""Attention in plain torch, for any device and dtype. It is the only back end that gradients pass through.

So that it runs on a Mac, it uses no float64, and only operations that torch 2.6 has for MPS. Unlike in the compiled
back ends, the other sequences of a batch can change the last bits of a sequence's result, because they decide the size
of the splits.
"""

import torch
from torch import Tensor

from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.portable import decode, prefill
from kvcompress.attention.portable.sums import sum_attention
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import saturated

__all__ = ["attend", "sum_attention"]

_LONG_INPUT = 32  # from this many tokens on, the fused kernel repays dequantising the entries


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """See `backends.attend`."""
    assert layer.segment is not None
    dtype = query.dtype if query.dtype.itemsize == 2 else torch.float32
    buffer = buffer._replace(keys=buffer.keys.to(dtype), values=buffer.values.to(dtype))
    if query.shape[2] >= _LONG_INPUT and softmax.cap is None and softmax.sinks is None:
        output = prefill.attend(query.to(dtype), layer.segment, buffer, scaling)
    else:
        output = decode.attend(query.to(dtype), layer, buffer, scaling, softmax)
        if dtype == torch.float16:
            output = saturated(output, dtype)
    return output.transpose(1, 2).to(query.dtype, memory_format=torch.contiguous_format).contiguous()
