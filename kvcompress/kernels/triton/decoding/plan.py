"""The first launch of a decode step: listing its splits, and rotating its queries. Each KV head has a program for each.

The device makes the list, because a CUDA graph replays the step for other requests, whose heads have other lengths.

The scratch memory begins with int64 numbers: how many splits there are, a `PLAN` row for each head, and a `WORK` row
for each split. Rows of float32 follow. A head with Q queries gets Q for its queries, Q for them in the basis of the
codes, and Q for each split's result. The number after a row's vector is the query's logit at the keys' mean, or the
split's log-mass.
"""

from functools import cache

import triton
import triton.language as tl

from kvcompress.kernels import tables
from kvcompress.kernels.triton import columns, launching, requests, tiles
from kvcompress.kernels.triton.launching import kernel

# The columns of a PLAN row. SEGMENT is the address of its `Head` row. QUERIES and RESULTS are rows of scratch memory.
START, COUNT, END, SEGMENT, QUANTISED_SPLITS, SPLITS, QUERIES, RESULTS, PLAN_COLUMNS = map(tl.constexpr, range(9))
# The columns of a WORK row. RUN is the address of the split's first run, or 0 if it lies in the uncompressed buffer.
PLAN, SPLIT, RUN, BEGIN, LENGTH, WORK_COLUMNS = map(tl.constexpr, range(6))
QUERY_SETS = tl.constexpr(2)  # as they are, and in the basis of the codes

