"""One token's attention to a *piece* of a head. Matrices have a row for each of the owner's G queries."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.arrays import aligned, clear, zeroed
from kvcompress.kernels.cpu.helpers import allocating, internal
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call
from kvcompress.kernels.cpu.memory import float_at
from kvcompress.kernels.cpu.products import add_weighted, dot_products, room_for_runs, scratch_for
from kvcompress.kernels.cpu.spans import (
    KEY_STEP,
    LOG_WEIGHT,
    NOTES,
    VALUE_STEP,
    Span,
    key_basis,
    oldest_seen,
    position_of,
    read_query,
    take_notes,
)
from kvcompress.kernels.cpu.unpacking import fetch, stored
from kvcompress.kernels.cpu.vectors import LOWEST, RUN, capped, exp, largest, load, maximum, store, total, zeros

PIECE = 512  # pairs, at most
_HEAD_START = 32  # of its pairs, which are asked of memory at once

# The rows of a piece's `masses`, which has a column for each query.
TOP = 0  # the largest logit
MASS = 1  # the sum of the weights, when that logit has the weight 1


class Piece(NamedTuple):
    call: int
    owner: int
    span: int
    first: int  # pair in that span
    eldest: int  # the owner's first piece


class Queries(NamedTuple):
    """An owner's."""

    scaled: np.ndarray
    stretched: np.ndarray  # by the keys' scale
    turned: np.ndarray  # and rotated: as they meet codes
    shifts: np.ndarray  # their products with the keys' mean


class Room(NamedTuple):
    """A thread's own."""

    notes: np.ndarray
    weights: np.ndarray
    runs: np.ndarray
    keys: np.ndarray
    values: np.ndarray


@allocating
def make_queries(group: int, width: int) -> Queries:
    return Queries(zeroed(group, width), aligned(group, width), aligned(group, width), aligned(group))


@allocating
def make_room(group: int, key_dim: int, value_dim: int) -> Room:
    notes = aligned(NOTES, PIECE + RUN)
    weights = aligned(group, PIECE + RUN)
    return Room(notes, weights, room_for_runs(), scratch_for(key_dim), scratch_for(value_dim))


@internal
def read_queries(call: Call, owner: int, queries: Queries, scratch: np.ndarray) -> None:
    scaled, stretched, turned, shifts = queries
    width = call.key_dim
    for member in range(call.group):
        read_query(call, owner, member, 0, scaled, member)
        for j in range(0, width, RUN):
            store(scaled, member, j, load(scaled, member, j, RUN) * call.scaling)
    if not call.key_rotation:
        return

    scale, mean = key_basis(call, owner)
    for member in range(call.group):
        shift = np.float32(0)
        for j in range(width):
            stretched[member, j] = scaled[member, j] * float_at(scale, j, FLOAT16)
            shift += scaled[member, j] * float_at(mean, j, FLOAT16)
        shifts[member] = shift
    clear(turned)
    add_weighted(turned, stretched, stored(call.key_rotation, FLOAT32, width, 0), 0, width, scratch)
    for member in range(call.group):
        for j in range(width, turned.shape[1]):
            turned[member, j] = 0


@internal
def attend_piece(
    call: Call, piece: Piece, span: Span, queries: Queries, room: Room, sums: np.ndarray, masses: np.ndarray
) -> None:
    first = piece.first
    count = min(PIECE, span.length - first)
    fetch(span.keys, first, min(count, _HEAD_START))
    fetch(span.values, first, min(count, _HEAD_START))
    take_notes(room.notes, span, first, count)
    _hide(room.notes, span, first, count, oldest_seen(call, piece.span, piece.owner, 0))
    asking = queries.turned if span.steps else queries.scaled
    dot_products(room.weights, asking, span.keys, first, count, room.keys, room.runs)
    for member in range(call.group):
        shift = queries.shifts[member] if span.steps else np.float32(0)
        top, mass = _exponentiate(room.weights, member, room.notes, count, shift, call.cap)
        masses[TOP, member] = top
        masses[MASS, member] = mass
    clear(sums)
    add_weighted(sums, room.weights, span.values, first, count, room.values)


@internal
def _hide(notes: np.ndarray, span: Span, first: int, count: int, oldest: int) -> None:
    """Give no weight to expired pairs, or to the columns that fill up the last run."""
    if span.positions:
        for i in range(count):
            notes[LOG_WEIGHT, i] = (
                np.float32(-np.inf) if position_of(span, first + i) < oldest else notes[LOG_WEIGHT, i]
            )
    store(notes, LOG_WEIGHT, count, zeros(RUN) - np.inf)
    store(notes, KEY_STEP, count, zeros(RUN))
    store(notes, VALUE_STEP, count, zeros(RUN))


@internal
def _exponentiate(
    products: np.ndarray, row: int, notes: np.ndarray, count: int, shift: float, cap: float
) -> tuple[float, float]:
    """Turn a query's products with keys into factors for the values. Returns the largest logit and the weights' sum."""
    store(products, row, count, zeros(RUN))
    tops = zeros(RUN) + LOWEST
    for i in range(0, count, RUN):
        logits = load(products, row, i, RUN) * load(notes, KEY_STEP, i, RUN) + shift
        if cap:
            logits = capped(logits, cap)
        logits += load(notes, LOG_WEIGHT, i, RUN)
        store(products, row, i, logits)
        tops = maximum(tops, logits)
    top = largest(tops)
    mass = zeros(RUN)
    for i in range(0, count, RUN):
        weights = exp(load(products, row, i, RUN) - top)
        store(products, row, i, weights * load(notes, VALUE_STEP, i, RUN))
        mass += weights
    return top, total(mass)
