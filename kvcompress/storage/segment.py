"""A compressed segment: one layer's compressed KV entries, packed with no padding. It is never altered in place.

It has one packed tensor for each bit width in use: 2, 3, 4 or 8 bits, or unquantised. Compression joins the segments
of several layers into one with more heads, so that unpacking, packing and appending cost no more launches for many
layers than for one.
"""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.devices import rough_dtype
from kvcompress.storage.entries import EMPTY, Codes, KVEntries
from kvcompress.storage.packing import pack_codes, packed_bytes, unpack_codes
from kvcompress.storage.quantiser import BITS, LARGEST_HALF, UNQUANTISED, Basis, from_grid
from kvcompress.storage.tensors import narrowest, repeated, run_slots, saturated, split_apart, starts_of, upload

BIT_WIDTHS = (*BITS, UNQUANTISED)
AnySegment = TypeVar("AnySegment", bound="Segment")


def entry_bytes(bits: int, key_dim: int, value_dim: int, dtype: torch.dtype, seen: int) -> int:
    """Return the bytes of one entry in a `PackedTensor`. Its position takes 2, or 4 from 32,768 tokens on.

    An unquantised entry adds its key, its value and a float32 log-weight. A quantised one adds its codes, and its two
    steps and its log-weight in float16.
    """
    position = narrowest(seen).itemsize
    if bits == UNQUANTISED:
        return (key_dim + value_dim) * dtype.itemsize + 4 + position
    return packed_bytes(key_dim, bits) + packed_bytes(value_dim, bits) + 3 * 2 + position


def sequence_overhead_bytes(heads: int, key_dim: int, value_dim: int) -> int:
    """Bound a sequence's bytes in a `Segment` besides its entries: two bases, the heads' lengths, and its source."""
    return heads * (key_dim + value_dim) * 2 * 2 + len(BIT_WIDTHS) * (heads + 1) * 4 + 4


@dataclass(frozen=True)
class PackedTensor:
    """All entries of one bit width. The heads' entries lie end to end, one stored sequence after another."""

    bits: int
    keys: Tensor  # [N, Dk] in the model's dtype if UNQUANTISED, else packed codes [N, bytes]
    values: Tensor
    steps: Tensor  # [N, 2] float16: the step of the key's grid, and of the value's; [N, 0] if UNQUANTISED
    log_weights: Tensor  # [N] float16; float32 if UNQUANTISED
    positions: Tensor  # [N] int16 or int32
    lengths: tuple[int, ...]  # by head. They stay on the host, so that nobody waits for the device to read them

    @classmethod
    def of(cls, bits: int, columns: Iterable[Tensor], lengths: Iterable[int]) -> Self:
        keys, values, steps, log_weights, positions = columns
        return cls(bits, keys, values, steps, log_weights, positions, tuple(lengths))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Join the heads of all `parts`, in order. The result shares no memory with them."""
        columns = [torch.cat(column) for column in zip(*(part.columns for part in parts), strict=True)]
        return cls.of(parts[0].bits, columns, [length for part in parts for length in part.lengths])

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.keys, self.values, self.steps, self.log_weights, self.positions

    def followed_by(self, *later: Self) -> Self:
        """Put each head's entries in the `later` tensors after its own. Positions widen, if theirs are wider."""
        if not later:
            return self
        joined = self.join([self, *later])
        joined = replace(joined, values=joined.keys) if self.values is self.keys else joined
        lengths = np.reshape(joined.lengths, (-1, len(self.lengths)))
        return joined.take(run_slots(starts_of(lengths).T, lengths.T, self.keys.device), lengths.sum(0))

    def within_heads(self, skip: np.ndarray | int, lengths: np.ndarray) -> Self:
        """Copy so many of each head's entries, after its first `skip`."""
        return self.take(run_slots(starts_of(self.lengths) + skip, lengths, self.keys.device), lengths)

    def since(self, oldest: int) -> Self:
        """Drop the entries before the position `oldest`. This waits for the device once."""
        stays = self.positions.cpu().numpy() >= oldest
        return self.take(upload(stays.nonzero()[0], self.keys.device), self.count_by_head(stays))

    def count_by_head(self, marks: np.ndarray) -> np.ndarray:
        return np.array([part.sum() for part in np.split(marks, starts_of(self.lengths)[1:])])

    def take(self, slots: Tensor, lengths: np.ndarray) -> Self:
        """Copy the entries at `slots [N]`, as heads of these `lengths`."""
        keys, values, *rest = self.columns
        keys = keys.index_select(0, slots)
        values = keys if self.values is self.keys else values.index_select(0, slots)  # under MLA they are one tensor
        return self.of(self.bits, [keys, values, *(column.index_select(0, slots) for column in rest)], lengths.tolist())

    def head_range(self, first: int, count: int) -> Self:
        """Return a view of `count` heads."""
        if count == len(self.lengths):
            return self
        start = sum(self.lengths[:first])
        lengths = self.lengths[first : first + count]
        return self.of(self.bits, (column[start : start + sum(lengths)] for column in self.columns), lengths)

    def split_heads(self, heads: int) -> list[Self]:
        """Undo `join`, for parts of so many heads. Each has memory of its own."""
        lengths = np.reshape(self.lengths, (-1, heads))
        by_part = zip(*(split_apart(column, lengths.sum(1).tolist()) for column in self.columns), strict=True)
        return [self.of(self.bits, columns, own) for columns, own in zip(by_part, lengths.tolist(), strict=True)]


