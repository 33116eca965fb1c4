"""One layer of a saved cache, as named tensors and back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.entries import MERGED
from kvcompress.storage.history import History
from kvcompress.storage.packing import packed_bytes
from kvcompress.storage.quantiser import UNQUANTISED, Basis
from kvcompress.storage.saved.format import prefixed, require, require_finite, under
from kvcompress.storage.segment import BIT_WIDTHS, PackedTensor, Segment
from kvcompress.storage.tensors import clone

_STATES = ("conv.", "recurrent.", "indexer.")
_COLUMNS = ("keys", "values", "steps", "log_weights", "positions")


@dataclass(frozen=True)
class SavedLayer:
    """A compressed segment, and then an uncompressed buffer of the last T tokens. A recurrent layer has neither."""

    keys: Tensor | None = None  # [B, H, T, Dk]; beside a segment it exists even if T is 0, to give the dtype
    values: Tensor | None = None
    segment: Segment | None = None
    states: dict[str, Tensor] = field(default_factory=dict)  # of a recurrence or an indexer, by their names in the file
    is_latent: bool = False  # whether its values are its keys, which the file then holds once

    def to(self, device: torch.device | str) -> Self:
        """Return a copy on `device`."""
        return clone(self, device)

    def tensors(self) -> dict[str, Tensor]:
        found = {"keys": self.keys, "values": self.values, **self.states}
        if self.segment is not None:
            found |= _segment_tensors(self.segment)
        if self.is_latent:
            found = {name: tensor for name, tensor in found.items() if "value" not in name}
        return {name: tensor for name, tensor in found.items() if tensor is not None}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], history: History, num_compressed: int) -> Self:
        """Read one layer's tensors. The last compression came after `num_compressed` tokens."""
        states = {name: tensor for name, tensor in tensors.items() if name.startswith(_STATES)}
        require(all(len(state) == history.batch_size for state in states.values()), "lengths of the batch")
        require_finite(*states.values())
        if len(states) == len(tensors):
            return cls(states=states)

        is_latent = not any("value" in name for name in tensors)
        if is_latent:
            tensors = {**tensors, **{name.replace("key", "value"): x for name, x in tensors.items() if "key" in name}}
        keys = tensors["keys"]
        values = tensors["values"]
        _check_buffer(keys, values, history)
        segment = _read_segment(tensors, num_compressed)
        require(segment is None or 0 < num_compressed == history.seen - keys.shape[2], "lengths of the buffer")
        return cls(keys, values, segment, states, is_latent)


def _check_buffer(keys: Tensor, values: Tensor, history: History) -> None:
    require(keys.ndim == values.ndim == 4 and keys.shape[:3] == values.shape[:3], "lengths of the buffer")
    require(len(keys) == history.batch_size, "lengths of the batch")
    require(keys.shape[2] <= history.seen, "lengths of the buffer")
    if history.attention_mask is not None:  # padding may hold anything
        is_token = history.attention_mask[:, history.seen - keys.shape[2] :]
        keys = keys.transpose(1, 2)[is_token]
        values = values.transpose(1, 2)[is_token]
    require_finite(keys, values)


def _segment_tensors(segment: Segment) -> dict[str, Tensor]:
    tensors = {"sources": segment.source_index}
    for packed in segment.packed_tensors:
        columns = dict(zip(_COLUMNS, packed.columns, strict=True))
        lengths = torch.tensor(packed.lengths).view(-1, segment.heads)
        tensors |= prefixed(_packed_name(packed.bits), columns | {"lengths": lengths})
    for name, basis in (("key_basis", segment.key_basis), ("value_basis", segment.value_basis)):
        if basis is not None:
            tensors |= prefixed(name, {"mean": basis.mean, "scale": basis.scale})
    return tensors


def _read_segment(tensors: Mapping[str, Tensor], num_compressed: int) -> Segment | None:
    """Read a segment of `num_compressed` tokens from all of a layer's tensors. It must match the layer's buffer.

    The kernels check no bounds, so every shape and dtype is checked here.
    """
    if "sources" not in tensors and "packed.lengths" not in tensors:  # format 1 has no sources
        return None
    batch_size, heads, _, key_dim = tensors["keys"].shape
    dims = key_dim, tensors["values"].shape[3]
    index = tensors.get("sources", torch.arange(batch_size, device="cpu")).int()
    sources = tuple(index.tolist())
    stored_heads = len(set(sources)), heads
    require(len(sources) == batch_size and set(sources) == set(range(stored_heads[0])), "lengths of the batch")

    by_bits = {bits: under(_packed_name(bits), tensors) for bits in BIT_WIDTHS}
    packed_tensors = [
        _read_packed(found, bits, stored_heads, dims, tensors["keys"].dtype) for bits, found in by_bits.items() if found
    ]
    for packed in packed_tensors:
        require(((packed.positions >= MERGED) & (packed.positions.long() < num_compressed)).all(), "positions")

    key_basis = value_basis = None
    if any(packed.bits != UNQUANTISED for packed in packed_tensors):
        key_basis = _read_basis(under("key_basis", tensors), (*stored_heads, dims[0]))
        value_basis = _read_basis(under("value_basis", tensors), (*stored_heads, dims[1]))
    filled = tuple(packed for packed in packed_tensors if len(packed.positions))
    masked = _count_masked(packed_tensors, stored_heads[0] * heads)
    return Segment(heads, *dims, filled, key_basis, value_basis, masked, sources, index)


def _packed_name(bits: int) -> str:
    """The unquantised tensor has no number in its name, because format 1 had no other."""
    return "packed" if bits == UNQUANTISED else f"packed{bits}"


def _read_packed(
    tensors: dict[str, Tensor], bits: int, stored_heads: tuple[int, int], dims: tuple[int, int], dtype: torch.dtype
) -> PackedTensor:
    lengths = tensors["lengths"]
    require(lengths.shape == stored_heads and lengths.min() >= 0, "lengths of the heads")
    total = int(lengths.sum())
    if bits == UNQUANTISED:
        tensors = tensors | {"steps": lengths.new_empty(total, 0, dtype=torch.float16)}
        column_dims = [*dims, 0]
        dtypes = [dtype, dtype, torch.float16, torch.float32]
    else:
        column_dims = [*(packed_bytes(dim, bits) for dim in dims), 2]
        dtypes = [torch.uint8, torch.uint8, torch.float16, torch.float16]
    columns = [tensors[name] for name in _COLUMNS]
    keys, values, steps, log_weights, positions = columns
    shapes = [*((total, dim) for dim in column_dims), (total,), (total,)]
    require([column.shape for column in columns] == shapes, "lengths of the entries")
    require([column.dtype for column in columns[:4]] == dtypes, "types of the entries")
    require(positions.dtype in (torch.int16, torch.int32), "types of the entries")
    require_finite(keys, values, steps, log_weights.clamp(min=0))  # a log-weight of -inf masks its entry
    return PackedTensor.of(bits, columns, lengths.flatten().tolist())


def _read_basis(tensors: Mapping[str, Tensor], shape: tuple[int, ...]) -> Basis:
    mean = tensors["mean"].half()
    scale = tensors["scale"].half()
    require(mean.shape == scale.shape == shape, "lengths of a basis")
    require_finite(mean, scale)
    return Basis(mean, scale)


def _count_masked(packed_tensors: list[PackedTensor], stored_heads: int) -> tuple[int, ...]:
    counts = [0] * stored_heads
    for packed in packed_tensors:
        for head, log_weights in enumerate(packed.log_weights.split(packed.lengths)):
            counts[head] += int(log_weights.isinf().sum())
    return tuple(counts)
