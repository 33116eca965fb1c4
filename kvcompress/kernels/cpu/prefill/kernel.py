"""The prefill kernel, for calls with more than a few queries for each KV head.

A KV head's queries are ordered by token, and cut into jobs of a few tiles, which threads take in turn. Neither the
number of threads nor the other calls change a result.
"""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import allocating, internal
from kvcompress.kernels.cpu.intrinsics.arrays import address_of, aligned, clear, counters, list_of, matrix_at
from kvcompress.kernels.cpu.intrinsics.memory import copy_bytes, float_at
from kvcompress.kernels.cpu.intrinsics.vectors import LANES, exp, load, store, zeros
from kvcompress.kernels.cpu.layout import FLOAT16, Call
from kvcompress.kernels.cpu.prefill.tiles import (
    BLOCK,
    LATEST,
    MASS,
    MOST_TILES,
    OLDEST,
    SHIFT,
    TOP,
    Tiles,
    attend_block,
    in_whole_runs,
    make_tiles,
    multiply,
    queries_in_a_job,
    reset_softmax,
    transpose,
)
from kvcompress.kernels.cpu.ranges import head_of, is_decode, oldest_seen, output_of, range_of, read_query, sink_of
from kvcompress.kernels.cpu.threads import fetch_add, on_every_thread
from kvcompress.kernels.tables import Head

_SIZES = 32  # jobs are sorted by the logarithm of their number of entries


class _Job(NamedTuple):
    call: int
    batch_head: int
    first: int  # the index of its first query
    queries: int


class _Workspace(NamedTuple):
    """A thread's scratch arrays, besides its `Tiles`."""

    queries: np.ndarray  # [tiles, Dk, LANES], scaled
    rotated: np.ndarray  # the same, in the basis of the keys' codes
    weights: np.ndarray  # [tiles, BLOCK, LANES]
    spare: np.ndarray  # [Dk or Dv, LANES]
    by_query: np.ndarray  # [LANES, Dk or Dv]: a tile's queries or outputs, as they lie in the caller's memory
    sinks: np.ndarray  # [tiles, LANES]


@allocating
def attend_prefills(calls: np.ndarray, threads: int) -> None:
    places = counters(_SIZES)
    count = _cut(calls, places, list_of(_Job, 0))
    if count:
        jobs = list_of(_Job, count)
        for size in range(_SIZES):  # the longest go first, so that no thread is left alone with one
            count -= places[size]
            places[size] = count
        _cut(calls, places, jobs)
        _work(threads, calls, jobs, counters(1))


@internal
def _cut(calls: np.ndarray, places: np.ndarray, jobs: np.ndarray) -> int:
    """Return the number of jobs, and count them by size in `places`.

    Unless `jobs` is empty, each job is also written there, at the next place for its size.
    """
    count = 0
    for index in range(len(calls)):
        call = calls[index]
        queries = call.tokens * call.group
        most = queries_in_a_job(queries)
        for batch_head in range(0 if is_decode(call) else call.batch_size * call.heads):
            in_segment = head_of(call, batch_head).entries
            for first in range(0, queries, most):
                entries = in_segment + call.buffer_length - call.tokens + first // call.group
                size = 0
                while entries >> size > 1:
                    size += 1
                if len(jobs):
                    jobs[places[size]] = _Job(index, batch_head, first, min(most, queries - first))
                places[size] += 1
                count += 1
    return count


@on_every_thread
def _work(calls: np.ndarray, jobs: np.ndarray, next_job: np.ndarray) -> None:
    key_dim = calls[0].key_dim
    value_dim = calls[0].value_dim
    tiles = make_tiles(key_dim, value_dim)
    workspace = _Workspace(
        aligned(MOST_TILES, in_whole_runs(key_dim), LANES),
        aligned(MOST_TILES, key_dim, LANES),
        aligned(MOST_TILES, BLOCK, LANES),
        aligned(max(key_dim, value_dim), LANES),
        aligned(LANES, max(key_dim, value_dim)),
        aligned(MOST_TILES, LANES),
    )
    index = fetch_add(next_job, 0)
    while index < len(jobs):
        job = jobs[index]
        _attend_job(calls[job.call], job, tiles, workspace)
        index = fetch_add(next_job, 0)


