"""Choosing the back end for a call. Compiled ones are imported late, so that nobody waits for another device's."""

import os

import torch
from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.call import Tail
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.tensors import without_autocast

VARIABLE = "KVCOMPRESS_BACKEND"
BACKENDS = ("portable", "cpu")


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the last t tokens of the tail."""
    backend = backend_for(query.device)
    if query.requires_grad or tail.keys.requires_grad or tail.values.requires_grad:
        backend = "portable"
    if backend == "cpu" and tail.stored:
        from kvcompress.attention import cpu

        if cpu.accepts(query, layer):
            return cpu.attend(query, layer, tail, scaling, softmax)
    if tail.mask is not None:
        tail = tail._replace(mask=tail.mask.to(query.device))  # a model may be spread over several devices
    with without_autocast(query.device):
        return portable.attend(query, layer, tail, scaling, softmax)


def tally(
    queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.tally`."""
    if backend_for(queries.device) == "cpu":
        from kvcompress.attention import cpu

        return cpu.tally(queries, pairs, softmax, rivals, oldest)
    with without_autocast(queries.device):
        return portable.tally(queries, pairs, softmax, rivals, oldest)


def backend_for(device: torch.device) -> str:
    forced = os.environ.get(VARIABLE)
    if not forced:
        return "cpu" if device.type == "cpu" else "portable"
    if forced not in BACKENDS:
        raise ValueError(f"{VARIABLE}={forced} names no back end. Unset it, or use one of: {', '.join(BACKENDS)}.")
    if forced == "cpu" and device.type != "cpu":
        raise ValueError(f"{VARIABLE}=cpu cannot serve a model on {device}. Unset it, or use portable.")
    return forced
