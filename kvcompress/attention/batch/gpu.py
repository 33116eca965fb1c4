"""A step in Triton: one launch, whose grid and addresses depend on no tensor's contents, as a CUDA graph needs."""

import os
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from kvcompress.attention.backends import VARIABLE, passes_check
from kvcompress.attention.batch import portable, sample
from kvcompress.attention.batch.inputs import SegmentLayer, Step
from kvcompress.kernels.triton.variants import batch_kernel_for
from kvcompress.storage.quantiser import rotation

_ALIGNMENT = 16  # bytes


def attend(
    query: Tensor, keys: Tensor, values: Tensor, layer: SegmentLayer, step: Step, scaling: float, output: Tensor
) -> None:
    """See `batch.attend`. The first call compiles the kernel and checks it, so no graph may capture that one."""
    _checked(query.device, query.dtype, *layer.blocks.shape[3:])(query, keys, values, layer, step, scaling, output)


def kernel_works(device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int) -> bool:
    return _checked(device, dtype, block_size, head_dim) is launch


@cache
def _checked(device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int) -> Callable[..., None]:
    difference = partial(sample.difference, launch, device, dtype, block_size, head_dim)
    return launch if os.environ.get(VARIABLE) or passes_check(difference, device, dtype) else portable.attend


def launch(
    query: Tensor, keys: Tensor, values: Tensor, layer: SegmentLayer, step: Step, scaling: float, output: Tensor
) -> None:
    tokens, query_heads, _ = query.shape
    _, heads, _, block_size, head_dim = layer.blocks.shape
    if layer.blocks.data_ptr() % _ALIGNMENT:
        raise ValueError(f"Blocks must be aligned to {_ALIGNMENT} bytes.")
    step.check_layout(query.device)
    group = query_heads // heads
    requests = step.lengths.shape[0]
    kernel = batch_kernel_for(query.device, query.dtype, block_size, head_dim)
    kernel(
        (tokens * group // kernel.constants["M"] + requests + 1, heads, 1),
        *(*_with_stride(query), *_with_stride(keys), *_with_stride(values), output),
        *(layer.blocks, layer.headers, layer.packed_tensors, layer.packed_tensors.shape[1]),
        rotation(head_dim, query.device),
        *(step.starts, step.lengths, step.num_compressed, step.segment_slots),
        *(step.block_table, step.block_table.stride(0), step.slots),
        *(requests, tokens, group, float(scaling)),
    )


def _with_stride(vectors: Tensor) -> tuple[Tensor, int]:
    """`[T, heads, D]`, and its stride between tokens, counted in vectors. Slices of one projection need no copy."""
    stride, remainder = divmod(vectors.stride(0), vectors.shape[2])
    if remainder or vectors.data_ptr() % _ALIGNMENT:
        return vectors.clone(memory_format=torch.contiguous_format), vectors.shape[1]
    return vectors, stride
