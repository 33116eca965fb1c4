"""Attention for calls of many tokens, which waits on arithmetic.

An owner's queries are taken token by token, and cut into jobs of a few tiles. Threads claim them in turn. Neither the
number of threads nor the other calls change a result.
"""

import math
from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.arrays import aligned, clear, counters, list_of, matrix_at
from kvcompress.kernels.cpu.helpers import allocating, internal
from kvcompress.kernels.cpu.layout import FLOAT16, Call
from kvcompress.kernels.cpu.memory import float_at
from kvcompress.kernels.cpu.spans import key_basis, oldest_seen, output_of, read_query, sink_of, span_of, value_basis
from kvcompress.kernels.cpu.threads import claim, on_every_thread
from kvcompress.kernels.cpu.tiles import (
    BLOCK,
    LATEST,
    MASS,
    MOST_TILES,
    OLDEST,
    SHIFT,
    TOP,
    Tiles,
    attend_block,
    make_tiles,
    multiply,
    queries_in_a_job,
    start_afresh,
)
from kvcompress.kernels.cpu.vectors import LANES, load, store, zeros

_SIZES = 32  # jobs are sorted by the logarithm of their pairs


class _Job(NamedTuple):
    call: int
    owner: int
    first: int  # query
    queries: int


class _Room(NamedTuple):
    """A thread's own, besides its `Tiles`."""

    queries: np.ndarray  # [tiles, Dk, LANES], scaled
    turned: np.ndarray  # the same, as they meet codes
    weights: np.ndarray  # [tiles, BLOCK, LANES]
    spare: np.ndarray  # [Dk or Dv, LANES]


@allocating
def attend(calls: np.ndarray, packed_tensors: np.ndarray, threads: int) -> None:
    places = counters(_SIZES)
    count = _cut(calls, packed_tensors, places, list_of(_Job, 0))
    if count:
        jobs = list_of(_Job, count)
        for size in range(_SIZES):  # the longest go first, so that no thread is left alone with one
            count -= places[size]
            places[size] = count
        _cut(calls, packed_tensors, places, jobs)
        _work(threads, calls, packed_tensors, jobs, counters(1))


@internal
def _cut(calls: np.ndarray, packed_tensors: np.ndarray, places: np.ndarray, jobs: np.ndarray) -> int:
    """Count the jobs: in all, and by size in `places`. If there is room, list each at its size's next place."""
    count = 0
    for index in range(len(calls)):
        call = calls[index]
        queries = call.tokens * call.group
        most = queries_in_a_job(queries)
        for owner in range(call.rows * call.heads if call.tokens > 1 else 0):
            in_packed_tensors = 0
            for span in range(call.packed_tensors):
                in_packed_tensors += span_of(call, packed_tensors[index], span, owner, 0, 0).length
            for first in range(0, queries, most):
                entries = in_packed_tensors + call.buffer_length - call.tokens + first // call.group
                size = 0
                while entries >> size > 1:
                    size += 1
                if len(jobs):
                    jobs[places[size]] = _Job(index, owner, first, min(most, queries - first))
                places[size] += 1
                count += 1
    return count


@on_every_thread
def _work(calls: np.ndarray, packed_tensors: np.ndarray, jobs: np.ndarray, claimed: np.ndarray) -> None:
    key_dim = calls[0].key_dim
    value_dim = calls[0].value_dim
    tiles = make_tiles(key_dim, value_dim)
    room = _Room(
        aligned(MOST_TILES, key_dim, LANES),
        aligned(MOST_TILES, key_dim, LANES),
        aligned(MOST_TILES, BLOCK, LANES),
        aligned(max(key_dim, value_dim), LANES),
    )
    index = claim(claimed, 0)
    while index < len(jobs):
        job = jobs[index]
        _attend_job(calls[job.call], packed_tensors[job.call], job, tiles, room)
        index = claim(claimed, 0)


