"""The decode loops over unquantised entries: those of a segment, and the tokens of the uncompressed buffer.

Their products are transposed, as `quantised` explains. Each returns a split's `top`, its `total` and its output.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, requests, tiles


@triton.jit
def attend_to_runs(
    queries,
    run,
    begin,
    length,
    oldest,
    scaling,
    cap,
    STORED: tl.constexpr,  # the dtype of the runs' keys and values
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    UNUSUAL: tl.constexpr,
    N: tl.constexpr,
):
    """Attend to `length` entries, from the entry `begin` of this run on."""
    top, totals, output = empty_softmax(N, queries.shape[1], VALUE_PADDED)
    while length > 0:
        end = tl.minimum(begin + length, columns.number(run, columns.RUN_LENGTH))
        keys = columns.vectors(run, columns.KEYS, STORED, KEY)
        values = columns.vectors(run, columns.VALUES, STORED, VALUE)
        log_weights = columns.pointer(run, columns.LOG_WEIGHTS, tl.float32)
        positions = tl.load(run + columns.POSITIONS)
        position_bytes = columns.number(run, columns.POSITION_BYTES)
        for first in range(begin, end, N):
            slots = first + tl.arange(0, N)
            present = slots < end
            logits = _logits(queries, keys, slots * KEY, present, KEY) * scaling
            if UNUSUAL:
                seen = columns.load_positions(positions, position_bytes, slots, present)[:, None] >= oldest[None, :]
                logits = tl.where(seen, tiles.capped(logits, cap), -float("inf"))
            logits += (tl.load(log_weights + slots, mask=present, other=-float("inf")) * tiles.LOG2_E)[:, None]
            top, totals, output = _add(
                top, totals, output, logits, values, slots * VALUE, present, VALUE, queries.dtype
            )
        length -= end - begin
        begin = 0
        run += columns.RUN_COLUMNS
    return top, tl.sum(totals, 0), output


@triton.jit
def attend_to_buffer(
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
    VALUE_PADDED: tl.constexpr,
    BLOCK: tl.constexpr,
    UNUSUAL: tl.constexpr,
    N: tl.constexpr,  # which divides BLOCK, so that a tile takes one look-up in the block table
    STAGES: tl.constexpr,
):
    top, totals, output = empty_softmax(N, queries.shape[1], VALUE_PADDED)
    places = tl.arange(0, N)
    for first in tl.range(begin // N * N, end, N, num_stages=STAGES):
        slots = first + places
        present = (slots >= begin) & (slots < end)
        start = requests.buffer_starts(request, head, heads, first, True, stride, table, table_stride, KEY, BLOCK)
        logits = _logits(queries, keys + start, places * KEY, present, KEY) * scaling
        seen = requests.are_tokens(request, slots, present, mask, mask_stride, BLOCK)[:, None]
        seen &= slots[:, None] <= own_slots[None, :]
        if UNUSUAL:
            logits = tiles.capped(logits, cap)
            seen &= slots[:, None] >= first_slots[None, :]
        logits = tl.where(seen, logits, -float("inf"))
        start = requests.buffer_starts(request, head, heads, first, True, stride, table, table_stride, VALUE, BLOCK)
        top, totals, output = _add(
            top, totals, output, logits, values + start, places * VALUE, present, VALUE, queries.dtype
        )
    return top, tl.sum(totals, 0), output


@triton.jit
def empty_softmax(N: tl.constexpr, M: tl.constexpr, PADDED: tl.constexpr):
    """`tiles.empty_softmax`, transposed. The sums of the weights stay `[N, M]` until the split ends."""
    return tl.full([M], tiles.HIDDEN, tl.float32), tl.zeros([N, M], tl.float32), tl.zeros([PADDED, M], tl.float32)


@triton.jit
def _logits(queries, keys, starts, present, KEY: tl.constexpr):
    return tiles.product(tiles.load_vectors(keys, starts, present, KEY, queries.shape[0]).to(queries.dtype), queries)


@triton.jit
def _add(top, totals, output, logits, values, starts, present, VALUE: tl.constexpr, DTYPE: tl.constexpr):
    new_top = tl.maximum(top, tl.max(logits, 0) - tiles.LIFT)
    shrink = tl.exp2(top - new_top)[None, :]
    weights = tl.exp2(logits - new_top[None, :])
    channels = tl.arange(0, output.shape[0])[:, None]
    tile = tl.load(values + starts[None, :] + channels, mask=present[None, :] & (channels < VALUE), other=0.0)
    output = tiles.add_product(output * shrink, tile.to(DTYPE), tiles.saturated(weights, DTYPE))
    return new_top, totals * shrink + weights, output
