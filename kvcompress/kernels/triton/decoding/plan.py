"""The first launch of a decode step: listing its splits, and rotating its queries. A program takes one KV head.

The device makes the list, because a CUDA graph replays the step for other requests, whose heads have other lengths.

Each head gets a `PLAN` row, and each of its splits a `WORK` row. A head with Q queries also gets consecutive rows of
float32 scratch memory: Q for its queries, Q for them in the basis of the codes, and then Q for each split's result. The
number after a row's vector is the query's logit at the keys' mean, or the split's log-mass.
"""

from functools import cache

import triton
import triton.language as tl

from kvcompress.kernels import tables
from kvcompress.kernels.triton import columns, requests, tiles
from kvcompress.kernels.triton.launching import kernel

# The columns of a PLAN row. SEGMENT is the address of its `Head` row, and ROWS its first row of scratch memory.
START, COUNT, END, SEGMENT, QUANTISED_SPLITS, SPLITS, ROWS, PLAN_COLUMNS = map(tl.constexpr, range(8))
# The columns of a WORK row. RUN is the address of the split's first run, or 0 if it lies in the uncompressed buffer.
PLAN, SPLIT, RUN, BEGIN, LENGTH, WORK_COLUMNS = map(tl.constexpr, range(6))
FIRST_RESULT = tl.constexpr(2)  # a head's results follow two sets of its queries

