"""Attention sums in two passes: first by query, and then, with each query's softmax mass known, by KV entry."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import tiles
from kvcompress.kernels.triton.launching import kernel

_LIFT = tl.constexpr(256.0)  # of the low half of a query, which would be subnormal in float16; see `tiles.LIFT`
_SMALLEST_NORMAL = tl.constexpr(2.0**-14)  # in float16


@kernel(aligned=("queries", "keys", "values", "outputs"))
def sum_by_query(
    queries,  # [H, count, Dk] float32, scaled
    keys,  # [H, stride, Dk]
    values,  # [H, stride, Dv]
    stride,
    log_weights,  # [H, size]
    windowed,  # whether the next two are given
    positions,  # [H, size]
    oldest,  # [count]
    outputs,  # [H, count, Dv]
    log_masses,  # [H, count]
    count,
    size,
    cap,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    PLAIN: tl.constexpr,
):
    head = tl.program_id(1).to(tl.int64)
    keys += head * stride * KEY
    values += head * stride * VALUE
    indices = tl.program_id(0) * M + tl.arange(0, M)
    real = indices < count
    high, low = _two_halves(
        tiles.load_vectors(queries + head * count * KEY, indices * KEY, real, KEY, KEY_PADDED), PLAIN
    )
    limits = tiles.load_optional(windowed, oldest + indices, real, 0)

    top, total, output = tiles.empty_softmax(M, VALUE_PADDED)
    for first in range(0, _without_padding(log_weights + head * size, size), N):
        slots = first + tl.arange(0, N)
        present = slots < size
        tile = tl.trans(tiles.load_vectors(keys, slots * KEY, present, KEY, KEY_PADDED).to(PLAIN))
        logits = tiles.capped(tiles.add_product(tiles.product(low, tile) / _LIFT, high, tile), cap)
        logits += tl.load(log_weights + head * size + slots, mask=present, other=-float("inf"))[None, :]
        if windowed:
            places = tl.load(positions + head * size + slots, mask=present, other=0).to(tl.int32)
            logits = tl.where(places[None, :] >= limits[:, None], logits, -float("inf"))
        value_tile = tiles.load_vectors(values, slots * VALUE, present, VALUE, VALUE_PADDED).to(PLAIN)
        top, total, output = tiles.add_entries(top, total, output, logits * tiles.LOG2_E, value_tile)

    rows = head * count + indices
    total = tl.maximum(total, 1e-30)
    tiles.store_vectors(outputs, rows * VALUE, real, output / total[:, None], VALUE)
    log_mass = tl.where(top > tiles.HIDDEN, (top + tl.log2(total)) / tiles.LOG2_E, tiles.HIDDEN)
    tl.store(log_masses + rows, log_mass, mask=real)


@kernel(aligned=("queries", "keys"))
def sum_by_entry(
    queries,
    keys,
    stride,
    log_weights,
    windowed,
    positions,
    oldest,
    log_masses,  # [H, count]
    other_log_masses,  # [H, count]
    sums,  # [H, 4, size]
    count,
    size,
    cap,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    PLAIN: tl.constexpr,
):
    head = tl.program_id(1).to(tl.int64)
    queries += head * count * KEY
    slots = tl.program_id(0) * N + tl.arange(0, N)
    present = slots < size
    tile = tiles.load_vectors(keys + head * stride * KEY, slots * KEY, present, KEY, KEY_PADDED).to(PLAIN)
    bias = tl.load(log_weights + head * size + slots, mask=present, other=-float("inf"))
    places = tiles.load_optional(windowed, positions + head * size + slots, present, 0)

    peak = tl.zeros([N], tl.float32)
    total = tl.zeros([N], tl.float32)
    squares = tl.zeros([N], tl.float32)
    received = tl.zeros([N], tl.float32)
    for first in range(0, tl.where(tl.max(bias) > -float("inf"), count, 0), M):  # padding gets no attention
        indices = first + tl.arange(0, M)
        real = indices < count
        high, low = _two_halves(tiles.load_vectors(queries, indices * KEY, real, KEY, KEY_PADDED), PLAIN)
        logits = tiles.add_product(tiles.product(tile, tl.trans(low)) / _LIFT, tile, tl.trans(high))  # [N, M]
        logits = tiles.capped(logits, cap) + bias[:, None]
        limits = tiles.load_optional(windowed, oldest + indices, real, 0)
        logits = tl.where(real[None, :] & (places[:, None] >= limits[None, :]), logits, -float("inf"))

        log_mass = tl.load(log_masses + head * count + indices, mask=real, other=0.0)
        share = tl.sigmoid(log_mass - tl.load(other_log_masses + head * count + indices, mask=real, other=0.0))
        weights = tl.exp(logits - log_mass[None, :]) * share[None, :]
        peak = tl.maximum(peak, tl.max(weights, 1))
        total += tl.sum(weights, 1)
        squares += tl.sum(weights * weights, 1)
        received += tl.sum(weights * share[None, :], 1)

    sums += head * 4 * size + slots
    tl.store(sums, peak, mask=present)
    tl.store(sums + size, total, mask=present)
    tl.store(sums + 2 * size, squares, mask=present)
    tl.store(sums + 3 * size, received, mask=present)


@triton.jit
def _without_padding(log_weights, size):
    """Count a head's slots up to its last entry. A stack pads all heads to its longest, so often most are padding."""
    ends = tl.zeros([1024], tl.int32)
    for first in range(0, size, 1024):
        slots = first + tl.arange(0, 1024)
        bias = tl.load(log_weights + slots, mask=slots < size, other=-float("inf"))
        ends = tl.where(bias == -float("inf"), ends, slots + 1)
    return tl.max(ends)


@triton.jit
def _two_halves(queries, DTYPE: tl.constexpr):
    """Split float32 into `high + low / _LIFT` in DTYPE. Weights are fitted to these logits, so they need every bit."""
    high = tl.where(tl.abs(queries) < _SMALLEST_NORMAL, 0.0, queries).to(DTYPE)
    return high, ((queries - high.to(tl.float32)) * _LIFT).to(DTYPE)