@internal
def _attend_job(call: Call, packed_tensors: np.ndarray, job: _Job, tiles: Tiles, room: _Room) -> None:
    used = (job.queries + LANES - 1) // LANES
    first_token = job.first // call.group
    last_token = (job.first + job.queries - 1) // call.group
    _read_queries(call, job, tiles, room.queries)
    if call.key_rotation:
        for tile in range(used):
            _into_key_basis(call, job.owner, room.queries[tile], room.turned[tile], tiles.terms[tile], room.spare)

    in_basis = call.key_rotation != 0
    for index in range(call.packed_tensors + 1):
        span = span_of(call, packed_tensors, index, job.owner, first_token, last_token)
        if in_basis and not span.steps:
            for tile in range(used):
                _out_of_bases(call, job.owner, tiles.sums[tile], tiles.terms[tile], room.spare)
            in_basis = False
        queries = room.turned if in_basis else room.queries
        seen_by_all = _set_limits(call, index, job, tiles.terms)
        for first in range(0, span.length, BLOCK):
            limited = span.slot + first + BLOCK > seen_by_all
            attend_block(tiles, queries, used, span, first, call.cap, limited, room.weights)
    _write_outputs(call, job, tiles)


@internal
def _read_queries(call: Call, job: _Job, tiles: Tiles, queries: np.ndarray) -> None:
    start_afresh(tiles)
    clear(queries)
    for query in range(job.queries):
        tile = query // LANES
        lane = query % LANES
        member = (job.first + query) % call.group
        read_query(call, job.owner, member, (job.first + query) // call.group, tiles.block, 0)
        for j in range(call.key_dim):
            queries[tile, j, lane] = tiles.block[0, j] * call.scaling
        tiles.terms[tile, TOP, lane] = sink_of(call, job.owner, member)


@internal
def _set_limits(call: Call, index: int, job: _Job, terms: np.ndarray) -> int:
    """For the span at `index`. Returns how many of its first slots need no check of them."""
    in_buffer = index == call.packed_tensors
    earlier = call.buffer_length - call.tokens
    for query in range(job.queries):
        token = (job.first + query) // call.group
        terms[query // LANES, OLDEST, query % LANES] = oldest_seen(call, index, job.owner, token)
        terms[query // LANES, LATEST, query % LANES] = earlier + token if in_buffer else np.inf
    if call.first_slot if in_buffer else call.oldest_position:
        return 0
    return earlier + job.first // call.group + 1 if in_buffer else 2**62


@internal
def _into_key_basis(
    call: Call, owner: int, queries: np.ndarray, turned: np.ndarray, terms: np.ndarray, stretched: np.ndarray
) -> None:
    """The queries as they meet codes, and their products with the keys' mean."""
    width = call.key_dim
    scale, mean = key_basis(call, owner)
    shift = zeros(LANES)
    for j in range(width):
        channel = load(queries, j, 0, LANES)
        store(stretched, j, 0, channel * float_at(scale, j, FLOAT16))
        shift += channel * float_at(mean, j, FLOAT16)
    store(terms, SHIFT, 0, shift)
    multiply(turned, width, matrix_at(call.key_rotation, width, width), stretched, width)


@internal
def _out_of_bases(call: Call, owner: int, sums: np.ndarray, terms: np.ndarray, rotated: np.ndarray) -> None:
    """After the last rounded bank."""
    width = call.value_dim
    scale, mean = value_basis(call, owner)
    mass = load(terms, MASS, 0, LANES)
    multiply(rotated, width, matrix_at(call.value_rotation, width, width), sums, width)
    for j in range(width):
        channel = load(rotated, j, 0, LANES) * float_at(scale, j, FLOAT16)
        store(sums, j, 0, channel + mass * float_at(mean, j, FLOAT16))
    store(terms, SHIFT, 0, zeros(LANES))


@internal
def _write_outputs(call: Call, job: _Job, tiles: Tiles) -> None:
    for query in range(job.queries):
        tile = query // LANES
        lane = query % LANES
        member = (job.first + query) % call.group
        sink = math.exp(sink_of(call, job.owner, member) - tiles.terms[tile, TOP, lane])
        mass = tiles.terms[tile, MASS, lane] + sink
        token = (job.first + query) // call.group
        output = matrix_at(output_of(call, job.owner, token), call.group, call.value_dim)
        for j in range(call.value_dim):
            output[member, j] = tiles.sums[tile, j, lane] / mass
