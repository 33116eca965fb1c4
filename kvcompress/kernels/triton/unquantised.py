"""Adding unquantised entries to the running softmax of a tile of queries `[M, Dk]`, for `decode` and `prefill` alike.

The entries from `begin` to `end` are added, N at a time. Unless they are MASKED, they must be whole tiles that every
query sees, which is quicker.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, requests, tiles


@triton.jit
def add_weighted(
    top,
    total,
    output,
    queries,
    keys,
    values,
    log_weights,
    positions,  # an address
    position_bytes,
    begin,
    end,
    oldest,
    scaling,
    cap,
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    UNUSUAL: tl.constexpr,
    N: tl.constexpr,
    MASKED: tl.constexpr,
):
    """Add entries of a segment."""
    for first in range(begin, end, N):
        slots = first + tl.arange(0, N)
        present = slots < end if MASKED else tl.full([N], True, tl.int1)
        tile = tiles.load_vectors(keys, slots * KEY, present, KEY, queries.shape[1])
        logits = tiles.product(queries, tl.trans(tile.to(queries.dtype))) * scaling
        if UNUSUAL:
            in_window = columns.load_positions(positions, position_bytes, slots, present)[None, :] >= oldest[:, None]
            logits = tl.where(in_window, tiles.capped(logits, cap), -float("inf"))
        logits += (tl.load(log_weights + slots, mask=present, other=-float("inf")) * tiles.LOG2_E)[None, :]
        tile = tiles.load_vectors(values, slots * VALUE, present, VALUE, output.shape[1])
        top, total, output = tiles.add_entries(top, total, output, logits, tile.to(queries.dtype))
    return top, total, output


@triton.jit
def add_buffer(
    top,
    total,
    output,
    queries,
    request,
    head,
    heads,
    begin,
    end,
    keys,
    values,
    stride,
    table,
    table_stride,
    mask,
    mask_stride,
    first_slots,
    own_slots,
    scaling,
    cap,
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    BLOCK: tl.constexpr,
    UNUSUAL: tl.constexpr,
    N: tl.constexpr,
    STAGES: tl.constexpr,
    MASKED: tl.constexpr,
):
    """Add tokens of the uncompressed buffer."""
    for first in tl.range(begin, end, N, num_stages=STAGES):
        slots = first + tl.arange(0, N)
        present = slots < end if MASKED else tl.full([N], True, tl.int1)
        starts = requests.buffer_starts(request, head, heads, slots, present, stride, table, table_stride, KEY, BLOCK)
        tile = tiles.load_vectors(keys, starts, present, KEY, queries.shape[1])
        logits = tiles.product(queries, tl.trans(tile.to(queries.dtype))) * scaling
        if MASKED:
            seen = requests.are_tokens(request, slots, present, mask, mask_stride, BLOCK)[None, :]
            seen &= slots[None, :] <= own_slots[:, None]
            if UNUSUAL:
                logits = tiles.capped(logits, cap)
                seen &= slots[None, :] >= first_slots[:, None]
            logits = tl.where(seen, logits, -float("inf"))
        starts = requests.buffer_starts(request, head, heads, slots, present, stride, table, table_stride, VALUE, BLOCK)
        tile = tiles.load_vectors(values, starts, present, VALUE, output.shape[1])
        top, total, output = tiles.add_entries(top, total, output, logits, tile.to(queries.dtype))
    return top, total, output
