"""The kernels' compile-time arguments, for one kind of model on one device.

The tiles are large ones that compile with no spills, where there are tensor cores to use. A T4 or a float32 model uses
none. tests/attention/compile_for_gpus.py checks the 16-bit builds. No other tiles were timed on a GPU.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.backends.compiler import GPUTarget

from kvcompress.kernels.triton import launching
from kvcompress.kernels.triton.codes import loads_words, rotation_for_codes
from kvcompress.kernels.triton.decoding.decode import decode_splits
from kvcompress.kernels.triton.decoding.merge import merge_splits
from kvcompress.kernels.triton.decoding.plan import plan_splits
from kvcompress.kernels.triton.launching import Launcher
from kvcompress.kernels.triton.prefill import prefill_tiles
from kvcompress.kernels.triton.sums import sum_by_entry, sum_by_query
from kvcompress.kernels.triton.unpack import unpack_segments
from kvcompress.kernels.triton.writing import append_token, write_blocks

_DTYPES = {torch.float32: tl.float32, torch.float16: tl.float16, torch.bfloat16: tl.bfloat16}


class Tile(NamedTuple):
    M: int  # queries
    N: int  # entries
    num_warps: int
    num_stages: int = 2


# Each kernel's tiles, by the padded head_dim. They are meant for Hopper, and `_tile_for` adapts them to other GPUs.
TILES = {
    "decode": {64: Tile(8, 64, 4, 3), 128: Tile(8, 64, 4, 3), 256: Tile(8, 64, 8, 2)},
    "prefill": {64: Tile(128, 64, 8, 3), 128: Tile(128, 64, 8, 3), 256: Tile(64, 32, 8, 2)},
    "sum_by_query": {64: Tile(64, 64, 4), 128: Tile(64, 32, 4), 256: Tile(32, 32, 8)},
    "sum_by_entry": {64: Tile(32, 64, 4), 128: Tile(32, 64, 4), 256: Tile(16, 64, 8)},
}
_NO_TENSOR_CORES = Tile(16, 32, 8, num_stages=1)


class Kernels(NamedTuple):
    write: Launcher
    plan: Launcher
    decode: tuple[Launcher, Launcher]  # for a plain layer, and for one that may have a window or a cap
    merge: Launcher
    unpack: Launcher
    prefill: tuple[Launcher, Launcher]
    sum_by_query: Launcher
    sum_by_entry: Launcher
    row: int  # the numbers in a row of a decode step's scratch memory
    most_programs: int  # that share a decode step's splits: enough to fill the device a few times over


@cache
def kernels_for(device: torch.device, dtype: torch.dtype, key_dim: int, value_dim: int, block_size: int = 0) -> Kernels:
    """`block_size` is that of vLLM's blocks, or 0 for transformers' buffer. A kernel is compiled on its first use."""
    target = launching.target_of(device)
    padded = max(_padded(key_dim), _padded(value_dim))
    constants = {
        **{"KEY": key_dim, "KEY_PADDED": _padded(key_dim), "VALUE": value_dim, "VALUE_PADDED": _padded(value_dim)},
        **{"PLAIN": _plain_dtype(dtype), "CODED": _DTYPES[_coded_dtype(dtype)], "BLOCK": block_size},
        "ROW": padded + 4,  # a vector and a number, and still a multiple of 16 bytes
    }

    def launcher(kernel: Any, registers: int | None = None, **more: Any) -> Launcher:
        if registers and _nvidia_arch(target):
            more["maxnreg"] = registers
        shared = {name: value for name, value in constants.items() if name in kernel.arg_names}
        return Launcher(kernel, device, **shared, **more)

    tiles = {name: _tile_for(name, padded, dtype, target)._asdict() for name in TILES}
    decode = tiles["decode"]
    if not (loads_words(key_dim) and loads_words(value_dim)):  # each byte then takes a register
        decode |= {"M": 16, "N": 32 if launching.VERSION >= (3, 6) else 16, "num_warps": 4 if _is_amd(target) else 8}
    decode["N_PLAIN"] = max(16, decode["N"] // 2)
    # A look-up in the block table takes stages from the keys. Only a Hopper has the registers to make up for them.
    for tile in decode, tiles["prefill"]:
        tile["STAGES"] = 2 * tile["num_stages"] - 1 if block_size and _nvidia_arch(target) == 90 else tile["num_stages"]
    # With 128 registers, four programs fit on a multiprocessor, and with 168 three. Given no limit, NVIDIA's assembler
    # picks one of its own, and may spill under it.
    registers = 168 if decode["M"] == 8 and padded <= 128 else 255
    fewest = 128 if registers == 168 and _nvidia_arch(target) == 90 else registers
    channels = min(32, _padded(key_dim), _padded(value_dim))
    multiprocessors = torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1
    return Kernels(
        write=launcher(write_blocks, M=16) if block_size else launcher(append_token, num_warps=1),
        plan=launcher(plan_splits, CHANNELS=channels),
        decode=(
            launcher(decode_splits, fewest, **decode, UNUSUAL=False),
            launcher(decode_splits, registers, **decode, UNUSUAL=True),
        ),
        merge=launcher(merge_splits, registers, ROWS=min(32, _padded(value_dim), 4096 // _padded(value_dim))),
        unpack=launcher(
            unpack_segments, registers, N=decode["N"], CHANNELS=channels, num_warps=decode["num_warps"], num_stages=1
        ),
        prefill=(
            launcher(prefill_tiles, **tiles["prefill"], UNUSUAL=False),
            launcher(prefill_tiles, **tiles["prefill"], UNUSUAL=True),
        ),
        sum_by_query=launcher(sum_by_query, **tiles["sum_by_query"]),
        sum_by_entry=launcher(sum_by_entry, **tiles["sum_by_entry"]),
        row=constants["ROW"],
        most_programs=16 * multiprocessors,
    )


def rotation_for_kernels(rotation: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the quantiser's rotation as the kernels of a model in `dtype` take it."""
    return rotation_for_codes(rotation, _padded(len(rotation))).to(_coded_dtype(dtype))


