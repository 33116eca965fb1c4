"""Choosing the coordinates in which a stack's pairs are rounded."""

from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.ranking import Ranking
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Metrics, Quantiser, fit_bases
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import Basis
from kvcompress.storage.tensors import join_heads

_SAMPLE = 1024  # pairs
# Rehearsal fits the bases to one pair in this many, and to at least so many.
_SHARE = 5
_FEWEST = 128


def make_quantiser(
    stack: Stack, entries: KVEntries, metrics: Metrics, future: FutureQueries, ranking: Ranking | None = None
) -> Quantiser:
    """For pairs like these, or like the best of them by a `ranking`, and for those of the `future`.

    Once some pairs are rounded, all later ones share their bases.
    """
    if stack.store.keys_are_values:
        metrics = _for_keys_that_are_values(metrics, _sample(entries, ranking))
    if stack.bases is not None:
        quantiser = _as_for_earlier_chunks(stack, metrics, *stack.bases) or Quantiser.of(metrics, *stack.bases)
        return replace(quantiser, spares_quantised=entries.codes is not None)
    sample = _sample(entries, ranking)
    if future.tokens:  # later keys are rotated further, and will have another mean
        further = sample.positions * future.tokens // stack.seq.tokens
        sample = replace(sample, keys=future.rotations.move(stack.layers[0], sample.keys.float(), further))
    return Quantiser.of(metrics, *fit_bases(sample, metrics))


def _as_for_earlier_chunks(stack: Stack, metrics: Metrics, key_basis: Basis, value_basis: Basis) -> Quantiser | None:
    if stack.seq.carryover is None:
        return None
    layers = [stack.seq.carryover[layer] for layer in stack.layers]
    key_feedback = join_heads([layer.key_feedback for layer in layers])
    value_feedback = _joined([layer.value_feedback for layer in layers])
    if stack.seq.appends:  # with no rehearsal, only queries that continue the text were seen
        metrics = replace(metrics, mean_query=_joined([layer.mean_query for layer in layers]))
    return Quantiser(metrics, key_basis, value_basis, key_feedback, value_feedback)


def _joined(by_layer: list[Tensor | None]) -> Tensor | None:
    known = [part for part in by_layer if part is not None]
    return join_heads(known) if len(known) == len(by_layer) else None


def _sample(entries: KVEntries, ranking: Ranking | None) -> KVEntries:
    entries = entries if ranking is None else likely_kept(entries, ranking)
    return entries[:: max(1, len(entries) // _SAMPLE)]


def likely_kept(entries: KVEntries, ranking: Ranking) -> KVEntries:
    """A sample of each head's best pairs. They resemble each other, so they round better around their own mean."""
    count = min(len(entries), max(_FEWEST, len(entries) // _SHARE))
    best = ranking.score.masked_fill(~entries.present, -1).topk(count).indices
    return entries.take(best[:, :: max(1, count // _SAMPLE)])


def _for_keys_that_are_values(metrics: Metrics, sample: KVEntries) -> Metrics:
    """An error in a logit moves the output by the spread of the values, which so puts both metrics on one scale."""
    values = sample.values.float()
    metric = metrics.values
    if metric is None:
        metric = torch.eye(values.shape[2], device=values.device).expand_as(metrics.keys)
    weights = sample.present.float()[:, None] / sample.present.sum(1).clamp(min=1)[:, None, None]  # [H, 1, n]
    offsets = values - weights @ values
    spread = weights @ (offsets @ metric * offsets).sum(2, keepdim=True)
    return replace(metrics, keys=metrics.keys + metric / spread.clamp(min=1e-12))
