"""Quantising KV entries so that the model's own queries notice it least. The other methods use this too.

An error in a key counts by the covariance of the queries, and an error in a value by the output projection.

An entry is quantised only once, so a head's basis (a mean and a scale for each channel) is fitted only once. It allows
for the RoPE of the rest of the prompt, but not of later turns. So a text that grows far beyond its first compression
is quantised less well.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.stack import Stack
from kvcompress.storage.entries import Codes, KVEntries
from kvcompress.storage.quantiser import (
    LARGEST_HALF,
    UNQUANTISED,
    Basis,
    error_feedback,
    from_grid,
    outlier_threshold,
    round_to_grid,
)
from kvcompress.storage.tensors import join_heads, saturated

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
        # One huge query must not decide the mean, or every log-weight would be wrong for all other queries.
        limit = outlier_threshold(torch.linalg.vector_norm(queries, dim=2))[..., None]
        queries = queries.clamp(-limit, limit)
        mean = queries.mean(1) if reweight else None
        spread = queries if mean is None else queries - mean[:, None]
        return cls(spread.mT @ spread / queries.shape[1], values, mean)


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
            error = ((entries.keys - keys) @ self.metrics.mean_query[..., None])[..., 0]
            # A part of a correction that float16 cannot hold would be an arbitrary bias, so none of it is made.
            log_weights = log_weights + error.masked_fill_(error.abs() > LARGEST_HALF, 0.0)
        both_steps = torch.stack([steps, old.steps[..., 1]], 2)
        new = replace(old, keys=codes.where(changes, old.keys), steps=both_steps.where(changes, old.steps))
        return replace(entries, keys=saturated(keys, entries.keys.dtype), log_weights=log_weights, codes=new)

    def _quantise_values(self, entries: KVEntries, old: Codes, bits: Tensor) -> KVEntries:
        changes = (bits < old.bits)[..., None]
        codes, steps = round_to_grid(entries.values, bits, self.value_basis, self.metrics.values, self.value_feedback)
        both_steps = torch.stack([old.steps[..., 0], steps], 2).where(changes, old.steps)
        new = replace(old, bits=bits.minimum(old.bits), values=codes.where(changes, old.values), steps=both_steps)
        values = from_grid(codes, steps, bits, self.value_basis).where(changes, entries.values)
        return replace(entries, values=saturated(values, entries.values.dtype), codes=new)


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


def fit_bases(entries: KVEntries, metrics: Metrics) -> tuple[Basis, Basis]:
    """Fit the bases in which to quantise keys and values that are like these."""
    counted = entries.present & (entries.positions != 0)  # the first token is unlike all others
    return Basis.fit(entries.keys, counted, metrics.keys), Basis.fit(entries.values, counted, metrics.values)


def make_quantiser(stack: Stack, entries: KVEntries, metrics: Metrics, future: FutureQueries) -> Quantiser:
    """Make a quantiser for entries like these, and for those that will follow.

    Once some entries are quantised, all later ones share their bases.
    """
    if stack.first_layer.keys_are_values:
        metrics = _for_keys_that_are_values(metrics, _sample(entries))
    if stack.bases is not None:
        quantiser = _from_carryover(stack, metrics, *stack.bases) or Quantiser.of(metrics, *stack.bases)
        return replace(quantiser, skips_quantised=entries.codes is not None)
    sample = _sample(entries)
    if future.tokens:  # RoPE turns later keys further, so they will have another mean
        further = sample.positions * future.tokens // stack.seq.tokens
        sample = replace(sample, keys=future.rope.shift(stack.layers[0], sample.keys.float(), further))
    return Quantiser.of(metrics, *fit_bases(sample, metrics))


def _from_carryover(stack: Stack, metrics: Metrics, key_basis: Basis, value_basis: Basis) -> Quantiser | None:
    """Reuse the first chunk's error feedback, which saves a factorisation for each head."""
    if stack.seq.carryover is None:
        return None
    layers = [stack.seq.carryover[layer] for layer in stack.layers]
    key_feedback = join_heads([layer.key_feedback for layer in layers])
    value_feedback = _joined([layer.value_feedback for layer in layers])
    if stack.seq.appends:  # with no replay, only queries that continue the text were seen
        metrics = replace(metrics, mean_query=_joined([layer.mean_query for layer in layers]))
    return Quantiser(metrics, key_basis, value_basis, key_feedback, value_feedback)


def _joined(by_layer: list[Tensor | None]) -> Tensor | None:
    known = [part for part in by_layer if part is not None]
    return join_heads(known) if len(known) == len(by_layer) else None


def _sample(entries: KVEntries) -> KVEntries:
    return entries[:: max(1, len(entries) // tuning.BASIS_SAMPLE)]


def _for_keys_that_are_values(metrics: Metrics, sample: KVEntries) -> Metrics:
    """Add the values' metric to the keys', because under MLA one vector serves as both.

    An error in a logit moves the output by the spread of the values, so dividing by that puts both on one scale.
    """
    values = sample.values.float()
    metric = metrics.values
    if metric is None:
        metric = torch.eye(values.shape[2], device=values.device).expand_as(metrics.keys)
    weights = sample.present.float()[:, None] / sample.present.sum(1).clamp(min=1)[:, None, None]  # [H, 1, n]
    offsets = values - weights @ values
    spread = weights @ (offsets @ metric * offsets).sum(2, keepdim=True)
    return replace(metrics, keys=metrics.keys + metric / spread.clamp(min=1e-12))
