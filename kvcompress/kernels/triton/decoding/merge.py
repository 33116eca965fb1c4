"""The last launch of a decode step: joining a head's splits by log-sum-exp. A program takes one query."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, tiles
from kvcompress.kernels.triton.decoding import plan
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("scratch", "rotation"))
def merge_splits(
    plans,
    scratch,
    heads,
    group,
    rotation,  # of the values, from `codes.rotation_for_codes`
    has_sinks,
    sinks,  # [H, G]
    result,  # [T, H G, Dv]
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    ROW: tl.constexpr,
    ROWS: tl.constexpr,  # of the splits' results, or of the rotation, that are loaded at once
):
    own = plans + 1 + tl.program_id(0) * plan.PLAN_COLUMNS
    index = tl.program_id(1)
    queries = columns.number(own, plan.COUNT) * group
    if index >= queries:
        return
    query_head = tl.program_id(0) % heads * group + index % group
    channels = tl.arange(0, VALUE_PADDED)
    in_head = channels < VALUE
    query = scratch + (columns.number(own, plan.ROWS) + index) * ROW
    results = query + plan.FIRST_RESULT * queries * ROW
    quantised_splits = columns.number(own, plan.QUANTISED_SPLITS)

    # Quantised splits are joined in the basis of their codes, and leave it once.
    top = tl.full([], tiles.HIDDEN, tl.float32)
    total = tl.zeros([], tl.float32)
    output = tl.zeros([VALUE_PADDED], tl.float32)
    if quantised_splits > 0:
        top, total, output = _add_splits(top, total, output, results, queries * ROW, 0, quantised_splits, ROWS)
        top += tl.load(query + queries * ROW + KEY_PADDED)  # the logit at the keys' mean
        segment = columns.pointer(own, plan.SEGMENT, tl.int64)
        scale = tl.load(columns.pointer(segment, columns.VALUE_SCALE, tl.float16) + channels, mask=in_head, other=0.0)
        mean = tl.load(columns.pointer(segment, columns.VALUE_MEAN, tl.float16) + channels, mask=in_head, other=0.0)
        output = _rotated(output, rotation, ROWS) * scale + total * mean
    splits = columns.number(own, plan.SPLITS)
    top, total, output = _add_splits(top, total, output, results, queries * ROW, quantised_splits, splits, ROWS)
    if has_sinks:
        total += tl.exp2(tl.load(sinks + query_head) * tiles.LOG2_E - top)

    token = tl.load(own + plan.START) + index // group
    output = tiles.saturated(output / total, result.dtype.element_ty)
    tl.store(result + (token * heads * group + query_head) * VALUE + channels, output, mask=in_head)


@triton.jit
def _add_splits(top, total, output, results, stride, begin, end, ROWS: tl.constexpr):
    PADDED: tl.constexpr = output.shape[0]
    for first in range(begin, end, ROWS):
        splits = first + tl.arange(0, ROWS)
        log_masses = tl.load(results + splits * stride + PADDED, mask=splits < end, other=-float("inf"))
        outputs = tiles.load_vectors(results, splits * stride, splits < end, PADDED, PADDED)
        new_top = tl.maximum(top, tl.max(log_masses))
        shrink = tl.exp2(top - new_top)
        weights = tl.exp2(log_masses - new_top)
        top = new_top
        total = total * shrink + tl.sum(weights)
        output = output * shrink + tl.sum(weights[:, None] * outputs, 0)
    return top, total, output


@triton.jit
def _rotated(vector, rotation, ROWS: tl.constexpr):
    """Return `vector @ rotation`."""
    PADDED: tl.constexpr = vector.shape[0]
    parts = tl.reshape(vector, (PADDED // ROWS, ROWS))
    products = tl.zeros([ROWS, PADDED], tl.float32)
    for index in range(PADDED // ROWS):
        part = tl.sum(tl.where(tl.arange(0, PADDED // ROWS)[:, None] == index, parts, 0.0), 0)  # Triton cannot slice
        rows = index * ROWS + tl.arange(0, ROWS)
        products += part[:, None] * tl.load(rotation + rows[:, None] * PADDED + tl.arange(0, PADDED)[None, :])
    return tl.sum(products, 0)
