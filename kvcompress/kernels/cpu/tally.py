"""How many queries attend to one head, summed up by query and by pair. A thread claims a tile of queries at a time."""

from typing import NamedTuple

import numba
import numpy as np

from kvcompress.kernels.cpu.spans import NOTES, Span, take_notes
from kvcompress.kernels.cpu.threads import allocating, claim, internal, threaded
from kvcompress.kernels.cpu.tiles import LATEST, OLDEST, TERMS, score, weigh
from kvcompress.kernels.cpu.unpacking import stored
from kvcompress.kernels.cpu.vectors import LANES, LOWEST, aligned, largest, load, store, totals, zeroed, zeros

# The rows of `by_lane`, which has a column for each query of a tile.
_TOP = 0  # the largest logit
_MASS = 1  # the sum of the weights, when that logit has the weight 1
_SHARE = 2
_SCALE = 3  # from those weights to parts of the whole softmax


class Queries(NamedTuple):
    """m queries, and room for their results. A query that sees no pair leaves its room as it was."""

    vectors: np.ndarray  # [m, Dk], scaled
    rivals: np.ndarray  # [m]: logits that take a share of the pairs' weights, but not of the outputs
    oldest: np.ndarray  # [m]: the first position that each sees
    outputs: np.ndarray  # [m, Dv]
    log_mass: np.ndarray  # [m]


@threaded
def tally(queries: Queries, banks: np.ndarray, count: int, cap: float, threads: int) -> np.ndarray:
    """Fill in the queries' results, and return `[4, count]` for the pairs of the one unrounded bank in `banks`.

    That is each pair's largest weight, the sum, the sum of squares, and the sum with each query counted by its share.
    """
    tiles = -(-len(queries.vectors) // LANES)
    counter = np.zeros(1, np.int64)
    by_tile = np.empty((tiles, count, 4), np.float32)
    if threads == 1:  # a forked process may not enter OpenMP
        _work(queries, banks, cap, by_tile, counter)
    else:
        for _ in numba.prange(threads):
            _work(queries, banks, cap, by_tile, counter)
    return _merge(by_tile)


@allocating
def _work(queries: Queries, banks: np.ndarray, cap: float, by_tile: np.ndarray, counter: np.ndarray) -> None:
    vectors, rivals, oldest, outputs, log_mass = queries
    bank = banks[0]
    count = by_tile.shape[1]
    keys = stored(bank.keys, bank.format, vectors.shape[1], 0)
    values = stored(bank.values, bank.format, outputs.shape[1], 0)
    logits = aligned(count, LANES)
    notes = aligned(NOTES, count)
    take_notes(notes, 0, bank, Span(0, count, 0, 0))
    job = claim(counter)
    while job < len(by_tile):
        members = range(job * LANES, min((job + 1) * LANES, len(vectors)))
        tile = zeroed(keys.width, LANES)
        terms = zeroed(TERMS, LANES)
        for lane, query in enumerate(members):
            terms[OLDEST, lane] = oldest[query]
            terms[LATEST, lane] = np.inf
            for j in range(keys.width):
                tile[j, lane] = vectors[query, j]

        sums = zeroed(values.width, LANES)
        top = score(logits, notes, 0, count, keys, tile, terms, np.float32(cap), zeros(LANES) + LOWEST)
        mass = weigh(logits, notes, 0, count, values, sums, top)

        by_lane = zeroed(4, LANES)
        store(by_lane, _TOP, 0, top)
        store(by_lane, _MASS, 0, mass)
        for lane, query in enumerate(members):
            if by_lane[_MASS, lane] != 0:
                log_mass[query] = by_lane[_TOP, lane] + np.log(by_lane[_MASS, lane])
                by_lane[_SHARE, lane] = 1 / (1 + np.exp(rivals[query] - log_mass[query]))
                by_lane[_SCALE, lane] = by_lane[_SHARE, lane] / by_lane[_MASS, lane]
                for j in range(values.width):
                    outputs[query, j] = sums[j, lane] / by_lane[_MASS, lane]
        _sum_by_pair(by_tile[job], logits, by_lane)
        job = claim(counter)


@internal
def _sum_by_pair(sums: np.ndarray, unscaled: np.ndarray, by_lane: np.ndarray) -> None:
    share = load(by_lane, _SHARE, 0, LANES)
    scale = load(by_lane, _SCALE, 0, LANES)
    for i in range(len(sums)):
        weights = load(unscaled, i, 0, LANES) * scale
        store(sums, i, 0, totals(weights, weights, weights * weights, weights * share))
        sums[i, 0] = largest(weights)


@allocating
def _merge(by_tile: np.ndarray) -> np.ndarray:
    sums = np.zeros((4, by_tile.shape[1]), np.float32)
    for tile in range(len(by_tile)):
        for i in range(by_tile.shape[1]):
            sums[0, i] = max(sums[0, i], by_tile[tile, i, 0])
            for kind in range(1, 4):
                sums[kind, i] += by_tile[tile, i, kind]
    return sums
