"""Sending a step to its device's back end."""

from functools import cache
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from kvcompress.attention.backends import backend_name
from kvcompress.attention.batch.step import Step
from kvcompress.attention.batch.table import SegmentLayer

_MODULES = {"portable": "portable", "cpu": "cpu", "triton": "gpu"}


def attend(
    query: Tensor, keys: Tensor, values: Tensor, layer: SegmentLayer, step: Step, scaling: float, output: Tensor
) -> None:
    """Write the new tokens' pairs into their slots, and fill `output` with their causal attention.

    `query` and `output` are `[T, H G, D]`, and `keys` and `values` are `[T, H, D]`, all in the blocks' dtype. The
    first three may be slices of one projection: their tokens can lie any distance apart. Padding's output is finite.
    """
    tokens, query_heads, width = query.shape
    _, heads, _, _, block_width = layer.blocks.shape
    fits = keys.shape == values.shape == (tokens, heads, block_width) and width == block_width
    fits = fits and output.shape == query.shape and query_heads % heads == 0 and len(step.slots) >= tokens
    if not (fits and query.dtype == keys.dtype == values.dtype == output.dtype == layer.blocks.dtype):
        raise ValueError(f"These queries, keys and values do not fit blocks of {heads} heads of width {block_width}.")
    if not output.is_contiguous():
        raise ValueError("The output must be contiguous.")
    backend = _load(backend_name(query.device, query.dtype, (width, width)))
    backend.attend(*map(_with_adjacent_heads, (query, keys, values)), layer, step, scaling, output)


def can_be_captured(device: torch.device, dtype: torch.dtype, block: int, width: int) -> bool:
    """Whether a CUDA graph can hold a decode step. The portable path reads the step's tensors in Python."""
    name = backend_name(device, dtype, (width, width))
    return name == "triton" and _load(name).kernel_works(device, dtype, block, width)


@cache
def _load(name: str) -> ModuleType:
    return import_module(f"kvcompress.attention.batch.{_MODULES[name]}")


def _with_adjacent_heads(vectors: Tensor) -> Tensor:
    """With each token's `[heads, D]` contiguous."""
    return vectors if vectors.stride()[1:] == (vectors.shape[2], 1) else vectors.contiguous()
