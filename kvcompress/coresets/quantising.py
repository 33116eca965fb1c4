"""Quantising KV entries so that the model's own queries notice it least.

An error in a key counts by the covariance of the queries, and an error in a value by the output projection.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.entries import Codes, KVEntries
from kvcompress.storage.quantiser import UNQUANTISED, Basis, error_feedback, from_grid, round_to_grid

QuantiseBlock = Callable[[KVEntries, Codes, Tensor], KVEntries]


@dataclass(frozen=True)
class Metrics:
    """How much an error in each direction of a key, or of a value, matters."""

    keys: Tensor  # [H, Dk, Dk]
    values: Tensor | None  # [H, Dv, Dv]; None if all count alike
    mean_query: Tensor | None = None  # [H, Dk]: if given, log-weights make up for its share of the keys' errors

    @classmethod
    def of(cls, queries: Tensor, values: Tensor | None, reweight: bool) -> Self:
        """Measure scaled `queries [H, m, Dk]`. With `reweight`, log-weights cancel the error at the mean query."""
        mean = queries.mean(1) if reweight else None
        spread = queries if mean is None else queries - mean[:, None]
        return cls(spread.mT @ spread / queries.shape[1], values, mean)


def fit_bases(entries: KVEntries, metrics: Metrics) -> tuple[Basis, Basis]:
    """Fit the bases in which to quantise keys and values that are like these."""
    counted = entries.present & (entries.positions != 0)  # the first token is unlike all others
    return Basis.fit(entries.keys, counted, metrics.keys), Basis.fit(entries.values, counted, metrics.values)


@dataclass(frozen=True)
class Quantiser:
    """Takes entries down to fewer bits: the keys first, so that a refit can make up for them, and the values last.

    An entry that already has as few bits keeps its codes, so that errors do not add up over compressions.
    """

    metrics: Metrics
    key_basis: Basis
    value_basis: Basis
    key_feedback: Tensor
    value_feedback: Tensor | None
    skips_quantised: bool = False  # whether so many entries are quantised that it pays to pick out the others

    @classmethod
    def of(cls, metrics: Metrics, key_basis: Basis, value_basis: Basis) -> Self:
        value_feedback = None if metrics.values is None else error_feedback(value_basis, metrics.values)
        return cls(metrics, key_basis, value_basis, error_feedback(key_basis, metrics.keys), value_feedback)

    def quantise(self, entries: KVEntries, bits: Tensor) -> KVEntries:
        return self.quantise_values(self.quantise_keys(entries, bits), bits)

    def quantise_keys(self, entries: KVEntries, bits: Tensor) -> KVEntries:
        """Quantise the keys to `bits [H, n]`. Their codes are valid only after `quantise_values`."""
        return self._where_fewer_bits(self._quantise_keys, entries, bits)

    def quantise_values(self, entries: KVEntries, bits: Tensor) -> KVEntries:
        """Quantise the values too, which makes the entries ready to be packed."""
        return self._where_fewer_bits(self._quantise_values, entries, bits)

    def with_values(self, entries: KVEntries, slots: Tensor, values: Tensor, changes: Tensor) -> KVEntries:
        """Put `values [H, k, Dv]` at `slots [H, k]` where `changes`, at the bit widths that those entries have."""
        old = entries.take(slots).codes
        assert entries.codes is not None and old is not None
        codes, steps = round_to_grid(values, old.bits, self.value_basis, self.metrics.values, self.value_feedback)
        codes = codes.where(changes[..., None], old.values)
        both_steps = torch.stack([old.steps[..., 0], steps.where(changes, old.steps[..., 1])], 2)
        new = replace(
            entries.codes,
            values=entries.codes.values.scatter(1, slots[..., None].expand_as(codes), codes),
            steps=entries.codes.steps.scatter(1, slots[..., None].expand_as(both_steps), both_steps),
        )
        return replace(entries, codes=new)

    def _where_fewer_bits(self, quantise_block: QuantiseBlock, entries: KVEntries, bits: Tensor) -> KVEntries:
        entries = entries.with_bases(self.key_basis, self.value_basis)
        if not self.skips_quantised:
            return _by_blocks(quantise_block, entries, bits)
        changes = bits < held_bits(entries)
        slots = changes.byte().topk(max(1, int(changes.sum(1).max()))).indices
        return entries.put(slots, _by_blocks(quantise_block, entries.take(slots), bits.gather(1, slots)))

    def _quantise_keys(self, entries: KVEntries, old: Codes, bits: Tensor) -> KVEntries:
        changes = (bits < old.bits)[..., None]
        codes, steps = round_to_grid(entries.keys, bits, self.key_basis, self.metrics.keys, self.key_feedback)
        keys = from_grid(codes, steps, bits, self.key_basis).where(changes, entries.keys)
        log_weights = entries.log_weights
        if self.metrics.mean_query is not None:
            log_weights = log_weights + ((entries.keys - keys) @ self.metrics.mean_query[..., None])[..., 0]
        both_steps = torch.stack([steps, old.steps[..., 1]], 2)
        new = replace(old, keys=codes.where(changes, old.keys), steps=both_steps.where(changes, old.steps))
        return replace(entries, keys=keys.to(entries.keys.dtype), log_weights=log_weights, codes=new)

    def _quantise_values(self, entries: KVEntries, old: Codes, bits: Tensor) -> KVEntries:
        changes = (bits < old.bits)[..., None]
        codes, steps = round_to_grid(entries.values, bits, self.value_basis, self.metrics.values, self.value_feedback)
        both_steps = torch.stack([old.steps[..., 0], steps], 2).where(changes, old.steps)
        new = replace(old, bits=bits.minimum(old.bits), values=codes.where(changes, old.values), steps=both_steps)
        values = from_grid(codes, steps, bits, self.value_basis).where(changes, entries.values)
        return replace(entries, values=values.to(entries.values.dtype), codes=new)


def _by_blocks(quantise_block: QuantiseBlock, entries: KVEntries, bits: Tensor) -> KVEntries:
    blocks = entries.blocks()
    quantised = []
    for block, block_bits in zip(blocks, bits.split(len(blocks[0]), 1), strict=True):
        assert block.codes is not None
        quantised.append(quantise_block(block, block.codes, block_bits))
    return KVEntries.join(quantised)


def held_bits(entries: KVEntries) -> Tensor:
    """Return the bit width `[H, n]` at which each entry is stored, in uint8."""
    if entries.codes is None:
        return torch.full_like(entries.positions, UNQUANTISED, dtype=torch.uint8)
    return entries.codes.bits