@internal
def _attend_job(call: Call, job: _Job, tiles: Tiles, workspace: _Workspace) -> None:
    used = (job.queries + LANES - 1) // LANES
    first_token = job.first // call.group
    last_token = (job.first + job.queries - 1) // call.group
    _read_queries(call, job, tiles, workspace)
    head = head_of(call, job.batch_head)
    for tile in range(used if head.quantised_runs else 0):
        _into_key_basis(
            call, head, workspace.queries[tile], workspace.rotated[tile], tiles.terms[tile], workspace.spare
        )

    seen_by_all = 0
    for index in range(head.all_runs + 1):
        kv_range = range_of(call, job.batch_head, index, first_token, last_token)
        if 0 < index == head.quantised_runs:
            for tile in range(used):
                _out_of_bases(call, head, tiles.sums[tile], tiles.terms[tile], workspace.spare)
        if index == 0 or index == head.all_runs:
            seen_by_all = _set_limits(call, index == head.all_runs, job, tiles.terms)
        queries = workspace.rotated if index < head.quantised_runs else workspace.queries
        for first in range(0, kv_range.length, BLOCK):
            limited = kv_range.slot + first + BLOCK > seen_by_all
            attend_block(tiles, queries, used, kv_range, first, call.cap, limited, workspace.weights)
    _write_outputs(call, job, tiles, workspace)


@internal
def _read_queries(call: Call, job: _Job, tiles: Tiles, workspace: _Workspace) -> None:
    """Lay the scaled queries across the lanes. Lanes past the last query get zeros."""
    reset_softmax(tiles)
    clear(workspace.sinks)
    for tile in range((job.queries + LANES - 1) // LANES):
        lanes = min(LANES, job.queries - tile * LANES)
        if lanes < LANES:
            clear(workspace.by_query)
        for lane in range(lanes):
            token, member = divmod(job.first + tile * LANES + lane, call.group)
            read_query(call, job.batch_head, member, token, workspace.by_query, lane)
            workspace.sinks[tile, lane] = sink_of(call, job.batch_head, member)
        store(tiles.terms[tile], TOP, 0, load(workspace.sinks, tile, 0, LANES))
        queries = workspace.queries[tile]
        transpose(queries, workspace.by_query, LANES, call.key_dim)
        for j in range(call.key_dim):
            store(queries, j, 0, load(queries, j, 0, LANES) * call.scaling)


@internal
def _set_limits(call: Call, in_buffer: bool, job: _Job, terms: np.ndarray) -> int:
    """Set what each query may see of the buffer, or else of the segment. Returns how many leading slots all see."""
    earlier = call.buffer_length - call.tokens
    for query in range(job.queries):
        token = (job.first + query) // call.group
        terms[query // LANES, OLDEST, query % LANES] = oldest_seen(call, job.batch_head, token, in_buffer)
        terms[query // LANES, LATEST, query % LANES] = earlier + token if in_buffer else np.inf
    if call.window or call.first_slot:
        return 0
    return earlier + job.first // call.group + 1 if in_buffer else 2**62


@internal
def _into_key_basis(
    call: Call, head: Head, queries: np.ndarray, rotated: np.ndarray, terms: np.ndarray, stretched: np.ndarray
) -> None:
    """Move the queries into the basis of the keys' codes, and store their products with the keys' mean."""
    dim = call.key_dim
    shift = zeros(LANES)
    for j in range(dim):
        channel = load(queries, j, 0, LANES)
        store(stretched, j, 0, channel * float_at(head.key_scale, j, FLOAT16))
        shift += channel * float_at(head.key_mean, j, FLOAT16)
    store(terms, SHIFT, 0, shift)
    multiply(rotated, dim, matrix_at(call.key_rotation, dim, dim), stretched, dim)


@internal
def _out_of_bases(call: Call, head: Head, sums: np.ndarray, terms: np.ndarray, rotated: np.ndarray) -> None:
    """Move the sums of values back into the model's basis. This follows the last quantised run."""
    dim = call.value_dim
    mass = load(terms, MASS, 0, LANES)
    multiply(rotated, dim, matrix_at(call.value_rotation, dim, dim), sums, dim)
    for j in range(dim):
        channel = load(rotated, j, 0, LANES) * float_at(head.value_scale, j, FLOAT16)
        store(sums, j, 0, channel + mass * float_at(head.value_mean, j, FLOAT16))
    store(terms, SHIFT, 0, zeros(LANES))


@internal
def _write_outputs(call: Call, job: _Job, tiles: Tiles, workspace: _Workspace) -> None:
    size = 4 * call.value_dim
    for tile in range((job.queries + LANES - 1) // LANES):
        terms = tiles.terms[tile]
        sums = tiles.sums[tile]
        sink = exp(load(workspace.sinks, tile, 0, LANES) - load(terms, TOP, 0, LANES))
        factor = 1 / (load(terms, MASS, 0, LANES) + sink)
        for j in range(call.value_dim):
            store(sums, j, 0, load(sums, j, 0, LANES) * factor)
        transpose(workspace.by_query, sums, call.value_dim, LANES)
        for lane in range(min(LANES, job.queries - tile * LANES)):
            token, member = divmod(job.first + tile * LANES + lane, call.group)
            output = output_of(call, job.batch_head, token) + member * size
            copy_bytes(output, address_of(workspace.by_query[lane]), size)
