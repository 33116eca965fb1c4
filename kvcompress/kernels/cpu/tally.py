"""How many queries attend to each head of a row, summed up by query and by pair.

A head's jobs are dealt into *strands*, each with its own sums by pair. A thread claims a strand at a time, so neither
the number of threads nor the other heads change a result.
"""

import math
from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.arrays import aligned, clear, counters, zeroed
from kvcompress.kernels.cpu.helpers import internal
from kvcompress.kernels.cpu.layout import FLOAT32, Tally
from kvcompress.kernels.cpu.memory import float_at, integer_at
from kvcompress.kernels.cpu.spans import Span
from kvcompress.kernels.cpu.threads import claim, compiled, on_every_thread
from kvcompress.kernels.cpu.tiles import (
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
    start_afresh,
)
from kvcompress.kernels.cpu.unpacking import stored
from kvcompress.kernels.cpu.vectors import LANES, exp, if_less, largest, load, maximum, store, totals, zeros

_MOST_STRANDS = 32
_SUMS = 4  # by pair
_LEAST_SQUARED = 1e-18  # the square of a smaller weight would be subnormal, which is slow


class _Queries(NamedTuple):
    """And room for their results."""

    vectors: np.ndarray
    rivals: np.ndarray
    outputs: np.ndarray
    log_mass: np.ndarray


class _Room(NamedTuple):
    """A thread's own, besides its `Tiles`."""

    queries: np.ndarray  # [tiles, Dk, LANES]
    weights: np.ndarray  # [blocks, tiles, BLOCK, LANES]
    tops: np.ndarray  # [blocks, tiles, LANES]: the logit that has the weight 1 there
    shares: np.ndarray  # [tiles, LANES]
    scales: np.ndarray  # [tiles, LANES]: from the last block's weights to parts of the whole softmax


