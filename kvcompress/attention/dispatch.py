"""Choosing the back end for a call."""

from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.call import Tail
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import without_autocast


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the last t tokens of the tail."""
    gradients = query.requires_grad or tail.keys.requires_grad or tail.values.requires_grad
    if query.is_cpu and tail.stored and not gradients:
        from kvcompress.attention import cpu  # here, since only the CPU needs numba

        if cpu.accepts(query, layer):
            return cpu.attend(query, layer, tail, scaling, softmax)
    with without_autocast(query.device):
        return portable.attend(query, layer, tail, scaling, softmax)
