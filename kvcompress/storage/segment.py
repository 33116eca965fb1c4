"""One layer's compressed pairs, packed with no room to spare. Nothing here is ever altered in place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.entries import EMPTY, Codes, Pairs
from kvcompress.storage.packing import pack_codes, packed_width, unpack_codes
from kvcompress.storage.quantiser import BITS, UNROUNDED, Basis, from_grid
from kvcompress.storage.tensors import narrowest

WIDTHS = (*BITS, UNROUNDED)


def pair_bytes(bits: int, key_width: int, value_width: int, dtype: torch.dtype, seen: int) -> int:
    """What a `Bank` spends on one pair."""
    position = narrowest(seen).itemsize
    if bits == UNROUNDED:
        return (key_width + value_width) * dtype.itemsize + 4 + position
    return packed_width(key_width, bits) + packed_width(value_width, bits) + 3 * 2 + position


def row_bytes(heads: int, key_width: int, value_width: int) -> int:
    """The most that `Pages` spends on a row besides its pairs: two bases, the banks' offsets, and its source."""
    return heads * (key_width + value_width) * 2 * 2 + len(WIDTHS) * (heads + 1) * 4 + 4


@dataclass(frozen=True)
class Bank:
    """All pairs of one precision. An *owner* is one head of one stored row; the owners' pairs lie end to end."""

    bits: int
    keys: Tensor  # [N, Dk] in the model's dtype if UNROUNDED, else packed codes [N, bytes]
    values: Tensor
    steps: Tensor  # [N, 2] float16: of the key's grid, and of the value's; [N, 0] if UNROUNDED
    log_weights: Tensor  # [N] float16; float32 if UNROUNDED
    positions: Tensor  # [N] int16 or int32
    offsets: Tensor  # [owners + 1] int32: where each owner's pairs begin, and where the last one's end
    lengths: tuple[int, ...]  # by owner, so that nobody waits for the device to read `offsets`

    @classmethod
    def of(cls, bits: int, columns: Sequence[Tensor], lengths: Sequence[int]) -> Self:
        keys, values, steps, log_weights, positions = columns
        offsets = torch.tensor(list(accumulate(lengths, initial=0)), dtype=torch.int32, device=keys.device)
        return cls(bits, keys, values, steps, log_weights, positions, offsets, tuple(lengths))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The owners of all `parts`, in order. Its tensors share no memory with theirs."""
        columns = [torch.cat(column) for column in zip(*(part.columns for part in parts), strict=True)]
        return cls.of(parts[0].bits, columns, [length for part in parts for length in part.lengths])

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.keys, self.values, self.steps, self.log_weights, self.positions

    def followed_by(self, later: Self | None) -> Self:
        """With each owner's pairs in `later` after its own. Its tensors share no memory with theirs."""
        if later is None:
            return self.join([self])
        columns = []
        for ours, theirs in zip(self.columns, later.columns, strict=True):
            by_owner = zip(ours.split(self.lengths), theirs.split(later.lengths), strict=True)
            columns.append(torch.cat([part for parts in by_owner for part in parts]))
        return self.of(self.bits, columns, [a + b for a, b in zip(self.lengths, later.lengths, strict=True)])

    def since(self, oldest: int) -> Self:
        """Without the pairs before this position. It waits for the device once."""
        stays = self.positions.cpu().numpy() >= oldest
        lengths = [int(stays[start:end].sum()) for start, end in pairwise(accumulate(self.lengths, initial=0))]
        slots = torch.from_numpy(stays.nonzero()[0]).to(self.keys.device)
        return self.of(self.bits, [column.index_select(0, slots) for column in self.columns], lengths)

    def owners(self, first: int, count: int) -> Self:
        """A view of `count` owners. Its `offsets` are still the whole bank's."""
        start = sum(self.lengths[:first])
        lengths = self.lengths[first : first + count]
        keys, values, steps, log_weights, positions = (x[start : start + sum(lengths)] for x in self.columns)
        return type(self)(self.bits, keys, values, steps, log_weights, positions, self.offsets, lengths)


