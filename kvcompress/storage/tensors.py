"""Counting and copying the tensors that an object holds."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.devices import is_gpu

T = TypeVar("T")
_MOST_MADE_ON_THE_HOST = 2**14  # indices. One upload of so few is quicker than the launches that would make them


def narrowest(limit: int) -> torch.dtype:
    """Return the smallest integer type that holds bookkeeping values up to `limit`."""
    return torch.int16 if limit < 2**15 else torch.int32


def saturated(numbers: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to the model's `dtype`. A number that quantisation took beyond float16's range stops at its end."""
    if dtype == torch.float16 and numbers.dtype != dtype:
        numbers = numbers.clamp(-65504, 65504)
    return numbers.to(dtype)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Our float32 sums must stay float32 inside a user's `torch.autocast`."""
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else nullcontext()


def upload(numbers: np.ndarray | Tensor, device: torch.device, out: Tensor | None = None) -> Tensor:
    """Copy numbers to the device. A plain `.to(device)` would wait until a GPU has done all that is in its queue."""
    source = numbers if isinstance(numbers, Tensor) else torch.from_numpy(numbers)
    pins = source.is_cpu and is_gpu(device)  # torch keeps pinned memory alive until its copy is done; a Mac has none
    if pins:
        source = source.contiguous().pin_memory()
    return source.to(device, non_blocking=pins) if out is None else out.copy_(source, non_blocking=pins)


def starts_of(lengths: Any) -> np.ndarray:
    """Return where runs of these lengths begin, if they lie end to end. The result has the shape of `lengths`."""
    return np.cumsum(lengths).reshape(np.shape(lengths)) - lengths


def repeated(numbers: np.ndarray, counts: np.ndarray, device: torch.device) -> Tensor:
    """Return `numbers.repeat(counts)`, flat and on the device, with no wait."""
    if counts.sum() <= _MOST_MADE_ON_THE_HOST:
        return upload(numbers.repeat(counts.flatten()), device)
    times = upload(counts.flatten(), device)
    return upload(numbers.flatten(), device).repeat_interleave(times, output_size=int(counts.sum()))


def run_slots(starts: np.ndarray, lengths: np.ndarray, device: torch.device) -> Tensor:
    """Return the slots of some runs, end to end. The starts [7, 2] and the lengths [2, 3] give [7, 8, 2, 3, 4]."""
    shifts, total = starts - starts_of(lengths), int(lengths.sum())
    if total <= _MOST_MADE_ON_THE_HOST:
        return upload(shifts.repeat(lengths.flatten()) + np.arange(total), device)
    return repeated(shifts, lengths, device).add_(torch.arange(total, device=device))


def split_apart(tensor: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Split a contiguous tensor into copies that each have their own storage. On CUDA that is one launch."""
    parts = [tensor.new_empty(size, *tensor.shape[1:]) for size in sizes]
    if tensor.numel():  # torch is given no empty part, because its kernel divides by what it must copy
        torch.split_with_sizes_copy(tensor, [size for size in sizes if size], out=[x for x in parts if len(x)])
    return parts


def storage_bytes(*holders: Any) -> int:
    """Count the bytes allocated for the tensors in these objects. A view counts its whole storage, once."""
    storages = (tensor.untyped_storage() for tensor in _tensors(holders))
    return sum({(storage.device, storage.data_ptr()): storage.nbytes() for storage in storages}.values())


def full_cache_bytes(cache: Any) -> int:
    """Count the bytes that a full cache's layers use, or that a `CompressedCache` would use uncompressed."""
    total = 0
    for layer in cache.layers:
        if hasattr(layer, "segment") and layer.is_initialized:
            tokens = layer.seen if layer.window is None else min(layer.seen, layer.window.size - 1)
            total += layer.batch_size * layer.heads * tokens * layer.full_cache_dim * layer.dtype.itemsize
        else:
            total += sum(tensor.nbytes for tensor in _tensors(layer))
    return total


def _tensors(holder: Any) -> Iterator[Tensor]:
    if isinstance(holder, Tensor):
        yield holder
    elif isinstance(holder, list | tuple | dict):
        for item in holder.values() if isinstance(holder, dict) else holder:
            yield from _tensors(item)
    elif hasattr(holder, "__dict__"):
        yield from _tensors(vars(holder))


def clone(holder: T, device: torch.device | str | None = None) -> T:
    """Make a deep copy, on `device` if given. Unlike `copy.deepcopy`, this accepts tensors that autograd recorded."""
    distinct = {id(tensor): tensor for tensor in _tensors(holder)}  # under MLA, one tensor is both keys and values
    return copy.deepcopy(holder, {key: tensor.detach().to(device, copy=True) for key, tensor in distinct.items()})


def join_heads(parts: Sequence[Tensor], fill: float = 0) -> Tensor:
    """Join parts `[h, n, ...]` into `[H, n, ...]`. Those with a smaller n are padded with `fill`."""
    if len(parts) == 1:
        return parts[0]
    longest = max(part.shape[1] for part in parts)
    padded = []
    for part in parts:
        padding = (0, 0) * (part.ndim - 2) + (0, longest - part.shape[1])
        padded.append(torch.nn.functional.pad(part, padding, value=fill) if padding[-1] else part)
    return torch.cat(padded)
