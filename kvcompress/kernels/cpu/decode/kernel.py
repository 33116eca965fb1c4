"""The decode kernel. It reads each KV entry once, for all the query heads of its GQA group.

KV heads are cut into splits that threads take in turn, so that heads of very different lengths keep all threads busy.
The thread that finishes a head's last split merges its splits, in their order. So neither the number of threads nor the
other calls change a result.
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
from kvcompress.kernels.cpu.ranges import output_of, range_of, sink_of, value_basis
from kvcompress.kernels.cpu.threads import fetch_add, on_every_thread
from kvcompress.kernels.cpu.unpacking import stored


class _Results(NamedTuple):
    """The partial results of all splits."""

    sums: np.ndarray  # [splits, G, Dv]: the weighted sums of values
    masses: np.ndarray  # [splits, 2, G]
    finished: np.ndarray  # [splits]: at a KV head's first split, how many of its splits are done


class _Merged(NamedTuple):
    """One KV head's merged splits. Index 0 holds the unquantised ones, and index 1 the quantised ones."""

    sums: np.ndarray  # [2, G, Dv]
    masses: np.ndarray  # [2, G]
    unrotated: np.ndarray  # [G, Dv]: the quantised sums, rotated back


@allocating
def attend_decodes(calls: np.ndarray, packed_tensors: np.ndarray, threads: int) -> None:
    count = _cut(calls, packed_tensors, list_of(Split, 0))
    if count:
        splits = list_of(Split, count)
        _cut(calls, packed_tensors, splits)
        group = calls[0].group
        results = _Results(aligned(count, group, calls[0].value_dim), aligned(count, 2, group), counters(count))
        _work(threads, calls, packed_tensors, splits, results, counters(1))


@internal
def _cut(calls: np.ndarray, packed_tensors: np.ndarray, splits: np.ndarray) -> int:
    """Count the splits, and list as many as fit in `splits`. A buffer gets a split even if it is empty."""
    count = 0
    for index in range(len(calls)):
        call = calls[index]
        for batch_head in range(call.batch_size * call.heads if call.tokens == 1 else 0):
            first_split = count
            for range_index in range(call.packed_tensors + 1):
                length = range_of(call, packed_tensors[index], range_index, batch_head, 0, 0).length
                for first in range(0, length if range_index < call.packed_tensors else max(length, 1), SPLIT_SIZE):
                    if count < len(splits):
                        splits[count] = Split(index, batch_head, range_index, first, first_split)
                    count += 1
    return count


@on_every_thread
def _work(
    calls: np.ndarray, packed_tensors: np.ndarray, splits: np.ndarray, results: _Results, next_job: np.ndarray
) -> None:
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
            read_queries(call, split.batch_head, queries, workspace.keys)
            prepared = split.first_split
        kv_range = range_of(call, packed_tensors[split.call], split.range_index, split.batch_head, 0, 0)
        attend_split(call, split, kv_range, queries, workspace, results.sums[job], results.masses[job])

        end = job + 1
        while end < len(splits) and splits[end].first_split == split.first_split:
            end += 1
        if fetch_add(results.finished, split.first_split) == end - split.first_split - 1:
            _merge(call, packed_tensors[split.call], splits, split.first_split, end, results, merged)
            _write_outputs(call, split.batch_head, merged, workspace.values)
        job = fetch_add(next_job, 0)


@internal
def _merge(
    call: Call, packed_tensors: np.ndarray, splits: np.ndarray, first: int, end: int, results: _Results, merged: _Merged
) -> None:
    """Add up a KV head's splits, each rescaled by its largest logit."""
    clear(merged.sums)
    for member in range(call.group):
        sink = sink_of(call, splits[first].batch_head, member)
        top = sink
        for split in range(first, end):
            top = max(top, results.masses[split, TOP, member])
        merged.masses[0, member] = math.exp(sink - top)
        merged.masses[1, member] = 0
        for split in range(first, end):
            range_index = splits[split].range_index
            quantised = 1 if range_index < call.packed_tensors and packed_tensors[range_index].steps else 0
            factor = math.exp(results.masses[split, TOP, member] - top)
            merged.masses[quantised, member] += factor * results.masses[split, MASS, member]
            so_far = merged.sums[quantised]
            sums = results.sums[split]
            for j in range(0, call.value_dim, RUN):
                store(so_far, member, j, load(so_far, member, j, RUN) + factor * load(sums, member, j, RUN))


@internal
def _write_outputs(call: Call, batch_head: int, merged: _Merged, scratch: np.ndarray) -> None:
    """Take the sums of quantised values out of their basis, add the unquantised sums, and normalise."""
    dim = call.value_dim
    plain = merged.sums[0]
    if call.value_rotation:
        clear(merged.unrotated)
        rotation = stored(call.value_rotation, FLOAT32, dim, 0)
        add_weighted(merged.unrotated, merged.sums[1], rotation, 0, dim, scratch)
        scale, mean = value_basis(call, batch_head)
        for member in range(call.group):
            mass = merged.masses[1, member]
            for j in range(dim):
                channel = merged.unrotated[member, j] * float_at(scale, j, FLOAT16)
                plain[member, j] += channel + mass * float_at(mean, j, FLOAT16)
    output = matrix_at(output_of(call, batch_head, 0), call.group, dim)
    for member in range(call.group):
        mass = merged.masses[0, member] + merged.masses[1, member]
        for j in range(dim):
            output[member, j] = plain[member, j] / mass
