"""The decode loop: attention of a few queries to a split's quantised entries, straight from their codes.

A head has few queries and many entries. So the products here are transposed, with the entries along the long side of
the tensor cores' tiles: queries are `[Dk, M]`, logits `[N, M]`, and outputs `[Dv, M]`. The sums of the weights stay
`[N, M]` until the split ends, which spares the warps a barrier in each tile.
"""

import triton
import triton.language as tl

from kvcompress.kernels.triton import codes, columns, tiles

_LEAST_LOG_STEP = tl.constexpr(-30.0)  # stands in for a step of 0, far below float16's least number


@triton.jit
def attend(
    rotated,
    at_mean,
    run,
    begin,
    length,
    cap,
    oldest,
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    UNUSUAL: tl.constexpr,
    N: tl.constexpr,
):
    """Attend to `length` entries, from the entry `begin` of this run on.

    The output is in the basis of the codes, and the logits leave out `at_mean`. `merge` makes up for both.
    """
    top = tl.full(at_mean.shape, tiles.HIDDEN, tl.float32)
    totals = tl.zeros([N, rotated.shape[1]], tl.float32)
    output = tl.zeros([VALUE_PADDED, rotated.shape[1]], tl.float32)
    bits = columns.number(run, columns.BITS)
    for KIND in tl.static_range(4):  # 2, 3, 4 and 8 bits each get a loop of their own
        if bits == (2 + KIND if KIND < 3 else 8):
            while length > 0:
                end = tl.minimum(begin + length, columns.number(run, columns.RUN_LENGTH))
                top, totals, output = _add_codes(
                    top, totals, output, rotated, at_mean, run, begin, end, cap, oldest,
                    2 + KIND if KIND < 3 else 8, KEY, VALUE, UNUSUAL,
                )  # fmt: skip
                length -= end - begin
                begin = 0
                run += columns.RUN_COLUMNS
    return top, tl.sum(totals, 0), tl.trans(output)


@triton.jit
def _add_codes(
    top,
    totals,
    output,
    rotated,
    at_mean,
    run,
    begin,
    end,
    cap,
    oldest,
    BITS: tl.constexpr,
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    UNUSUAL: tl.constexpr,
):
    N: tl.constexpr = totals.shape[0]
    key_codes = codes.locate(run, columns.KEYS, BITS, KEY, rotated.shape[0])
    value_codes = codes.locate(run, columns.VALUES, BITS, VALUE, output.shape[0])
    steps = columns.pointer(run, columns.STEPS, tl.int32)
    positions = tl.load(run + columns.POSITIONS)
    position_bytes = columns.number(run, columns.POSITION_BYTES)
    # The compiler loads the other columns ahead by itself, but it cannot do so with numbers of two bytes.
    log_weights = columns.pointer(run, columns.LOG_WEIGHTS, tl.float16)
    ahead = tl.load(log_weights + begin + tl.arange(0, N), mask=begin + tl.arange(0, N) < end, other=-float("inf"))
    for first in range(begin, end, N):
        slots = first + tl.arange(0, N)
        present = slots < end
        bias = ahead.to(tl.float32) * tiles.LOG2_E
        ahead = tl.load(log_weights + slots + N, mask=slots + N < end, other=-float("inf"))
        key_steps, value_steps = codes.load_steps(steps, slots, present)
        tile = codes.load(key_codes, slots, present, BITS, KEY, rotated.shape[0]).to(rotated.dtype)
        logits = tiles.product(tile, rotated) * key_steps[:, None]
        if UNUSUAL:
            in_window = columns.load_positions(positions, position_bytes, slots, present)[:, None] >= oldest[None, :]
            logits = tl.where(in_window, tiles.capped(logits + at_mean[None, :], cap) - at_mean[None, :], -float("inf"))
        logits += bias[:, None]

        # What must fill float16's range is a weight times its value's step, so `top` follows the largest of those.
        new_top = tl.maximum(top, tl.max(logits + _rough_log2(value_steps)[:, None], 0) - tiles.LIFT)
        shrink = tl.exp2(top - new_top)[None, :]
        weights = tl.exp2(logits - new_top[None, :])
        top = new_top
        totals = totals * shrink + weights
        tile = codes.load(value_codes, slots, present, BITS, VALUE, output.shape[0]).to(rotated.dtype)
        weights = tiles.saturated(weights * value_steps[:, None], tile.dtype)
        output = tiles.add_product(output * shrink, tl.trans(tile), weights)
    return top, totals, output


@triton.jit
def _rough_log2(steps):
    """Read a float's bits as its logarithm, which is within 0.09. `tl.log2` would take twenty instructions."""
    return tl.maximum(steps.to(tl.int32, bitcast=True).to(tl.float32) * 2.0**-23 - 127, _LEAST_LOG_STEP)