@dataclass(frozen=True)
class Pages:
    """Rows of the batch that are copies of each other, as beams are, share one stored row."""

    heads: int
    key_width: int
    value_width: int
    banks: tuple[Bank, ...]  # at most one for each of WIDTHS, in that order; none is empty
    key_basis: Basis | None  # [stored rows, H, Dk], if any bank is rounded
    value_basis: Basis | None
    masked: tuple[int, ...]  # by owner: pairs with the log-weight -inf, which only a `MaskedCache` holds
    sources: tuple[int, ...]  # by row of the batch: its stored row
    source_index: Tensor  # [B] int32: the same, on the device

    @classmethod
    def pack(
        cls, rows: Sequence[Pairs], dtype: torch.dtype, seen: int, earlier: Mapping[int, Sequence[Bank]] | None = None
    ) -> Self:
        """From each row's heads `[H, n]`. Unrounded pairs are stored in `dtype`.

        `earlier` gives some rows rounded pairs that go before those. They must have the same bases.
        """
        heads, _, key_width = rows[0].keys.shape
        by_row = [_split_by_width(row, dtype, seen) for row in rows]
        for row, settled in (earlier or {}).items():
            new, _ = by_row[row]
            new |= {bank.bits: bank.followed_by(new.get(bank.bits)) for bank in settled if len(bank.positions)}
        banks = []
        for bits in WIDTHS:
            parts = [row_banks.get(bits) for row_banks, _ in by_row]
            some = next((part for part in parts if part is not None), None)
            if some is not None:
                nothing = replace(some.owners(0, 0), lengths=(0,) * heads)
                banks.append(some if len(parts) == 1 else Bank.join([part or nothing for part in parts]))
        key_basis = value_basis = None
        if any(bank.bits != UNROUNDED for bank in banks):
            any_codes = next(row.codes for row in rows if row.codes is not None)
            codes = [row.codes or any_codes for row in rows]  # a row with no rounded pair never reads its bases
            key_basis = _stacked([each.key_basis for each in codes])
            value_basis = _stacked([each.value_basis for each in codes])
        masked = tuple(count for _, counts in by_row for count in counts)
        sources = _sources(range(len(rows)), rows[0].keys.device)
        return cls(heads, key_width, rows[0].values.shape[2], tuple(banks), key_basis, value_basis, masked, *sources)

    def banks_of(self, row: int) -> list[Bank]:
        """Views of the pairs of one row of the batch."""
        views = [bank.owners(self.sources[row] * self.heads, self.heads) for bank in self.banks]
        return [view for view in views if len(view.positions)]

    def is_rounded(self, row: int) -> bool:
        return any(bank.bits != UNROUNDED for bank in self.banks_of(row))

    def bases_of(self, row: int) -> tuple[Basis, Basis] | None:
        """Of a row's keys and of its values; None if it has no rounded pair."""
        if self.key_basis is None or self.value_basis is None or not self.is_rounded(row):
            return None
        return self.key_basis[self.sources[row]], self.value_basis[self.sources[row]]

    def lengths(self, row: int) -> list[int]:
        """Pairs in each head, masked ones included."""
        first = self.sources[row] * self.heads
        return [sum(bank.lengths[first + head] for bank in self.banks) for head in range(self.heads)]

    def masked_in(self, row: int) -> tuple[int, ...]:
        first = self.sources[row] * self.heads
        return self.masked[first : first + self.heads]

    def rounded_banks(self, row: int, oldest: int = 0) -> list[Bank]:
        """A row's rounded pairs from the position `oldest` on."""
        banks = [bank for bank in self.banks_of(row) if bank.bits != UNROUNDED]
        return [bank.since(oldest) for bank in banks] if oldest else banks

    def unpack(self, row: int, dtype: torch.dtype, widths: Sequence[int] = WIDTHS) -> list[Pairs]:
        """A row's pairs `[H, n]` from each bank of these `widths`, with keys and values in `dtype`."""
        return [self._unpack_bank(bank, self.sources[row], dtype) for bank in self.banks_of(row) if bank.bits in widths]

    def first_rounded(self, row: int, count: int, dtype: torch.dtype) -> Pairs:
        """Each head's first few pairs in the widest rounded bank. The text's first token is among them."""
        return self._unpack_bank(self.rounded_banks(row)[-1], self.sources[row], dtype, count)

    def _unpack_bank(self, bank: Bank, source: int, dtype: torch.dtype, most: int | None = None) -> Pairs:
        lengths = np.array(bank.lengths)[:, None]
        starts = lengths.cumsum(0) - lengths
        slots = np.arange(lengths.max())[:most]
        index = torch.from_numpy(np.where(slots < lengths, starts + slots, -1)).to(bank.keys.device)
        keys, values, steps, log_weights, positions = (column[index] for column in bank.columns)
        codes = None
        if bank.bits != UNROUNDED:
            assert self.key_basis is not None and self.value_basis is not None
            codes = Codes(
                torch.full_like(positions, bank.bits, dtype=torch.uint8),
                unpack_codes(keys, bank.bits, self.key_width),
                unpack_codes(values, bank.bits, self.value_width),
                steps,
                self.key_basis[source],
                self.value_basis[source],
            )
            keys = from_grid(codes.keys, steps[..., 0], codes.bits, codes.key_basis)
            values = from_grid(codes.values, steps[..., 1], codes.bits, codes.value_basis)
        return Pairs(keys.to(dtype), values.to(dtype), log_weights.float(), positions.long(), codes).without(index < 0)

    def reordered(self, rows: Sequence[int]) -> Self:
        """Row i gets the pairs of row `rows[i]`. Pairs are copied only to free a stored row that nobody reads."""
        sources = [self.sources[row] for row in rows]
        if tuple(sources) == self.sources:
            return self
        used = sorted(set(sources))
        pages = self if len(used) == len(set(self.sources)) else self._only(used)
        sources_now, index = _sources([used.index(source) for source in sources], self.source_index.device)
        return replace(pages, sources=sources_now, source_index=index)

    def _only(self, stored_rows: list[int]) -> Self:
        banks = [Bank.join([bank.owners(row * self.heads, self.heads) for row in stored_rows]) for bank in self.banks]
        banks = [bank for bank in banks if len(bank.positions)]
        masked = tuple(self.masked[row * self.heads + head] for row in stored_rows for head in range(self.heads))
        key_basis = value_basis = None
        if any(bank.bits != UNROUNDED for bank in banks):
            assert self.key_basis is not None and self.value_basis is not None
            key_basis = _stacked([self.key_basis[row] for row in stored_rows])
            value_basis = _stacked([self.value_basis[row] for row in stored_rows])
        return replace(self, banks=tuple(banks), key_basis=key_basis, value_basis=value_basis, masked=masked)


