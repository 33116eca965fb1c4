"""The kernels' compile-time arguments, for one kind of model on one device.

The tiles are large ones that compile with no spills, where there are tensor cores to use. A T4 or a float32 model uses
none. tests/attention/compile_for_gpus.py checks the 16-bit builds. No tile size was timed on a GPU.
"""

from functools import cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

from kvcompress.kernels.triton import launching
from kvcompress.kernels.triton.append import append_token
from kvcompress.kernels.triton.attend import attend_split
from kvcompress.kernels.triton.batch import attend_batch
from kvcompress.kernels.triton.launching import Launcher
from kvcompress.kernels.triton.merge import merge_splits
from kvcompress.kernels.triton.sums import sum_by_entry, sum_by_query

_TRITON = tuple(map(int, triton.__version__.split(".")[:2]))
_DTYPES = {torch.float32: tl.float32, torch.float16: tl.float16, torch.bfloat16: tl.bfloat16}


class Tile(NamedTuple):
    M: int  # queries
    N: int  # entries
    num_warps: int
    num_stages: int = 2


# Each kernel's tiles, by the padded head_dim.
_DECODE = {64: Tile(16, 64, 8), 128: Tile(16, 64, 8), 256: Tile(16, 32, 4)}
_PREFILL = {64: Tile(64, 32, 4), 128: Tile(32, 32, 8), 256: Tile(32, 32, 8)}
_BATCH = {64: Tile(32, 32, 4), 128: Tile(16, 32, 8), 256: Tile(16, 32, 8)}
_BY_QUERY = {64: Tile(64, 64, 4), 128: Tile(64, 32, 4), 256: Tile(32, 32, 8)}
_BY_ENTRY = {64: Tile(32, 64, 4), 128: Tile(32, 64, 4), 256: Tile(16, 64, 8)}
_NO_TENSOR_CORES = Tile(16, 32, 8, num_stages=1)


class Kernels(NamedTuple):
    append_token: Launcher
    attend_decode: Launcher  # `attend_split`, with a tile for as few queries as a decode step has
    attend_prefill: Launcher
    merge_splits: Launcher
    sum_by_query: Launcher
    sum_by_entry: Launcher


@cache
def kernels_for(device: torch.device, dtype: torch.dtype, key_dim: int, value_dim: int) -> Kernels:
    target = launching.target_of(device)
    keys = {"KEY": key_dim, "KEY_PADDED": _padded(key_dim)}
    values = {"VALUE": value_dim, "VALUE_PADDED": _padded(value_dim)}
    plain = {"PLAIN": _plain_dtype(dtype)}
    coded = {"CODED": _coded_dtype(dtype)}

    def tile(tiles: dict[int, Tile]) -> dict[str, int]:
        return _tile_for(tiles, max(key_dim, value_dim), dtype, target)._asdict()

    return Kernels(
        Launcher(append_token, device, **keys, **values, num_warps=1),
        Launcher(attend_split, device, **keys, **values, **tile(_DECODE), **plain, **coded),
        Launcher(attend_split, device, **keys, **values, **tile(_PREFILL), **plain, **coded),
        Launcher(merge_splits, device, **values, M=16, CHANNELS=min(32, _padded(value_dim)), **coded),
        Launcher(sum_by_query, device, **keys, **values, **tile(_BY_QUERY), **plain),
        Launcher(sum_by_entry, device, **keys, **tile(_BY_ENTRY), **plain),
    )


@cache
def batch_kernel_for(device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int) -> Launcher:
    """One tile serves decodes and prefills, so that a request's bits do not depend on what else is in its step."""
    tile = _tile_for(_BATCH, head_dim, dtype, launching.target_of(device))._asdict()
    dtypes = {"PLAIN": _plain_dtype(dtype), "CODED": _coded_dtype(dtype)}
    return Launcher(attend_batch, device, DIM=head_dim, PADDED=_padded(head_dim), BLOCK=block_size, **tile, **dtypes)


def _tile_for(tiles: dict[int, Tile], head_dim: int, dtype: torch.dtype, target: GPUTarget | None) -> Tile:
    tile = tiles[max(64, _padded(head_dim))]
    before_ampere = target is not None and target.backend == "cuda" and target.arch < 80
    if dtype == torch.float32 or before_ampere:  # Triton leaves the tensor cores of a T4 unused
        tile = _NO_TENSOR_CORES
    if target is not None and target.backend == "hip":  # a warp has twice the threads there
        tile = tile._replace(num_warps=4)
    if _TRITON < (3, 3):  # it cannot pipeline a loop with a branch, and prints errors when it tries
        tile = tile._replace(num_stages=1)
    return tile


def _padded(head_dim: int) -> int:
    return max(16, triton.next_power_of_2(head_dim))


def _plain_dtype(dtype: torch.dtype) -> tl.dtype:
    """The dtype of products with unquantised entries. The interpreter's arithmetic in bfloat16 is wrong."""
    return tl.float32 if launching.INTERPRETED and dtype == torch.bfloat16 else _DTYPES[dtype]


def _coded_dtype(dtype: torch.dtype) -> tl.dtype:
    """The dtype of products with codes. Their range is small, so a bfloat16 model can use float16's extra bits."""
    return tl.float32 if dtype == torch.float32 else tl.float16
