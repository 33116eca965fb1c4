"""The Triton back end for an engine's step. If every request decodes, a CUDA graph can hold its launches."""

import os
from collections.abc import Callable
from functools import cache, partial
from itertools import groupby
from math import ceil

import torch
from torch import Tensor

from kvcompress.attention import launches
from kvcompress.attention.backends import VARIABLE, passes_check
from kvcompress.attention.batch import portable, sample
from kvcompress.attention.batch.inputs import SegmentLayer, Step
from kvcompress.attention.launches import unread
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.tables import ALIGNMENT, MOST_DECODE_TOKENS
from kvcompress.kernels.triton.decoding import plan
from kvcompress.kernels.triton.variants import kernels_for


def attend(query: Tensor, keys: Tensor, values: Tensor, layer: SegmentLayer, *rest: object) -> None:
    """See `batch.attend`. The first call compiles the kernels and checks them, so no graph may capture that one."""
    _checked(query.device, query.dtype, *layer.blocks.shape[3:])(query, keys, values, layer, *rest)


def kernel_works(device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int) -> bool:
    return _checked(device, dtype, block_size, head_dim) is launch


@cache
def _checked(device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int) -> Callable[..., None]:
    difference = partial(sample.difference, launch, device, dtype, block_size, head_dim)
    return launch if os.environ.get(VARIABLE) or passes_check(difference, device, dtype) else portable.attend


def launch(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    layer: SegmentLayer,
    step: Step,
    scaling: float,
    output: Tensor,
    softmax: Softmax,
    window: int | None,
) -> None:
    device = query.device
    blocks = layer.blocks
    tokens, query_heads, _ = query.shape
    _, heads, _, block_size, head_dim = blocks.shape
    if blocks.data_ptr() % ALIGNMENT or output.data_ptr() % ALIGNMENT or blocks.stride(0) % 8:
        raise ValueError(f"The output and each block must be aligned to {ALIGNMENT} bytes.")
    step.check_layout(device)
    kernels = kernels_for(device, query.dtype, head_dim, head_dim, block_size)
    group = query_heads // heads
    num_requests = step.lengths.shape[0]
    block_stride = blocks.stride(0) // 8

    keys, (key_stride, _) = launches.in_vectors(keys)
    values, (value_stride, _) = launches.in_vectors(values)
    kernels.write(
        (ceil(tokens / kernels.write.constants["M"]), heads, 1),
        *(keys, key_stride, values, value_stride, blocks, block_stride, step.slots, step.starts, num_requests),
        *(output, tokens, group),
    )

    query, (token_stride, head_stride) = launches.in_vectors(query)
    nothing = unread(device, torch.int32)
    call = launches.Call(
        kernels=kernels,
        heads=heads,
        group=group,
        new_tokens=(step.starts, 0),
        buffered=(step.num_compressed, step.lengths, 0),
        segments=(step.segment_slots, layer.heads),
        query=(query, 0, token_stride, head_stride),
        buffer=(blocks, blocks[:, :, 1], block_stride),
        block_table=(step.block_table, step.block_table.stride(0)),
        mask=(unread(device, torch.uint8), 0),
        window=(window or 0, nothing, nothing),
        scaling=scaling,
        softmax=softmax,
        result=output,
    )
    # A graph may be captured with padding alone, which stands for requests that decode one token.
    counts = set(step.counts) - {0} or {1}
    decoded = [count for count in counts if count <= MOST_DECODE_TOKENS]
    if decoded:
        launches.decode(call, range(num_requests), max(decoded), plan.most_splits(heads))
    if len(decoded) < len(counts):
        _attend_to_inputs(call, layer, step)


def _attend_to_inputs(call: launches.Call, layer: SegmentLayer, step: Step) -> None:
    """Short inputs decode too, but in launches of their own, or all requests would get programs for as many queries."""
    most = launches.most_decoded(call.group)
    first = 0
    for is_short, neighbours in groupby(step.counts, lambda count: MOST_DECODE_TOKENS < count <= most):
        counts = list(neighbours)
        if is_short:
            launches.decode(call, range(first, first + len(counts)), max(counts), plan.most_splits(call.heads))
        first += len(counts)
    if max(step.counts) > most:
        layouts = (layer.layouts[slot] for slot in step.host_slots)
        launches.prefill(call, most, step.counts, [each.entries[0] if each else 0 for each in layouts])
