"""Rehearsal's passes over all entries: undoing RoPE, measuring each value's effect, and clustering."""

import triton.language as tl

from kvcompress.kernels.triton import tiles
from kvcompress.kernels.triton.compressing import WIDE
from kvcompress.kernels.triton.launching import kernel


@kernel(aligned=("vectors", "turned"))
def rotate_halves(vectors, by, frequencies, turned, count, DIM: tl.constexpr, N: tl.constexpr):
    """Shift the RoPE of `vectors [count, DIM]` by `by [count]`. Channel c pairs with channel c + DIM / 2."""
    HALF: tl.constexpr = DIM // 2
    rows = tl.program_id(0).to(tl.int64) * N + tl.arange(0, N)
    present = rows < count
    angles = tl.load(by + rows, mask=present, other=0.0)[:, None] * tl.load(frequencies + tl.arange(0, HALF))[None, :]
    cos, sin = tl.cos(angles), tl.sin(angles)
    first = tiles.load_vectors(vectors, rows * DIM, present, HALF, HALF).to(tl.float32)
    second = tiles.load_vectors(vectors + HALF, rows * DIM, present, HALF, HALF).to(tl.float32)
    tiles.store_vectors(turned, rows * DIM, present, first * cos - second * sin, HALF)
    tiles.store_vectors(turned + HALF, rows * DIM, present, second * cos + first * sin, HALF)


@kernel(aligned=("vectors", "origins", "metrics"))
def square_distances(
    vectors,  # [H, size, DIM]
    origins,  # [H, DIM]
    metrics,  # [H, DIM, DIM]
    squares,  # [H, size] float32
    size,
    DIM: tl.constexpr,
    N: tl.constexpr,
    TILES: tl.constexpr,
):
    head = tl.program_id(1).to(tl.int64)
    metric = tl.load(metrics + (head * DIM + tl.arange(0, DIM)[:, None]) * DIM + tl.arange(0, DIM)[None, :]).to(WIDE)
    origin = tl.load(origins + head * DIM + tl.arange(0, DIM))[None, :]
    start = tl.program_id(0) * TILES * N
    for first in range(start, tl.minimum(start + TILES * N, size), N):
        present = first + tl.arange(0, N) < size
        slots = head * size + first + tl.arange(0, N)
        offsets = (tiles.load_vectors(vectors, slots * DIM, present, DIM, DIM).to(tl.float32) - origin).to(WIDE)
        tl.store(squares + slots, tl.sum(tiles.product(offsets, metric) * offsets, 1), mask=present)


@kernel(aligned=("keys", "values", "towards"))
def find_nearest(
    keys,  # [H, size, DIM]
    values,
    masses,  # [H, size] float32. An entry with none is not read
    towards,  # [H, CLUSTERS, 2 DIM]
    squares,  # [H, CLUSTERS] float32
    nearest,  # [H, size]: the cluster with the least `squares - 2 * towards @ (the key beside the value)`
    size,
    DIM: tl.constexpr,
    CLUSTERS: tl.constexpr,
    N: tl.constexpr,
    TILES: tl.constexpr,
):
    head = tl.program_id(1).to(tl.int64)
    clusters = head * CLUSTERS + tl.arange(0, CLUSTERS)[None, :]
    towards += clusters * 2 * DIM + tl.arange(0, DIM)[:, None]
    towards_keys, towards_values = tl.load(towards).to(WIDE), tl.load(towards + DIM).to(WIDE)
    start = tl.program_id(0) * TILES * N
    for first in range(start, tl.minimum(start + TILES * N, size), N):
        present = first + tl.arange(0, N) < size
        slots = head * size + first + tl.arange(0, N)
        counts = tl.load(masses + slots, mask=present, other=0.0) > 0
        products = tiles.product(tiles.load_vectors(keys, slots * DIM, counts, DIM, DIM).to(WIDE), towards_keys)
        tile = tiles.load_vectors(values, slots * DIM, counts, DIM, DIM).to(WIDE)
        distances = tl.load(squares + clusters) - 2 * tiles.add_product(products, tile, towards_values)
        tl.store(nearest + slots, tl.argmin(distances, 1), mask=present)


@kernel(aligned=("keys", "values", "sums"))
def sum_members(
    keys,  # [H, size, DIM]
    values,
    masses,  # [H, size] float32
    joined,  # [H, size]: each entry's cluster
    sums,  # [H, programs, CLUSTERS, 2 DIM] float32: of each cluster's keys and values, by their masses
    totals,  # [H, programs, CLUSTERS] float32: of those masses
    size,
    DIM: tl.constexpr,
    CLUSTERS: tl.constexpr,
    N: tl.constexpr,
    TILES: tl.constexpr,
):
    head = tl.program_id(1).to(tl.int64)
    clusters = tl.arange(0, CLUSTERS)
    key_sums, value_sums = tl.zeros([CLUSTERS, DIM], tl.float32), tl.zeros([CLUSTERS, DIM], tl.float32)
    total = tl.zeros([CLUSTERS], tl.float32)
    start = tl.program_id(0) * TILES * N
    for first in range(start, tl.minimum(start + TILES * N, size), N):
        slots = head * size + first + tl.arange(0, N)
        mass = tl.load(masses + slots, mask=first + tl.arange(0, N) < size, other=0.0)
        is_member = clusters[:, None] == tl.load(joined + slots, mask=mass > 0, other=-1).to(tl.int32)[None, :]
        members = tl.where(is_member, mass[None, :], 0.0).to(WIDE)
        key_tile = tiles.load_vectors(keys, slots * DIM, mass > 0, DIM, DIM).to(WIDE)
        value_tile = tiles.load_vectors(values, slots * DIM, mass > 0, DIM, DIM).to(WIDE)
        key_sums = tiles.add_product(key_sums, members, key_tile)
        value_sums = tiles.add_product(value_sums, members, value_tile)
        total += tl.sum(members.to(tl.float32), 1)
    rows = (head * tl.num_programs(0) + tl.program_id(0)) * CLUSTERS + clusters
    sums += rows[:, None] * 2 * DIM + tl.arange(0, DIM)[None, :]
    tl.store(sums, key_sums)
    tl.store(sums + DIM, value_sums)
    tl.store(totals + rows, total)
