"""Ranking the pairs of a stack, from what the rehearsal saw and from the queries to come."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.budget import SINK_BITS
from kvcompress.compression.rehearsal.bases import make_quantiser
from kvcompress.compression.rehearsal.matching import Reference
from kvcompress.compression.rehearsal.queries.carrying import tabulate_peaks
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.ranking import Ranking, on_common_scale, rank, value_impact
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Metrics, Quantiser, held_bits
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import PeakTable
from kvcompress.storage.quantiser import UNQUANTISED


@dataclass(frozen=True)
class Scored:
    """What scoring a stack leaves for shrinking it. Its pairs are not among it: they would double the cache."""

    stack: Stack
    ranking: Ranking
    reference: Reference
    least: Tensor  # [H, n] uint8: the fewest bits that each pair may be given, or 0
    most: Tensor  # [H, n] uint8: the most; 0 for an empty slot, or in a head that is spared
    fixed: Tensor | None  # [H, n]: the pairs that keep their codes unless they are evicted
    quantiser: Quantiser | None
    peak_table: PeakTable | None  # if this is the first chunk of several


def score(stack: Stack, retrieval: Retrieval, future: FutureQueries) -> Scored:
    seq = stack.seq
    subset = retrieval.method.subset
    entries = stack.entries()
    queries, oldest = future.of(stack)
    stats = AttentionStats.of(queries, entries, stack.softmax(), oldest=oldest)
    rehearsed = retrieval.reference(stack)
    continuing = Reference.of(stats)
    reference = Reference.join([*rehearsed, continuing])

    value_metric = stack.value_metric()
    scale = None if value_metric is None else retrieval.scale(stack)
    impact = on_common_scale(value_impact(entries, stats, value_metric), entries.present, scale)
    peaks = retrieval.peaks(stack, entries, future.rotations)
    peak_table = tabulate_peaks(stack, entries, peaks) if seq.to_come and not seq.follows_chunks else None
    peaks = peaks * retrieval.need.to(impact.device)[entries.positions]
    spared = stack.spared()
    ranking = rank(
        entries, stats, peaks, impact, seq.protected(entries) | spared, merging=0 if subset else _merging(stack)
    )

    quantiser = None
    if seq.config.quantises:
        asked = reference.queries
        if rehearsed and seq.to_come:
            moved = [future.after_the_prompt(stack, part.queries, retrieval.gap) for part in rehearsed]
            asked = torch.cat([*moved, continuing.queries], 1)
        metrics = Metrics.of(asked, value_metric, reweight=not subset)
        quantiser = make_quantiser(stack, entries, metrics, future, ranking)
    least, most = _bounds(seq, entries)
    most = most.masked_fill(spared | ~entries.present, 0)
    return Scored(stack, ranking, reference, least, most, _fixed(seq, entries), quantiser, peak_table)


def _merging(stack: Stack) -> float:
    """A chunk's queries see only its own pairs, so they overstate the diffuse attention that those will get."""
    seq = stack.seq
    if not seq.appends or not seq.to_come:
        return 1
    window = stack.store.window
    visible = min(seq.tokens + seq.to_come, math.inf if window is None else window.size)
    return math.sqrt(min(1, seq.new_tokens / visible))


def _fixed(seq: CachedSequence, entries: KVEntries) -> Tensor | None:
    """A pair is rounded once. Only where a text outgrows a fixed size do its pairs drop to fewer bits."""
    if entries.codes is None or seq.config.memory_share is None:
        return None
    return (entries.codes.bits != UNQUANTISED) & ~seq.is_recent(entries)


def _bounds(seq: CachedSequence, entries: KVEntries) -> tuple[Tensor, Tensor]:
    """The fewest and the most bits `[H, n]` for each pair, should it be kept."""
    bits = seq.config.bits
    if bits is None:
        # The first token draws most of the attention. No pair can regain precision.
        is_first = seq.is_sink(entries) & (entries.positions == 0)
        return is_first.byte() * SINK_BITS, held_bits(entries)
    least = seq.is_sink(entries).byte() * SINK_BITS
    return least, least.clamp(min=bits)
