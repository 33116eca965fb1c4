"""Triton kernels for the parts of a compression that move the most bytes: those that visit every entry.

They serve bfloat16 heads of 64 or 128 channels, on a GPU with tensor cores for that dtype. All else takes torch's
operations, which define the results. The kernels sum in float32, so they are a little more exact than torch is there.
"""

import os
from functools import cache
from importlib import import_module
from types import ModuleType

import torch

from kvcompress.kernels import first_use
from kvcompress.storage.devices import rough_dtype
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.fused import sample

HEAD_DIMS = (64, 128)


def kernels_for(device: torch.device, dtype: torch.dtype, key_dim: int, value_dim: int) -> ModuleType | None:
    """Return the module `launches` if it serves such entries. It is imported late, so a CPU never waits for Triton."""
    if dtype != torch.bfloat16 or key_dim != value_dim or key_dim not in HEAD_DIMS:
        return None
    suits = device.type == "cuda" and rough_dtype(dtype, device) == dtype
    if forced := os.environ.get(first_use.VARIABLE):
        serves = forced == "triton" and (suits or _launches().INTERPRETED)
    else:
        serves = suits and _work(device, key_dim)
    return _launches() if serves else None


def kernels_of(entries: KVEntries) -> ModuleType | None:
    keys, values = entries.keys, entries.values
    return kernels_for(keys.device, keys.dtype, keys.shape[2], values.shape[2]) if values.dtype == keys.dtype else None


@cache
def _launches() -> ModuleType:
    return import_module("kvcompress.storage.fused.launches")


@cache
def _work(device: torch.device, dim: int) -> bool:
    kernels = f"compression on {device}"
    return first_use.passes(lambda: sample.difference(_launches(), device, dim), sample.TOLERANCE, kernels)
