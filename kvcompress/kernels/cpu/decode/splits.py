"""One token's attention to a split of a KV head. Matrices have a row for each of the head's G queries."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.decode.products import add_weighted, dot_products, scratch_for, scratch_for_runs
from kvcompress.kernels.cpu.helpers import allocating, internal
from kvcompress.kernels.cpu.intrinsics.arrays import aligned, clear, zeroed
from kvcompress.kernels.cpu.intrinsics.memory import float_at
from kvcompress.kernels.cpu.intrinsics.vectors import (
    LOWEST,
    RUN,
    capped,
    exp,
    largest,
    load,
    maximum,
    store,
    total,
    zeros,
)
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call
from kvcompress.kernels.cpu.ranges import (
    KEY_STEP,
    LOG_WEIGHT,
    NUM_SCALARS,
    VALUE_STEP,
    KVRange,
    head_of,
    load_scalars,
    oldest_seen,
    position_of,
    read_query,
)
from kvcompress.kernels.cpu.unpacking import fetch, stored

SPLIT_SIZE = 512  # the most entries in a split
_PREFETCHED = 32  # entries that are prefetched when a split begins

# The rows of a split's `masses`, which has a column for each query.
TOP = 0  # the largest logit
MASS = 1  # the sum of the weights, when that logit has the weight 1


class Split(NamedTuple):
    call: int
    batch_head: int
    token: int
    range_index: int  # as `range_of` takes it
    first: int  # the split's first entry in that range
    first_split: int  # the index of the first split of that KV head and token


class Queries(NamedTuple):
    """A KV head's queries, in each form that is needed."""

    scaled: np.ndarray
    stretched: np.ndarray  # multiplied by the keys' scale
    rotated: np.ndarray  # and then rotated, so that they can be multiplied with codes
    shifts: np.ndarray  # their products with the keys' mean


class Workspace(NamedTuple):
    """A thread's scratch arrays."""

    scalars: np.ndarray
    weights: np.ndarray
    runs: np.ndarray
    keys: np.ndarray
    values: np.ndarray


@allocating
def make_queries(group: int, dim: int) -> Queries:
    return Queries(zeroed(group, dim), aligned(group, dim), aligned(group, dim), aligned(group))


@allocating
def make_workspace(group: int, key_dim: int, value_dim: int) -> Workspace:
    scalars = aligned(NUM_SCALARS, SPLIT_SIZE + RUN)
    weights = aligned(group, SPLIT_SIZE + RUN)
    return Workspace(scalars, weights, scratch_for_runs(), scratch_for(key_dim), scratch_for(value_dim))


@internal
def read_queries(call: Call, batch_head: int, token: int, queries: Queries, scratch: np.ndarray) -> None:
    scaled, stretched, rotated, shifts = queries
    dim = call.key_dim
    for member in range(call.group):
        read_query(call, batch_head, member, token, scaled, member)
        for j in range(0, dim, RUN):
            store(scaled, member, j, load(scaled, member, j, RUN) * call.scaling)
    head = head_of(call, batch_head)
    if not head.quantised_runs:
        return

    for member in range(call.group):
        shift = np.float32(0)
        for j in range(dim):
            stretched[member, j] = scaled[member, j] * float_at(head.key_scale, j, FLOAT16)
            shift += scaled[member, j] * float_at(head.key_mean, j, FLOAT16)
        shifts[member] = shift
    clear(rotated)
    add_weighted(rotated, stretched, stored(call.key_rotation, FLOAT32, dim, 0), 0, dim, scratch)
    for member in range(call.group):
        for j in range(dim, rotated.shape[1]):
            rotated[member, j] = 0


@internal
def attend_split(
    call: Call,
    split: Split,
    kv_range: KVRange,
    queries: Queries,
    workspace: Workspace,
    sums: np.ndarray,
    masses: np.ndarray,
) -> None:
    first = split.first
    count = min(SPLIT_SIZE, kv_range.length - first)
    fetch(kv_range.keys, first, min(count, _PREFETCHED))
    fetch(kv_range.values, first, min(count, _PREFETCHED))
    load_scalars(workspace.scalars, kv_range, first, count)
    _hide(workspace.scalars, kv_range, first, count, oldest_seen(call, split.batch_head, split.token, False))
    in_basis = queries.rotated if kv_range.steps else queries.scaled
    dot_products(workspace.weights, in_basis, kv_range.keys, first, count, workspace.keys, workspace.runs)
    for member in range(call.group):
        shift = queries.shifts[member] if kv_range.steps else np.float32(0)
        top, mass = _exponentiate(workspace.weights, member, workspace.scalars, count, shift, call.cap)
        masses[TOP, member] = top
        masses[MASS, member] = mass
    clear(sums)
    add_weighted(sums, workspace.weights, kv_range.values, first, count, workspace.values)


@internal
def _hide(scalars: np.ndarray, kv_range: KVRange, first: int, count: int, oldest: int) -> None:
    """Give no weight to entries outside the sliding window, or to the columns that pad the last run."""
    if kv_range.positions:
        for i in range(count):
            scalars[LOG_WEIGHT, i] = (
                np.float32(-np.inf) if position_of(kv_range, first + i) < oldest else scalars[LOG_WEIGHT, i]
            )
    store(scalars, LOG_WEIGHT, count, zeros(RUN) - np.inf)
    store(scalars, KEY_STEP, count, zeros(RUN))
    store(scalars, VALUE_STEP, count, zeros(RUN))


@internal
def _exponentiate(
    products: np.ndarray, row: int, scalars: np.ndarray, count: int, shift: float, cap: float
) -> tuple[float, float]:
    """Turn a query's products with keys into factors for the values. Returns the largest logit and the weights' sum."""
    store(products, row, count, zeros(RUN))
    tops = zeros(RUN) + LOWEST
    for i in range(0, count, RUN):
        logits = load(products, row, i, RUN) * load(scalars, KEY_STEP, i, RUN) + shift
        if cap:
            logits = capped(logits, cap)
        logits += load(scalars, LOG_WEIGHT, i, RUN)
        store(products, row, i, logits)
        tops = maximum(tops, logits)
    top = largest(tops)
    mass = zeros(RUN)
    for i in range(0, count, RUN):
        weights = exp(load(products, row, i, RUN) - top)
        store(products, row, i, weights * load(scalars, VALUE_STEP, i, RUN))
        mass += weights
    return top, total(mass)