def _split_by_width(pairs: Pairs, dtype: torch.dtype, seen: int) -> tuple[dict[int, Bank], list[int]]:
    """One row's banks, and how many masked pairs each head has. It waits for the device once."""
    codes = pairs.codes
    bits = torch.full_like(pairs.positions, UNROUNDED) if codes is None else codes.bits
    bits = bits.masked_fill(pairs.positions == EMPTY, 0)
    kinds = [bits == width for width in (0, *WIDTHS)] + [(bits > 0) & ~pairs.present]
    *lengths, masked = torch.stack(kinds).sum(2).tolist()
    order = bits.flatten().argsort(stable=True)  # by width, then by head; empty slots come first
    bounds = pairwise(accumulate(map(sum, lengths)))

    banks = {}
    positions = pairs.positions.to(narrowest(seen)).flatten()
    for width, by_head, (start, end) in zip(WIDTHS, lengths[1:], bounds, strict=True):
        if start == end:
            continue
        slots = order[start:end]
        log_weights = _rows(pairs.log_weights, slots)
        if width == UNROUNDED or codes is None:
            keys = _rows(pairs.keys, slots).to(dtype)
            values = _rows(pairs.values, slots).to(dtype)
            steps = keys.new_empty(len(keys), 0, dtype=torch.float16)
        else:
            keys = pack_codes(_rows(codes.keys, slots), width)
            values = pack_codes(_rows(codes.values, slots), width)
            steps = _rows(codes.steps, slots)
            log_weights = log_weights.half()
        banks[width] = Bank.of(width, (keys, values, steps, log_weights, positions[slots]), by_head)
    return banks, masked


def _rows(column: Tensor, slots: Tensor) -> Tensor:
    return column.flatten(0, 1).index_select(0, slots)


def _stacked(bases: Sequence[Basis]) -> Basis:
    return Basis.join([basis[None] for basis in bases])


def _sources(rows: Sequence[int], device: torch.device) -> tuple[tuple[int, ...], Tensor]:
    return tuple(rows), torch.tensor(list(rows), dtype=torch.int32, device=device)
