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
from kvcompress.attention.layout import SegmentLayout, runs_of
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.kernels.cpu import attention, layout
from kvcompress.kernels.cpu.prefill.sums import sum_attention as sums_kernel
from kvcompress.kernels.cpu.threads import launch
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, rotation
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import saturated

FORMATS = {torch.float32: layout.FLOAT32, torch.bfloat16: layout.BFLOAT16, torch.float16: layout.FLOAT16}
_CPU = torch.device("cpu")
_CALL_TYPE = layout.dtype_of(layout.Call)
_FIELD = {name: offset // 8 for name, (_, offset, *_) in (_CALL_TYPE.fields or {}).items()}  # among 64-bit integers


class _Described(NamedTuple):
    """A layer's description for the kernels, with what it depends on, so that a stale one is noticed."""

    segment: weakref.ref[Segment]
    address: int  # of its first keys, since its tensors move when they are shared with another process
    tables: SegmentLayout
    keys: weakref.ref[Tensor]  # the uncompressed buffer's tensors
    values: weakref.ref[Tensor]
    kind_of_call: tuple[object, ...]
    call: np.ndarray
    fields: memoryview  # of `call`, as integers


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
    address = segment.packed_tensors[0].keys.data_ptr() if segment.packed_tensors else 0
    kind_of_call = (query.shape, query.stride(), query.dtype, query.is_cpu, scaling, softmax.cap)
    described = _DESCRIBED.get(id(layer))
    if described is not None and (described.segment() is not segment or described.address != address):
        described = None
    if (
        described is None
        or described.kind_of_call != kind_of_call
        or described.keys() is not layer.keys
        or described.values() is not layer.values
    ):
        if not accepts(query, layer):
            return None
        tables = SegmentLayout.of(runs_of(segment), _CPU) if described is None else described.tables
        call = layout.records([_describe(query, layer, segment, tables, scaling, softmax.cap)])
        if id(layer) not in _DESCRIBED:
            weakref.finalize(layer, _DESCRIBED.pop, id(layer))
        buffers = weakref.ref(layer.keys), weakref.ref(layer.values)
        described = _Described(weakref.ref(segment), address, tables, *buffers, kind_of_call, call, call.view("q").data)
        _DESCRIBED[id(layer)] = described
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
    fields[_FIELD["oldest_position"]] = fields[_FIELD["first_slot"]] = 0
    if buffer.mask is not None:
        mask = plain(buffer.mask, torch.bool, (batch_size, length))
        fields[_FIELD["buffer_mask"]] = _address(mask)
    if softmax.sinks is not None:
        sinks = plain(softmax.sinks, torch.float32, (segment.heads, query_heads // segment.heads))
        fields[_FIELD["sinks"]] = _address(sinks)
    if buffer.visible is not None:
        oldest_position = plain(buffer.visible.oldest_position, torch.int32, (batch_size, tokens))
        first_slot = plain(buffer.visible.first_slot, torch.int32, (batch_size, tokens))
        fields[_FIELD["oldest_position"]] = _address(oldest_position)
        fields[_FIELD["first_slot"]] = _address(first_slot)

    launch(attention.attend, described.call)
    return output if query.dtype == torch.float32 else saturated(output, query.dtype)


def _describe(
    query: Tensor, layer: LayerStore, segment: Segment, tables: SegmentLayout, scaling: float, cap: float | None
) -> layout.Call:
    """All that changes from one decode step to the next is left 0."""
    batch_size, query_heads, tokens, key_dim = query.shape
    unquantised = [packed.keys.dtype for packed in segment.packed_tensors if packed.bits == UNQUANTISED]
    quantised = segment.key_basis is not None
    return layout.Call(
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
        segment=tables.heads.data_ptr(),
        segment_format=FORMATS[unquantised[0]] if unquantised else 0,
        sources=_address(segment.source_index),
        key_rotation=_address(rotation(key_dim, _CPU)) if quantised else 0,  # which is cached, and so stays alive
        value_rotation=_address(rotation(segment.value_dim, _CPU)) if quantised else 0,
        buffer_format=FORMATS[layer.keys.dtype],
        buffer_capacity=layer.keys.shape[2],
    )


def sum_attention(
    queries: Tensor, entries: KVEntries, softmax: Softmax, other_log_mass: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.sum_attention`."""
    heads, count, key_dim = queries.shape
    shape = (heads, len(entries))
    dtype = entries.keys.dtype if entries.keys.dtype in FORMATS else torch.float32
    keys = _by_head(entries.keys, dtype, (*shape, key_dim))
    values = _by_head(entries.values, dtype, (*shape, entries.values.shape[2]))
    log_weights = plain(entries.log_weights, torch.float32, shape)
    positions = None if oldest is None else plain(entries.positions, torch.int32, shape)
    oldest = plain(oldest, torch.int32, (count,))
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


def _address(tensor: Tensor | None) -> int:
    if tensor is None:
        return 0
    assert tensor.is_contiguous()
    return tensor.data_ptr()


def plain(tensor: Tensor | None, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor | None:
    """The tensor as a kernel reads it: contiguous, on the CPU, in `dtype`. A shape that does not fit is an error."""
    if tensor is None or (tensor.shape == shape and tensor.dtype == dtype and tensor.is_cpu and tensor.is_contiguous()):
        return tensor
    return tensor.to(_CPU, dtype).expand(shape).contiguous()


def _by_head(vectors: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    """Like `plain`, but the heads may lie any distance apart."""
    vectors = vectors.to(_CPU, dtype).expand(shape)
    return vectors if vectors.stride()[1:] == (shape[2], 1) else vectors.contiguous()


def _floats(tensor: Tensor) -> np.ndarray:
    return tensor.detach().float().contiguous().numpy()
