"""A compressed segment: one layer's compressed KV entries, packed with no padding. It is never altered in place.

It has one packed tensor for each bit width in use: 2, 3, 4 or 8 bits, or unquantised.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.entries import EMPTY, Codes, KVEntries
from kvcompress.storage.packing import pack_codes, packed_bytes, unpack_codes
from kvcompress.storage.quantiser import BITS, LARGEST_HALF, UNQUANTISED, Basis, from_grid
from kvcompress.storage.tensors import narrowest, saturated

BIT_WIDTHS = (*BITS, UNQUANTISED)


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
    """Bound a sequence's bytes in a `Segment` besides its entries: two bases, the offsets, and its source."""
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
    offsets: Tensor  # [heads + 1] int32: where each head's entries begin, and where the last one's end
    lengths: tuple[int, ...]  # by head, so that nobody waits for the device to read `offsets`

    @classmethod
    def of(cls, bits: int, columns: Sequence[Tensor], lengths: Sequence[int]) -> Self:
        keys, values, steps, log_weights, positions = columns
        offsets = torch.tensor(list(accumulate(lengths, initial=0)), dtype=torch.int32, device=keys.device)
        return cls(bits, keys, values, steps, log_weights, positions, offsets, tuple(lengths))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Join the heads of all `parts`, in order. The result shares no memory with them."""
        columns = [torch.cat(column) for column in zip(*(part.columns for part in parts), strict=True)]
        return cls.of(parts[0].bits, columns, [length for part in parts for length in part.lengths])

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.keys, self.values, self.steps, self.log_weights, self.positions

    def followed_by(self, later: Self | None) -> Self:
        """Put each head's entries in `later` after its own. The result shares no memory with either."""
        if later is None:
            return self.join([self])
        columns = []
        for ours, theirs in zip(self.columns, later.columns, strict=True):
            by_head = zip(ours.split(self.lengths), theirs.split(later.lengths), strict=True)
            columns.append(torch.cat([part for parts in by_head for part in parts]))
        return self.of(self.bits, columns, [a + b for a, b in zip(self.lengths, later.lengths, strict=True)])

    def since(self, oldest: int) -> Self:
        """Drop the entries before the position `oldest`. This waits for the device once."""
        stays = self.positions.cpu().numpy() >= oldest
        lengths = [int(stays[start:end].sum()) for start, end in pairwise(accumulate(self.lengths, initial=0))]
        slots = torch.from_numpy(stays.nonzero()[0]).to(self.keys.device)
        return self.of(self.bits, [column.index_select(0, slots) for column in self.columns], lengths)

    def head_range(self, first: int, count: int) -> Self:
        """Return a view of `count` heads. Its `offsets` are still those of the whole tensor."""
        start = sum(self.lengths[:first])
        lengths = self.lengths[first : first + count]
        keys, values, steps, log_weights, positions = (x[start : start + sum(lengths)] for x in self.columns)
        return type(self)(self.bits, keys, values, steps, log_weights, positions, self.offsets, lengths)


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
    def pack(
        cls,
        seqs: Sequence[KVEntries],
        dtype: torch.dtype,
        seen: int,
        earlier: Mapping[int, Sequence[PackedTensor]] | None = None,
    ) -> Self:
        """Pack each sequence's heads `[H, n]`. Unquantised entries are stored in `dtype`.

        `earlier` gives some sequences quantised entries that go before those. They must have the same bases.
        """
        heads, _, key_dim = seqs[0].keys.shape
        by_seq = [_split_by_bit_width(entries, dtype, seen) for entries in seqs]
        for seq, quantised in (earlier or {}).items():
            new, _ = by_seq[seq]
            for packed in quantised:
                if len(packed.positions):
                    new[packed.bits] = packed.followed_by(new.get(packed.bits))
        packed_tensors = []
        for bits in BIT_WIDTHS:
            parts = [by_bits.get(bits) for by_bits, _ in by_seq]
            some = next((part for part in parts if part is not None), None)
            if some is not None:
                nothing = replace(some.head_range(0, 0), lengths=(0,) * heads)
                packed_tensors.append(
                    some if len(parts) == 1 else PackedTensor.join([part or nothing for part in parts])
                )
        key_basis = value_basis = None
        if any(packed.bits != UNQUANTISED for packed in packed_tensors):
            any_codes = next(entries.codes for entries in seqs if entries.codes is not None)
            codes = [entries.codes or any_codes for entries in seqs]  # an unquantised sequence never uses its bases
            key_basis = _stacked([each.key_basis for each in codes])
            value_basis = _stacked([each.value_basis for each in codes])
        masked = tuple(count for _, counts in by_seq for count in counts)
        sources = _sources(range(len(seqs)), seqs[0].keys.device)
        value_dim = seqs[0].values.shape[2]
        return cls(heads, key_dim, value_dim, tuple(packed_tensors), key_basis, value_basis, masked, *sources)

    def packed_tensors_of(self, seq: int) -> list[PackedTensor]:
        """Return views of the entries of one sequence of the batch."""
        views = [packed.head_range(self.sources[seq] * self.heads, self.heads) for packed in self.packed_tensors]
        return [view for view in views if len(view.positions)]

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

    def quantised_tensors(self, seq: int, oldest: int = 0) -> list[PackedTensor]:
        """Return a sequence's quantised entries from the position `oldest` on."""
        packed_tensors = [packed for packed in self.packed_tensors_of(seq) if packed.bits != UNQUANTISED]
        return [packed.since(oldest) for packed in packed_tensors] if oldest else packed_tensors

    def unpack(self, seq: int, dtype: torch.dtype, bit_widths: Sequence[int] = BIT_WIDTHS) -> list[KVEntries]:
        """Return a sequence's entries `[H, n]` at each of these `bit_widths`, with keys and values in `dtype`."""
        return [
            self._unpack_tensor(packed, self.sources[seq], dtype)
            for packed in self.packed_tensors_of(seq)
            if packed.bits in bit_widths
        ]

    def first_quantised(self, seq: int, count: int, dtype: torch.dtype) -> KVEntries:
        """Return each head's first few entries at the highest bit width. The text's first token is among them."""
        return self._unpack_tensor(self.quantised_tensors(seq)[-1], self.sources[seq], dtype, count)

    def _unpack_tensor(
        self, packed: PackedTensor, source: int, dtype: torch.dtype, most: int | None = None
    ) -> KVEntries:
        lengths = np.array(packed.lengths)[:, None]
        starts = lengths.cumsum(0) - lengths
        slots = np.arange(lengths.max())[:most]
        index = torch.from_numpy(np.where(slots < lengths, starts + slots, -1)).to(packed.keys.device)
        keys, values, steps, log_weights, positions = (column[index] for column in packed.columns)
        codes = None
        if packed.bits != UNQUANTISED:
            assert self.key_basis is not None and self.value_basis is not None
            codes = Codes(
                torch.full_like(positions, packed.bits, dtype=torch.uint8),
                unpack_codes(keys, packed.bits, self.key_dim),
                unpack_codes(values, packed.bits, self.value_dim),
                steps,
                self.key_basis[source],
                self.value_basis[source],
            )
            keys = from_grid(codes.keys, steps[..., 0], codes.bits, codes.key_basis)
            values = from_grid(codes.values, steps[..., 1], codes.bits, codes.value_basis)
        keys, values = saturated(keys, dtype), saturated(values, dtype)
        entries = KVEntries(keys, values, log_weights.float(), positions.long(), codes)
        return entries.without(index < 0)

    def reordered(self, seqs: Sequence[int]) -> Self:
        """Give sequence i the entries of `seqs[i]`. They are copied only to free a stored sequence that none uses."""
        sources = [self.sources[seq] for seq in seqs]
        if tuple(sources) == self.sources:
            return self
        used = sorted(set(sources))
        segment = self if len(used) == len(set(self.sources)) else self._only(used)
        sources_now, index = _sources([used.index(source) for source in sources], self.source_index.device)
        return replace(segment, sources=sources_now, source_index=index)

    def _only(self, stored_seqs: list[int]) -> Self:
        packed_tensors = [
            PackedTensor.join([packed.head_range(seq * self.heads, self.heads) for seq in stored_seqs])
            for packed in self.packed_tensors
        ]
        packed_tensors = [packed for packed in packed_tensors if len(packed.positions)]
        masked = tuple(self.masked[seq * self.heads + head] for seq in stored_seqs for head in range(self.heads))
        key_basis = value_basis = None
        if any(packed.bits != UNQUANTISED for packed in packed_tensors):
            assert self.key_basis is not None and self.value_basis is not None
            key_basis = _stacked([self.key_basis[seq] for seq in stored_seqs])
            value_basis = _stacked([self.value_basis[seq] for seq in stored_seqs])
        return replace(
            self, packed_tensors=tuple(packed_tensors), key_basis=key_basis, value_basis=value_basis, masked=masked
        )