@dataclass(frozen=True)
class Segment:
    """Sequences that are copies of each other, as beams are, share one stored sequence."""

    heads: int
    key_dim: int
    value_dim: int
    packed_tensors: tuple[PackedTensor, ...]  # at most one for each of BIT_WIDTHS, in order; none is empty
    key_basis: Basis | None  # [stored sequences, H, Dk], if any entry is quantised
    value_basis: Basis | None
    masked: tuple[int, ...]  # by stored head: entries with the log-weight -inf, which only a `MaskedCache` holds
    sources: tuple[int, ...]  # by sequence of the batch: its stored sequence
    source_index: Tensor  # [B] int32: the same, on the device

    @classmethod
    def pack(cls, seqs: Sequence[KVEntries], dtype: torch.dtype, seen: int) -> Self:
        """Pack each sequence's heads `[H, n]`, with one wait for each. Unquantised entries are stored in `dtype`."""
        segments = []
        for entries in seqs:
            heads, _, key_dim = entries.keys.shape
            value_dim = entries.values.shape[2]
            packed_tensors, masked = _split_by_bit_width(entries, dtype, seen)
            codes = entries.codes
            key_basis = None if codes is None else codes.key_basis[None]
            value_basis = None if codes is None else codes.value_basis[None]
            source = entries.keys.new_zeros(1, dtype=torch.int32)
            segment = cls(heads, key_dim, value_dim, (), key_basis, value_basis, tuple(masked), (0,), source)
            segments.append(segment.holding(packed_tensors))
        return cls.join_sequences(segments)

    def holding(self, packed_tensors: Iterable[PackedTensor]) -> Self:
        """Return a segment like this one with other entries. It keeps the bases only if some of those need them."""
        filled = tuple(packed for packed in packed_tensors if len(packed.positions))
        if any(packed.bits != UNQUANTISED for packed in filled):
            return replace(self, packed_tensors=filled)
        return replace(self, packed_tensors=filled, key_basis=None, value_basis=None)

    # One sequence of the batch.

    def packed_tensors_of(self, seq: int) -> list[PackedTensor]:
        """Return views of the entries of one sequence of the batch."""
        views = [packed.head_range(self.sources[seq] * self.heads, self.heads) for packed in self.packed_tensors]
        return [view for view in views if len(view.positions)]

    def of_sequence(self, seq: int, bit_widths: Container[int] = BIT_WIDTHS) -> Self:
        """Return a view of one sequence's entries at some bit widths. Its `masked` still counts those at all."""
        alone = self
        if len(self.sources) > 1:
            source = slice(self.sources[seq], self.sources[seq] + 1)
            alone = replace(
                self,
                key_basis=self.key_basis and self.key_basis[source],
                value_basis=self.value_basis and self.value_basis[source],
                masked=self.masked_in(seq),
                sources=(0,),
                source_index=self.source_index.new_zeros(1),
            )
        return alone.holding(packed for packed in self.packed_tensors_of(seq) if packed.bits in bit_widths)

    def is_quantised(self, seq: int) -> bool:
        return any(packed.bits != UNQUANTISED for packed in self.packed_tensors_of(seq))

    def bases_of(self, seq: int) -> tuple[Basis, Basis] | None:
        """Return the bases of a sequence's keys and of its values, or None if it has no quantised entry."""
        if self.key_basis is None or self.value_basis is None or not self.is_quantised(seq):
            return None
        return self.key_basis[self.sources[seq]], self.value_basis[self.sources[seq]]

    def lengths(self, seq: int) -> list[int]:
        """Count each head's entries, masked ones included."""
        first = self.sources[seq] * self.heads
        return [sum(packed.lengths[first + head] for packed in self.packed_tensors) for head in range(self.heads)]

    def masked_in(self, seq: int) -> tuple[int, ...]:
        first = self.sources[seq] * self.heads
        return self.masked[first : first + self.heads]

    def entries(self, seq: int, dtype: torch.dtype, later: KVEntries | None = None, least: int = 0) -> KVEntries:
        """Return a sequence's entries `[H, n]`, with keys and values in `dtype`, and n at `least` so large.

        Each head has them in order of bit width, then the `later [H, t]` ones, and then its empty slots.
        """
        device = self.source_index.device
        packed_tensors = self.packed_tensors_of(seq)
        quantised = [packed for packed in packed_tensors if packed.bits != UNQUANTISED]
        bases = self.bases_of(seq)
        parts = [] if bases is None else [_decoded(quantised, *bases, dtype)]
        parts += [KVEntries(x.keys, x.values, x.log_weights, x.positions) for x in packed_tensors[len(quantised) :]]
        if later is not None:
            parts.append(later.map(lambda column: column.flatten(0, 1)))

        lengths = np.array([*(x.lengths for x in packed_tensors), [0 if later is None else len(later)] * self.heads])
        shape = (self.heads, max(least, lengths.sum(0).max()))
        entries = KVEntries.empty(shape, (self.key_dim, self.value_dim), dtype, device)
        entries = entries if bases is None else entries.with_bases(*bases)
        starts = lengths.cumsum(0) - lengths + shape[1] * np.arange(self.heads)
        for part, slots in zip(parts, run_slots(starts, lengths, device).split([*map(len, parts)]), strict=True):
            for target, column in zip(entries.columns, part.columns, strict=False):  # an unquantised part has no codes
                target.flatten(0, 1)[slots] = saturated(column, target.dtype)
        return entries

    # Joining and splitting segments that hold one sequence each.

    @classmethod
    def join_heads(cls, parts: Sequence[Self]) -> Self:
        """Join the heads of alike layers, side by side. A single part is not copied."""
        if len(parts) == 1:
            return parts[0]
        joined = _side_by_side(parts)
        bases = [basis and basis.reshaped(1, -1) for basis in (joined.key_basis, joined.value_basis)]
        return replace(joined, heads=len(joined.masked), key_basis=bases[0], value_basis=bases[1])

    @classmethod
    def join_sequences(cls, parts: Sequence[Self]) -> Self:
        """Make one layer's segment for a batch. A single part is not copied."""
        if len(parts) == 1:
            return parts[0]
        return _side_by_side(parts).with_sources(range(len(parts)))

    def split_heads(self, heads: int) -> list[Self]:
        """Undo `join_heads`. Each layer gets memory of its own, so that none keeps another's alive."""
        if heads == self.heads:
            return [self]
        count = self.heads // heads
        by_bit_width = [packed.split_heads(heads) for packed in self.packed_tensors]
        bases = [basis and basis.reshaped(count, heads).split_apart() for basis in (self.key_basis, self.value_basis)]
        sources = split_apart(self.source_index.new_zeros(count), [1] * count)
        layers = []
        for index, source in enumerate(sources):
            key_basis, value_basis = (by_layer[index] if by_layer else None for by_layer in bases)
            masked = self.masked[index * heads : (index + 1) * heads]
            layer = type(self)(heads, self.key_dim, self.value_dim, (), key_basis, value_basis, masked, (0,), source)
            layers.append(layer.holding(by_layer[index] for by_layer in by_bit_width))
        return layers

    def after(self, earlier: Self) -> Self:
        """Put each head's `earlier` entries before its own. Both must have the same bases, if both have any."""
        runs = [[x for x in (*earlier.packed_tensors, *self.packed_tensors) if x.bits == bits] for bits in BIT_WIDTHS]
        bases = self if self.key_basis is not None else earlier
        with_bases = replace(self, key_basis=bases.key_basis, value_basis=bases.value_basis)
        return with_bases.holding(run[0].followed_by(*run[1:]) for run in runs if run)

    # The batch.

    def reordered(self, seqs: Sequence[int]) -> Self:
        """Give sequence i the entries of `seqs[i]`. They are copied only to free a stored sequence that none uses."""
        sources = [self.sources[seq] for seq in seqs]
        if tuple(sources) == self.sources:
            return self
        used = sorted(set(sources))
        segment = self
        if len(used) < len(set(self.sources)):
            segment = _side_by_side([self.of_sequence(self.sources.index(source)) for source in used])
        return segment.with_sources([used.index(source) for source in sources])

    def with_sources(self, sources: Sequence[int]) -> Self:
        index = upload(np.array(sources, np.int32), self.source_index.device)
        return replace(self, sources=tuple(sources), source_index=index)


