"""Launching the Triton kernels for one layer. Each host describes its tensors as a `Call`, and the rest is shared.

Nothing here waits for the device. Requests are launched in groups, so that the scratch memory stays within
SCRATCH_BYTES, or within what one request needs if that is more: for a prefill, its segment of this layer, unpacked.
"""

from collections.abc import Sequence
from functools import cache
from math import ceil, gcd
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.tables import ALIGNMENT, MOST_DECODE_TOKENS
from kvcompress.kernels.triton import requests, tiles
from kvcompress.kernels.triton.decoding import plan
from kvcompress.kernels.triton.variants import Kernels, rotation_for_kernels
from kvcompress.storage.quantiser import rotation

SCRATCH_BYTES = 2**28
_MOST_DECODED_QUERIES = 128  # for each KV head
_MOST_REQUESTS = requests.MOST_REQUESTS.value
_LOG2_E = tiles.LOG2_E.value
_PLAN_COLUMNS = plan.PLAN_COLUMNS.value
_WORK_COLUMNS = plan.WORK_COLUMNS.value
_FIRST_RESULT = plan.FIRST_RESULT.value
_UNPACKING_PROGRAMS = 64  # for each head. A long head gives each of them several splits


class Call(NamedTuple):
    """One layer's attention for R requests with T new tokens in all. A tuple is consecutive arguments of the kernels.

    Where the hosts differ, a tuple has vLLM's tensors and then transformers' number. The other host passes `unread`.
    """

    kernels: Kernels
    heads: int
    group: int
    new_tokens: tuple[Tensor, int]  # `Step.starts`; or each sequence's count
    buffered: tuple[Tensor, Tensor, int]  # `Step.num_compressed` and `.lengths`; or the buffer's length
    segments: tuple[Tensor, Tensor]  # each request's int32 index among the `Head` rows, and those rows
    query: tuple[Tensor, int, int, int]  # with its strides between requests, tokens and heads, in vectors
    buffer: tuple[Tensor, Tensor, int]  # keys, values, and the stride between blocks in eights, or heads in vectors
    block_table: tuple[Tensor, int]  # with its stride
    mask: tuple[Tensor, int]  # uint8, with its stride, which is 0 if there is no padding
    window: tuple[int, Tensor, Tensor]  # 0 for none. Else its size; or 1, and the two tensors of `Visible`
    scaling: float
    softmax: Softmax
    result: Tensor  # [T, H G, Dv], contiguous and aligned