_MOST_SPLITS = tl.constexpr(tables.MOST_SPLITS)
_MOST_SPLITS_BESIDE_A_SEGMENT = tl.constexpr(tables.MOST_SPLITS // 4)  # of the buffer
_LEAST_SPLIT = tl.constexpr(tables.LEAST_SPLIT)
_SPLIT_MULTIPLE = tl.constexpr(tables.SPLIT_MULTIPLE)
_SPLITS_AT_ONCE = tl.constexpr(128)


@cache
def most_splits(heads: int) -> int:
    """Bound the splits of any one request. Each head may have a remainder at each of five bit widths."""
    return tables.MOST_SPLITS + 5 * heads + max(heads, _MOST_SPLITS_BESIDE_A_SEGMENT.value)


def rows_of_tables(plans: int, splits: int, row: int) -> int:
    """Return how many rows of `row` float32 numbers the tables take up."""
    return -(-2 * (1 + plans * PLAN_COLUMNS.value + splits * WORK_COLUMNS.value) // row)


@kernel(aligned=("query", "rotation", "scratch"))
def plan_splits(
    scratch,  # [rows, ROW] float32
    query,
    length,
    first_request,
    first_row,  # after the tables
    most_tokens,  # a request with more is not decoded
    heads,
    group,
    starts,
    count,
    num_compressed,
    lengths,
    segment_slots,
    segment_heads,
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
    OVERLAP: tl.constexpr,
):
    launching.let_next_start(OVERLAP)
    head = tl.program_id(0)
    index = tl.program_id(1)
    request = first_request + index
    own = index * heads + head
    start, own_count = requests.new_tokens(request, True, starts, count, BLOCK)
    own_count = tl.where(own_count <= most_tokens, own_count, 0)
    segment = requests.head_rows(request, True, head, heads, segment_slots, segment_heads)
    quantised_splits = columns.number(segment, columns.QUANTISED_SPLITS)
    rows_of_queries = QUERY_SETS * most_tokens * group  # for each head
    own_row = first_row + own * rows_of_queries

    if tl.program_id(2) == 0:
        queries = own_count * group
        for first in range(0, queries, 16):
            rows = first + tl.arange(0, 16)
            real = rows < queries
            offsets = requests.query_starts(
                request, start + rows // group, head * group + rows % group, request_stride, token_stride, head_stride,
                KEY,
            )  # fmt: skip
            targets = (own_row + rows) * ROW
            plain = tiles.load_vectors(query, offsets, real, KEY, KEY_PADDED)
            rotated, at_mean = _in_basis(
                query + offsets, real, segment, quantised_splits > 0, rotation, scaling, KEY, KEY_PADDED, CHANNELS
            )
            tiles.store_vectors(scratch, targets, real, plain.to(tl.float32), KEY_PADDED)
            tiles.store_vectors(scratch, targets + queries * ROW, real, rotated, KEY_PADDED)
            tl.store(scratch + targets + queries * ROW + KEY_PADDED, at_mean, mask=real)
    else:
        # Every program counts the splits of all requests, to find where its own rows begin.
        indices = tl.arange(0, requests.MOST_REQUESTS)
        every = first_request + indices
        present = indices < tl.num_programs(1)
        _, counts = requests.new_tokens(every, present, starts, count, BLOCK)
        firsts, ends = requests.buffered(every, present, counts, num_compressed, lengths, length, window, BLOCK)
        segments = requests.head_rows(every, present, head, heads, segment_slots, segment_heads)
        in_segments = tl.load(segments + columns.SEQUENCE_SPLITS, mask=present, other=0).to(tl.int32)
        in_buffers = tl.cdiv(ends - firsts, _buffer_split_size(ends - firsts, in_segments > 0, heads))  # of each head
        before_head = tl.load(segments + columns.SPLITS_BEFORE, mask=present, other=0).to(tl.int32) + head * in_buffers
        in_requests = tl.where((counts > 0) & (counts <= most_tokens), in_segments + heads * in_buffers, 0)
        splits_before = tl.where(indices < index, in_requests, tl.where(indices == index, before_head, 0))
        if own == 0:
            tl.store(num_items(scratch), tl.sum(in_requests))

        num_plans = heads * tl.num_programs(1)
        plan = plan_row(scratch, own)
        tl.store(plan + COUNT, own_count)
        if own_count > 0:
            begin, end = requests.buffered(request, True, own_count, num_compressed, lengths, length, window, BLOCK)
            size = _buffer_split_size(end - begin, tl.load(segment + columns.SEQUENCE_SPLITS) > 0, heads)
            work = work_row(scratch, num_plans, tl.sum(splits_before))
            tl.store(plan + SPLITS, _list_splits(work, own, segment, begin, end, size))
            tl.store(plan + START, start)
            tl.store(plan + END, end)
            tl.store(plan + SEGMENT, segment.to(tl.int64))
            tl.store(plan + QUANTISED_SPLITS, quantised_splits)
            tl.store(plan + QUERIES, own_row)
            tl.store(plan + RESULTS, first_row + num_plans * rows_of_queries + tl.sum(splits_before * counts) * group)
    launching.wait_for_previous(OVERLAP)  # so that the new tokens are written once this has ended


@triton.jit
def num_items(scratch):
    """Point to the number of WORK rows."""
    return scratch.to(tl.pointer_type(tl.int64))


@triton.jit
def plan_row(scratch, index):
    return num_items(scratch) + 1 + index * PLAN_COLUMNS


@triton.jit
def work_row(scratch, num_plans, item):
    return plan_row(scratch, num_plans) + item * WORK_COLUMNS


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
    queries,
    real,
    segment,
    has_basis,
    rotation,
    scaling,
    KEY: tl.constexpr,
    PADDED: tl.constexpr,
    CHANNELS: tl.constexpr,
):
    """Scale the `queries [M]` and move them into the basis of the keys' codes. Also return their logits at the mean."""
    means = columns.pointer(segment, columns.KEY_MEAN, tl.float16)
    scales = columns.pointer(segment, columns.KEY_SCALE, tl.float16)
    rotated = tl.zeros([queries.shape[0], PADDED], tl.float32)
    at_mean = tl.zeros([queries.shape[0]], tl.float32)
    for first in range(0, KEY, CHANNELS):
        channels = first + tl.arange(0, CHANNELS)
        in_head = channels < KEY
        in_basis = channels < tl.where(has_basis, KEY, 0)
        part = tl.load(queries[:, None] + channels[None, :], mask=real[:, None] & in_head[None, :], other=0.0)
        part = part.to(tl.float32) * scaling
        at_mean += tl.sum(part * tl.load(means + channels, mask=in_basis, other=0.0)[None, :], 1)
        part *= tl.load(scales + channels, mask=in_basis, other=0.0)[None, :]
        inverse = tl.load(rotation + channels[:, None] + tl.arange(0, PADDED)[None, :] * PADDED)
        rotated = tiles.add_product(rotated, tiles.saturated(part, inverse.dtype), inverse)
    return rotated, at_mean
