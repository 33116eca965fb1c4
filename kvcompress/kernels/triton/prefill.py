"""The second launch of a prefill: FlashAttention over the entries that `unpack` has decoded, and then over the buffer.

A program takes a tile of one KV head's queries, which are ordered by token. So under GQA, the query heads of a group
share each tile of keys.
"""

import triton.language as tl

from kvcompress.kernels.triton import columns, requests, tiles, unpack, unquantised
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("unpacked_keys", "unpacked_values", "query", "keys", "values", "result"))
def prefill_tiles(
    unpacked_keys,
    unpacked_values,
    log_weights,
    positions,
    first_request,
    num_requests,
    most_tokens,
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
    keys,
    values,
    buffer_stride: tl.int64,
    block_table,
    table_stride: tl.int64,
    mask,
    mask_stride: tl.int64,
    window,
    oldest_positions,
    first_slots,
    scaling,
    cap,
    has_sinks,
    sinks,
    result,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    BLOCK: tl.constexpr,
    UNUSUAL: tl.constexpr,
    PLAIN: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    STAGES: tl.constexpr,  # of the loops over the buffer
):
    # The last tiles see the most tokens, so they start first.
    head = tl.program_id(0) % heads
    tile = (tl.num_programs(0) - 1 - tl.program_id(0)) // heads
    indices = tl.arange(0, requests.MOST_REQUESTS)
    _, counts = requests.new_tokens(first_request + indices, indices < num_requests, starts, count, BLOCK)
    tiles_of = tl.where(counts > most_tokens, tl.cdiv(counts * group, M), 0)
    is_earlier = tl.cumsum(tiles_of, 0) <= tile
    index = tl.sum(is_earlier.to(tl.int32))
    if index >= num_requests:
        return
    request = first_request + index
    start, own_count = requests.new_tokens(request, True, starts, count, BLOCK)
    begin, end = requests.buffered(request, True, own_count, num_compressed, lengths, length, window, BLOCK)

    rows = (tile - tl.sum(tl.where(is_earlier, tiles_of, 0))) * M + tl.arange(0, M)
    real = rows < own_count * group
    tokens = start + tl.minimum(rows // group, own_count - 1)
    query_heads = head * group + rows % group
    own_slots = end - own_count + tokens - start
    oldest, first_slot = requests.reach(tokens, own_slots, real, window, oldest_positions, first_slots, BLOCK)
    offsets = requests.query_starts(request, tokens, query_heads, request_stride, token_stride, head_stride, KEY)
    queries = tiles.load_vectors(query, offsets, real, KEY, KEY_PADDED).to(PLAIN)
    top, total, output = tiles.empty_softmax(M, VALUE_PADDED)

    segment = requests.head_rows(request, True, head, heads, segment_slots, segment_heads)
    before = tl.load(segment + columns.ENTRIES_BEFORE) + unpack.entries_before(
        first_request, index, most_tokens, heads, starts, count, segment_slots, segment_heads, BLOCK
    )
    entries = columns.number(segment, columns.ENTRIES)
    for MASKED in tl.static_range(2):  # the whole tiles, and then the rest
        top, total, output = unquantised.add_weighted(
            top, total, output, queries, unpacked_keys + before * KEY, unpacked_values + before * VALUE,
            log_weights + before, (positions + before).to(tl.int64), 4, entries // N * N if MASKED else 0,
            entries if MASKED else entries // N * N, oldest, scaling, cap, KEY, VALUE, UNUSUAL, N, MASKED,
        )  # fmt: skip

    # Whole tiles before the first query's own token need no mask, unless there is a window or padding.
    if UNUSUAL:
        begin = tl.maximum(begin, tl.min(tl.where(real, first_slot, end)))
    else:
        whole = tl.where(mask_stride == 0, (tl.min(own_slots) + 1 - begin) // N * N, 0)
        top, total, output = unquantised.add_buffer(
            top, total, output, queries, request, head, heads, begin, begin + whole, keys, values, buffer_stride,
            block_table, table_stride, mask, mask_stride, first_slot, own_slots, scaling, cap,
            KEY, VALUE, BLOCK, UNUSUAL, N, STAGES, MASKED=False,
        )  # fmt: skip
        begin += whole
    top, total, output = unquantised.add_buffer(
        top, total, output, queries, request, head, heads, begin, tl.max(own_slots) + 1, keys, values, buffer_stride,
        block_table, table_stride, mask, mask_stride, first_slot, own_slots, scaling, cap,
        KEY, VALUE, BLOCK, UNUSUAL, N, STAGES, MASKED=True,
    )  # fmt: skip

    if has_sinks:
        total += tl.exp2(tl.load(sinks + query_heads) * tiles.LOG2_E - top)
    output = tiles.saturated(output / tl.maximum(total, 1e-30)[:, None], result.dtype.element_ty)
    tiles.store_vectors(result, (tokens.to(tl.int64) * heads * group + query_heads) * VALUE, real, output, VALUE)
