"""The second launch of a decode step: attention over each split that `plan` has listed, as in FlashDecoding."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import columns, launching, requests, tiles, unquantised
from kvcompress.kernels.triton.decoding import plan, quantised
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("scratch", "keys", "values"))
def decode_splits(
    plans,
    scratch,
    first_request,
    num_plans,
    heads,
    group,
    keys,
    values,
    buffer_stride: tl.int64,
    block_table,
    table_stride: tl.int64,
    mask,
    mask_stride: tl.int64,
    window,
    oldest_positions,
    first_slots,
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
):
    item = tl.program_id(0)
    while launching.Unhoisted(item < tl.load(plans).to(tl.int32)):
        work = plan.work_rows(plans, num_plans) + item * plan.WORK_COLUMNS
        index = columns.number(work, plan.PLAN)
        run = columns.pointer(work, plan.RUN, tl.int64)
        begin = columns.number(work, plan.BEGIN)
        length = columns.number(work, plan.LENGTH)
        own = plans + 1 + index * plan.PLAN_COLUMNS
        count = columns.number(own, plan.COUNT)
        queries = count * group
        if tl.program_id(1) * M < queries:
            rows = tl.program_id(1) * M + tl.arange(0, M)
            real = rows < queries
            starts = (columns.number(own, plan.ROWS) + rows) * ROW
            tokens = tl.minimum(rows // group, count - 1)
            own_slots = columns.number(own, plan.END) - count + tokens
            tokens += columns.number(own, plan.START)
            oldest, first_slot = requests.reach(tokens, own_slots, real, window, oldest_positions, first_slots, BLOCK)

            if columns.number(work, plan.SPLIT) < columns.number(own, plan.QUANTISED_SPLITS):
                starts += queries * ROW
                rotated = tiles.saturated(tiles.load_vectors(scratch, starts, real, KEY_PADDED, KEY_PADDED), CODED)
                at_mean = tl.load(scratch + starts + KEY_PADDED, mask=real, other=0.0)
                top, total, output = quantised.attend(
                    tl.trans(rotated), at_mean, run, begin, length, cap, oldest, KEY, VALUE, VALUE_PADDED, UNUSUAL, N
                )
                _store_result(plans, scratch, num_plans, item, group, top, total, output, ROW)
            else:
                plain = tiles.load_vectors(scratch, starts, real, KEY_PADDED, KEY_PADDED).to(PLAIN)
                top, total, output = tiles.empty_softmax(M, VALUE_PADDED)
                if tl.load(work + plan.RUN) != 0:
                    top, total, output = _add_runs(
                        top, total, output, plain, run, begin, length, oldest, scaling, cap, keys.dtype.element_ty,
                        KEY, VALUE, UNUSUAL, N_PLAIN,
                    )  # fmt: skip
                else:
                    top, total, output = unquantised.add_buffer(
                        top, total, output, plain, first_request + index // heads, index % heads, heads, begin,
                        begin + length, keys, values, buffer_stride, block_table, table_stride, mask, mask_stride,
                        first_slot, own_slots, scaling, cap, KEY, VALUE, BLOCK, UNUSUAL, N_PLAIN, STAGES, MASKED=True,
                    )  # fmt: skip
                _store_result(plans, scratch, num_plans, item, group, top, total, output, ROW)
        item += tl.num_programs(0)


@triton.jit
def _add_runs(
    top,
    total,
    output,
    queries,
    run,
    begin,
    length,
    oldest,
    scaling,
    cap,
    STORED: tl.constexpr,  # the dtype of the runs' keys and values
    KEY: tl.constexpr,
    VALUE: tl.constexpr,
    UNUSUAL: tl.constexpr,
    N: tl.constexpr,
):
    """Add `length` unquantised entries, from the entry `begin` of this run on."""
    while length > 0:
        end = tl.minimum(begin + length, columns.number(run, columns.RUN_LENGTH))
        keys = columns.vectors(run, columns.KEYS, STORED, KEY)
        values = columns.vectors(run, columns.VALUES, STORED, VALUE)
        top, total, output = unquantised.add_weighted(
            top, total, output, queries, keys, values, columns.pointer(run, columns.LOG_WEIGHTS, tl.float32),
            tl.load(run + columns.POSITIONS), columns.number(run, columns.POSITION_BYTES), begin, end, oldest, scaling,
            cap, KEY, VALUE, UNUSUAL, N, MASKED=True,
        )  # fmt: skip
        length -= end - begin
        begin = 0
        run += columns.RUN_COLUMNS
    return top, total, output


@triton.jit
def _store_result(plans, scratch, num_plans, item, group, top, total, output, ROW: tl.constexpr):
    """This reads the plan again, because holding its numbers through the loops would take registers."""
    work = plan.work_rows(plans, num_plans) + item * plan.WORK_COLUMNS
    own = plans + 1 + columns.number(work, plan.PLAN) * plan.PLAN_COLUMNS
    queries = columns.number(own, plan.COUNT) * group
    rows = tl.program_id(1) * top.shape[0] + tl.arange(0, top.shape[0])
    starts = columns.number(own, plan.ROWS) + (plan.FIRST_RESULT + columns.number(work, plan.SPLIT)) * queries + rows
    total = tl.maximum(total, 1e-30)
    tiles.store_vectors(scratch, starts * ROW, rows < queries, output * (1 / total)[:, None], output.shape[1])
    tl.store(scratch + starts * ROW + output.shape[1], top + tl.log2(total), mask=rows < queries)
