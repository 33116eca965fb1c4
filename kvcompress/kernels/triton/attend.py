"""Attention over one split of one KV head, for a tile of its queries. `merge` joins the splits.

A long head is spread over several programs, as in FlashDecoding. Its quantised entries, one packed tensor after
another, are cut into splits of `split_size`. So are its unquantised entries followed by its buffer. The two kinds never
share a split, because their outputs are in different bases.

A head's Q = t G queries are ordered by token. A decode step is the case t = 1, with a smaller tile.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import entries, packed_tensors, tiles

_VARYING = [
    *("query", "sources", "mask", "oldest_positions", "first_slots", "key_means", "key_scales", "log_masses"),
    *("query_seq_stride", "query_head_stride", "query_token_stride", "buffer_stride", "mask_stride"),
    *("heads", "group", "tokens", "buffer_length", "padded", "windowed"),
    *("quantised_tensors", "all_packed_tensors", "quantised_splits", "split_size"),
]


@triton.jit(do_not_specialize=_VARYING)
def attend_split(
    query,  # [B, H G, t, Dk]
    query_seq_stride: tl.int64,
    query_head_stride: tl.int64,
    query_token_stride: tl.int64,
    table,  # a row for each packed tensor, the quantised ones first
    quantised_tensors,
    all_packed_tensors,
    sources,  # [B]
    key_means,  # [stored sequences * H, Dk]
    key_scales,
    key_rotation,  # [Dk, Dk]
    buffer_keys,  # [B H, buffer_stride, Dk]
    buffer_values,
    buffer_stride,
    buffer_length,
    padded,  # whether there is a mask
    mask,  # [B, mask_stride] uint8
    mask_stride,
    windowed,  # whether the next two are given
    oldest_positions,  # [B, t]
    first_slots,
    outputs,  # [B H, splits, Q, Dv] float32
    log_masses,  # [B H, splits, Q]
    heads,
    group,
    tokens,
    quantised_splits,
    split_size,
    scaling,
    cap,
    KEY: tl.constexpr,  # Dk
    KEY_PADDED: tl.constexpr,  # Dk, rounded up to a power of two
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    PLAIN: tl.constexpr,  # the dtype of products with unquantised entries
    CODED: tl.constexpr,  # and with codes
):
    split = tl.program_id(1)
    batch_head = tl.program_id(2).to(tl.int64)
    seq = batch_head // heads
    head = batch_head % heads
    stored_head = tl.load(sources + seq) * heads + head

    indices = tl.program_id(0) * M + tl.arange(0, M)
    real = indices < tokens * group
    token = tl.minimum(indices // group, tokens - 1)
    query += seq * query_seq_stride + head * group * query_head_stride
    query_starts = query + (indices % group).to(tl.int64) * query_head_stride + token.to(tl.int64) * query_token_stride
    oldest = tiles.load_optional(windowed, oldest_positions + seq * tokens + token, real, 0)

    top, total, output = tiles.empty_softmax(M, VALUE_PADDED)
    if split < quantised_splits:
        basis = stored_head * KEY
        rotated, at_mean = entries.in_basis(
            query_starts, key_means + basis, key_scales + basis, key_rotation, scaling, KEY, KEY_PADDED, CODED
        )
        skip = split * split_size  # entries of earlier splits, counted from the start of the packed tensor at hand
        for index in range(quantised_tensors):
            packed = table + index * packed_tensors.COLUMNS
            top, total, output, length = entries.add_quantised(
                top, total, output, rotated, at_mean, packed, stored_head, skip, skip + split_size, cap, windowed,
                oldest, KEY, VALUE, N,
            )  # fmt: skip
            skip -= length
    else:
        channels = tl.arange(0, KEY_PADDED)[None, :]
        queries = tl.load(query_starts[:, None] + channels, mask=channels < KEY, other=0.0).to(PLAIN)
        skip = (split - quantised_splits) * split_size
        if all_packed_tensors > quantised_tensors:
            packed = table + quantised_tensors * packed_tensors.COLUMNS
            top, total, output, length = entries.add_unquantised(
                top, total, output, queries, packed, stored_head, skip, skip + split_size, scaling, cap,
                windowed, oldest, buffer_keys.dtype.element_ty, KEY, VALUE, N,
            )  # fmt: skip
            skip -= length

        buffer_keys += batch_head * buffer_stride * KEY
        buffer_values += batch_head * buffer_stride * VALUE
        own_slot = buffer_length - tokens + token
        first_slot = tiles.load_optional(windowed, first_slots + seq * tokens + token, real, 0)
        end = tl.minimum(tl.max(own_slot) + 1, skip + split_size)
        for first in range(tl.maximum(skip, tl.min(tl.where(real, first_slot, end))), end, N):
            buffer_slots = first + tl.arange(0, N)
            present = buffer_slots < end
            keys = tiles.load_vectors(buffer_keys, buffer_slots, present, KEY, KEY_PADDED)
            logits = entries.plain_logits(queries, keys, scaling, cap)
            is_token = tiles.load_optional(padded, mask + seq * mask_stride + buffer_slots, present, 1) != 0
            in_reach = (buffer_slots[None, :] >= first_slot[:, None]) & (buffer_slots[None, :] <= own_slot[:, None])
            logits = tl.where(in_reach & (present & is_token)[None, :], logits, -float("inf"))
            top, total, output, weights = tiles.add_logits(top, total, output, logits)
            values = tiles.load_vectors(buffer_values, buffer_slots, present, VALUE, VALUE_PADDED)
            output = tiles.add_values(output, weights, values.to(PLAIN))

    before = (batch_head * tl.num_programs(1) + split) * tokens * group
    tiles.store_softmax(outputs + before * VALUE, log_masses + before, indices, real, top, total, output, VALUE)