_MOST_SPLITS = tl.constexpr(tables.MOST_SPLITS)
_MOST_SPLITS_BESIDE_A_SEGMENT = tl.constexpr(tables.MOST_SPLITS // 4)  # of the buffer
_LEAST_SPLIT = tl.constexpr(tables.LEAST_SPLIT)
_SPLIT_MULTIPLE = tl.constexpr(tables.SPLIT_MULTIPLE)
_SPLITS_AT_ONCE = tl.constexpr(128)


@cache
def most_splits(heads: int) -> int:
    """Bound the splits of any one request. Each head may have a remainder at each of five bit widths."""
    return tables.MOST_SPLITS + 5 * heads + max(heads, _MOST_SPLITS_BESIDE_A_SEGMENT.value)


@kernel(aligned=("query", "rotation", "scratch"))
def plan_splits(
    plans,  # int64: the number of WORK rows, then the PLAN rows [requests, H], and then the WORK rows
    scratch,  # [rows, ROW] float32
    first_request,
    most_tokens,  # a request with more is not decoded
    heads,
    group,
    starts,
    count,
    num_compressed,
    lengths,
    length,
    segment_slots,
    segment_heads,
    query,
    request_stride: tl.int64,
    token_stride: tl.int64,
    head_stride: tl.int64,
    window,
    rotation,  # of the keys, from `codes.rotation_for_codes`
    scaling,
    KEY: tl.constexpr,  # Dk
    KEY_PADDED: tl.constexpr,  # Dk, rounded up to a power of two
    ROW: tl.constexpr,
    BLOCK: tl.constexpr,
    CHANNELS: tl.constexpr,  # that are rotated at once, since the whole rotation may not fit in shared memory
):
    head = tl.program_id(0)
    index = tl.program_id(1)

    # Every program counts the splits of all requests, to find where its own rows begin.
    indices = tl.arange(0, requests.MOST_REQUESTS)
    every = first_request + indices
    present = indices < tl.num_programs(1)
    all_starts, counts = requests.new_tokens(every, present, starts, count, BLOCK)
    decodes = (counts > 0) & (counts <= most_tokens)
    counts = tl.where(decodes, counts, 0)
    firsts, ends = requests.buffered(every, decodes, counts, num_compressed, lengths, length, window, BLOCK)
    segments = requests.head_rows(every, decodes, head, heads, segment_slots, segment_heads)
    in_segments = tl.load(segments + columns.SEQUENCE_SPLITS, mask=decodes, other=0).to(tl.int32)
    sizes = _buffer_split_size(ends - firsts, in_segments > 0, heads)
    in_buffers = tl.cdiv(ends - firsts, sizes)  # of each head
    before_head = tl.load(segments + columns.SPLITS_BEFORE, mask=decodes, other=0).to(tl.int32) + head * in_buffers
    in_requests = in_segments + heads * in_buffers
    is_own = indices == index
    splits_before = tl.where(indices < index, in_requests, tl.where(is_own, before_head, 0))
    heads_before = tl.where(indices < index, heads, tl.where(is_own, head, 0))
    first_row = tl.sum((splits_before + FIRST_RESULT * heads_before) * counts) * group
    if head == 0 and index == 0:
        tl.store(plans, tl.sum(in_requests))

    request = first_request + index
    own = index * heads + head
    plan = plans + 1 + own * PLAN_COLUMNS
    own_count = _pick(counts, is_own)
    tl.store(plan + COUNT, own_count)
    if own_count == 0:
        return
    start = _pick(all_starts, is_own)
    end = _pick(ends, is_own)
    segment = requests.head_rows(request, True, head, heads, segment_slots, segment_heads)
    work = work_rows(plans, heads * tl.num_programs(1)) + tl.sum(splits_before) * WORK_COLUMNS
    splits = _list_splits(work, own, segment, _pick(firsts, is_own), end, _pick(sizes, is_own))
    quantised_splits = columns.number(segment, columns.QUANTISED_SPLITS)
    tl.store(plan + START, start)
    tl.store(plan + END, end)
    tl.store(plan + SEGMENT, segment.to(tl.int64))
    tl.store(plan + QUANTISED_SPLITS, quantised_splits)
    tl.store(plan + SPLITS, splits)
    tl.store(plan + ROWS, first_row)

    queries = own_count * group
    for first in range(0, queries, 16):
        rows = first + tl.arange(0, 16)
        real = rows < queries
        offsets = requests.query_starts(
            request, start + rows // group, head * group + rows % group, request_stride, token_stride, head_stride, KEY
        )
        targets = (first_row + rows) * ROW
        plain = tiles.load_vectors(query, offsets, real, KEY, KEY_PADDED)
        tiles.store_vectors(scratch, targets, real, plain.to(tl.float32), KEY_PADDED)
        if quantised_splits > 0:
            rotated, at_mean = _in_basis(query + offsets, real, segment, rotation, scaling, KEY, KEY_PADDED, CHANNELS)
            tiles.store_vectors(scratch, targets + queries * ROW, real, rotated, KEY_PADDED)
            tl.store(scratch + targets + queries * ROW + KEY_PADDED, at_mean, mask=real)


@triton.jit
def work_rows(plans, num_plans):
    return plans + 1 + num_plans * PLAN_COLUMNS


@triton.jit
def _pick(numbers, is_own):
    return tl.sum(tl.where(is_own, numbers, 0))


@triton.jit
def _buffer_split_size(tokens, has_segment, heads):
    most = tl.maximum(tl.where(has_segment, _MOST_SPLITS_BESIDE_A_SEGMENT, _MOST_SPLITS) // heads, 1)
    return tl.maximum(tl.cdiv(tokens, most * _SPLIT_MULTIPLE) * _SPLIT_MULTIPLE, _LEAST_SPLIT)


@triton.jit
def _list_splits(work, plan, segment, first_slot, end, size):
    """Write the WORK rows of a head's segment and then of its buffer, and return their number."""
    in_segment = columns.number(segment, columns.ALL_SPLITS)
    total = in_segment + tl.cdiv(end - first_slot, size)
    for first in range(0, total, _SPLITS_AT_ONCE):
        splits = first + tl.arange(0, _SPLITS_AT_ONCE)
        stored = splits < in_segment
        source = columns.pointer(segment, columns.SPLITS, tl.int64) + splits * columns.SPLIT_COLUMNS
        run = tl.load(source + columns.RUN, mask=stored, other=0) * (8 * columns.RUN_COLUMNS)
        begin = first_slot + (splits - in_segment) * size
        skip = tl.load(source + columns.SKIP, mask=stored, other=0)
        length = tl.load(source + columns.SPLIT_LENGTH, mask=stored, other=0)

        target = work + splits * WORK_COLUMNS
        real = splits < total
        tl.store(target + PLAN, plan, mask=real)
        tl.store(target + SPLIT, splits, mask=real)
        tl.store(target + RUN, tl.where(stored, tl.load(segment + columns.RUNS) + run, 0), mask=real)
        tl.store(target + BEGIN, tl.where(stored, skip, begin), mask=real)
        tl.store(target + LENGTH, tl.where(stored, length, tl.minimum(size, end - begin)), mask=real)
    return total


@triton.jit
def _in_basis(
    queries, real, segment, rotation, scaling, KEY: tl.constexpr, PADDED: tl.constexpr, CHANNELS: tl.constexpr
):
    """Scale the `queries [M]` and move them into the basis of the keys' codes. Also return their logits at the mean."""
    means = columns.pointer(segment, columns.KEY_MEAN, tl.float16)
    scales = columns.pointer(segment, columns.KEY_SCALE, tl.float16)
    rotated = tl.zeros([queries.shape[0], PADDED], tl.float32)
    at_mean = tl.zeros([queries.shape[0]], tl.float32)
    for first in range(0, KEY, CHANNELS):
        channels = first + tl.arange(0, CHANNELS)
        in_head = channels < KEY
        part = tl.load(queries[:, None] + channels[None, :], mask=real[:, None] & in_head[None, :], other=0.0)
        part = part.to(tl.float32) * scaling
        at_mean += tl.sum(part * tl.load(means + channels, mask=in_head, other=0.0)[None, :], 1)
        part *= tl.load(scales + channels, mask=in_head, other=0.0)[None, :]
        inverse = tl.load(rotation + channels[:, None] + tl.arange(0, PADDED)[None, :] * PADDED)
        rotated = tiles.add_product(rotated, tiles.saturated(part, inverse.dtype), inverse)
    return rotated, at_mean
