"""Tile sizes, and starting a kernel. The sizes are large ones that compile with no spills; none was timed on a GPU."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton.language as tl
from triton.runtime.jit import JITFunction

from kvcompress.kernels.triton.append import append_token

_DTYPES = {torch.float32: tl.float32, torch.float16: tl.float16, torch.bfloat16: tl.bfloat16}
INTERPRETED = not isinstance(append_token, JITFunction)  # under TRITON_INTERPRET=1, which runs kernels on the CPU
ON_ROCM = torch.version.hip is not None

_PROGRAMS = 512  # enough to fill a large GPU a few times over
_SMALLEST_SPLIT = 256  # pairs: fewer would not repay transforming the query
_MOST_SPLITS = 64  # of one head, since one program merges them


class Tile(NamedTuple):
    M: int  # queries
    N: int  # pairs
    num_warps: int
    num_stages: int = 2


# By the padded width of a head.
STEP = {64: Tile(16, 64, 4), 128: Tile(16, 64, 8), 256: Tile(16, 32, 4)}
MANY = {64: Tile(64, 32, 4), 128: Tile(32, 32, 8), 256: Tile(32, 32, 8)}
BY_QUERY = {64: Tile(64, 64, 4), 128: Tile(64, 32, 4), 256: Tile(32, 32, 8)}
BY_PAIR = {64: Tile(32, 64, 4), 128: Tile(32, 64, 4), 256: Tile(16, 64, 4)}
_FLOAT32 = Tile(16, 32, 8, num_stages=1)  # its products do without tensor cores


def tile_for(tiles: dict[int, Tile], width: int, dtype: torch.dtype) -> Tile:
    tile = _FLOAT32 if dtype == torch.float32 else tiles[max(64, padded(width))]
    return tile._replace(num_warps=4) if ON_ROCM else tile  # a warp has twice the threads there


def padded(width: int) -> int:
    return max(16, 1 << (width - 1).bit_length())


def blocks(count: int, size: int) -> int:
    return -(-count // size)


def split_size(work: int, longest: int) -> int:
    """Pairs for one program, if all programs together read `work` pairs and no head has more than `longest`."""
    size = max(blocks(work, _PROGRAMS), blocks(longest, _MOST_SPLITS), 1)
    return blocks(size, _SMALLEST_SPLIT) * _SMALLEST_SPLIT


def plain_dtype(dtype: torch.dtype) -> tl.dtype:
    """Of products with unrounded pairs. The interpreter's arithmetic in bfloat16 is wrong."""
    return tl.float32 if INTERPRETED and dtype == torch.bfloat16 else _DTYPES[dtype]


def coded_dtype(dtype: torch.dtype) -> tl.dtype:
    """Of products with codes. Their factors have a small range, so float16 serves a bfloat16 model with more bits."""
    return tl.float32 if dtype == torch.float32 else tl.float16


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **named: Any) -> None:
    """Run on the device of the first argument, which need not be the current one."""
    first = arguments[0]
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[grid](*arguments, **named, enable_fp_fusion=True)
