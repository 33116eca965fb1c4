"""What the kernels share: loading vectors, and the running softmax."""

import math

import triton
import triton.language as tl

from kvcompress.kernels.triton.launching import INTERPRETED, VERSION

HIDDEN = tl.constexpr(-1e30)  # the log-mass of a query that sees nothing
LOG2_E = tl.constexpr(math.log2(math.e))
# The largest attention weight is 2 ** LIFT, not 1. Beside an attention sink, the other weights would else be subnormal
# in float16, where they lose their bits, and where AMD's gfx90a multiplies them as zeros.
LIFT = tl.constexpr(14.0)
_KNOWS_ITS_TARGET = tl.constexpr(VERSION >= (3, 6) and not INTERPRETED)
_is_at_least = tl.target_info.cuda_capability_geq if _KNOWS_ITS_TARGET else None


@triton.jit
def load_vectors(base, starts, present, DIM: tl.constexpr, PADDED: tl.constexpr):
    """Load `[len(starts), PADDED]`: the vectors at these offsets, with zeros where there is nothing."""
    channels = tl.arange(0, PADDED)[None, :]
    return tl.load(base + starts[:, None] + channels, mask=present[:, None] & (channels < DIM), other=0.0)


@triton.jit
def store_vectors(base, starts, present, vectors, DIM: tl.constexpr):
    channels = tl.arange(0, vectors.shape[1])[None, :]
    tl.store(base + starts[:, None] + channels, vectors, mask=present[:, None] & (channels < DIM))


@triton.jit
def load_optional(given, pointers, present, OTHER: tl.constexpr):
    """Load integers if they are `given`. If not, `pointers` are never read, and all the numbers are OTHER."""
    return tl.load(pointers, mask=tl.where(present, given, 0) != 0, other=OTHER).to(tl.int32)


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
def capped(logits, cap):
    """`cap * tanh(logits / cap)`, unless `cap` is 0."""
    if cap > 0:
        logits = cap * (2 * tl.sigmoid(logits * (2 / cap)) - 1)
    return logits


@triton.jit
def empty_softmax(M: tl.constexpr, PADDED: tl.constexpr):
    """A running softmax. Each query has a `top`, and sums of the weights `2 ** (logit - top)` and of the values."""
    return tl.full([M], HIDDEN, tl.float32), tl.zeros([M], tl.float32), tl.zeros([M, PADDED], tl.float32)


@triton.jit
def add_entries(top, total, output, logits, values):
    """Add `logits [M, N]` and `values [N, PADDED]` to a running softmax."""
    new_top = tl.maximum(top, tl.max(logits, 1) - LIFT)
    shrink = tl.exp2(top - new_top)
    weights = tl.exp2(logits - new_top[:, None])
    output = add_product(output * shrink[:, None], saturated(weights, values.dtype), values)
    if _KNOWS_ITS_TARGET:  # noqa: SIM102 (an old Triton evaluates both sides of an `and`)
        if _is_at_least(9, 0):  # without this empty assembly, a Hopper would wait for each matrix instruction in turn
            output = tl.inline_asm_elementwise("", "=f,0", [output], tl.float32, is_pure=True, pack=1)
    return new_top, total * shrink + tl.sum(weights, 1), output
