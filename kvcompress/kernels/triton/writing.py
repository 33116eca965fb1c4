"""Writing new keys and values into the uncompressed buffer, in one launch where torch would take two."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import tiles
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=())
def append_token(
    keys,  # [B, H, 1, Dk]
    key_seq_stride: tl.int64,
    key_head_stride: tl.int64,
    values,
    value_seq_stride: tl.int64,
    value_head_stride: tl.int64,
    buffer_keys,  # [B, H, capacity, Dk]
    buffer_values,
    capacity,
    slot,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
):
    """Write one token of each sequence into transformers' buffer."""
    seq = tl.program_id(0).to(tl.int64)
    head = tl.program_id(1).to(tl.int64)
    place = (seq * tl.num_programs(1) + head) * capacity + slot
    _copy(keys + seq * key_seq_stride + head * key_head_stride, buffer_keys + place * KEY, KEY, KEY_PADDED)
    _copy(
        values + seq * value_seq_stride + head * value_head_stride, buffer_values + place * VALUE, VALUE, VALUE_PADDED
    )


@triton.jit
def _copy(source, target, DIM: tl.constexpr, PADDED: tl.constexpr):
    channels = tl.arange(0, PADDED)
    tl.store(target + channels, tl.load(source + channels, mask=channels < DIM), mask=channels < DIM)


@kernel(aligned=("keys", "values", "blocks", "result"))
def write_blocks(
    keys,  # [T, H, D]
    key_stride: tl.int64,  # from one token to the next, in vectors
    values,
    value_stride: tl.int64,
    blocks,  # [blocks, H, 2, BLOCK, D]
    block_stride: tl.int64,  # in eights of numbers
    slots,  # [T]
    starts,
    num_requests,
    result,  # [T, H G, D]
    tokens,
    group,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    BLOCK: tl.constexpr,
    M: tl.constexpr,  # tokens
):
    """Write a step's tokens into vLLM's blocks. Those after the last request's are padding, and get the output 0."""
    head = tl.program_id(1)
    indices = tl.program_id(0).to(tl.int64) * M + tl.arange(0, M)
    real = indices < tl.load(starts + num_requests)
    places = tl.load(slots + indices, mask=real, other=-1)
    targets = places // BLOCK * block_stride * 8 + (head * (2 * BLOCK) + places % BLOCK) * KEY
    vectors = tiles.load_vectors(keys, (indices * key_stride + head) * KEY, real, KEY, KEY_PADDED)
    tiles.store_vectors(blocks, targets, places >= 0, vectors, KEY)
    vectors = tiles.load_vectors(values, (indices * value_stride + head) * KEY, real, KEY, KEY_PADDED)
    tiles.store_vectors(blocks + BLOCK * KEY, targets, places >= 0, vectors, KEY)
    for member in range(group):
        outputs = ((indices * tl.num_programs(1) + head) * group + member) * KEY
        tiles.store_vectors(result, outputs, ~real & (indices < tokens), tl.zeros_like(vectors), KEY)
