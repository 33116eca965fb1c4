"""Launching the kernels of `kernels/triton/compressing/`. Nothing here waits for the device."""

from collections.abc import Sequence
from functools import cache
from math import ceil
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kvcompress import tuning
from kvcompress.kernels.tables import ALIGNMENT
from kvcompress.kernels.triton.compressing.measuring import find_nearest, rotate_halves, square_distances, sum_members
from kvcompress.kernels.triton.compressing.packing import pack_slots, unpack_heads
from kvcompress.kernels.triton.compressing.quantising import quantise_vectors
from kvcompress.kernels.triton.launching import INTERPRETED, Launcher, target_of
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.packing import packed_bytes
from kvcompress.storage.quantiser import Basis, Quantised, error_feedback, grids, rotation
from kvcompress.storage.tensors import upload

__all__ = ["INTERPRETED", "cluster_sums", "distances", "pack", "quantise", "rotate", "unpack"]

TILES = {
    "pack_slots": {"N": 64},
    "unpack_heads": {"N": 64, "num_warps": 8},
    "quantise_vectors": {"N": 64, "num_warps": 8},
    "rotate_halves": {"N": 32, "num_warps": 8},
    "square_distances": {"N": 64, "TILES": 8, "num_warps": 4},
    "find_nearest": {"N": 64, "TILES": 8, "num_warps": 4},
    "sum_members": {"N": 64, "TILES": 32, "num_warps": 8},
}


def pack(codes: Tensor, slots: Tensor, bits: int) -> Tensor:
    """Return `pack_codes(codes[slots], bits)`, for `codes [entries, D]`."""
    packed = codes.new_empty(len(slots), packed_bytes(codes.shape[1], bits))
    launch = _launcher(pack_slots, codes.device, DIM=codes.shape[1], BITS=bits)
    launch(_grid(launch, len(slots), 1), _aligned(codes), slots, packed, len(slots))
    return packed


def unpack(
    packed: Sequence[tuple[int, Sequence[Tensor]]], lengths: np.ndarray, slots: np.ndarray, into: KVEntries
) -> None:
    """Decode `packed` tensors, each given by its bits and its columns, `into` fresh entries that have their bases.

    Their heads have `lengths [packed tensors, H]`, and go to the flat `slots [packed tensors, H]` and those after.
    """
    assert into.codes is not None
    heads, _, dim = into.keys.shape
    device = into.keys.device
    launch = _launcher(unpack_heads, device, DIM=dim)
    runs = upload(np.stack([lengths.cumsum(1) - lengths, lengths, slots], 2, dtype=np.int64), device)
    key_basis, value_basis = into.codes.key_basis, into.codes.value_basis
    bases = torch.stack([key_basis.mean, key_basis.scale, value_basis.mean, value_basis.scale])
    for run, (bits, (*columns, positions)) in enumerate(packed):
        launch(
            _grid(launch, lengths[run].max(), heads),
            *(runs, run, bits, *map(_aligned, columns), positions.int().contiguous()),
            *(bases, rotation(dim, device, torch.float16), *into.columns),
        )


def quantise(
    vectors: Tensor,
    bits: Tensor,
    held_bits: Tensor,
    codes: Tensor,
    basis: Basis,
    metric: Tensor | None,
    feedback: Tensor | None,
    direction: Tensor | None = None,
    decodes: bool = False,
) -> Quantised:
    """See `quantise_fewer` in `storage/quantiser.py`. It costs little more than a copy where no entry changes."""
    heads, size, dim = vectors.shape
    device = vectors.device
    if metric is None:  # all coordinates then count alike, and need no feedback
        metric = torch.diag_embed(basis.scale.float() ** -2)
    feedback = error_feedback(basis, metric) if feedback is None else feedback
    vectors, codes = _aligned(vectors), _copy(codes)
    decoded = _copy(vectors) if decodes else vectors
    steps = basis.mean.new_empty(heads, size)
    errors = vectors.new_empty(heads, size, dtype=torch.float32)
    launch = _launcher(quantise_vectors, device, DIM=dim)
    launch(
        _grid(launch, size, heads),
        *(vectors, bits.byte().contiguous(), held_bits.contiguous(), size),
        *(*map(_aligned, (basis.mean, basis.scale, metric.bfloat16(), feedback)), rotation(dim, device, torch.float16)),
        *(grids(device), codes, steps, int(decodes), decoded),
        *((basis.mean if direction is None else direction).float().contiguous(), errors),
    )
    return Quantised(codes, steps, decoded, None if direction is None else errors)


