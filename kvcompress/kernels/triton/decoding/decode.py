"""The second launch of a decode step: attention over each split that `plan` has listed, as in FlashDecoding."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, launching, requests, tiles
from kvcompress.kernels.triton.decoding import plain, plan, quantised
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("scratch", "keys", "values"))
def decode_splits(
    scratch,
    keys,
    values,
    buffer_stride: tl.int64,
    mask,
    mask_stride: tl.int64,
    window,
    oldest_positions,
    first_slots,
    first_request,
    num_plans,
    heads,
    group,
    block_table,
    table_stride: tl.int64,
    scaling,
    cap,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    ROW: tl.constexpr,
    BLOCK: tl.constexpr,
    UNUSUAL: tl.constexpr,  # whether the layer may have a window or a cap
    PLAIN: tl.constexpr,  # the dtype of products with unquantised entries
    CODED: tl.constexpr,  # and with codes
    M: tl.constexpr,
    N: tl.constexpr,  # quantised entries
    N_PLAIN: tl.constexpr,  # unquantised ones, which take more shared memory
    STAGES: tl.constexpr,  # of the loop over the buffer
    ONE_WARP: tl.constexpr,
    OVERLAP: tl.constexpr,
):
    launching.wait_for_previous(OVERLAP)
    launching.let_next_start(OVERLAP)  # only now, so that `merge` can read the plans at once
    item = tl.program_id(0)
    while launching.Unhoisted(item < tl.load(plan.num_items(scratch)).to(tl.int32)):
        work = plan.work_row(scratch, num_plans, item)
        index = columns.number(work, plan.PLAN)
        run = columns.pointer(work, plan.RUN, tl.int64)
        begin = columns.number(work, plan.BEGIN)
        length = columns.number(work, plan.LENGTH)
        own = plan.plan_row(scratch, index)
        count = columns.number(own, plan.COUNT)
        queries = count * group
        if tl.program_id(1) * M < queries:
            rows = tl.program_id(1) * M + tl.arange(0, M)
            real = rows < queries
            starts = (columns.number(own, plan.QUERIES) + rows) * ROW
            tokens = tl.minimum(rows // group, count - 1)
            own_slots = columns.number(own, plan.END) - count + tokens
            tokens += columns.number(own, plan.START)
            oldest, first_slot = requests.reach(tokens, own_slots, real, window, oldest_positions, first_slots, BLOCK)

            if columns.number(work, plan.SPLIT) < columns.number(own, plan.QUANTISED_SPLITS):
                starts += queries * ROW
                rotated = tiles.saturated(tiles.load_vectors(scratch, starts, real, KEY_PADDED, KEY_PADDED), CODED)
                at_mean = tl.load(scratch + starts + KEY_PADDED, mask=real, other=0.0)
                top, total, output = quantised.attend(
                    tl.trans(rotated), at_mean, run, begin, length, cap, oldest, KEY, VALUE, VALUE_PADDED, UNUSUAL, N,
                    ONE_WARP,
                )  # fmt: skip
                _store_result(scratch, num_plans, item, group, top, total, output, ROW)
            elif tl.load(work + plan.RUN) != 0:
                top, total, output = plain.attend_to_runs(
                    _as_given(scratch, starts, real, KEY_PADDED, PLAIN), run, begin, length, oldest, scaling, cap,
                    keys.dtype.element_ty, KEY, VALUE, VALUE_PADDED, UNUSUAL, N_PLAIN,
                )  # fmt: skip
                _store_result(scratch, num_plans, item, group, top, total, output, ROW)
            else:
                top, total, output = plain.attend_to_buffer(
                    _as_given(scratch, starts, real, KEY_PADDED, PLAIN), first_request + index // heads, index % heads,
                    heads, begin, begin + length, keys, values, buffer_stride, block_table, table_stride, mask,
                    mask_stride, first_slot, own_slots, scaling, cap, KEY, VALUE, VALUE_PADDED, BLOCK, UNUSUAL, N_PLAIN,
                    STAGES,
                )  # fmt: skip
                _store_result(scratch, num_plans, item, group, top, total, output, ROW)
        item += tl.num_programs(0)


@triton.jit
def _as_given(scratch, starts, real, PADDED: tl.constexpr, DTYPE: tl.constexpr):
    """Load the queries `[Dk, M]` for unquantised entries."""
    return tl.trans(tiles.load_vectors(scratch, starts, real, PADDED, PADDED).to(DTYPE))


@triton.jit
def _store_result(scratch, num_plans, item, group, top, total, output, ROW: tl.constexpr):
    """This reads the plan again, because holding its numbers through the loops would take registers."""
    PADDED: tl.constexpr = output.shape[0]
    work = plan.work_row(scratch, num_plans, item)
    own = plan.plan_row(scratch, columns.number(work, plan.PLAN))
    queries = columns.number(own, plan.COUNT) * group
    rows = tl.program_id(1) * top.shape[0] + tl.arange(0, top.shape[0])
    starts = columns.number(own, plan.RESULTS) + columns.number(work, plan.SPLIT) * queries + rows
    total = tl.maximum(total, 1e-30)
    tiles.store_vectors(scratch, starts * ROW, rows < queries, tl.trans(output) * (1 / total)[:, None], PADDED)
    tl.store(scratch + starts * ROW + PADDED, top + tl.log2(total), mask=rows < queries)
