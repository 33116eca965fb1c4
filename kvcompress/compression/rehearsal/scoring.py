"""Ranking the pairs of a stack, from what the rehearsal saw and from the queries to come."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.budget import SINK_BITS
from kvcompress.compression.rehearsal.bases import make_rounder
from kvcompress.compression.rehearsal.matching import Reference
from kvcompress.compression.rehearsal.queries.carrying import tabulate_peaks
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.ranking import Ranking, on_common_scale, rank, value_impact
from kvcompress.compression.sequence import Row
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Metrics, Rounder, held_bits
from kvcompress.storage.entries import Pairs
from kvcompress.storage.history import PeakTable
from kvcompress.storage.quantiser import UNROUNDED


@dataclass(frozen=True)
class Scored:
    """What scoring a stack leaves for shrinking it. Its pairs are not among it: they would double the cache."""

    stack: Stack
    ranking: Ranking
    reference: Reference
    least: Tensor  # [H, n] uint8: the fewest bits that each pair may be given, or 0
    most: Tensor  # [H, n] uint8: the most; 0 for an empty slot, or in a head that is spared
    fixed: Tensor | None  # [H, n]: the pairs that keep their codes unless they are evicted
    rounder: Rounder | None
    peak_table: PeakTable | None  # if this is the first chunk of several


def score(stack: Stack, retrieval: Retrieval, future: FutureQueries) -> Scored:
    row = stack.row
    subset = retrieval.method.subset
    pairs = stack.pairs()
    queries, oldest = future.of(stack)
    stats = AttentionStats.of(queries, pairs, stack.softmax(), oldest=oldest)
    rehearsed = retrieval.reference(stack)
    continuing = Reference.of(stats)
    reference = Reference.join([*rehearsed, continuing])

    value_metric = stack.value_metric()
    scale = None if value_metric is None else retrieval.scale(stack)
    impact = on_common_scale(value_impact(pairs, stats, value_metric), pairs.present, scale)
    peaks = retrieval.peaks(stack, pairs, future.rotations)
    peak_table = tabulate_peaks(stack, pairs, peaks) if row.to_come and not row.follows_chunks else None
    peaks = peaks * retrieval.need.to(impact.device)[pairs.positions]
    spared = stack.spared()
    ranking = rank(pairs, stats, peaks, impact, row.protected(pairs) | spared, merging=0 if subset else _merging(stack))

    rounder = None
    if row.config.quantises:
        asked = reference.queries
        if rehearsed and row.to_come:
            moved = [future.after_the_prompt(stack, part.queries, retrieval.gap) for part in rehearsed]
            asked = torch.cat([*moved, continuing.queries], 1)
        metrics = Metrics.of(asked, value_metric, reweight=not subset)
        rounder = make_rounder(stack, pairs, metrics, future, ranking)
    least, most = _bounds(row, pairs)
    most = most.masked_fill(spared | ~pairs.present, 0)
    return Scored(stack, ranking, reference, least, most, _fixed(row, pairs), rounder, peak_table)


def _merging(stack: Stack) -> float:
    """A chunk's queries see only its own pairs, so they overstate the diffuse attention that those will get."""
    row = stack.row
    if not row.appends or not row.to_come:
        return 1
    window = stack.store.window
    visible = min(row.tokens + row.to_come, math.inf if window is None else window.size)
    return math.sqrt(min(1, row.new_tokens / visible))


def _fixed(row: Row, pairs: Pairs) -> Tensor | None:
    """A pair is rounded once. Only where a text outgrows a fixed size do its pairs drop to fewer bits."""
    if pairs.codes is None or row.config.memory_share is None:
        return None
    return (pairs.codes.bits != UNROUNDED) & ~row.is_recent(pairs)


def _bounds(row: Row, pairs: Pairs) -> tuple[Tensor, Tensor]:
    """The fewest and the most bits `[H, n]` for each pair, should it be kept."""
    bits = row.config.bits
    if bits is None:
        # The first token draws most of the attention. No pair can regain precision.
        is_first = row.is_sink(pairs) & (pairs.positions == 0)
        return is_first.byte() * SINK_BITS, held_bits(pairs)
    least = row.is_sink(pairs).byte() * SINK_BITS
    return least, least.clamp(min=bits)
