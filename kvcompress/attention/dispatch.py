"""Sending a call to its device's back end, or to the portable path if that back end cannot take it."""

from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.backends import backend_name, load
from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import without_autocast


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the buffer's last t tokens."""
    name = layer.backends.get(query.dtype)
    if name is None:
        name = layer.backends[query.dtype] = backend_name(query.device, query.dtype, layer.head_dims)
    if query.requires_grad or buffer.keys.requires_grad or buffer.values.requires_grad:
        name = "portable"
    if name == "cpu" and buffer.stored:
        output = load(name).attend(query, layer, buffer, scaling, softmax)
        if output is not None:
            return output
    if buffer.mask is not None:
        buffer = buffer._replace(mask=buffer.mask.to(query.device))  # a model may be spread over several devices
    if name == "triton" and load(name).accepts(query, layer, buffer):
        return load(name).attend(query, layer, buffer, scaling, softmax)
    with without_autocast(query.device):
        return portable.attend(query, layer, buffer, scaling, softmax)


def sum_attention(
    queries: Tensor, entries: KVEntries, softmax: Softmax, other_log_mass: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.sum_attention`."""
    name = backend_name(queries.device, entries.keys.dtype, (entries.keys.shape[2], entries.values.shape[2]))
    if not len(entries) or not queries.numel():
        name = "portable"
    with without_autocast(queries.device):
        return load(name).sum_attention(queries, entries, softmax, other_log_mass, oldest)


def write_token(layer: LayerStore, slot: int, keys: Tensor, values: Tensor) -> bool:
    """Copy a decode step's keys and values into the buffer, if the back end can do so in one launch.

    Returns whether it did.
    """
    if layer.segment is None or layer.backends.get(keys.dtype) != "triton":
        return False
    return load("triton").write_token(layer, slot, keys, values)