def _tile_for(name: str, padded: int, dtype: torch.dtype, target: GPUTarget | None) -> Tile:
    tile = TILES[name][max(64, padded)]
    arch = _nvidia_arch(target)
    if dtype == torch.float32 or 0 < arch < 80:  # Triton leaves the tensor cores of a T4 unused
        tile = _NO_TENSOR_CORES
    elif name == "prefill" and launching.VERSION < (3, 6):  # it needs more registers
        tile = Tile(32, 32, 8)
    elif name == "prefill" and arch not in (0, 90):  # only Hopper multiplies straight from shared memory
        tile = tile._replace(M=64, N=32, num_stages=2, num_warps=max(4, padded // 32))
    if _is_amd(target):  # a warp has twice the threads there
        tile = tile._replace(num_warps=4, num_stages=1)
    if launching.VERSION < (3, 6) or _is_amd(target):  # a side of a product is at least 16 there
        tile = tile._replace(M=max(tile.M, 16))
    if launching.VERSION < (3, 3):  # it cannot pipeline a loop with a branch, and prints errors when it tries
        tile = tile._replace(num_stages=1)
    return tile


def _nvidia_arch(target: GPUTarget | None) -> int:
    """Return the compute capability, such as 90 for Hopper, or 0 if this is no NVIDIA GPU."""
    return target.arch if target is not None and target.backend == "cuda" else 0


def _is_amd(target: GPUTarget | None) -> bool:
    return target is not None and target.backend == "hip"


def _padded(head_dim: int) -> int:
    return max(16, triton.next_power_of_2(head_dim))


def _plain_dtype(dtype: torch.dtype) -> tl.dtype:
    """The dtype of products with unquantised entries. The interpreter's arithmetic in bfloat16 is wrong."""
    return tl.float32 if launching.INTERPRETED and dtype == torch.bfloat16 else _DTYPES[dtype]


def _coded_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of products with codes. Their range is small, so a bfloat16 model can use float16's extra bits."""
    return torch.float32 if dtype == torch.float32 else torch.float16
