"""The first launch of a prefill: decoding each request's segment into scratch memory, once for all its queries.

The entries come out in the model's own basis and dtype, one head after another and one request after another.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import codes, columns, requests, tiles
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("keys", "values", "key_rotation", "value_rotation"))
def unpack_segments(
    keys,  # [entries, Dk]
    values,  # [entries, Dv]
    log_weights,  # [entries] float32
    positions,  # [entries] int32
    first_request,
    most_tokens,  # a request with no more than this is decoded instead
    heads,
    starts,
    count,
    segment_slots,
    segment_heads,
    key_rotation,
    value_rotation,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    BLOCK: tl.constexpr,
    N: tl.constexpr,
    CHANNELS: tl.constexpr,
):
    index = tl.program_id(2)
    _, own_count = requests.new_tokens(first_request + index, True, starts, count, BLOCK)
    if own_count <= most_tokens:
        return
    before = entries_before(
        first_request, index, most_tokens, heads, starts, count, segment_slots, segment_heads, BLOCK
    )
    segment = requests.head_rows(first_request + index, True, tl.program_id(1), heads, segment_slots, segment_heads)
    STORED: tl.constexpr = keys.dtype.element_ty

    for number in range(tl.program_id(0), columns.number(segment, columns.ALL_SPLITS), tl.num_programs(0)):
        split = columns.pointer(segment, columns.SPLITS, tl.int64) + number * columns.SPLIT_COLUMNS
        run = columns.pointer(segment, columns.RUNS, tl.int64) + tl.load(split + columns.RUN) * columns.RUN_COLUMNS
        first = columns.number(split, columns.SKIP)
        target = before + tl.load(split + columns.FIRST)
        left = columns.number(split, columns.SPLIT_LENGTH)
        while left > 0:
            run_length = columns.number(run, columns.RUN_LENGTH)
            size = tl.minimum(tl.minimum(left, run_length - first), N)
            slots = first + tl.arange(0, N)
            present = tl.arange(0, N) < size
            targets = target + tl.arange(0, N)
            if number < columns.number(segment, columns.QUANTISED_SPLITS):
                key_steps, value_steps = codes.load_steps(columns.pointer(run, columns.STEPS, tl.int32), slots, present)
                tile = _load_codes(run, columns.KEYS, slots, present, KEY, KEY_PADDED)
                basis = segment + columns.KEY_MEAN
                _store_decoded(keys, targets, present, tile, key_steps, key_rotation, basis, KEY, CHANNELS)
                others = _load_codes(run, columns.VALUES, slots, present, VALUE, VALUE_PADDED)
                basis = segment + columns.VALUE_MEAN
                _store_decoded(values, targets, present, others, value_steps, value_rotation, basis, VALUE, CHANNELS)
                halves = tl.load(columns.pointer(run, columns.LOG_WEIGHTS, tl.float16) + slots, mask=present)
                biases = halves.to(tl.float32)
            else:
                _copy(keys, targets, run, columns.KEYS, slots, present, STORED, KEY, KEY_PADDED)
                _copy(values, targets, run, columns.VALUES, slots, present, STORED, VALUE, VALUE_PADDED)
                biases = tl.load(columns.pointer(run, columns.LOG_WEIGHTS, tl.float32) + slots, mask=present)
            tl.store(log_weights + targets, biases, mask=present)
            address = tl.load(run + columns.POSITIONS)
            position_bytes = columns.number(run, columns.POSITION_BYTES)
            tl.store(positions + targets, columns.load_positions(address, position_bytes, slots, present), mask=present)

            left -= size
            target += size
            first += size
            if first == run_length:
                first = 0
                run += columns.RUN_COLUMNS


@triton.jit
def entries_before(
    first_request, index, most_tokens, heads, starts, count, segment_slots, segment_heads, BLOCK: tl.constexpr
):
    """Count the unpacked entries of the launch's first `index` requests."""
    indices = tl.arange(0, requests.MOST_REQUESTS)
    _, counts = requests.new_tokens(first_request + indices, indices < index, starts, count, BLOCK)
    prefills = counts > most_tokens
    segments = requests.head_rows(first_request + indices, prefills, 0, heads, segment_slots, segment_heads)
    return tl.sum(tl.load(segments + columns.SEQUENCE_ENTRIES, mask=prefills, other=0))


@triton.jit
def _load_codes(run, COLUMN: tl.constexpr, slots, present, DIM: tl.constexpr, PADDED: tl.constexpr):
    bits = columns.number(run, columns.BITS)
    if bits == 2:
        tile = codes.load(codes.locate(run, COLUMN, 2, DIM, PADDED), slots, present, 2, DIM, PADDED)
    elif bits == 3:
        tile = codes.load(codes.locate(run, COLUMN, 3, DIM, PADDED), slots, present, 3, DIM, PADDED)
    elif bits == 4:
        tile = codes.load(codes.locate(run, COLUMN, 4, DIM, PADDED), slots, present, 4, DIM, PADDED)
    else:
        tile = codes.load(codes.locate(run, COLUMN, 8, DIM, PADDED), slots, present, 8, DIM, PADDED)
    return tile


@triton.jit
def _store_decoded(base, targets, present, tile, steps, rotation, basis, DIM: tl.constexpr, CHANNELS: tl.constexpr):
    """Store `mean + scale * (tile @ rotation) * steps`. `basis` points to the addresses of that mean and scale."""
    PADDED: tl.constexpr = tile.shape[1]
    tile = tile.to(rotation.dtype.element_ty)
    for first in range(0, DIM, CHANNELS):
        channels = first + tl.arange(0, CHANNELS)
        in_head = channels < DIM
        vectors = tiles.product(tile, tl.load(rotation + tl.arange(0, PADDED)[:, None] * PADDED + channels[None, :]))
        scale = tl.load(columns.pointer(basis, 1, tl.float16) + channels, mask=in_head, other=0.0)
        mean = tl.load(columns.pointer(basis, 0, tl.float16) + channels, mask=in_head, other=0.0)
        vectors = tiles.saturated(vectors * steps[:, None] * scale[None, :] + mean[None, :], base.dtype.element_ty)
        tl.store(base + targets[:, None] * DIM + channels[None, :], vectors, mask=present[:, None] & in_head[None, :])


@triton.jit
def _copy(
    base,
    targets,
    run,
    COLUMN: tl.constexpr,
    slots,
    present,
    STORED: tl.constexpr,
    DIM: tl.constexpr,
    PADDED: tl.constexpr,
):
    source = columns.vectors(run, COLUMN, STORED, DIM)
    tiles.store_vectors(
        base, targets * DIM, present, tiles.load_vectors(source, slots * DIM, present, DIM, PADDED), DIM
    )
