"""The attention that many queries pay to each KV head of a sequence, summed by query and by entry.

A head's jobs are dealt into partitions, each with its own sums by entry. A thread takes a partition at a time, so
neither the number of threads nor the other heads change a result.
"""

import math
from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import internal
from kvcompress.kernels.cpu.intrinsics.arrays import aligned, clear, counters, zeroed
from kvcompress.kernels.cpu.intrinsics.memory import float_at, integer_at
from kvcompress.kernels.cpu.intrinsics.vectors import LANES, exp, if_less, largest, load, maximum, store, totals, zeros
from kvcompress.kernels.cpu.layout import FLOAT32, SumsCall
from kvcompress.kernels.cpu.prefill.tiles import (
    BLOCK,
    LATEST,
    MASS,
    MOST_TILES,
    OLDEST,
    TOP,
    Tiles,
    attend_block,
    make_tiles,
    queries_in_a_job,
    reset_softmax,
)
from kvcompress.kernels.cpu.ranges import KVRange
from kvcompress.kernels.cpu.threads import compiled, fetch_add, on_every_thread
from kvcompress.kernels.cpu.unpacking import stored

_MOST_PARTITIONS = 32
_SUMS = 4  # for each entry
_LEAST_SQUARED = 1e-18  # the square of a smaller weight would be subnormal, which is slow


class _Queries(NamedTuple):
    """The queries, and the arrays for their results."""

    vectors: np.ndarray
    other_log_mass: np.ndarray
    outputs: np.ndarray
    log_mass: np.ndarray


class _Workspace(NamedTuple):
    """A thread's scratch arrays, besides its `Tiles`."""

    queries: np.ndarray  # [tiles, Dk, LANES]
    weights: np.ndarray  # [blocks, tiles, BLOCK, LANES]
    tops: np.ndarray  # [blocks, tiles, LANES]: the logit that has the weight 1 there
    shares: np.ndarray  # [tiles, LANES]
    scales: np.ndarray  # [tiles, LANES]: from the last block's weights to parts of the whole softmax


