"""The last launch of a decode step: joining a head's splits by log-sum-exp. A program takes one query."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, launching, tiles
from kvcompress.kernels.triton.decoding import plan
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("scratch", "rotation"))
def merge_splits(
    scratch,
    result,  # [T, H G, Dv]
    has_sinks,
    sinks,  # [H, G]
    heads,
    group,
    rotation,  # of the values, in the order of `codes.load_transposed`
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    ROW: tl.constexpr,
    ROWS: tl.constexpr,  # of the splits' results, or of the rotation, that are loaded at once
    OVERLAP: tl.constexpr,
):
    own = plan.plan_row(scratch, tl.program_id(0))
    index = tl.program_id(1)
    queries = columns.number(own, plan.COUNT) * group
    if index >= queries:
        launching.wait_for_previous(OVERLAP)  # or this launch could end first, and free the scratch memory
        return
    query_head = tl.program_id(0) % heads * group + index % group
    channels = tl.arange(0, VALUE_PADDED)
    results = scratch + (columns.number(own, plan.RESULTS) + index) * ROW
    quantised_splits = columns.number(own, plan.QUANTISED_SPLITS)
    has_basis = quantised_splits > 0
    splits = columns.number(own, plan.SPLITS)
    token = tl.load(own + plan.START) + index // group
    at_mean = tl.load(scratch + (columns.number(own, plan.QUERIES) + queries + index) * ROW + KEY_PADDED)
    segment = columns.pointer(own, plan.SEGMENT, tl.int64)
    in_basis = channels < tl.where(has_basis, VALUE, 0)
    scale = tl.load(columns.pointer(segment, columns.VALUE_SCALE, tl.float16) + channels, mask=in_basis, other=0.0)
    mean = tl.load(columns.pointer(segment, columns.VALUE_MEAN, tl.float16) + channels, mask=in_basis, other=0.0)
    launching.wait_for_previous(OVERLAP)

    top, total, output = _joined(results, queries * ROW, quantised_splits, splits, VALUE_PADDED, ROWS)
    if has_basis:  # Quantised splits are joined in the basis of their codes, and leave it once.
        coded_top, coded_total, coded = _joined(results, queries * ROW, 0, quantised_splits, VALUE_PADDED, ROWS)
        coded = _rotated(coded, rotation, ROWS) * scale + coded_total * mean
        top, shrink, weight = _shares(top, coded_top + at_mean)
        total = total * shrink + coded_total * weight
        output = output * shrink + coded * weight
    if has_sinks:
        total += tl.exp2(tl.load(sinks + query_head) * tiles.LOG2_E - top)

    output = tiles.saturated(output / total, result.dtype.element_ty)
    tl.store(result + (token * heads * group + query_head) * VALUE + channels, output, mask=channels < VALUE)


@triton.jit
def _joined(results, stride, begin, end, PADDED: tl.constexpr, ROWS: tl.constexpr):
    """Join the splits from `begin` to `end`. Each of the ROWS has a softmax of its own, so the loop has no barrier."""
    tops, totals, outputs = tiles.empty_softmax(ROWS, PADDED)
    for first in range(begin, end, ROWS):
        splits = first + tl.arange(0, ROWS)
        log_masses = tl.load(results + splits * stride + PADDED, mask=splits < end, other=-float("inf"))
        vectors = tiles.load_vectors(results, splits * stride, splits < end, PADDED, PADDED)
        tops, shrink, weights = _shares(tops, log_masses)
        totals = totals * shrink + weights
        outputs = outputs * shrink[:, None] + weights[:, None] * vectors
    top = tl.max(tops)
    shrink = tl.exp2(tops - top)
    return top, tl.sum(totals * shrink), tl.sum(outputs * shrink[:, None], 0)


@triton.jit
def _shares(first, second):
    """Return the larger of two log-masses, and each one's mass over that one's."""
    top = tl.maximum(first, second)
    return top, tl.exp2(first - top), tl.exp2(second - top)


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
