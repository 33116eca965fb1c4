"""Attention for all the requests of an engine's step, in one launch. See `attention/batch/` for the tensors.

A program takes one tile of the queries of one KV head of one request through all of that head's entries. So, unlike in
`attend`, a long head is not split over programs. A program reads the new entries from the model's own tensors and never
from the blocks, so that it need not wait for another program to write them.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import entries, packed_tensors, tiles

# The columns of a segment slot's header: two counts, and then the addresses of each basis's mean and scale.
QUANTISED_TENSORS = tl.constexpr(0)
ALL_PACKED_TENSORS = tl.constexpr(1)
KEY_MEAN = tl.constexpr(2)
KEY_SCALE = tl.constexpr(3)
VALUE_MEAN = tl.constexpr(4)
VALUE_SCALE = tl.constexpr(5)
HEADER_COLUMNS = tl.constexpr(6)
_ALL = tl.constexpr(2**30)  # an `end` beyond the entries of any packed tensor

_VARYING = [
    *("query_stride", "key_stride", "value_stride", "result", "headers", "packed_tables", "tensors_per_slot"),
    *("starts", "lengths", "num_compressed", "segment_slots", "block_table", "table_stride", "slots"),
    *("requests", "tokens", "group"),
]


@triton.jit(do_not_specialize=_VARYING)
def attend_batch(
    query,  # [T, H G, D]
    query_stride: tl.int64,  # from one token to the next, in vectors
    keys,  # [T, H, D]
    key_stride: tl.int64,
    values,
    value_stride: tl.int64,
    result,  # [T, H G, D]
    blocks,  # [blocks, H, 2, BLOCK, D]
    headers,  # [segment slots, HEADER_COLUMNS]
    packed_tables,  # [segment slots, tensors_per_slot, packed_tensors.COLUMNS]
    tensors_per_slot,
    rotation,  # [D, D]
    starts,  # [R + 1]
    lengths,  # [R]
    num_compressed,
    segment_slots,
    block_table,  # [R, table_stride]
    table_stride: tl.int64,
    slots,  # [T]
    requests,
    tokens,
    group,
    scaling,
    DIM: tl.constexpr,
    PADDED: tl.constexpr,
    BLOCK: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    PLAIN: tl.constexpr,
    CODED: tl.constexpr,
):
    head = tl.program_id(1)
    heads = tl.num_programs(1)
    # The tokens after the last request's are padding. They count as one request more, whose output is 0.
    request = _request_of(tl.program_id(0), starts, requests, group, M)
    start = tl.load(starts + request)
    count = tl.load(starts + request + 1, mask=request < requests, other=tokens) - start
    first_query = (tl.program_id(0) - _first_tile(request, start, group, M)) * M
    if first_query >= count * group:
        return
    indices = first_query + tl.arange(0, M)
    real = indices < count * group
    token = tl.minimum(indices // group, count - 1)  # among the request's new ones
    query_head = head * group + indices % group

    top, total, output = tiles.empty_softmax(M, PADDED)
    if request < requests:
        keys += (start * key_stride + head) * DIM
        values += (start * value_stride + head) * DIM
        blocks += head * (2 * BLOCK * DIM)
        slot = tl.load(slots + start + token)
        writes = real & (indices % group == 0) & (slot >= 0)
        place = slot // BLOCK * heads * (2 * BLOCK) + slot % BLOCK
        _copy(keys, token * key_stride, blocks, place, writes, DIM, PADDED)
        _copy(values, token * value_stride, blocks, place + BLOCK, writes, DIM, PADDED)

        segment_slot = tl.load(segment_slots + request)
        header = headers + segment_slot * HEADER_COLUMNS
        table = packed_tables + segment_slot * tensors_per_slot * packed_tensors.COLUMNS
        quantised_tensors = tl.load(header + QUANTISED_TENSORS).to(tl.int32)
        query_rows = (start + token) * query_stride + query_head
        if quantised_tensors > 0:
            top, total, output = _attend_quantised(
                query + query_rows * DIM, header, table, quantised_tensors, head, rotation, scaling,
                DIM, PADDED, N, CODED,
            )  # fmt: skip
        queries = tiles.load_vectors(query, query_rows, real, DIM, PADDED).to(PLAIN)
        if tl.load(header + ALL_PACKED_TENSORS) > quantised_tensors:
            top, total, output, _ = entries.add_unquantised(
                top, total, output, queries, table + quantised_tensors * packed_tensors.COLUMNS, head, 0, _ALL, scaling,
                0.0, False, 0, blocks.dtype.element_ty, DIM, DIM, N,
            )  # fmt: skip

        first_new = tl.load(lengths + request) - count
        for first in range(tl.load(num_compressed + request), first_new, N):
            positions = first + tl.arange(0, N)
            present = positions < first_new
            block = tl.load(block_table + request * table_stride + positions // BLOCK, mask=present, other=0)
            rows = block.to(tl.int64) * heads * (2 * BLOCK) + positions % BLOCK
            key_tile = tiles.load_vectors(blocks, rows, present, DIM, PADDED)
            value_tile = tiles.load_vectors(blocks + BLOCK * DIM, rows, present, DIM, PADDED)
            top, total, output = _add_buffer(
                top, total, output, queries, key_tile, value_tile, present[None, :], scaling
            )
        for first in range(0, tl.max(token) + 1, N):
            new = first + tl.arange(0, N)
            key_tile = _load_new(keys, key_stride, first, count, N, DIM, PADDED)
            value_tile = _load_new(values, value_stride, first, count, N, DIM, PADDED)
            seen = new[None, :] <= token[:, None]
            top, total, output = _add_buffer(top, total, output, queries, key_tile, value_tile, seen, scaling)

    output = tiles.saturated(output / tl.maximum(total, 1e-30)[:, None], result.dtype.element_ty)
    tiles.store_vectors(result, (start + token).to(tl.int64) * heads * group + query_head, real, output, DIM)


@triton.jit
def _first_tile(request, start, group, M: tl.constexpr):
    """Each request gets one tile more than its share, since its queries need not fill the last."""
    return start * group // M + request


@triton.jit
def _request_of(tile, starts, requests, group, M: tl.constexpr):
    """Find, by bisection, the last request whose first tile is not after this one."""
    low = 0
    high = requests + 1
    while high - low > 1:
        middle = (low + high) // 2
        has_begun = _first_tile(middle, tl.load(starts + middle), group, M) <= tile
        low = tl.where(has_begun, middle, low)
        high = tl.where(has_begun, high, middle)
    return low


@triton.jit
def _copy(source, source_rows, target, target_rows, wanted, DIM: tl.constexpr, PADDED: tl.constexpr):
    vectors = tiles.load_vectors(source, source_rows, wanted, DIM, PADDED)
    tiles.store_vectors(target, target_rows, wanted, vectors, DIM)


@triton.jit
def _attend_quantised(
    query_starts,
    header,
    table,
    quantised_tensors,
    head,
    rotation,
    scaling,
    DIM: tl.constexpr,
    PADDED: tl.constexpr,
    N: tl.constexpr,
    CODED: tl.constexpr,
):
    """The running softmax over a head's quantised entries, in the model's own basis."""
    mean = packed_tensors.column(header, KEY_MEAN, tl.float16) + head * DIM
    scale = packed_tensors.column(header, KEY_SCALE, tl.float16) + head * DIM
    rotated, at_mean = entries.in_basis(query_starts, mean, scale, rotation, scaling, DIM, PADDED, CODED)
    top, total, coordinates = tiles.empty_softmax(query_starts.shape[0], PADDED)
    for index in range(quantised_tensors):
        top, total, coordinates, _ = entries.add_quantised(
            top, total, coordinates, rotated, at_mean, table + index * packed_tensors.COLUMNS, head, 0, _ALL,
            0.0, False, 0, DIM, DIM, N,
        )  # fmt: skip
    coordinates /= tl.maximum(total, 1e-30)[:, None]
    mean = packed_tensors.column(header, VALUE_MEAN, tl.float16) + head * DIM
    scale = packed_tensors.column(header, VALUE_SCALE, tl.float16) + head * DIM
    return top, total, entries.out_of_basis(coordinates.to(CODED), mean, scale, rotation, DIM) * total[:, None]


@triton.jit
def _load_new(vectors, stride, first, count, N: tl.constexpr, DIM: tl.constexpr, PADDED: tl.constexpr):
    """Load N of the new tokens, from `first` on. Offsets of 32 bits within the tile save registers."""
    within = tl.arange(0, N)
    rows = within * stride.to(tl.int32)
    return tiles.load_vectors(vectors + first * stride * DIM, rows, within < count - first, DIM, PADDED)


@triton.jit
def _add_buffer(top, total, output, queries, keys, values, seen, scaling):
    logits = tl.where(seen, entries.plain_logits(queries, keys, scaling, 0.0), -float("inf"))
    top, total, output, weights = tiles.add_logits(top, total, output, logits)
    return top, total, tiles.add_values(output, weights, values.to(queries.dtype))
