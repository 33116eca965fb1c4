"""Weighted KV entries, unpacked for compression to work on. An *entry* is one token's key and value in one KV head."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.devices import rough_dtype, work_sizes
from kvcompress.storage.quantiser import UNQUANTISED, Basis
from kvcompress.storage.tensors import join_heads, upload

MERGED = -1  # the position of a centroid, which is an entry that stands for several
EMPTY = -2  # the position of a slot that only pads a short head; its log-weight is -inf


@dataclass(frozen=True)
class Codes:
    """The quantised form of entries. It travels with them, so that one that survives a compression stays the same."""

    bits: Tensor  # [H, n] uint8; UNQUANTISED where the other fields mean nothing
    keys: Tensor  # [H, n, Dk] uint8, one code a byte
    values: Tensor  # [H, n, Dv]
    steps: Tensor  # [H, n, 2] float16: the step of the key's grid, and of the value's
    key_basis: Basis
    value_basis: Basis

    def with_columns(self, bits: Tensor, keys: Tensor, values: Tensor, steps: Tensor) -> Self:
        return replace(self, bits=bits, keys=keys, values=values, steps=steps)


@dataclass(frozen=True)
class KVEntries:
    """One head's n entries or, with a leading dimension H, those of several heads that are padded to one length."""

    keys: Tensor  # [..., n, Dk]
    values: Tensor  # [..., n, Dv]
    log_weights: Tensor  # [..., n] float32, added to the logits
    positions: Tensor  # [..., n] token positions, or MERGED or EMPTY
    codes: Codes | None = None  # set if some are quantised. Unpacking gives their decoded `keys` and `values` too

    @classmethod
    def plain(cls, keys: Tensor, values: Tensor, first_position: int = 0) -> Self:
        """Make the entries of consecutive tokens, each with the weight 1."""
        positions = torch.arange(first_position, first_position + keys.shape[-2], device=keys.device)
        log_weights = keys.new_zeros(keys.shape[:-1], dtype=torch.float32)
        return cls(keys, values, log_weights, positions.expand(keys.shape[:-1]))

    @classmethod
    def empty(cls, shape: tuple[int, int], dims: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Self:
        """Make empty slots `[H, n]`, for keys and values of these `dims`."""
        keys, values = (torch.zeros(*shape, dim, dtype=dtype, device=device) for dim in dims)
        log_weights = keys.new_full(shape, -torch.inf, dtype=torch.float32)
        return cls(keys, values, log_weights, keys.new_full(shape, EMPTY, dtype=torch.long))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Join entries of the same heads, end to end. Quantised parts must share their bases."""
        if len(parts) == 1:
            return parts[0]
        codes = next((part.codes for part in parts if part.codes is not None), None)
        if codes is not None:
            parts = [part.with_bases(codes.key_basis, codes.value_basis) for part in parts]
        axis = parts[0].positions.ndim - 1
        columns = zip(*(part.columns for part in parts), strict=True)
        return parts[0].with_columns([torch.cat(column, axis) for column in columns])

    @classmethod
    def join_heads(cls, parts: Sequence[Self]) -> Self:
        """Join the heads of all parts, side by side, without their codes."""
        return cls(
            join_heads([part.keys for part in parts]),
            join_heads([part.values for part in parts]),
            join_heads([part.log_weights for part in parts], -torch.inf),
            join_heads([part.positions for part in parts], EMPTY),
        )

    def __len__(self) -> int:
        return self.keys.shape[-2]

    @property
    def present(self) -> Tensor:
        """A mask `[..., n]` of the slots that attention sees."""
        return self.log_weights > -torch.inf

    @property
    def rough_dtype(self) -> torch.dtype:
        """The dtype in which to rank and to cluster these entries."""
        return rough_dtype(self.keys.dtype, self.keys.device)

    @property
    def columns(self) -> tuple[Tensor, ...]:
        """Every tensor that has an item for each entry."""
        codes = () if self.codes is None else (self.codes.bits, self.codes.keys, self.codes.values, self.codes.steps)
        return self.keys, self.values, self.log_weights, self.positions, *codes

    def with_columns(self, columns: Sequence[Tensor]) -> Self:
        keys, values, log_weights, positions, *rest = columns
        codes = None if self.codes is None else self.codes.with_columns(*rest)
        return type(self)(keys, values, log_weights, positions, codes)

    def with_bases(self, key_basis: Basis, value_basis: Basis) -> Self:
        """Add empty codes if there are none, so that these entries can be quantised or can join quantised ones."""
        if self.codes is not None:
            return self
        bits = torch.full_like(self.positions, UNQUANTISED, dtype=torch.uint8)
        keys = bits.new_zeros(self.keys.shape)
        values = bits.new_zeros(self.values.shape)
        steps = bits.new_zeros(*bits.shape, 2, dtype=torch.float16)
        return replace(self, codes=Codes(bits, keys, values, steps, key_basis, value_basis))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.with_columns([function(column) for column in self.columns])

    def __getitem__(self, index: Tensor | slice) -> Self:
        """Take the same slots of every head, by a slice, by indices `[k]`, or by a mask `[n]`."""
        axis = self.positions.ndim - 1
        if isinstance(index, slice):
            return self.map(lambda column: column[:, index] if axis else column[index])
        slots = upload(index.nonzero()[:, 0] if index.dtype == torch.bool else index, self.keys.device)
        return self.map(lambda column: column.index_select(axis, slots))  # several times faster than indexing

    def take(self, slots: Tensor) -> Self:
        """Take each head's own `slots [H, k]`."""
        heads = torch.arange(len(slots), device=slots.device)[:, None]
        return self.map(lambda column: column[heads, slots])

    def without(self, gone: Tensor) -> Self:
        """Return a copy in which the slots `gone [..., n]` are empty."""
        log_weights = self.log_weights.masked_fill(gone, -torch.inf)
        return replace(self, log_weights=log_weights, positions=self.positions.masked_fill(gone, EMPTY))

    def head(self, index: int) -> Self:
        """Return one head, without its empty slots or its codes."""
        entries = type(self)(self.keys[index], self.values[index], self.log_weights[index], self.positions[index])
        filled = entries.positions != EMPTY
        return entries if filled.all() else entries[filled]

    def block_slots(self) -> list[slice]:
        """Cut the slots into the blocks that are worked on at once, which bounds a long head's temporaries."""
        size = work_sizes(self.keys.device).block_entries
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def blocks(self) -> list[Self]:
        return [self[slots] for slots in self.block_slots()]
