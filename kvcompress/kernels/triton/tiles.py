"""What the kernels share: loading vectors, and the running softmax."""

import triton
import triton.language as tl

HIDDEN = tl.constexpr(-1e30)  # the log-mass of a query that sees nothing


@triton.jit
def load_vectors(base, rows, present, DIM: tl.constexpr, PADDED: tl.constexpr):
    """`[rows, PADDED]` from an array `[..., DIM]`, with zeros where there is nothing."""
    channels = tl.arange(0, PADDED)[None, :]
    return tl.load(base + rows[:, None] * DIM + channels, mask=present[:, None] & (channels < DIM), other=0.0)


@triton.jit
def store_vectors(base, rows, present, vectors, DIM: tl.constexpr):
    channels = tl.arange(0, vectors.shape[1])[None, :]
    tl.store(base + rows[:, None] * DIM + channels, vectors, mask=present[:, None] & (channels < DIM))


@triton.jit
def load_optional(given, pointers, present, OTHER: tl.constexpr):
    """Load integers if they are `given`. If not, `pointers` are never read, and all the numbers are OTHER."""
    numbers = tl.full(pointers.shape, OTHER, tl.int32)
    if given:
        numbers = tl.load(pointers, mask=present, other=OTHER).to(tl.int32)
    return numbers


@triton.jit
def load_codes(base, rows, present, bits, DIM: tl.constexpr, PADDED: tl.constexpr, DTYPE: tl.constexpr):
    """Unpack codes to `[rows, PADDED]`, centred on zero. Channels past DIM hold finite garbage."""
    channels = tl.arange(0, PADDED)
    if bits == 3:  # see storage/packing.py
        words = (DIM + 7) // 8
        planes = tl.minimum(channels // words, 7)
        # Four planes lie in a word's two low bytes, and four in its two high ones.
        byte = channels % words + planes // 4 * words
        low = _load_bytes(base, rows * (3 * words), byte, present, DIM % 64 == 0)
        high = _load_bytes(base, rows * (3 * words), byte + words, present, DIM % 64 == 0)
        codes = (low | high << 8) >> (planes * 3 - planes // 4 * 8)[None, :]
    else:
        row_bytes = (DIM * bits + 7) // 8
        packed = _load_bytes(base, rows * row_bytes, channels % row_bytes, present, DIM % 32 == 0)
        codes = packed >> tl.minimum(channels // row_bytes * bits, 7)[None, :]
    largest = (1 << bits) - 1
    return (codes & largest).to(DTYPE) - (largest * 0.5).to(DTYPE)


@triton.jit
def _load_bytes(base, starts, offsets, present, IN_RUNS: tl.constexpr):
    """Load `[starts, offsets]` as int32. `IN_RUNS` tells the compiler that they come in runs of 8 aligned bytes."""
    if IN_RUNS:
        offsets = tl.max_contiguous(tl.multiple_of(offsets, 8), 8)
        starts = tl.multiple_of(starts, 8)
    return tl.load(base + starts[:, None] + offsets[None, :], mask=present[:, None], other=0).to(tl.int32)


@triton.jit
def saturated(numbers, DTYPE: tl.constexpr):
    """Cast float32 `numbers`. In float16, those beyond its range stop at its largest number, and NaN stays NaN."""
    if tl.float16 == DTYPE:
        numbers = tl.clamp(numbers, -65504.0, 65504.0, propagate_nan=tl.PropagateNan.ALL)
    return numbers.to(DTYPE)


@triton.jit
def product(left, right):
    """A matrix product, summed in float32. Factors in float32 keep all their bits."""
    return tl.dot(left, right, input_precision="ieee")


@triton.jit
def add_product(total, left, right):
    return tl.dot(left, right, total, input_precision="ieee")


@triton.jit
def add_values(output, weights, values):
    """`output + weights @ values`, where `weights [M, N]` are in float32 and not negative."""
    if values.dtype == tl.float16:
        # Beside an attention sink, weights are subnormal in float16, and AMD's gfx90a multiplies those as zeros.
        # So each row is lifted to the top of the range. A power of two changes no other bit.
        largest = tl.maximum(tl.max(weights, 1), 1e-18)
        exponent = (14 - tl.floor(tl.log2(largest)))[:, None]
        lift = tl.exp2(exponent)
        output = add_product(output * lift, (weights * lift).to(tl.float16), values) * tl.exp2(-exponent)
    else:
        output = add_product(output, weights.to(values.dtype), values)
    return output


@triton.jit
def capped(logits, cap):
    """`cap * tanh(logits / cap)`, unless `cap` is 0."""
    if cap > 0:
        logits = cap * (2 * tl.sigmoid(logits * (2 / cap)) - 1)
    return logits


@triton.jit
def empty_softmax(M: tl.constexpr, PADDED: tl.constexpr):
    """A running softmax. Each query has its largest logit, and relative to that, sums of weights and of values."""
    return tl.full([M], HIDDEN, tl.float32), tl.zeros([M], tl.float32), tl.zeros([M, PADDED], tl.float32)


@triton.jit
def add_logits(top, total, output, logits):
    """Take in `logits [M, N]`. The caller adds the values to `output`, with the weights that this returns last."""
    new_top = tl.maximum(top, tl.max(logits, 1))
    shrink = tl.exp(top - new_top)
    weights = tl.exp(logits - new_top[:, None])
    return new_top, total * shrink + tl.sum(weights, 1), output * shrink[:, None], weights


@triton.jit
def store_softmax(outputs, log_masses, rows, present, top, total, output, DIM: tl.constexpr):
    total = tl.maximum(total, 1e-30)
    store_vectors(outputs, rows, present, output / total[:, None], DIM)
    tl.store(log_masses + rows, top + tl.log(total), mask=present)
