"""Packing a segment's codes, and unpacking them for a compression. `storage/packing.py` describes the packing."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import codes, tiles
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("all_codes", "packed"))
def pack_slots(all_codes, slots, packed, count, DIM: tl.constexpr, BITS: tl.constexpr, N: tl.constexpr):
    """Pack the codes at `count` of the `slots` of `all_codes [entries, DIM]`."""
    WORD_BYTES: tl.constexpr = 3 if BITS == 3 else 1
    WORDS: tl.constexpr = DIM * BITS // (8 * WORD_BYTES)
    rows = tl.program_id(0).to(tl.int64) * N + tl.arange(0, N)
    present = rows < count
    starts = tl.load(slots + rows, mask=present, other=0) * DIM
    words = tl.zeros([N, WORDS], tl.int32)
    for plane in tl.static_range(DIM // WORDS):
        words |= (
            tiles.load_vectors(all_codes + plane * WORDS, starts, present, WORDS, WORDS).to(tl.int32) << plane * BITS
        )
    for byte in tl.static_range(WORD_BYTES):
        tiles.store_vectors(packed + byte * WORDS, rows * (WORD_BYTES * WORDS), present, words >> 8 * byte, WORDS)


@kernel(aligned=("packed_keys", "packed_values", "bases", "rotation", "keys", "values", "key_codes", "value_codes"))
def unpack_heads(
    runs,  # [packed tensors, H, 3]: a head's first entry in its packed tensor, its length, and its first slot
    run,  # which of those packed tensors this is
    bits,
    packed_keys,
    packed_values,
    packed_steps,
    packed_log_weights,
    packed_positions,
    bases,  # [4, H, DIM] float16: the keys' mean and scale, and the values'
    rotation,  # [DIM, DIM] float16
    keys,  # these eight are `KVEntries.columns`
    values,
    log_weights,
    positions,
    held_bits,
    key_codes,
    value_codes,
    steps,
    DIM: tl.constexpr,
    N: tl.constexpr,
):
    head, heads = tl.program_id(1), tl.num_programs(1)
    runs += (run * heads + head) * 3
    first, length = tl.program_id(0) * N, tl.load(runs + 1)
    if first >= length:
        return
    present = first + tl.arange(0, N) < length
    sources = tl.load(runs) + first + tl.arange(0, N)
    slots = tl.load(runs + 2) + first + tl.arange(0, N)
    tl.store(log_weights + slots, tl.load(packed_log_weights + sources, mask=present), mask=present)
    tl.store(positions + slots, tl.load(packed_positions + sources, mask=present), mask=present)
    tl.store(held_bits + slots, bits, mask=present)

    channels = tl.arange(0, DIM)[None, :]
    for side in tl.static_range(2):
        grid = _load_grid(packed_values if side else packed_keys, sources, present, bits, DIM)
        middle = (((1 << bits) - 1) * 0.5).to(tl.float16)
        tiles.store_vectors(value_codes if side else key_codes, slots * DIM, present, (grid + middle).to(tl.uint8), DIM)
        step = tl.load(packed_steps + 2 * sources + side, mask=present, other=0.0)
        tl.store(steps + 2 * slots + side, step, mask=present)
        mean = tl.load(bases + (2 * side * heads + head) * DIM + channels)
        scale = tl.load(bases + ((2 * side + 1) * heads + head) * DIM + channels)
        rotated = tiles.product(grid, tl.load(rotation + tl.arange(0, DIM)[:, None] * DIM + channels))
        tiles.store_vectors(values if side else keys, slots * DIM, present, rotated * step[:, None] * scale + mean, DIM)


@triton.jit
def _load_grid(packed, sources, present, bits, DIM: tl.constexpr):
    if bits == 2:
        grid = codes.load(packed, sources, present, 2, DIM, DIM)
    elif bits == 3:
        grid = codes.load(packed, sources, present, 3, DIM, DIM)
    elif bits == 4:
        grid = codes.load(packed, sources, present, 4, DIM, DIM)
    else:
        grid = codes.load(packed, sources, present, 8, DIM, DIM)
    return grid
