"""Attention for one token: each pair is read once, for all the query heads of its group.

Heads are cut into pieces that threads claim in turn. Very different lengths then keep all threads busy, and their
number changes no result. Matrices have G rows for each owner, or for each piece.
"""

import numba
import numpy as np

from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call
from kvcompress.kernels.cpu.memory import float_at
from kvcompress.kernels.cpu.products import BLOCK, add_weighted, dot_products
from kvcompress.kernels.cpu.spans import (
    KEY_STEP,
    LOG_WEIGHT,
    NOTES,
    POSITION,
    VALUE_STEP,
    Span,
    oldest_seen,
    sink_of,
    span_of,
    stored_owner,
    take_notes,
)
from kvcompress.kernels.cpu.threads import allocating, claim, internal, threaded
from kvcompress.kernels.cpu.unpacking import stored, unpack
from kvcompress.kernels.cpu.vectors import (
    LOWEST,
    RUN,
    aligned,
    capped,
    exp,
    if_less,
    largest,
    load,
    maximum,
    store,
    total,
    zeroed,
    zeros,
)

_PIECE = 512  # pairs in a job


@threaded
def attend(calls: np.ndarray, banks: np.ndarray, outputs: np.ndarray, threads: int) -> None:
    """Fill `outputs [B H G, Dv]`, for the one call in `calls`."""
    queries, turned, shifts = _read_queries(calls[0])
    pieces, sums, masses = _cut(calls[0], banks)
    counter = np.zeros(1, np.int64)
    if threads == 1:  # a forked process may not enter OpenMP
        _work(calls, banks, queries, turned, shifts, pieces, sums, masses, counter)
    else:
        for _ in numba.prange(threads):
            _work(calls, banks, queries, turned, shifts, pieces, sums, masses, counter)
    _combine(calls[0], banks, pieces, sums, masses, outputs)


