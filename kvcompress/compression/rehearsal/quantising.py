"""Quantising KV entries so that the model's own queries notice it least. The other methods use this too.

An error in a key counts by the covariance of the queries, and an error in a value by the output projection.

An entry is quantised only once, so a head's basis (a mean and a scale for each channel) is fitted only once. It allows
for the RoPE of the rest of the prompt, but not of later turns. So a text that grows far beyond its first compression
is quantised less well.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.stack import Stack
from kvcompress.storage.devices import work_sizes
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import (
    LARGEST_HALF,
    UNQUANTISED,
    Basis,
    error_feedback,
    from_grid,
    outlier_threshold,
    round_to_grid,
)
from kvcompress.storage.tensors import join_heads, run_slots, saturated, starts_of, upload

_TILE = 512  # entries. Each tile needs its head's matrices, which cost a shorter one more than its padding would

QuantiseBlock = Callable[["Quantiser", KVEntries, Tensor], KVEntries]
Counts = Sequence[int] | None  # by head: a bound on how many entries get fewer bits, if that is known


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

    @classmethod
    def of(cls, metrics: Metrics, key_basis: Basis, value_basis: Basis) -> Self:
        value_feedback = None if metrics.values is None else error_feedback(value_basis, metrics.values)
        return cls(metrics, key_basis, value_basis, error_feedback(key_basis, metrics.keys), value_feedback)

    def quantise(self, entries: KVEntries, bits: Tensor, counts: Counts = None) -> KVEntries:
        """Give the entries their codes at `bits [H, n]`, which makes them ready to be packed."""
        return self._where_fewer_bits(Quantiser._quantise_both, entries, bits, counts)

    def quantise_keys(self, entries: KVEntries, bits: Tensor, counts: Counts = None) -> KVEntries:
        """Quantise the keys alone, and replace each by what its codes stand for. Follow it with `quantise_values`."""
        return self._where_fewer_bits(Quantiser._quantise_keys, entries, bits, counts)

    def quantise_values(self, entries: KVEntries, bits: Tensor, counts: Counts = None) -> KVEntries:
        return self._where_fewer_bits(Quantiser._quantise_values, entries, bits, counts)

    def _where_fewer_bits(self, quantise: QuantiseBlock, entries: KVEntries, bits: Tensor, counts: Counts) -> KVEntries:
        """Work on just the entries that change if that saves a quarter of the work, and they fit one block."""
        entries = entries.with_bases(self.key_basis, self.value_basis)
        if counts is not None:
            tile = min(_TILE, max(counts))
            if not tile:
                return entries
            tiled = sum(-(-count // tile) * tile for count in counts)
            if tiled <= len(bits) * min(0.75 * len(entries), work_sizes(bits.device).block_entries):
                return self._by_tiles(quantise, entries, bits, np.array(counts), tile)
        blocks = zip(entries.blocks(), entries.block_slots(), strict=True)
        return KVEntries.join([quantise(self, block, bits[:, slots]) for block, slots in blocks])

    def _by_tiles(
        self, quantise: QuantiseBlock, entries: KVEntries, bits: Tensor, counts: np.ndarray, tile: int
    ) -> KVEntries:
        """Gather the entries that change into tiles of one length, and quantise each tile as if it were a head.

        With `counts` of 700 and 100, for example, the first head fills two tiles of 512, and the second head one.
        """
        device = bits.device
        heads, length = bits.shape
        tiles = -(-counts // tile)
        changing_first = (bits >= held_bits(entries)).byte().argsort(dim=1, stable=True)
        slots = (changing_first + torch.arange(0, heads * length, length, device=device)[:, None]).flatten()
        # A head's last tile runs on into whatever follows. Those results are not used.
        slots = slots[run_slots(length * np.arange(heads), tiles * tile, device).clamp_(max=len(slots) - 1)]
        used = run_slots(starts_of(tiles * tile), counts, device)

        def in_tiles(column: Tensor) -> Tensor:
            return column.flatten(0, 1).index_select(0, slots).unflatten(0, (-1, tile))

        old = entries.map(in_tiles)
        new = quantise(self._of_heads(upload(np.arange(heads).repeat(tiles), device)), old, in_tiles(bits))
        targets = (slots[used],)
        columns = []
        for column, before, after in zip(entries.columns, old.columns, new.columns, strict=True):
            if after is not before:
                changed = after.flatten(0, 1).index_select(0, used)
                column = column.flatten(0, 1).index_put(targets, changed).view(column.shape)
            columns.append(column)
        return entries.with_columns(columns)

    def _of_heads(self, heads: Tensor) -> Self:
        def take(tensor: Any) -> Any:
            return None if tensor is None else tensor.index_select(0, heads)

        metrics = Metrics(*map(take, vars(self.metrics).values()))
        bases = self.key_basis.take(heads), self.value_basis.take(heads)
        return type(self)(metrics, *bases, take(self.key_feedback), take(self.value_feedback))

    def _quantise_both(self, entries: KVEntries, bits: Tensor) -> KVEntries:
        return self._quantise_values(self._quantise_keys(entries, bits, replaces_keys=False), bits)

    def _quantise_keys(self, entries: KVEntries, bits: Tensor, replaces_keys: bool = True) -> KVEntries:
        old = entries.codes
        assert old is not None
        changes = (bits < old.bits)[..., None]
        codes, steps = round_to_grid(entries.keys, bits, self.key_basis, self.metrics.keys, self.key_feedback)
        keys = from_grid(codes, steps, bits, self.key_basis)
        if self.metrics.mean_query is not None:
            error = (entries.keys - keys) @ self.metrics.mean_query[..., None]
            # A part of a correction that float16 cannot hold would be an arbitrary bias, so none of it is made.
            error.masked_fill_(~changes | (error.abs() > LARGEST_HALF), 0.0)
            entries = replace(entries, log_weights=entries.log_weights + error[..., 0])
        if replaces_keys:
            entries = replace(entries, keys=saturated(keys, entries.keys.dtype).where(changes, entries.keys))
        both_steps = torch.stack([steps, old.steps[..., 1]], 2).where(changes, old.steps)
        return replace(entries, codes=replace(old, keys=codes.where(changes, old.keys), steps=both_steps))

    def _quantise_values(self, entries: KVEntries, bits: Tensor) -> KVEntries:
        old = entries.codes
        assert old is not None
        changes = (bits < old.bits)[..., None]
        codes, steps = round_to_grid(entries.values, bits, self.value_basis, self.metrics.values, self.value_feedback)
        both_steps = torch.stack([old.steps[..., 0], steps], 2).where(changes, old.steps)
        new = replace(old, bits=bits.minimum(old.bits), values=codes.where(changes, old.values), steps=both_steps)
        return replace(entries, codes=new)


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
        return _from_carryover(stack, metrics, *stack.bases) or Quantiser.of(metrics, *stack.bases)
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
