"""Attention for many tokens, which waits on arithmetic.

An owner's queries are taken token by token, and cut into tiles. A thread claims a tile at a time, so the number of
threads changes no result.
"""

import numba
import numpy as np

from kvcompress.kernels.cpu.layout import FLOAT16, Bank, Call
from kvcompress.kernels.cpu.memory import float_at, matrix_at
from kvcompress.kernels.cpu.spans import NOTES, oldest_seen, sink_of, span_of, stored_owner, take_notes
from kvcompress.kernels.cpu.threads import allocating, claim, threaded
from kvcompress.kernels.cpu.tiles import LATEST, OLDEST, SHIFT, TERMS, multiply, score, weigh
from kvcompress.kernels.cpu.unpacking import stored, unpack
from kvcompress.kernels.cpu.vectors import LANES, Vector, aligned, exp, load, store, zeroed, zeros


@threaded
def attend(
    calls: np.ndarray, banks: np.ndarray, order: np.ndarray, longest: int, outputs: np.ndarray, threads: int
) -> None:
    """Fill `outputs [B, t, H G, Dv]`, for the one call in `calls`.

    `order` has the longest owner first, so that no long job comes last. That one has `longest` pairs, with its tail.
    """
    counter = np.zeros(1, np.int64)
    if threads == 1:  # a forked process may not enter OpenMP
        _work(calls, banks, order, longest, outputs, counter)
    else:
        for _ in numba.prange(threads):
            _work(calls, banks, order, longest, outputs, counter)


@allocating
def _work(
    calls: np.ndarray, banks: np.ndarray, order: np.ndarray, longest: int, outputs: np.ndarray, counter: np.ndarray
) -> None:
    call = calls[0]
    count = call.tokens * call.group
    tiles = -(-count // LANES)
    logits = aligned(longest, LANES)
    notes = aligned(NOTES, longest)
    job = claim(counter)
    while job < len(order) * tiles:
        owner = order[job // tiles]
        queries = range(job % tiles * LANES, min((job % tiles + 1) * LANES, count))
        sums = _attend_tile(call, banks, owner, queries, logits, notes)
        for lane, query in enumerate(queries):
            token, member = divmod(query, call.group)
            output = outputs[owner // call.heads, token, owner % call.heads * call.group + member]
            for j in range(len(output)):
                output[j] = sums[j, lane]
        job = claim(counter)


@allocating
def _attend_tile(
    call: Call, banks: np.ndarray, owner: int, queries: range, logits: np.ndarray, notes: np.ndarray
) -> np.ndarray:
    """The outputs `[Dv, LANES]`."""
    first_token = queries.start // call.group
    last_token = (queries.stop - 1) // call.group
    tile, sink = _read_queries(call, owner, queries)
    turned = tile
    shift = zeros(LANES)
    if call.key_rotation:
        turned, shift = _into_key_basis(call, owner, tile)

    top = sink
    start = 0
    for index in range(len(banks)):
        bank = banks[index]
        span = span_of(call, bank, owner, first_token, last_token)
        keys = stored(bank.keys, bank.format, call.key_width, span.start)
        take_notes(notes, start, bank, span)
        terms = _terms(call, bank, owner, queries, shift)
        top = score(logits, notes, start, span.length, keys, turned if bank.steps else tile, terms, call.cap, top)
        start += span.length

    sums = zeroed(call.value_width, LANES)
    mass = zeros(LANES)
    start = 0
    for index in range(len(banks)):
        bank = banks[index]
        span = span_of(call, bank, owner, first_token, last_token)
        values = stored(bank.values, bank.format, call.value_width, span.start)
        mass += weigh(logits, notes, start, span.length, values, sums, top)
        if bank.steps and not banks[index + 1].steps:  # the last rounded bank
            sums = _out_of_value_basis(call, owner, sums, mass)
        start += span.length

    mass += exp(sink - top)
    for j in range(len(sums)):
        store(sums, j, 0, load(sums, j, 0, LANES) / mass)
    return sums


@allocating
def _read_queries(call: Call, owner: int, queries: range) -> tuple[np.ndarray, Vector]:
    """The scaled queries `[Dk, LANES]`, and their sinks."""
    vectors = stored(call.query, call.query_format, call.key_width, owner * call.group * call.tokens)
    vector = aligned(1, call.key_width)
    tile = zeroed(call.key_width, LANES)
    sinks = zeroed(1, LANES)
    for lane, query in enumerate(queries):
        token, member = divmod(query, call.group)
        unpack(vectors, member * call.tokens + token, 1, vector)
        for j in range(call.key_width):
            tile[j, lane] = vector[0, j] * call.scaling
        sinks[0, lane] = sink_of(call, owner, member)
    return tile, load(sinks, 0, 0, LANES)


@allocating
def _terms(call: Call, bank: Bank, owner: int, queries: range, shift: Vector) -> np.ndarray:
    terms = zeroed(TERMS, LANES)
    if bank.steps:
        store(terms, SHIFT, 0, shift)
    for lane, query in enumerate(queries):
        token = query // call.group
        terms[OLDEST, lane] = oldest_seen(call, bank, owner, token)
        terms[LATEST, lane] = np.inf if bank.offsets else call.tail_length - call.tokens + token
    return terms


@allocating
def _into_key_basis(call: Call, owner: int, tile: np.ndarray) -> tuple[np.ndarray, Vector]:
    """The queries as they meet codes, and their products with the keys' mean."""
    width = call.key_width
    first = stored_owner(call, owner) * width
    stretched = aligned(width, LANES)
    shift = zeros(LANES)
    for j in range(width):
        channel = load(tile, j, 0, LANES)
        store(stretched, j, 0, channel * float_at(call.key_scale, first + j, FLOAT16))
        shift += channel * float_at(call.key_mean, first + j, FLOAT16)
    return _rotated(stretched, call.key_rotation), shift


@allocating
def _out_of_value_basis(call: Call, owner: int, sums: np.ndarray, mass: Vector) -> np.ndarray:
    first = stored_owner(call, owner) * call.value_width
    sums = _rotated(sums, call.value_rotation)
    for j in range(call.value_width):
        channel = load(sums, j, 0, LANES) * float_at(call.value_scale, first + j, FLOAT16)
        store(sums, j, 0, channel + mass * float_at(call.value_mean, first + j, FLOAT16))
    return sums


@allocating
def _rotated(tile: np.ndarray, rotation: int) -> np.ndarray:
    rotated = aligned(len(tile), LANES)
    multiply(rotated, matrix_at(rotation, len(tile), len(tile)), tile, False)
    return rotated