@compiled
def tally(
    calls: np.ndarray,
    queries: np.ndarray,
    rivals: np.ndarray,
    outputs: np.ndarray,
    log_mass: np.ndarray,
    sums: np.ndarray,
    threads: int,
) -> None:
    """Fill `outputs [H, m, Dv]` and `log_mass [H, m]`, for scaled `queries [H, m, Dk]` and the one `Tally` in `calls`.

    A query that sees no pair leaves its room as it was. `rivals [H, m]` are logits that take a share of the pairs'
    weights, but not of the outputs. `sums [H, 4, n]` starts as zeros, and gets each pair's largest weight, the sum,
    the sum of squares, and the sum with each query counted by its share.
    """
    heads, count, _ = queries.shape
    strands = min(_MOST_STRANDS, -(-count // queries_in_a_job(count)))
    by_strand = zeroed(heads, strands, sums.shape[2] * _SUMS)
    _work(threads, calls, _Queries(queries, rivals, outputs, log_mass), sums.shape[2], by_strand, counters(1))
    _merge(by_strand, sums)


@on_every_thread
def _work(calls: np.ndarray, queries: _Queries, entries: int, by_strand: np.ndarray, claimed: np.ndarray) -> None:
    heads, count, key_dim = queries.vectors.shape
    value_dim = queries.outputs.shape[2]
    strands = by_strand.shape[1]
    most = queries_in_a_job(count)
    blocks = -(-entries // BLOCK)
    tiles = make_tiles(key_dim, value_dim)
    room = _Room(
        aligned(MOST_TILES, key_dim, LANES),
        aligned(blocks, most // LANES, BLOCK, LANES),
        aligned(blocks, MOST_TILES, LANES),
        aligned(MOST_TILES, LANES),
        aligned(MOST_TILES, LANES),
    )
    index = claim(claimed, 0)
    while index < heads * strands:
        head = index // strands
        strand = index % strands
        span = _span_of(calls[0], head, entries, key_dim, value_dim)
        for first in range(strand * most, count, strands * most):
            asking = min(most, count - first)
            _attend_job(calls[0], span, queries.vectors[head], first, asking, tiles, room)
            _sum_by_query(queries, head, first, asking, tiles, room)
            _sum_by_entry(by_strand[head], strand, span.length, -(-asking // LANES), tiles, room)
        index = claim(claimed, 0)


@internal
def _span_of(call: Tally, head: int, entries: int, key_dim: int, value_dim: int) -> Span:
    """A head's pairs, but for the empty slots at its end."""
    log_weights = call.log_weights + 4 * head * entries
    positions = call.positions + 4 * head * entries if call.positions else 0
    length = entries
    while length and float_at(log_weights, length - 1, FLOAT32) == -np.inf:
        length -= 1
    keys = stored(call.keys + head * call.key_stride, call.format, key_dim, 0)
    values = stored(call.values + head * call.value_stride, call.format, value_dim, 0)
    return Span(keys, values, length, 0, log_weights, positions, 4, 0, 0)


@internal
def _attend_job(
    call: Tally, span: Span, vectors: np.ndarray, first: int, count: int, tiles: Tiles, room: _Room
) -> None:
    start_afresh(tiles)
    clear(room.queries)
    for query in range(count):
        tile = query // LANES
        lane = query % LANES
        for j in range(span.keys.width):
            room.queries[tile, j, lane] = vectors[first + query, j]
        tiles.terms[tile, OLDEST, lane] = integer_at(call.oldest, first + query, 4) if call.oldest else 0
        tiles.terms[tile, LATEST, lane] = np.inf

    used = -(-count // LANES)
    for block in range(-(-span.length // BLOCK)):
        attend_block(tiles, room.queries, used, span, block * BLOCK, call.cap, call.oldest != 0, room.weights[block])
        for tile in range(used):
            store(room.tops[block], tile, 0, load(tiles.terms[tile], TOP, 0, LANES))


@internal
def _sum_by_query(queries: _Queries, head: int, first: int, count: int, tiles: Tiles, room: _Room) -> None:
    clear(room.shares)
    clear(room.scales)
    for query in range(count):
        tile = query // LANES
        lane = query % LANES
        mass = tiles.terms[tile, MASS, lane]
        if mass != 0:
            log_mass = tiles.terms[tile, TOP, lane] + math.log(mass)
            share = 1 / (1 + math.exp(queries.rivals[head, first + query] - log_mass))
            room.shares[tile, lane] = share
            room.scales[tile, lane] = share / mass
            queries.log_mass[head, first + query] = log_mass
            for j in range(queries.outputs.shape[2]):
                queries.outputs[head, first + query, j] = tiles.sums[tile, j, lane] / mass


@internal
def _sum_by_entry(by_strand: np.ndarray, strand: int, entries: int, used: int, tiles: Tiles, room: _Room) -> None:
    for block in range(-(-entries // BLOCK)):
        scales = room.tops[block]
        for tile in range(used):
            fade = exp(load(scales, tile, 0, LANES) - load(tiles.terms[tile], TOP, 0, LANES))
            store(scales, tile, 0, fade * load(room.scales, tile, 0, LANES))
        for i in range(min(BLOCK, entries - block * BLOCK)):
            peaks = sums = squares = received = zeros(LANES)
            for tile in range(used):
                weights = load(room.weights[block, tile], i, 0, LANES) * load(scales, tile, 0, LANES)
                large = if_less(weights, _LEAST_SQUARED, 0, weights)
                peaks = maximum(peaks, weights)
                sums += weights
                squares += large * large
                received += weights * load(room.shares, tile, 0, LANES)
            column = (block * BLOCK + i) * _SUMS
            peak = max(by_strand[strand, column], largest(peaks))
            store(by_strand, strand, column, load(by_strand, strand, column, 4) + totals(sums, sums, squares, received))
            by_strand[strand, column] = peak


@internal
def _merge(by_strand: np.ndarray, sums: np.ndarray) -> None:
    for head in range(len(sums)):
        strands = by_strand[head]
        for i in range(sums.shape[2]):
            peaks = totals_so_far = zeros(_SUMS)
            for strand in range(len(strands)):
                found = load(strands, strand, i * _SUMS, _SUMS)
                peaks = maximum(peaks, found)
                totals_so_far += found
            store(strands, 0, i * _SUMS, peaks)
            sums[head, 0, i] = strands[0, i * _SUMS]
            store(strands, 0, i * _SUMS, totals_so_far)
            for kind in range(1, _SUMS):
                sums[head, kind, i] = strands[0, i * _SUMS + kind]