def _split_by_bit_width(entries: KVEntries, dtype: torch.dtype, seen: int) -> tuple[dict[int, PackedTensor], list[int]]:
    """Return one sequence's packed tensors, and each head's count of masked entries. This waits for the device once."""
    codes = entries.codes
    bits = torch.full_like(entries.positions, UNQUANTISED) if codes is None else codes.bits
    bits = bits.masked_fill(entries.positions == EMPTY, 0)
    absent = ~entries.present
    kinds = [bits == bit_width for bit_width in (0, *BIT_WIDTHS)] + [(bits > 0) & absent]
    *lengths, masked = torch.stack(kinds).sum(2).tolist()
    order = bits.flatten().argsort(stable=True)  # by bit width, then by head; empty slots come first
    bounds = pairwise(accumulate(map(sum, lengths)))

    packed_tensors = {}
    positions = entries.positions.to(narrowest(seen)).flatten()
    # Unquantised entries' log-weights must fit float16 too, because attention may add them in the model's dtype.
    all_log_weights = entries.log_weights.clamp(-LARGEST_HALF, LARGEST_HALF).masked_fill_(absent, -torch.inf)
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
        columns = (keys, values, steps, log_weights, positions[slots])
        packed_tensors[bit_width] = PackedTensor.of(bit_width, columns, by_head)
    return packed_tensors, masked


def _gather(column: Tensor, slots: Tensor) -> Tensor:
    return column.flatten(0, 1).index_select(0, slots)


def _stacked(bases: Sequence[Basis]) -> Basis:
    return Basis.join([basis[None] for basis in bases])


def _sources(seqs: Sequence[int], device: torch.device) -> tuple[tuple[int, ...], Tensor]:
    return tuple(seqs), torch.tensor(list(seqs), dtype=torch.int32, device=device)
