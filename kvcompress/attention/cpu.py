"""Attention over a layer's pages and tail for float32 on the CPU, by way of the compiled kernels.

Arrays are laid out in numpy: in a decode step, a few more torch operations a layer would cost as much as the kernel.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.kernels.cpu import step, tiles
from kvcompress.kernels.cpu.layout import Held
from kvcompress.kernels.cpu.threads import launch
from kvcompress.kernels.cpu.vectors import LOWEST
from kvcompress.storage.layer import LayerStore


def accepts(query: Tensor, layer: LayerStore) -> bool:
    keys, values = layer.keys, layer.values
    fits = query.shape[3] == keys.shape[3] and keys.shape[3] % step.RUN == values.shape[3] % step.RUN == 0
    return keys.is_cpu and query.dtype == keys.dtype == values.dtype == torch.float32 and fits


def attend(tensor: Tensor, layer: LayerStore, real: Tensor | None, scaling: float, softmax: Softmax) -> Tensor:
    """`[B, t, H G, Dv]`, the layout that the model expects. `real [B, T]` marks the tail's tokens, not its padding."""
    query = tensor.numpy()
    (rows, query_heads, count, width), heads = query.shape, layer.keys.shape[1]
    held, group = _held(layer, real, scaling, softmax.cap), query_heads // heads
    sinks = _no_sinks(heads, group) if softmax.sinks is None else softmax.sinks.contiguous().numpy()
    if count == 1:
        outputs = launch(step.attend, np.ascontiguousarray(query.reshape(rows, heads, group, width)), held, sinks)
    else:
        by_token = query.reshape(rows, heads, group, count, width).swapaxes(2, 3)
        queries = np.ascontiguousarray(by_token).reshape(rows, heads, -1, width)
        outputs = launch(tiles.attend, queries, held, sinks, np.argsort(-held.spans[1]))
        outputs = np.ascontiguousarray(outputs.reshape(rows, heads, count, -1).swapaxes(1, 2))
    return torch.from_numpy(outputs.reshape(rows, count, query_heads, -1))


@cache
def _no_sinks(heads: int, group: int) -> np.ndarray:
    return np.full((heads, group), LOWEST)


def _held(layer: LayerStore, real: Tensor | None, scaling: float, cap: float | None) -> Held:
    pages = layer.pages
    assert pages is not None
    paged = pages.slots.keys.numpy(), pages.slots.values.numpy(), pages.slots.log_weights.numpy()
    bias = np.zeros((layer.keys.shape[0], layer.tail), np.float32)
    if real is not None:
        bias[~real.cpu().numpy()] = HIDDEN
    spans = np.array([pages.starts, pages.lengths])
    return Held(*paged, spans, layer.keys.numpy(), layer.values.numpy(), bias, float(scaling), float(cap or 0))
