"""A step on the CPU, in one launch of the attention kernel. It reads pages and blocks where they lie."""

from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.batch.step import Step
from kvcompress.attention.batch.table import Header, PackedRow, SegmentLayer
from kvcompress.attention.cpu import FORMATS
from kvcompress.kernels.cpu import attention, batch, layout
from kvcompress.kernels.cpu.threads import launch
from kvcompress.storage.quantiser import rotation

_CALL = layout.dtype_of(layout.Call)
_PACKED = layout.dtype_of(layout.PackedTensor)


class _Layer(NamedTuple):
    """A layer as the kernels take it."""

    query_heads: int
    call: bytearray  # what all requests' calls have in common
    headers: np.ndarray  # views of the page table, as records
    packed_tensors: np.ndarray
    blocks: int
    rotation: Tensor


_LAYERS: WeakKeyDictionary[SegmentLayer, _Layer] = WeakKeyDictionary()


def attend(
    query: Tensor, keys: Tensor, values: Tensor, layer: SegmentLayer, step: Step, scaling: float, output: Tensor
) -> None:
    """See `dispatch.attend`."""
    tokens, query_heads, _ = shape = query.shape
    described = _LAYERS.get(layer)
    if described is None or described.query_heads != query_heads:
        described = _LAYERS[layer] = _describe_layer(layer, query_heads)
    requests, tables = _describe_step(step)
    if not requests:
        output.zero_()
        return

    results = output if output.dtype == torch.float32 else output.new_empty(shape, dtype=torch.float32)
    vectors = (*_rows(query), *_rows(keys), *_rows(values), results.data_ptr())
    inputs = layout.Step(tokens, scaling, *vectors, described.blocks, described.rotation.data_ptr(), *tables)
    calls = np.frombuffer(described.call * requests, _CALL)
    packed_tensors = np.empty((requests, described.packed_tensors.shape[1]), _PACKED)
    real = batch.prepare(layout.records([inputs]), described.headers, described.packed_tensors, calls, packed_tensors)
    if real < 0:
        raise ValueError("The step names tokens, seats or blocks that do not exist, or a tail without its new tokens.")

    launch(attention.attend, calls, packed_tensors)
    if real < tokens:
        results[real:] = 0
    if results is not output:
        output.copy_(results)


def _rows(vectors: Tensor) -> tuple[int, int]:
    """The address, and the bytes from one row to the next."""
    return vectors.data_ptr(), vectors.stride(0) * vectors.itemsize


def _describe_layer(layer: SegmentLayer, query_heads: int) -> _Layer:
    blocks = layer.blocks
    count, heads, _, size, width = blocks.shape
    call = layout.Call(
        rows=1,
        heads=heads,
        group=query_heads // heads,
        key_dim=width,
        value_dim=width,
        query_format=FORMATS[blocks.dtype],
        head_stride=width * blocks.itemsize,
        buffer_format=FORMATS[blocks.dtype],
        buffer_keys=blocks.data_ptr(),
        buffer_values=blocks.data_ptr() + size * width * blocks.itemsize,
        buffer_capacity=2 * size,  # a head's values lie between its keys and the next head's
        block_size=size,
        block_stride=blocks.stride(0) * blocks.itemsize,
    )
    headers = layer.headers.numpy().view(layout.dtype_of(Header))[..., 0]
    packed_tensors = layer.packed_tensors.numpy().view(layout.dtype_of(PackedRow))[..., 0]
    shared = bytearray(layout.records([call]).tobytes())
    return _Layer(query_heads, shared, headers, packed_tensors, count, rotation(width, blocks.device))


@lru_cache(maxsize=1)  # all layers share the step
def _describe_step(step: Step) -> tuple[int, tuple[int, ...]]:
    """The number of requests, and the fields of `layout.Step` from `starts` on."""
    requests = len(step.lengths)
    addresses = (
        _address(step.starts, "starts", torch.int32, requests + 1),
        _address(step.lengths, "lengths", torch.int32, requests),
        _address(step.num_compressed, "num_compressed", torch.int32, requests),
        _address(step.segment_slots, "segment_slots", torch.int32, requests),
        _address(step.slots, "slots", torch.int64, 0),
        _address(step.block_table, "block_table", torch.int32, requests),
    )
    return requests, (*addresses, step.block_table.stride(0) * step.block_table.itemsize, step.block_table.shape[1])


def _address(tensor: Tensor, name: str, dtype: torch.dtype, least_rows: int) -> int:
    adjacent = tensor.stride(-1) == 1 or tensor.shape[-1] <= 1
    if not (tensor.is_cpu and tensor.dtype == dtype and adjacent and len(tensor) >= least_rows):
        raise ValueError(f"The step's `{name}` must be contiguous {dtype} on the CPU, and cover all requests.")
    return tensor.data_ptr()
