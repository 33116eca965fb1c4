"""Adding a KV head's entries to the running softmax of a tile of its queries.

The entries of a packed tensor are numbered from the head's first. Those from `begin` to `end` are added, as far as they
exist.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import packed_tensors, tiles


@triton.jit
def add_quantised(
    top,
    total,
    output,  # in the basis of the values' codes
    rotated,  # the next two are from `in_basis`
    at_mean,
    packed,
    stored_head,
    begin,
    end,
    cap,
    windowed,
    oldest,
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    N: tl.constexpr,
):
    start, length = packed_tensors.extent(packed, stored_head)
    bits = tl.load(packed + packed_tensors.BITS).to(tl.int32)
    keys = packed_tensors.vectors(packed, packed_tensors.KEYS, tl.uint8)
    values = packed_tensors.vectors(packed, packed_tensors.VALUES, tl.uint8)
    steps = packed_tensors.column(packed, packed_tensors.STEPS, tl.float16)
    log_weights = packed_tensors.column(packed, packed_tensors.LOG_WEIGHTS, tl.float16)
    end = tl.minimum(length, end)
    for first in range(tl.maximum(begin, 0), end, N):
        present = first + tl.arange(0, N) < end
        slots = start + first + tl.arange(0, N)
        codes = tiles.load_codes(keys, slots, present, bits, KEY, rotated.shape[1], rotated.dtype)
        key_steps = tl.load(steps + 2 * slots, mask=present, other=0.0)
        logits = tiles.product(rotated, tl.trans(codes)) * key_steps[None, :] + at_mean[:, None]
        logits = tiles.capped(logits, cap)
        logits += tl.load(log_weights + slots, mask=present, other=-float("inf"))[None, :]
        if windowed:
            logits = packed_tensors.hide_expired(logits, packed, slots, present, oldest)
        top, total, output, weights = tiles.add_logits(top, total, output, logits)
        weights *= tl.load(steps + 2 * slots + 1, mask=present, other=0.0)[None, :]
        value_codes = tiles.load_codes(values, slots, present, bits, VALUE, output.shape[1], rotated.dtype)
        output = tiles.add_values(output, weights, value_codes)
    return top, total, output, length


@triton.jit
def add_unquantised(
    top,
    total,
    output,
    queries,
    packed,
    stored_head,
    begin,
    end,
    scaling,
    cap,
    windowed,
    oldest,
    STORED: tl.constexpr,  # the dtype of the packed tensor's keys and values
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    N: tl.constexpr,
):
    start, length = packed_tensors.extent(packed, stored_head)
    keys = packed_tensors.vectors(packed, packed_tensors.KEYS, STORED)
    values = packed_tensors.vectors(packed, packed_tensors.VALUES, STORED)
    log_weights = packed_tensors.column(packed, packed_tensors.LOG_WEIGHTS, tl.float32)
    end = tl.minimum(length, end)
    for first in range(begin, end, N):
        present = first + tl.arange(0, N) < end
        slots = start + first + tl.arange(0, N)
        logits = plain_logits(queries, tiles.load_vectors(keys, slots, present, KEY, queries.shape[1]), scaling, cap)
        logits += tl.load(log_weights + slots, mask=present, other=-float("inf"))[None, :]
        if windowed:
            logits = packed_tensors.hide_expired(logits, packed, slots, present, oldest)
        top, total, output, weights = tiles.add_logits(top, total, output, logits)
        value_tile = tiles.load_vectors(values, slots, present, VALUE, output.shape[1])
        output = tiles.add_values(output, weights, value_tile.to(queries.dtype))
    return top, total, output, length


@triton.jit
def in_basis(starts, mean, scale, rotation, scaling, KEY: tl.constexpr, PADDED: tl.constexpr, CODED: tl.constexpr):
    """Move the queries at `starts` into the basis of the codes, `[M, PADDED]`. Also return their logits at the mean."""
    rotated = tl.zeros([starts.shape[0], PADDED], tl.float32)
    at_mean = tl.zeros([starts.shape[0]], tl.float32)
    for first in range(0, KEY, 16):  # the whole rotation would not fit in shared memory
        channels = first + tl.arange(0, 16)
        real = channels < KEY
        part = tl.load(starts[:, None] + channels[None, :], mask=real[None, :], other=0.0).to(tl.float32) * scaling
        at_mean += tl.sum(part * tl.load(mean + channels, mask=real, other=0.0)[None, :], 1)
        part *= tl.load(scale + channels, mask=real, other=0.0)[None, :]
        rows = tiles.load_vectors(rotation, channels, real, KEY, PADDED)
        rotated = tiles.add_product(rotated, tiles.saturated(part, CODED), rows.to(CODED))
    return tiles.saturated(rotated, CODED), at_mean


@triton.jit
def out_of_basis(coordinates, mean, scale, rotation, VALUE: tl.constexpr):
    """Move `coordinates [M, PADDED]` from the basis of the values' codes back into the model's."""
    every = tl.arange(0, coordinates.shape[1])
    output = tl.zeros(coordinates.shape, tl.float32)
    for first in range(0, VALUE, 16):  # as in `in_basis`
        channels = first + tl.arange(0, 16)
        picks = tl.where(every[:, None] == channels[None, :], 1.0, 0.0)  # Triton cannot slice a tile
        part = tiles.product(coordinates, picks.to(coordinates.dtype)).to(coordinates.dtype)
        rows = tiles.load_vectors(rotation, channels, channels < VALUE, VALUE, coordinates.shape[1])
        output = tiles.add_product(output, part, rows.to(coordinates.dtype))
    output *= tl.load(scale + every, mask=every < VALUE, other=0.0)[None, :]
    return output + tl.load(mean + every, mask=every < VALUE, other=0.0)[None, :]


@triton.jit
def plain_logits(queries, keys, scaling, cap):
    return tiles.capped(tiles.product(queries, tl.trans(keys.to(queries.dtype))) * scaling, cap)
