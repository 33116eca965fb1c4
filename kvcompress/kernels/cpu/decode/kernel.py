"""The decode kernel. It reads each KV entry once, for all the query heads of its GQA group.

KV heads are cut into splits that threads take in turn, so that heads of very different lengths keep all threads busy.
The thread that finishes a head's last split merges its splits, in their order. So neither the number of threads nor the
other calls change a result. A call with a few new tokens, such as drafts, is cut once for each of them.
"""

import math
from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.decode.products import add_weighted
from kvcompress.kernels.cpu.decode.splits import (
    MASS,
    SPLIT_SIZE,
    TOP,
    Split,
    attend_split,
    make_queries,
    make_workspace,
    read_queries,
)
from kvcompress.kernels.cpu.helpers import allocating, internal
from kvcompress.kernels.cpu.intrinsics.arrays import aligned, clear, counters, list_of, matrix_at
from kvcompress.kernels.cpu.intrinsics.memory import float_at
from kvcompress.kernels.cpu.intrinsics.vectors import RUN, load, store
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call
from kvcompress.kernels.cpu.ranges import head_of, is_decode, output_of, range_of, sink_of
from kvcompress.kernels.cpu.threads import fetch_add, on_every_thread
from kvcompress.kernels.cpu.unpacking import stored


class _Results(NamedTuple):
    """The partial results of all splits."""

    sums: np.ndarray  # [splits, G, Dv]: the weighted sums of values
    masses: np.ndarray  # [splits, 2, G]
    ends: np.ndarray  # [splits]: at a KV head's first split, the index after its last
    finished: np.ndarray  # [splits]: and how many of its splits are done


class _Merged(NamedTuple):
    """One KV head's merged splits. Index 0 holds the unquantised ones, and index 1 the quantised ones."""

    sums: np.ndarray  # [2, G, Dv]
    masses: np.ndarray  # [2, G]
    unrotated: np.ndarray  # [G, Dv]: the quantised sums, rotated back


@allocating
def attend_decodes(calls: np.ndarray, threads: int) -> None:
    count = _cut(calls, list_of(Split, 0), counters(0))
    if count:
        splits = list_of(Split, count)
        ends = counters(count)
        _cut(calls, splits, ends)
        group = calls[0].group
        results = _Results(aligned(count, group, calls[0].value_dim), aligned(count, 2, group), ends, counters(count))
        _work(threads, calls, splits, results, counters(1))


@internal
def _cut(calls: np.ndarray, splits: np.ndarray, ends: np.ndarray) -> int:
    """Count the splits, and list them unless `splits` is empty. A buffer gets a split even if it is empty."""
    count = 0
    for index in range(len(calls)):
        call = calls[index]
        for batch_head in range(call.batch_size * call.heads if is_decode(call) else 0):
            runs = head_of(call, batch_head).all_runs
            for token in range(call.tokens):
                first_split = count
                for range_index in range(runs + 1):
                    length = range_of(call, batch_head, range_index, token, token).length
                    for first in range(0, max(length, 1), SPLIT_SIZE):
                        if len(splits):
                            splits[count] = Split(index, batch_head, token, range_index, first, first_split)
                            ends[first_split] = count + 1
                        count += 1
    return count


@on_every_thread
def _work(calls: np.ndarray, splits: np.ndarray, results: _Results, next_job: np.ndarray) -> None:
    group = calls[0].group
    key_dim = calls[0].key_dim
    value_dim = calls[0].value_dim
    queries = make_queries(group, key_dim)
    workspace = make_workspace(group, key_dim, value_dim)
    merged = _Merged(aligned(2, group, value_dim), aligned(2, group), aligned(group, value_dim))

    prepared = -1
    job = fetch_add(next_job, 0)
    while job < len(splits):
        split = splits[job]
        call = calls[split.call]
        if split.first_split != prepared:
            read_queries(call, split.batch_head, split.token, queries, workspace.keys)
            prepared = split.first_split
        kv_range = range_of(call, split.batch_head, split.range_index, split.token, split.token)
        attend_split(call, split, kv_range, queries, workspace, results.sums[job], results.masses[job])

        end = results.ends[split.first_split]
        if fetch_add(results.finished, split.first_split) == end - split.first_split - 1:
            _merge(call, splits, split.first_split, end, results, merged)
            _write_outputs(call, split.batch_head, split.token, merged, workspace.values)
        job = fetch_add(next_job, 0)


@internal
def _merge(call: Call, splits: np.ndarray, first: int, end: int, results: _Results, merged: _Merged) -> None:
    """Add up a KV head's splits, each rescaled by its largest logit."""
    clear(merged.sums)
    quantised_runs = head_of(call, splits[first].batch_head).quantised_runs
    for member in range(call.group):
        sink = sink_of(call, splits[first].batch_head, member)
        top = sink
        for split in range(first, end):
            top = max(top, results.masses[split, TOP, member])
        merged.masses[0, member] = math.exp(sink - top)
        merged.masses[1, member] = 0
        for split in range(first, end):
            quantised = 1 if splits[split].range_index < quantised_runs else 0
            factor = math.exp(results.masses[split, TOP, member] - top)
            merged.masses[quantised, member] += factor * results.masses[split, MASS, member]
            so_far = merged.sums[quantised]
            sums = results.sums[split]
            for j in range(0, call.value_dim, RUN):
                store(so_far, member, j, load(so_far, member, j, RUN) + factor * load(sums, member, j, RUN))


@internal
def _write_outputs(call: Call, batch_head: int, token: int, merged: _Merged, scratch: np.ndarray) -> None:
    """Take the sums of quantised values out of their basis, add the unquantised sums, and normalise."""
    dim = call.value_dim
    plain = merged.sums[0]
    head = head_of(call, batch_head)
    if head.quantised_runs:
        clear(merged.unrotated)
        rotation = stored(call.value_rotation, FLOAT32, dim, 0)
        add_weighted(merged.unrotated, merged.sums[1], rotation, 0, dim, scratch)
        for member in range(call.group):
            mass = merged.masses[1, member]
            for j in range(dim):
                channel = merged.unrotated[member, j] * float_at(head.value_scale, j, FLOAT16)
                plain[member, j] += channel + mass * float_at(head.value_mean, j, FLOAT16)
    output = matrix_at(output_of(call, batch_head, token), call.group, dim)
    for member in range(call.group):
        mass = merged.masses[0, member] + merged.masses[1, member]
        for j in range(dim):
            output[member, j] = plain[member, j] / mass
