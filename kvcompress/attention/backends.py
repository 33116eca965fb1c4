"""Sending a call to its device's back end, or to the portable path if that back end cannot take it.

Each back end is imported on first use, so that a CPU user never waits for Triton.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.attention import portable, sample
from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import without_autocast

VARIABLE = "KVCOMPRESS_BACKEND"
MODULES = {"portable": "portable", "cpu": "cpu", "triton": "gpu"}  # by the back end's name
_TRITON_DEVICE = "cuda"  # which is ROCm's name too
_MAX_HEAD_DIM = 256  # the largest head that fits in a Triton kernel's registers
_MAX_HEAD_DIM_BEFORE_AMPERE = 128  # with no tensor cores, as on a T4, larger heads compile slowly and spill
# The dtypes that the compiled back ends serve. Each tolerance is several times what floating-point rounding causes.
_TOLERANCES = {torch.float32: 1e-2, torch.float16: 1e-2, torch.bfloat16: 5e-2}


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """The attention output `[B, t, H G, Dv]` for `query [B, H G, t, Dk]`, the buffer's last t tokens."""
    name = layer.backends.get(query.dtype)
    if name is None:
        name = layer.backends[query.dtype] = backend_name(query.device, query.dtype, layer.head_dims)
    if query.requires_grad or buffer.keys.requires_grad or buffer.values.requires_grad:
        name = "portable"
    if name == "cpu" and buffer.stored:
        output = load(name).attend(query, layer, buffer, scaling, softmax)
        if output is not None:
            return output
    if buffer.mask is not None:
        buffer = buffer._replace(mask=buffer.mask.to(query.device))  # a model may be spread over several devices
    if name == "triton" and load(name).accepts(query, layer, buffer):
        return load(name).attend(query, layer, buffer, scaling, softmax)
    with without_autocast(query.device):
        return portable.attend(query, layer, buffer, scaling, softmax)


def sum_attention(
    queries: Tensor, entries: KVEntries, softmax: Softmax, other_log_mass: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.sum_attention`."""
    name = backend_name(queries.device, entries.keys.dtype, (entries.keys.shape[2], entries.values.shape[2]))
    if not len(entries) or not queries.numel():
        name = "portable"
    with without_autocast(queries.device):
        return load(name).sum_attention(queries, entries, softmax, other_log_mass, oldest)


def write_token(layer: LayerStore, slot: int, keys: Tensor, values: Tensor) -> bool:
    """Copy a decode step's keys and values into the buffer, if the back end can do so in one launch.

    Returns whether it did.
    """
    if layer.segment is None or layer.backends.get(keys.dtype) != "triton":
        return False
    return load("triton").write_token(layer, slot, keys, values)


class BackendCheck(NamedTuple):
    name: str  # "portable", "cpu" or "triton"
    difference: float  # the largest relative difference from the portable path, on a small input
    agrees: bool  # whether the difference is within the tolerance


def check_backend(
    device: torch.device | str, dtype: torch.dtype, head_dims: tuple[int, int] = (128, 128)
) -> BackendCheck:
    """Name the back end that serves keys and values of these sizes, and compare it with the portable path."""
    device = torch.empty(0, device=device).device  # with its index
    name = backend_name(device, dtype, head_dims)
    if name == "portable":
        return BackendCheck(name, 0.0, True)
    difference = sample.difference(load(name), device, dtype, head_dims)
    return BackendCheck(name, difference, difference <= _TOLERANCES[dtype])


def backend_name(device: torch.device, dtype: torch.dtype, head_dims: tuple[int, int]) -> str:
    forced = os.environ.get(VARIABLE)
    if forced:
        _check_forced(forced, device)
    if forced == "portable" or dtype not in _TOLERANCES:
        return "portable"
    if device.type == "cpu" and forced != "triton":
        return "cpu"
    if max(head_dims) > _MAX_HEAD_DIM:
        return "portable"
    if forced or (device.type == _TRITON_DEVICE and _triton_works(device, dtype, head_dims)):
        return "triton"
    return "portable"


@cache
def load(name: str) -> ModuleType:
    return import_module(f"kvcompress.attention.{MODULES[name]}")


@cache
def _triton_works(device: torch.device, dtype: torch.dtype, head_dims: tuple[int, int]) -> bool:
    """Check the very kernels that a model with this dtype and these head sizes will run."""
    if max(head_dims) > _MAX_HEAD_DIM_BEFORE_AMPERE and _is_before_ampere(device):
        return False
    return passes_check(lambda: sample.difference(load("triton"), device, dtype, head_dims), device, dtype)


def _is_before_ampere(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.hip is None and torch.cuda.get_device_capability(device) < (8, 0)


def passes_check(measure: Callable[[], float], device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the Triton kernels run, and the difference that `measure` finds is tolerable. If not, it warns."""
    try:
        difference = measure()
    except torch.OutOfMemoryError:
        raise  # which says nothing about the kernels
    except Exception as error:
        fault = f"failed ({type(error).__name__}: {error})"
    else:
        if difference <= _TOLERANCES[dtype]:
            return True
        fault = f"differ from the portable path by {difference:.2g}"
    warnings.warn(
        f"kvcompress's Triton kernels for {dtype} on {device} {fault}. It will use the portable path, which is "
        f"slower. Set {VARIABLE}=portable to skip this check.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False


def _check_forced(name: str, device: torch.device) -> None:
    if name not in MODULES:
        raise ValueError(f"{VARIABLE}={name} names no back end. Unset it, or use one of: {', '.join(MODULES)}.")
    serves = name == "portable" or device.type == ("cpu" if name == "cpu" else _TRITON_DEVICE)
    if name == "triton":
        try:
            serves = load(name).launching.INTERPRETED or serves
        except ImportError as error:
            raise ValueError(f"{VARIABLE}=triton needs Triton ({error}). Install it, or unset the variable.") from error
    if not serves:
        raise ValueError(f"{VARIABLE}={name} cannot serve a model on {device}. Unset it, or use portable.")
