"""Sending a call to its device's back end, or to the portable path if that cannot take it."""

from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.backends import backend_name, load
from kvcompress.attention.buffer import Tail
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import Pairs
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import without_autocast


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the last t tokens of the tail."""
    name = layer.backends.get(query.dtype)
    if name is None:
        name = layer.backends[query.dtype] = backend_name(query.device, query.dtype, layer.widths)
    if query.requires_grad or tail.keys.requires_grad or tail.values.requires_grad:
        name = "portable"
    if name == "cpu" and tail.stored:
        output = load(name).attend(query, layer, tail, scaling, softmax)
        if output is not None:
            return output
    if tail.mask is not None:
        tail = tail._replace(mask=tail.mask.to(query.device))  # a model may be spread over several devices
    if name == "triton" and load(name).accepts(query, layer, tail):
        return load(name).attend(query, layer, tail, scaling, softmax)
    with without_autocast(query.device):
        return portable.attend(query, layer, tail, scaling, softmax)


def tally(
    queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.tally`."""
    name = backend_name(queries.device, pairs.keys.dtype, (pairs.keys.shape[2], pairs.values.shape[2]))
    if not len(pairs) or not queries.numel():
        name = "portable"
    with without_autocast(queries.device):
        return load(name).tally(queries, pairs, softmax, rivals, oldest)


def write_token(layer: LayerStore, slot: int, keys: Tensor, values: Tensor) -> bool:
    """Copy a decode step's keys and values into the tail, if the back end can in one launch. Say whether it did."""
    if layer.pages is None or layer.backends.get(keys.dtype) != "triton":
        return False
    return load("triton").write_token(layer, slot, keys, values)