def most_decoded(group: int) -> int:
    """Return the most new tokens that `decode` takes. With so few, `prefill` would have one program for each head."""
    return max(MOST_DECODE_TOKENS, _MOST_DECODED_QUERIES // group)


def decode(call: Call, among: range, most_tokens: int, most_splits: int) -> None:
    """Attend for the requests `among` these with at most `most_tokens` new tokens. None has over `most_splits`.

    No grid or address depends on a tensor's contents, so a CUDA graph can replay the launches for other requests.
    """
    kernels, heads, group = call[:3]
    result = call.result
    key_rotation, value_rotation = _rotations(call.query[0].shape[-1], result.shape[-1], result.dtype, result.device)
    scaling, cap, sinks = _softmax(call)
    queries = most_tokens * group
    numbers = (_FIRST_RESULT * heads + most_splits) * queries * kernels.row  # for each request
    size = max(1, min(len(among), _MOST_REQUESTS, SCRATCH_BYTES // (4 * numbers)))
    plans = result.new_empty(1 + size * (heads * _PLAN_COLUMNS + most_splits * _WORK_COLUMNS), dtype=torch.int64)
    scratch = result.new_empty(size * numbers, dtype=torch.float32)
    attend = kernels.decode[bool(call.window[0] or cap)]

    for first in among[::size]:
        count = min(size, among.stop - first)
        kernels.plan(
            (heads, count, 1),
            *(plans, scratch, first, most_tokens, heads, group, *call.new_tokens, *call.buffered, *call.segments),
            *(*call.query, call.window[0], key_rotation, scaling),
        )
        attend(
            (min(count * most_splits, kernels.most_programs), ceil(queries / attend.constants["M"]), 1),
            *(plans, scratch, first, count * heads, heads, group),
            *(*call.buffer, *call.block_table, *call.mask, *call.window, scaling, cap),
        )
        kernels.merge((count * heads, queries, 1), plans, scratch, heads, group, value_rotation, *sinks, result)


def prefill(call: Call, most_tokens: int, counts: Sequence[int], entries: Sequence[int]) -> None:
    """Attend for the requests whose `counts` of new tokens exceed `most_tokens`. Their segments have `entries`."""
    kernels, heads, group = call[:3]
    result = call.result
    dims = call.query[0].shape[-1], result.shape[-1]
    rotations = _rotations(*dims, result.dtype, result.device)
    scaling, cap, sinks = _softmax(call)
    attend = kernels.prefill[bool(call.window[0] or cap)]
    entries = [size * (count > most_tokens) for count, size in zip(counts, entries, strict=True)]
    groups = _groups(entries, SCRATCH_BYTES // (sum(dims) * result.itemsize + 8))
    longest = max(1, *(sum(entries[each]) for each in groups))
    unpacked = (
        *(result.new_empty(longest, dim) for dim in dims),
        *(result.new_empty(longest, dtype=dtype) for dtype in (torch.float32, torch.int32)),
    )

    for each in groups:
        size = each.stop - each.start
        if any(entries[each]):
            kernels.unpack(
                (_UNPACKING_PROGRAMS if result.is_cuda else 2, heads, size),
                *(*unpacked, each.start, most_tokens, heads, *call.new_tokens, *call.segments, *rotations),
            )
        num_tiles = sum(ceil(count * group / attend.constants["M"]) for count in counts[each] if count > most_tokens)
        if num_tiles:
            attend(
                (num_tiles * heads, 1, 1),
                *(*unpacked, each.start, size, most_tokens, heads, group, *call.new_tokens, *call.buffered),
                *(*call.segments, *call.query, *call.buffer, *call.block_table, *call.mask, *call.window),
                *(scaling, cap, *sinks, result),
            )


def _groups(entries: Sequence[int], most: int) -> list[slice]:
    """Cut the requests into groups with at most `most` entries, or with one request's."""
    groups = []
    first = total = 0
    for request, size in enumerate(entries):
        if request - first == _MOST_REQUESTS or (total and size and total + size > most):
            groups.append(slice(first, request))
            first, total = request, 0
        total += size
    return [*groups, slice(first, len(entries))]


def _softmax(call: Call) -> tuple[float, float, tuple[int, Tensor]]:
    """Return the scaling and the cap in units of log 2, and whether there are sink logits, with their tensor."""
    sinks = call.softmax.sinks
    given = (0, unread(call.result.device, torch.float32)) if sinks is None else (1, sinks.float().contiguous())
    return float(call.scaling) * _LOG2_E, float(call.softmax.cap or 0) * _LOG2_E, given


@cache
def _rotations(key_dim: int, value_dim: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    return [rotation_for_kernels(rotation(dim, device), dtype) for dim in (key_dim, value_dim)]


@cache
def unread(device: torch.device, dtype: torch.dtype) -> Tensor:
    """A placeholder for an argument that the kernel is told not to read."""
    return torch.empty(1, dtype=dtype, device=device)


def in_vectors(tensor: Tensor) -> tuple[Tensor, list[int]]:
    """Return `[..., D]`, aligned, and its other strides counted in vectors. A slice of a projection needs no copy."""
    *strides, adjacent = tensor.stride()
    dim = tensor.shape[-1]
    if adjacent != 1 or tensor.data_ptr() % ALIGNMENT or gcd(dim, *strides) != dim:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        *strides, _ = tensor.stride()
    return tensor, [stride // dim for stride in strides]
