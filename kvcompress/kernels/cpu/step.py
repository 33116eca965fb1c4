"""Attention for calls of one token: each pair is read once, for all the query heads of its group.

Heads are cut into pieces that threads claim in turn, so that very different lengths keep all threads busy. Whichever
thread finishes an owner's last piece combines them, in their order. So neither the number of threads nor the other
calls change a result.
"""

import math
from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.arrays import aligned, clear, counters, list_of, matrix_at
from kvcompress.kernels.cpu.helpers import allocating, internal
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call
from kvcompress.kernels.cpu.memory import float_at
from kvcompress.kernels.cpu.pieces import MASS, PIECE, TOP, Piece, attend_piece, make_queries, make_room, read_queries
from kvcompress.kernels.cpu.products import add_weighted
from kvcompress.kernels.cpu.spans import output_of, sink_of, span_of, value_basis
from kvcompress.kernels.cpu.threads import claim, on_every_thread
from kvcompress.kernels.cpu.unpacking import stored
from kvcompress.kernels.cpu.vectors import RUN, load, store


class _Results(NamedTuple):
    """Of all pieces."""

    sums: np.ndarray  # [pieces, G, Dv]: of the values, by the piece's weights
    masses: np.ndarray  # [pieces, 2, G]
    finished: np.ndarray  # [pieces]: at an owner's first piece, how many of its pieces are done


class _Merged(NamedTuple):
    """Of one owner: first of all its unrounded pieces, and then of all its rounded ones."""

    sums: np.ndarray  # [2, G, Dv]
    masses: np.ndarray  # [2, G]
    unturned: np.ndarray  # [G, Dv]: room to rotate the rounded sums back


@allocating
def attend(calls: np.ndarray, packed_tensors: np.ndarray, threads: int) -> None:
    count = _cut(calls, packed_tensors, list_of(Piece, 0))
    if count:
        pieces = list_of(Piece, count)
        _cut(calls, packed_tensors, pieces)
        group = calls[0].group
        results = _Results(aligned(count, group, calls[0].value_dim), aligned(count, 2, group), counters(count))
        _work(threads, calls, packed_tensors, pieces, results, counters(1))


@internal
def _cut(calls: np.ndarray, packed_tensors: np.ndarray, pieces: np.ndarray) -> int:
    """Count the pieces, and list as many as there is room for. A tail has one even if it is empty."""
    count = 0
    for index in range(len(calls)):
        call = calls[index]
        for owner in range(call.rows * call.heads if call.tokens == 1 else 0):
            eldest = count
            for span in range(call.packed_tensors + 1):
                length = span_of(call, packed_tensors[index], span, owner, 0, 0).length
                for first in range(0, length if span < call.packed_tensors else max(length, 1), PIECE):
                    if count < len(pieces):
                        pieces[count] = Piece(index, owner, span, first, eldest)
                    count += 1
    return count


@on_every_thread
def _work(
    calls: np.ndarray, packed_tensors: np.ndarray, pieces: np.ndarray, results: _Results, jobs: np.ndarray
) -> None:
    group = calls[0].group
    key_dim = calls[0].key_dim
    value_dim = calls[0].value_dim
    queries = make_queries(group, key_dim)
    room = make_room(group, key_dim, value_dim)
    merged = _Merged(aligned(2, group, value_dim), aligned(2, group), aligned(group, value_dim))

    prepared = -1
    job = claim(jobs, 0)
    while job < len(pieces):
        piece = pieces[job]
        call = calls[piece.call]
        if piece.eldest != prepared:
            read_queries(call, piece.owner, queries, room.keys)
            prepared = piece.eldest
        span = span_of(call, packed_tensors[piece.call], piece.span, piece.owner, 0, 0)
        attend_piece(call, piece, span, queries, room, results.sums[job], results.masses[job])

        end = job + 1
        while end < len(pieces) and pieces[end].eldest == piece.eldest:
            end += 1
        if claim(results.finished, piece.eldest) == end - piece.eldest - 1:
            _merge(call, packed_tensors[piece.call], pieces, piece.eldest, end, results, merged)
            _write_outputs(call, piece.owner, merged, room.values)
        job = claim(jobs, 0)


@internal
def _merge(
    call: Call, packed_tensors: np.ndarray, pieces: np.ndarray, first: int, end: int, results: _Results, merged: _Merged
) -> None:
    """Add up an owner's pieces, each weighed by its largest logit."""
    clear(merged.sums)
    for member in range(call.group):
        sink = sink_of(call, pieces[first].owner, member)
        top = sink
        for piece in range(first, end):
            top = max(top, results.masses[piece, TOP, member])
        merged.masses[0, member] = math.exp(sink - top)
        merged.masses[1, member] = 0
        for piece in range(first, end):
            span = pieces[piece].span
            quantised = 1 if span < call.packed_tensors and packed_tensors[span].steps else 0
            factor = math.exp(results.masses[piece, TOP, member] - top)
            merged.masses[quantised, member] += factor * results.masses[piece, MASS, member]
            so_far = merged.sums[quantised]
            sums = results.sums[piece]
            for j in range(0, call.value_dim, RUN):
                store(so_far, member, j, load(so_far, member, j, RUN) + factor * load(sums, member, j, RUN))


@internal
def _write_outputs(call: Call, owner: int, merged: _Merged, scratch: np.ndarray) -> None:
    """Rounded values come out of their basis here."""
    width = call.value_dim
    plain = merged.sums[0]
    if call.value_rotation:
        clear(merged.unturned)
        rotation = stored(call.value_rotation, FLOAT32, width, 0)
        add_weighted(merged.unturned, merged.sums[1], rotation, 0, width, scratch)
        scale, mean = value_basis(call, owner)
        for member in range(call.group):
            mass = merged.masses[1, member]
            for j in range(width):
                channel = merged.unturned[member, j] * float_at(scale, j, FLOAT16)
                plain[member, j] += channel + mass * float_at(mean, j, FLOAT16)
    output = matrix_at(output_of(call, owner, 0), call.group, width)
    for member in range(call.group):
        mass = merged.masses[0, member] + merged.masses[1, member]
        for j in range(width):
            output[member, j] = plain[member, j] / mass
