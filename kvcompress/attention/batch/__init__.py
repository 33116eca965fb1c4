"""Attention for all the requests of an engine's step at once.

Each request has a compressed segment of its own, and uncompressed tokens in the engine's shared blocks. Shapes use R
requests with T new tokens in all, and blocks of N tokens.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from kvcompress.attention.backends import MODULES, backend_name
from kvcompress.attention.batch.inputs import NO_SEGMENT, SegmentLayer, SegmentTable, Step
from kvcompress.attention.softmax import PLAIN, Softmax
from kvcompress.kernels.tables import MOST_DECODE_TOKENS

__all__ = ["MOST_DECODE_TOKENS", "NO_SEGMENT", "SegmentLayer", "SegmentTable", "Step", "attend", "can_be_captured"]


def attend(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    layer: SegmentLayer,
    step: Step,
    scaling: float,
    output: Tensor,
    softmax: Softmax = PLAIN,
    window: int | None = None,
) -> None:
    """Write the new tokens' entries into their slots, and fill `output` with their causal attention.

    `query` and `output` are `[T, H G, D]`, and `keys` and `values` are `[T, H, D]`, all in the blocks' dtype. The
    first three may be slices of one projection: their tokens can lie any distance apart. Padding gets finite output.

    With a `window` of 4, the token at position 9 sees the positions 6 to 9. Blocks that lie before the windows of all
    a request's new tokens are never read, so they may be stale or null.
    """
    tokens, query_heads, head_dim = query.shape
    _, heads, _, _, block_dim = layer.blocks.shape
    fits = keys.shape == values.shape == (tokens, heads, block_dim) and head_dim == block_dim
    fits = fits and output.shape == query.shape and query_heads % heads == 0 and len(step.slots) >= tokens
    if not (fits and query.dtype == keys.dtype == values.dtype == output.dtype == layer.blocks.dtype):
        raise ValueError(f"These vectors do not fit blocks of {heads} KV heads with head_dim {block_dim}.")
    if not output.is_contiguous():
        raise ValueError("The output must be contiguous.")
    if window is not None and window < 1:
        raise ValueError(f"A window includes the token itself, so it cannot be {window}. Pass None for full attention.")
    if softmax.sinks is not None and softmax.sinks.shape != (heads, query_heads // heads):
        raise ValueError(f"The sink logits must have the shape [H, G], which is {[heads, query_heads // heads]}.")
    backend = _load(backend_name(query.device, query.dtype, (head_dim, head_dim)))
    backend.attend(*map(_with_adjacent_heads, (query, keys, values)), layer, step, scaling, output, softmax, window)


def can_be_captured(device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int) -> bool:
    """Whether a CUDA graph can hold a decode step. It cannot on the portable path, which reads tensors in Python."""
    name = backend_name(device, dtype, (head_dim, head_dim))
    return name == "triton" and _load(name).kernel_works(device, dtype, block_size, head_dim)


@cache
def _load(name: str) -> ModuleType:
    return import_module(f"kvcompress.attention.batch.{MODULES[name]}")


def _with_adjacent_heads(vectors: Tensor) -> Tensor:
    """The vectors, or a copy of them, in which each token's `[heads, D]` is contiguous."""
    return vectors if vectors.stride()[1:] == (vectors.shape[2], 1) else vectors.contiguous()
