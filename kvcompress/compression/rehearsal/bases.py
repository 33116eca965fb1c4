"""Choosing the basis, a mean and a scale for each channel, in which a stack's entries are quantised.

An entry is quantised only once, so a head's basis is fitted only once. It allows for the RoPE of later keys only if
more of the prompt is to come, or under `when="always"`. Otherwise a text that grows far beyond its first compression
is quantised less well.
"""

from dataclasses import replace

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.ranking import Ranking
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Metrics, Quantiser, fit_bases
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import Basis
from kvcompress.storage.tensors import join_heads


def make_quantiser(
    stack: Stack, entries: KVEntries, metrics: Metrics, future: FutureQueries, ranking: Ranking | None = None
) -> Quantiser:
    """Make a quantiser for entries like these, or like the best of them by `ranking`, and for those that will follow.

    Once some entries are quantised, all later ones share their bases.
    """
    if stack.first_layer.keys_are_values:
        metrics = _for_keys_that_are_values(metrics, _sample(entries, ranking))
    if stack.bases is not None:
        quantiser = _from_carryover(stack, metrics, *stack.bases) or Quantiser.of(metrics, *stack.bases)
        return replace(quantiser, skips_quantised=entries.codes is not None)
    sample = _sample(entries, ranking)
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


def _sample(entries: KVEntries, ranking: Ranking | None) -> KVEntries:
    entries = entries if ranking is None else likely_kept(entries, ranking)
    return entries[:: max(1, len(entries) // tuning.BASIS_SAMPLE)]


def likely_kept(entries: KVEntries, ranking: Ranking) -> KVEntries:
    """Sample each head's best entries. They resemble each other, so they are quantised better around their own mean."""
    count = min(len(entries), max(tuning.MIN_BASIS_ENTRIES, len(entries) // tuning.BASIS_BEST_ONE_IN))
    best = ranking.score.masked_fill(~entries.present, -1).topk(count).indices
    return entries.take(best[:, :: max(1, count // tuning.BASIS_SAMPLE)])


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