def _side_by_side(parts: Sequence[AnySegment]) -> AnySegment:
    """Copy segments of one sequence each into one that stores them all. Its sources are still the first one's."""
    packed_tensors = []
    for bits in BIT_WIDTHS:
        found = [next((x for x in part.packed_tensors if x.bits == bits), None) for part in parts]
        if some := next(filter(None, found), None):
            nothing = replace(some.head_range(0, 0), lengths=(0,) * parts[0].heads)
            packed_tensors.append(PackedTensor.join([packed or nothing for packed in found]))
    masked = tuple(count for part in parts for count in part.masked)
    key_basis = _joined([part.key_basis for part in parts])
    value_basis = _joined([part.value_basis for part in parts])
    return replace(
        parts[0], packed_tensors=tuple(packed_tensors), key_basis=key_basis, value_basis=value_basis, masked=masked
    )


def _joined(bases: Sequence[Basis | None]) -> Basis | None:
    """A part that has no quantised entry borrows another's basis, which it never uses."""
    some = next(filter(None, bases), None)
    return some and Basis.join([basis or some for basis in bases])


def _decoded(quantised: Sequence[PackedTensor], key_basis: Basis, value_basis: Basis, dtype: torch.dtype) -> KVEntries:
    """Decode one sequence's packed tensors into entries `[N]`, end to end. No padding is decoded."""
    device = key_basis.mean.device
    lengths = np.array([packed.lengths for packed in quantised])
    heads = repeated(np.indices(lengths.shape)[1], lengths, device)
    bits = repeated(np.array([packed.bits for packed in quantised], np.uint8), lengths.sum(1), device)
    key_dim, value_dim = key_basis.mean.shape[1], value_basis.mean.shape[1]
    unpacked = (
        (unpack_codes(x.keys, x.bits, key_dim), unpack_codes(x.values, x.bits, value_dim), *x.columns[2:])
        for x in quantised
    )
    key_codes, value_codes, steps, log_weights, positions = map(torch.cat, zip(*unpacked, strict=True))

    def vectors(codes: Tensor, steps: Tensor, basis: Basis) -> Tensor:
        """Each entry stands for a head of its own here, with its real head's basis."""
        own = basis.to(rough_dtype(dtype, device)).take(heads)
        return saturated(from_grid(codes[:, None], steps[:, None], bits[:, None], own)[:, 0], dtype)

    keys, values = vectors(key_codes, steps[:, 0], key_basis), vectors(value_codes, steps[:, 1], value_basis)
    codes = Codes(bits, key_codes, value_codes, steps, key_basis, value_basis)
    return KVEntries(keys, values, log_weights, positions, codes)


