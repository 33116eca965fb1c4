"""The CPU back end. It describes a call to the compiled kernels, which read every tensor in place.

The description is kept between calls, because in a decode step a few more torch operations per layer would cost as much
as the kernel.
"""

import weakref
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.kernels.cpu import attention, layout
from kvcompress.kernels.cpu.prefill.sums import sum_attention as sums_kernel
from kvcompress.kernels.cpu.threads import launch
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, rotation
from kvcompress.storage.segment import PackedTensor, Segment
from kvcompress.storage.tensors import saturated

FORMATS = {torch.float32: layout.FLOAT32, torch.bfloat16: layout.BFLOAT16, torch.float16: layout.FLOAT16}
_CPU = torch.device("cpu")
_CALL_TYPE = layout.dtype_of(layout.Call)
_FIELD = {name: offset // 8 for name, (_, offset, *_) in (_CALL_TYPE.fields or {}).items()}  # among 64-bit integers


class _Described(NamedTuple):
    """A layer's description for the kernels, with what it depends on, so that a stale one is noticed."""

    segment: weakref.ref[Segment]
    keys: weakref.ref[Tensor]  # the uncompressed buffer's tensors
    values: weakref.ref[Tensor]
    kind_of_call: tuple[object, ...]
    call: np.ndarray
    fields: memoryview  # of `call`, as integers
    packed_tensors: np.ndarray


_DESCRIBED: dict[int, _Described] = {}  # by the id of a live layer, which is quicker than a WeakKeyDictionary


def accepts(query: Tensor, layer: LayerStore) -> bool:
    """Whether the kernels can take this call. They check no bounds, so every size must agree."""
    segment = layer.segment
    keys = layer.keys
    values = layer.values
    if segment is None or not (query.is_cpu and keys.is_cpu and keys.is_contiguous() and values.is_contiguous()):
        return False
    if not (query.dtype in FORMATS and layer.dtype in FORMATS and keys.dtype in FORMATS):
        return False
    batch_size, query_heads, _, key_dim = query.shape
    expected = (batch_size, segment.heads, keys.shape[2])
    return (
        keys.dtype == values.dtype
        and keys.shape == (*expected, key_dim)
        and values.shape == (*expected, segment.value_dim)
        and (batch_size, key_dim) == (len(segment.sources), segment.key_dim)
        and query_heads % segment.heads == 0
    )


def attend(
    query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax
) -> Tensor | None:
    """See `backends.attend`. The buffer must be `stored`. Returns None if `accepts` refuses the call."""
    segment = layer.segment
    if segment is None:
        return None
    if query.stride()[3] != 1:
        query = query.clone(memory_format=torch.contiguous_format)
    # A segment's tensors move when they are shared with another process.
    address = segment.packed_tensors[0].keys.data_ptr() if segment.packed_tensors else 0
    options = (scaling, softmax.cap, buffer.visible is not None)
    kind_of_call = (query.shape, query.stride(), query.dtype, query.is_cpu, address, options)
    described = _DESCRIBED.get(id(layer))
    if described is None or described.segment() is not segment or described.kind_of_call != kind_of_call:
        if not accepts(query, layer):
            return None
        described = _remember(layer, segment, kind_of_call, *_describe_segment(query, segment, *options))
    elif described.keys() is not layer.keys or described.values() is not layer.values:
        if not accepts(query, layer):
            return None
        described = _remember(layer, segment, kind_of_call, described.call, described.packed_tensors)
    batch_size, query_heads, tokens, _ = query.shape
    length = buffer.keys.shape[2]
    if tokens > length:
        raise ValueError(f"{tokens} queries need as many new keys, but the layer has {length}. Update the cache first.")

    # The kernels get only addresses, so any copy must keep a name until they return.
    output = query.new_empty((batch_size, tokens, query_heads, segment.value_dim), dtype=torch.float32)
    fields = described.fields
    fields[_FIELD["output"]] = output.data_ptr()
    fields[_FIELD["query"]] = query.data_ptr()
    fields[_FIELD["buffer_keys"]] = layer.keys.data_ptr()
    fields[_FIELD["buffer_values"]] = layer.values.data_ptr()
    fields[_FIELD["buffer_length"]] = length
    fields[_FIELD["buffer_mask"]] = fields[_FIELD["sinks"]] = 0
    if buffer.mask is not None:
        mask = _plain(buffer.mask, torch.bool, (batch_size, length))
        fields[_FIELD["buffer_mask"]] = _address(mask)
    if softmax.sinks is not None:
        sinks = _plain(softmax.sinks, torch.float32, (segment.heads, query_heads // segment.heads))
        fields[_FIELD["sinks"]] = _address(sinks)
    if buffer.visible is not None:
        oldest_position = _plain(buffer.visible.oldest_position, torch.int32, (batch_size, tokens))
        first_slot = _plain(buffer.visible.first_slot, torch.int32, (batch_size, tokens))
        fields[_FIELD["oldest_position"]] = _address(oldest_position)
        fields[_FIELD["first_slot"]] = _address(first_slot)

    launch(attention.attend, described.call, described.packed_tensors)
    return output if query.dtype == torch.float32 else saturated(output, query.dtype)


def _remember(
    layer: LayerStore, segment: Segment, kind_of_call: tuple[object, ...], call: np.ndarray, packed_tensors: np.ndarray
) -> _Described:
    """Add the buffer to the description of the segment, and keep the result for the layer's next call."""
    fields = call.view(np.int64).data
    fields[_FIELD["buffer_format"]] = FORMATS[layer.keys.dtype]
    fields[_FIELD["buffer_capacity"]] = layer.keys.shape[2]
    if id(layer) not in _DESCRIBED:
        weakref.finalize(layer, _DESCRIBED.pop, id(layer))
    references = weakref.ref(segment), weakref.ref(layer.keys), weakref.ref(layer.values)
    described = _DESCRIBED[id(layer)] = _Described(*references, kind_of_call, call, fields, packed_tensors)
    return described


def _describe_segment(
    query: Tensor, segment: Segment, scaling: float, cap: float | None, windowed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The call and its packed tensors. The buffer's fields, and all that changes between decode steps, are left 0."""
    batch_size, query_heads, tokens, key_dim = query.shape
    call = layout.Call(
        batch_size=batch_size,
        heads=segment.heads,
        group=query_heads // segment.heads,
        tokens=tokens,
        key_dim=key_dim,
        value_dim=segment.value_dim,
        query_format=FORMATS[query.dtype],
        seq_stride=query.stride(0) * query.itemsize,
        head_stride=query.stride(1) * query.itemsize,
        token_stride=query.stride(2) * query.itemsize,
        scaling=scaling,
        cap=cap or 0,
        packed_tensors=len(segment.packed_tensors),
        sources=_address(segment.source_index),
        **_bases(segment),
    )
    packed_tensors = [_describe(packed, windowed) for packed in segment.packed_tensors] or [layout.PackedTensor()]
    return layout.records([call]), layout.records(packed_tensors)[None]


def sum_attention(
    queries: Tensor, entries: KVEntries, softmax: Softmax, other_log_mass: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.sum_attention`."""
    heads, count, key_dim = queries.shape
    shape = (heads, len(entries))
    dtype = entries.keys.dtype if entries.keys.dtype in FORMATS else torch.float32
    keys = _by_head(entries.keys, dtype, (*shape, key_dim))
    values = _by_head(entries.values, dtype, (*shape, entries.values.shape[2]))
    log_weights = _plain(entries.log_weights, torch.float32, shape)
    positions = None if oldest is None else _plain(entries.positions, torch.int32, shape)
    oldest = _plain(oldest, torch.int32, (count,))
    call = layout.SumsCall(
        cap=softmax.cap or 0,
        format=FORMATS[dtype],
        keys=keys.data_ptr(),
        key_stride=keys.stride(0) * dtype.itemsize,
        values=values.data_ptr(),
        value_stride=values.stride(0) * dtype.itemsize,
        log_weights=_address(log_weights),
        positions=_address(positions),
        oldest=_address(oldest),
    )
    outputs = np.zeros((heads, count, values.shape[2]), np.float32)
    log_mass = np.full((heads, count), HIDDEN, np.float32)
    sums = np.zeros((heads, 4, len(entries)), np.float32)
    inputs = _floats(queries), _floats(other_log_mass.expand(heads, count))
    launch(sums_kernel, layout.records([call]), *inputs, outputs, log_mass, sums)
    return torch.from_numpy(outputs), torch.from_numpy(log_mass), torch.from_numpy(sums)


def _describe(packed: PackedTensor, windowed: bool) -> layout.PackedTensor:
    quantised = packed.bits != UNQUANTISED
    return layout.PackedTensor(
        format=packed.bits if quantised else FORMATS[packed.keys.dtype],
        keys=_address(packed.keys),
        values=_address(packed.values),
        steps=_address(packed.steps) if quantised else 0,
        log_weights=_address(packed.log_weights),
        offsets=_address(packed.offsets),
        positions=_address(packed.positions) if windowed else 0,
        position_bytes=packed.positions.itemsize if windowed else 0,
    )


def _bases(segment: Segment) -> dict[str, int]:
    if segment.key_basis is None or segment.value_basis is None:
        return {}
    return {
        "key_mean": _address(segment.key_basis.mean),
        "key_scale": _address(segment.key_basis.scale),
        "key_rotation": _address(rotation(segment.key_dim, _CPU)),  # which is cached, and so stays alive
        "value_mean": _address(segment.value_basis.mean),
        "value_scale": _address(segment.value_basis.scale),
        "value_rotation": _address(rotation(segment.value_dim, _CPU)),
    }


def _address(tensor: Tensor | None) -> int:
    if tensor is None:
        return 0
    assert tensor.is_contiguous()
    return tensor.data_ptr()


def _plain(tensor: Tensor | None, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor | None:
    """The tensor as a kernel reads it: contiguous, on the CPU, in `dtype`. A shape that does not fit is an error."""
    if tensor is None or (tensor.shape == shape and tensor.dtype == dtype and tensor.is_cpu and tensor.is_contiguous()):
        return tensor
    return tensor.to(_CPU, dtype).expand(shape).contiguous()


def _by_head(vectors: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    """Like `_plain`, but the heads may lie any distance apart."""
    vectors = vectors.to(_CPU, dtype).expand(shape)
    return vectors if vectors.stride()[1:] == (shape[2], 1) else vectors.contiguous()


def _floats(tensor: Tensor) -> np.ndarray:
    return tensor.detach().float().contiguous().numpy()
