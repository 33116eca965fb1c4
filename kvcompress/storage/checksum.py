"""A checksum of every bit of a tensor. It is taken on the tensor's device, and is the same on any device.

It reads the tensor once, as a matrix product does. It notices changes, but does not guard against forgery.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

_WORD = 8  # bytes
_COLUMNS = 8191  # words. A prime, so that the numbers in one column of a weight fall into different sums


def checksum(tensor: Tensor) -> Tensor:
    """Return one integer, on the tensor's device. Sums of 64-bit integers wrap around, so their order cannot matter."""
    words = _words(tensor)
    whole = len(words) // _COLUMNS * _COLUMNS
    sums = rest = words[whole:]
    if whole:
        sums = words[:whole].view(-1, _COLUMNS).sum(0)
        sums[: len(rest)] += rest
    halves = sums.view(torch.int32)  # in whole words, two changes of the top bit would cancel
    return (halves * _multipliers(tensor.device)[: len(halves)]).sum()


def collect(checksums: Sequence[Tensor]) -> list[int]:
    """Fetch the checksums' values, with one wait for each device."""
    by_device = defaultdict(list)
    for each in checksums:
        by_device[each.device].append(each)
    arrived = {device: iter(torch.stack(sums).tolist()) for device, sums in by_device.items()}
    return [next(arrived[each.device]) for each in checksums]


def _words(tensor: Tensor) -> Tensor:
    """Return the tensor's bytes in row-major order, as 64-bit integers. The last is filled with zeros."""
    if not tensor.numel():
        return tensor.new_zeros(1, dtype=torch.int64)
    flat = tensor.detach().contiguous()
    data = flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)
    if len(data) % _WORD or data.storage_offset() % _WORD:
        data = torch.cat([data, data.new_zeros(-len(data) % _WORD)])
    return data.view(torch.int64)


@cache
def _multipliers(device: torch.device) -> Tensor:
    """Files hold checksums, so these must not depend on a library's random numbers."""
    stream = bytearray(hashlib.shake_128(b"kvcompress").digest(2 * _COLUMNS * _WORD))
    return (torch.frombuffer(stream, dtype=torch.int64) | 1).to(device)