@allocating
def _read_queries(call: Call) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scaled queries, the same in their keys' basis, and their products with the keys' mean."""
    count = call.rows * call.heads * call.group
    width = call.key_width
    queries = zeroed(count, width)
    unpack(stored(call.query, call.query_format, width, 0), 0, count, queries)
    for query in range(count):
        for j in range(0, width, RUN):
            store(queries, query, j, load(queries, query, j, RUN) * call.scaling)

    turned = zeroed(count, width)
    shifts = np.zeros(count, np.float32)
    if call.key_rotation:
        stretched = aligned(count, width)
        for query in range(count):
            first = stored_owner(call, query // call.group) * width
            shift = np.float32(0)
            for j in range(width):
                stretched[query, j] = queries[query, j] * float_at(call.key_scale, first + j, FLOAT16)
                shift += queries[query, j] * float_at(call.key_mean, first + j, FLOAT16)
            shifts[query] = shift
        add_weighted(turned, stretched, stored(call.key_rotation, FLOAT32, width, 0), width, zeroed(BLOCK, width))
    return queries, turned, shifts


@allocating
def _cut(call: Call, banks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each piece's owner, its bank and its first pair in their span; and room for the pieces' results."""
    owners = call.rows * call.heads
    count = 0
    for owner in range(owners):
        for bank in range(len(banks)):
            count += -(-span_of(call, banks[bank], owner, 0, 0).length // _PIECE)
    pieces = np.empty((count, 3), np.int64)
    piece = 0
    for owner in range(owners):
        for bank in range(len(banks)):
            for first in range(0, span_of(call, banks[bank], owner, 0, 0).length, _PIECE):
                pieces[piece, 0] = owner
                pieces[piece, 1] = bank
                pieces[piece, 2] = first
                piece += 1
    return pieces, zeroed(count * call.group, call.value_width), aligned(count * call.group, 2)


@allocating
def _work(
    calls: np.ndarray,
    banks: np.ndarray,
    queries: np.ndarray,
    turned: np.ndarray,
    shifts: np.ndarray,
    pieces: np.ndarray,
    sums: np.ndarray,
    masses: np.ndarray,
    counter: np.ndarray,
) -> None:
    """For each piece and query: the weighted sum of the values, the largest logit, and the sum of the weights."""
    call = calls[0]
    notes = aligned(NOTES, _PIECE + RUN)
    weights = aligned(call.group, _PIECE + RUN)
    key_block = zeroed(BLOCK, call.key_width)
    value_block = zeroed(BLOCK, call.value_width)
    piece = claim(counter)
    while piece < len(pieces):
        owner = pieces[piece, 0]
        bank = banks[pieces[piece, 1]]
        first = pieces[piece, 2]
        whole = span_of(call, bank, owner, 0, 0)
        span = Span(whole.start + first, min(_PIECE, whole.length - first), whole.slot + first, whole.mask)
        keys = stored(bank.keys, bank.format, call.key_width, span.start)
        values = stored(bank.values, bank.format, call.value_width, span.start)
        group = slice(owner * call.group, (owner + 1) * call.group)
        results = slice(piece * call.group, (piece + 1) * call.group)

        take_notes(notes, 0, bank, span)
        _hide(notes, span.length, oldest_seen(call, bank, owner, 0))
        dot_products(weights, turned[group] if bank.steps else queries[group], keys, span.length, key_block)
        for member in range(call.group):
            shift = shifts[group.start + member] if bank.steps else np.float32(0)
            top, mass = _exponentiate(weights, member, notes, span.length, shift, call.cap)
            masses[results.start + member, 0] = top
            masses[results.start + member, 1] = mass
        add_weighted(sums[results], weights, values, span.length, value_block)
        piece = claim(counter)


@internal
def _hide(notes: np.ndarray, count: int, oldest: int) -> None:
    """Give no weight to expired pairs, or to the columns that fill up the last run."""
    for i in range(0, count, RUN):
        log_weights = load(notes, LOG_WEIGHT, i, RUN)
        store(notes, LOG_WEIGHT, i, if_less(load(notes, POSITION, i, RUN), oldest, -np.inf, log_weights))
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


@allocating
def _combine(
    call: Call, banks: np.ndarray, pieces: np.ndarray, sums: np.ndarray, masses: np.ndarray, outputs: np.ndarray
) -> None:
    """Weigh each piece by its share of the softmax, and bring the rounded ones out of their values' basis."""
    count, width = outputs.shape
    plain = zeroed(count, width)
    turned = zeroed(count, width)
    turned_share = np.zeros(count, np.float32)
    end = 0
    for owner in range(call.rows * call.heads):
        first = end
        while end < len(pieces) and pieces[end, 0] == owner:
            end += 1
        for member in range(call.group):
            query = owner * call.group + member
            results = range(first * call.group + member, end * call.group, call.group)
            sink = sink_of(call, owner, member)
            top = sink
            for result in results:
                top = max(top, masses[result, 0])
            mass = np.exp(sink - top)
            for result in results:
                mass += np.exp(masses[result, 0] - top) * masses[result, 1]
            for result in results:
                factor = np.exp(masses[result, 0] - top) / mass
                target = plain
                if banks[pieces[result // call.group, 1]].steps:
                    target = turned
                    turned_share[query] += factor * masses[result, 1]
                for j in range(0, width, RUN):
                    store(target, query, j, load(target, query, j, RUN) + factor * load(sums, result, j, RUN))

    if call.value_rotation:
        back = zeroed(count, width)
        add_weighted(back, turned, stored(call.value_rotation, FLOAT32, width, 0), width, zeroed(BLOCK, width))
        for query in range(count):
            first = stored_owner(call, query // call.group) * width
            for j in range(width):
                plain[query, j] += back[query, j] * float_at(call.value_scale, first + j, FLOAT16)
                plain[query, j] += turned_share[query] * float_at(call.value_mean, first + j, FLOAT16)
    for query in range(count):
        for j in range(width):
            outputs[query, j] = plain[query, j]