def _split_by_bit_width(entries: KVEntries, dtype: torch.dtype, seen: int) -> tuple[list[PackedTensor], list[int]]:
    """Return one sequence's packed tensors, and each head's count of masked entries. This waits for the device once."""
    codes = entries.codes
    bits = torch.full_like(entries.positions, UNQUANTISED, dtype=torch.uint8) if codes is None else codes.bits
    bits = bits.masked_fill(entries.positions == EMPTY, 0)
    absent = ~entries.present
    kinds = [bits == bit_width for bit_width in (0, *BIT_WIDTHS)] + [(bits > 0) & absent]
    counts = torch.stack(kinds).sum(2)
    order = bits.flatten().argsort(stable=True)  # by bit width, then by head; empty slots come first
    positions = entries.positions.to(narrowest(seen)).flatten()
    # Unquantised entries' log-weights must fit float16 too, because attention may add them in the model's dtype.
    all_log_weights = entries.log_weights.clamp(-LARGEST_HALF, LARGEST_HALF).masked_fill_(absent, -torch.inf)

    *lengths, masked = counts.tolist()
    bounds = pairwise(accumulate(map(sum, lengths)))
    packed_tensors = []
    for bit_width, by_head, (start, end) in zip(BIT_WIDTHS, lengths[1:], bounds, strict=True):
        if start == end:
            continue
        slots = order[start:end]
        log_weights = _gather(all_log_weights, slots)
        if bit_width == UNQUANTISED or codes is None:
            keys = _gather(entries.keys, slots).to(dtype)
            values = _gather(entries.values, slots).to(dtype)
            steps = keys.new_empty(len(keys), 0, dtype=torch.float16)
        else:
            keys = pack_codes(_gather(codes.keys, slots), bit_width)
            values = pack_codes(_gather(codes.values, slots), bit_width)
            steps = _gather(codes.steps, slots)
            log_weights = log_weights.half()
        packed_tensors.append(PackedTensor.of(bit_width, (keys, values, steps, log_weights, positions[slots]), by_head))
    return packed_tensors, masked


def _gather(column: Tensor, slots: Tensor) -> Tensor:
    return column.flatten(0, 1).index_select(0, slots)
