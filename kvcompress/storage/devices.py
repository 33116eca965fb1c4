"""How much work a device is given at once.

A CPU is fastest on pieces that fit its cache. A GPU takes as long to start a small operation as to run it, so it gets
pieces in proportion to its memory:

    device               a chunk's tokens   a stack's numbers   a block's entries
    a CPU                1024               2**21               4096
    a Mac                1024               2**25               4096
    a GPU with 16 GB     2048               2**25               65,536
    a GPU with 24 GB     4096               2**26               65,536
    a GPU with 40 GB     8192               2**27               65,536
    a GPU with 80 GB     8192               2**28               65,536

Nothing that is stored depends on these sizes, so a saved cache or a stored prefix opens on any device.
"""

from typing import NamedTuple

import torch

from kvcompress import tuning

GPUS = {"cuda"}  # kinds of device; this is ROCm's name too
_CPU_STACK = 2**21
_LEAST_STACK = 2**25  # on any other device
_MOST_STACK = 2**28
_BLOCK = 4096  # such temporaries fit the CPU's cache, and the allocator reuses them
_GPU_BLOCK = 2**16
_GPU_BYTES_PER_TOKEN = 2**22  # of a chunk, whose KV entries then take at most a thirtieth of the memory in an 8B model
_GPU_BYTES_PER_NUMBER = 256  # of a stack, whose temporaries then take at most about a twelfth


class WorkSizes(NamedTuple):
    chunk_tokens: int  # a long prompt is prefilled and compressed so many tokens at a time
    stack_numbers: int  # layers are compressed together while their keys and values hold at most so many numbers
    block_entries: int  # a long head's temporaries are made for so many entries at a time
    stays_in_bfloat16: bool = False  # see `rough_dtype`
    stack_heads: int = 2**31  # a host may limit a stack's heads too, since a fit takes memory for each


def work_sizes(device: torch.device) -> WorkSizes:
    if is_gpu(device):
        properties = torch.get_device_module(device).get_device_properties(device)
        return gpu_work_sizes(properties.total_memory)._replace(stays_in_bfloat16=properties.major >= 8)
    return WorkSizes(tuning.CHUNK_TOKENS, _CPU_STACK if device.type == "cpu" else _LEAST_STACK, _BLOCK)


def gpu_work_sizes(memory: int) -> WorkSizes:
    """Return the sizes for a recent GPU with so many bytes. Its free memory would make an answer depend on the load."""
    return WorkSizes(
        _power_of_two(memory // _GPU_BYTES_PER_TOKEN, tuning.CHUNK_TOKENS, tuning.MAX_GPU_CHUNK_TOKENS),
        # A little more than a power of two leaves room for the sinks, which go with a chunk's own entries.
        _power_of_two(memory // _GPU_BYTES_PER_NUMBER, _LEAST_STACK, _MOST_STACK) * 65 // 64,
        _GPU_BLOCK,
        stays_in_bfloat16=True,
    )


def is_gpu(device: torch.device) -> bool:
    return device.type in GPUS


def rough_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the dtype for work on entries of this `dtype` that need be no more exact than they are.

    It is float32, except that a GPU with tensor cores for bfloat16 stays in that. It then moves half the bytes, and
    multiplies ten times as fast. Float16 has too small a range for such work.
    """
    return dtype if dtype == torch.bfloat16 and work_sizes(device).stays_in_bfloat16 else torch.float32


def _power_of_two(wanted: int, least: int, most: int) -> int:
    return min(max(least, 2 ** wanted.bit_length() // 2), most)