def rotate(vectors: Tensor, by: Tensor, frequencies: Tensor) -> Tensor:
    """Shift each of `vectors [..., D]` by its own `by [...]`, under a RoPE that pairs a head's two halves."""
    turned = vectors.new_empty(vectors.shape)
    launch = _launcher(rotate_halves, vectors.device, DIM=vectors.shape[-1])
    launch(
        _grid(launch, by.numel(), 1),
        _aligned(vectors),
        *(x.float().contiguous() for x in (by, frequencies)),
        turned,
        by.numel(),
    )
    return turned


def distances(vectors: Tensor, origin: Tensor, metric: Tensor) -> Tensor:
    """Return the squared distances `[H, n]` of `vectors [H, n, D]` from `origin [H, 1, D]`, in `metric [H, D, D]`."""
    heads, size, dim = vectors.shape
    squares = vectors.new_empty(heads, size, dtype=torch.float32)
    launch = _launcher(square_distances, vectors.device, DIM=dim)
    launch(_grid(launch, size, heads), *map(_aligned, (vectors, origin.float(), metric.bfloat16())), squares, size)
    return squares


def cluster_sums(
    entries: KVEntries, origin: Tensor, mass: Tensor, seeded: Tensor, towards: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    """Run an iteration of k-means. Return each cluster's weighted sum of points `[H, c, 2 D]`, and its mass `[H, c]`.

    A point is a key beside its value, less `origin [H, 1, 2 D]`. It joins the cluster that it has `seeded [H, n]`, or
    else the one with the least `squares [H, c] - 2 * point @ towards [H, c, 2 D]`.
    """
    heads, size, dim = entries.keys.shape
    count, most = squares.shape[1], tuning.MAX_CENTROIDS
    keys, values, mass, origin = *map(_aligned, (entries.keys, entries.values, mass)), origin.float()
    # The origin is allowed for here, so that the entries go straight to the tensor cores.
    towards = pad(towards.bfloat16(), (0, 0, 0, most - count))
    squares = pad(squares, (0, most - count), value=torch.inf).add_((towards * origin).sum(2), alpha=2)
    nearest = torch.empty_like(mass, dtype=torch.long)
    launch = _launcher(find_nearest, mass.device, DIM=dim, CLUSTERS=most)
    launch(_grid(launch, size, heads), keys, values, mass, _aligned(towards), squares, nearest, size)

    launch = _launcher(sum_members, mass.device, DIM=dim, CLUSTERS=most)
    grid = _grid(launch, size, heads)
    sums, totals = mass.new_empty(heads, grid[0], most, 2 * dim), mass.new_empty(heads, grid[0], most)
    launch(grid, keys, values, mass, nearest.where(seeded < 0, seeded).contiguous(), sums, totals, size)
    totals = totals[:, :, :count].sum(1)
    return sums[:, :, :count].sum(1).addcmul_(totals[..., None], origin, value=-1), totals


@cache
def _launcher(kernel: Any, device: torch.device, **constants: int) -> Launcher:
    tile = {"num_stages": 1} | TILES[kernel.__name__]
    target = target_of(device)
    if kernel is quantise_vectors and target is not None and target.arch != 90:
        tile["N"] //= 2  # only a Hopper's products leave their matrices in shared memory, so others would spill
    return Launcher(kernel, device, **constants, **tile)


def _grid(launch: Launcher, entries: int, heads: int) -> tuple[int, int, int]:
    return ceil(entries / (launch.constants["N"] * launch.constants.get("TILES", 1))), heads, 1


def _aligned(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_contiguous() and tensor.data_ptr() % ALIGNMENT == 0 else _copy(tensor)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