@compiled
def sum_attention(
    calls: np.ndarray,
    queries: np.ndarray,
    other_log_mass: np.ndarray,
    outputs: np.ndarray,
    log_mass: np.ndarray,
    sums: np.ndarray,
    threads: int,
) -> None:
    """Fill `outputs [H, m, Dv]` and `log_mass [H, m]`, for scaled `queries [H, m, Dk]` and the one call in `calls`.

    The results of a query that sees no entry are left as they were. `other_log_mass [H, m]` is the log of the softmax
    mass on other keys. It lowers the entries' weights, but does not change the outputs. `sums [H, 4, n]` must start as
    zeros. It gets each entry's largest weight, the sum of its weights, the sum of their squares, and their sum with
    each query counted by its share.
    """
    heads, count, _ = queries.shape
    partitions = min(_MOST_PARTITIONS, -(-count // queries_in_a_job(count)))
    by_partition = zeroed(heads, partitions, sums.shape[2] * _SUMS)
    _work(
        threads, calls, _Queries(queries, other_log_mass, outputs, log_mass), sums.shape[2], by_partition, counters(1)
    )
    _merge(by_partition, sums)


@on_every_thread
def _work(calls: np.ndarray, queries: _Queries, entries: int, by_partition: np.ndarray, next_job: np.ndarray) -> None:
    heads, count, key_dim = queries.vectors.shape
    value_dim = queries.outputs.shape[2]
    partitions = by_partition.shape[1]
    most = queries_in_a_job(count)
    blocks = -(-entries // BLOCK)
    tiles = make_tiles(key_dim, value_dim)
    workspace = _Workspace(
        aligned(MOST_TILES, key_dim, LANES),
        aligned(blocks, most // LANES, BLOCK, LANES),
        aligned(blocks, MOST_TILES, LANES),
        aligned(MOST_TILES, LANES),
        aligned(MOST_TILES, LANES),
    )
    index = fetch_add(next_job, 0)
    while index < heads * partitions:
        head = index // partitions
        partition = index % partitions
        kv_range = _range_of(calls[0], head, entries, key_dim, value_dim)
        for first in range(partition * most, count, partitions * most):
            in_job = min(most, count - first)
            _attend_job(calls[0], kv_range, queries.vectors[head], first, in_job, tiles, workspace)
            _sum_by_query(queries, head, first, in_job, tiles, workspace)
            _sum_by_entry(by_partition[head], partition, kv_range.length, -(-in_job // LANES), tiles, workspace)
        index = fetch_add(next_job, 0)


@internal
def _range_of(call: SumsCall, head: int, entries: int, key_dim: int, value_dim: int) -> KVRange:
    """A KV head's entries, without the empty slots at its end."""
    log_weights = call.log_weights + 4 * head * entries
    positions = call.positions + 4 * head * entries if call.positions else 0
    length = entries
    while length and float_at(log_weights, length - 1, FLOAT32) == -np.inf:
        length -= 1
    keys = stored(call.keys + head * call.key_stride, call.format, key_dim, 0)
    values = stored(call.values + head * call.value_stride, call.format, value_dim, 0)
    return KVRange(keys, values, length, 0, log_weights, positions, 4, 0, 0)


@internal
def _attend_job(
    call: SumsCall, kv_range: KVRange, vectors: np.ndarray, first: int, count: int, tiles: Tiles, workspace: _Workspace
) -> None:
    reset_softmax(tiles)
    clear(workspace.queries)
    for query in range(count):
        tile = query // LANES
        lane = query % LANES
        for j in range(kv_range.keys.dim):
            workspace.queries[tile, j, lane] = vectors[first + query, j]
        tiles.terms[tile, OLDEST, lane] = integer_at(call.oldest, first + query, 4) if call.oldest else 0
        tiles.terms[tile, LATEST, lane] = np.inf

    used = -(-count // LANES)
    for block in range(-(-kv_range.length // BLOCK)):
        attend_block(
            tiles,
            workspace.queries,
            used,
            kv_range,
            block * BLOCK,
            call.cap,
            call.oldest != 0,
            workspace.weights[block],
        )
        for tile in range(used):
            store(workspace.tops[block], tile, 0, load(tiles.terms[tile], TOP, 0, LANES))


@internal
def _sum_by_query(queries: _Queries, head: int, first: int, count: int, tiles: Tiles, workspace: _Workspace) -> None:
    clear(workspace.shares)
    clear(workspace.scales)
    for query in range(count):
        tile = query // LANES
        lane = query % LANES
        mass = tiles.terms[tile, MASS, lane]
        if mass != 0:
            log_mass = tiles.terms[tile, TOP, lane] + math.log(mass)
            share = 1 / (1 + math.exp(queries.other_log_mass[head, first + query] - log_mass))
            workspace.shares[tile, lane] = share
            workspace.scales[tile, lane] = share / mass
            queries.log_mass[head, first + query] = log_mass
            for j in range(queries.outputs.shape[2]):
                queries.outputs[head, first + query, j] = tiles.sums[tile, j, lane] / mass


@internal
def _sum_by_entry(
    by_partition: np.ndarray, partition: int, entries: int, used: int, tiles: Tiles, workspace: _Workspace
) -> None:
    for block in range(-(-entries // BLOCK)):
        scales = workspace.tops[block]
        for tile in range(used):
            rescale = exp(load(scales, tile, 0, LANES) - load(tiles.terms[tile], TOP, 0, LANES))
            store(scales, tile, 0, rescale * load(workspace.scales, tile, 0, LANES))
        for i in range(min(BLOCK, entries - block * BLOCK)):
            peaks = sums = squares = received = zeros(LANES)
            for tile in range(used):
                weights = load(workspace.weights[block, tile], i, 0, LANES) * load(scales, tile, 0, LANES)
                large = if_less(weights, _LEAST_SQUARED, 0, weights)
                peaks = maximum(peaks, weights)
                sums += weights
                squares += large * large
                received += weights * load(workspace.shares, tile, 0, LANES)
            column = (block * BLOCK + i) * _SUMS
            peak = max(by_partition[partition, column], largest(peaks))
            store(
                by_partition,
                partition,
                column,
                load(by_partition, partition, column, 4) + totals(sums, sums, squares, received),
            )
            by_partition[partition, column] = peak


@internal
def _merge(by_partition: np.ndarray, sums: np.ndarray) -> None:
    for head in range(len(sums)):
        partitions = by_partition[head]
        for i in range(sums.shape[2]):
            peaks = totals_so_far = zeros(_SUMS)
            for partition in range(len(partitions)):
                found = load(partitions, partition, i * _SUMS, _SUMS)
                peaks = maximum(peaks, found)
                totals_so_far += found
            store(partitions, 0, i * _SUMS, peaks)
            sums[head, 0, i] = partitions[0, i * _SUMS]
            store(partitions, 0, i * _SUMS, totals_so_far)
            for kind in range(1, _SUMS):
                sums[head, kind, i] = partitions[0, i * _SUMS + kind]
