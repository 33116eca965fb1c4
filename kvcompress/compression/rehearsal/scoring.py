"""Step 2: score the entries of a stack of layers by the collected queries.

The queries are freed after this step, so it also prepares what steps 3 and 4 need from them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.rehearsal.bases import make_quantiser
from kvcompress.compression.rehearsal.queries.carryover import make_carryover
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.ranking import Ranking, on_common_scale, rank, value_effect
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Metrics, Quantiser, held_bits
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import Carryover
from kvcompress.storage.quantiser import UNQUANTISED


@dataclass(frozen=True)
class Scored:
    """What scoring a stack leaves for the later steps. It holds no entries, because they would double the cache."""

    stack: Stack
    ranking: Ranking
    reference: Reference
    min_bits: Tensor  # [H, n] uint8: the fewest bits that each entry may be given, or 0
    max_bits: Tensor  # [H, n] uint8; 0 for an empty slot, or in a head that is excluded from compression
    fixed: Tensor | None  # [H, n]: the entries that keep their codes unless they are evicted
    quantiser: Quantiser | None
    carryover: dict[int, Carryover]  # by layer; empty unless another chunk follows


def score(stack: Stack, retrieval: Retrieval, future: FutureQueries) -> Scored:
    seq = stack.seq
    subset = retrieval.method.subset
    entries = stack.entries()
    queries, oldest = future.of(stack)
    stats = AttentionStats.of(queries, entries, stack.softmax(), oldest=oldest)
    replayed = retrieval.reference(stack)
    shifted = Reference.of(stats)
    reference = Reference.join([*replayed, shifted])

    value_metric = stack.value_metric()
    scale = None if value_metric is None else retrieval.scale(stack)
    effect = on_common_scale(value_effect(entries, stats, value_metric), entries.present, scale)
    peaks = retrieval.peaks(stack, entries, future.rope)
    needed_peaks = peaks * retrieval.need.to(effect.device)[entries.positions]
    excluded = stack.excluded_heads()
    centroid_weight = 0 if subset else _centroid_weight(stack)
    ranking = rank(entries, stats, needed_peaks, effect, seq.protected(entries) | excluded, centroid_weight)

    quantiser = None
    carryover = {}
    if seq.config.quantises:
        queries = reference.queries
        if replayed and seq.phase.is_chunk:
            later = [future.after_the_prompt(stack, part.queries, retrieval.offset) for part in replayed]
            queries = torch.cat([*later, shifted.queries], 1)
        metrics = Metrics.of(queries, value_metric, reweight=not subset)
        quantiser = make_quantiser(stack, entries, metrics, future, ranking)
        if seq.phase.is_chunk:
            carryover = make_carryover(stack, entries, peaks, quantiser)
    min_bits, max_bits = _bit_bounds(seq, entries)
    max_bits = max_bits.masked_fill(excluded | ~entries.present, 0)
    return Scored(stack, ranking, reference, min_bits, max_bits, _fixed(seq, entries), quantiser, carryover)


def _centroid_weight(stack: Stack) -> float:
    """Scale a chunk's centroids by the root of its share of the text.

    A chunk's queries see only its own entries, so they overstate the diffuse attention that those will get.
    """
    seq = stack.seq
    if not seq.appends or not seq.phase.is_chunk:
        return 1
    window = stack.first_layer.window
    visible = min(seq.tokens + seq.to_come, math.inf if window is None else window.size)
    return math.sqrt(min(1, seq.new_tokens / visible))


def _fixed(seq: CachedSequence, entries: KVEntries) -> Tensor | None:
    """Mark the entries that must not be quantised again, because errors would add up.

    An entry can drop to fewer bits only while it is recent, or when a text outgrows a fixed size such as "512MiB".
    """
    if entries.codes is None or seq.config.memory_share is None:
        return None
    return (entries.codes.bits != UNQUANTISED) & ~seq.is_recent(entries)


def _bit_bounds(seq: CachedSequence, entries: KVEntries) -> tuple[Tensor, Tensor]:
    """Return the fewest and the most bits `[H, n]` that each entry may have if it is kept."""
    bits = seq.config.bits
    if bits is None:
        # The first token draws most of the attention. No entry can regain precision that it has lost.
        is_first = seq.is_sink(entries) & (entries.positions == 0)
        return is_first.byte() * tuning.SINK_BITS, held_bits(entries)
    min_bits = seq.is_sink(entries).byte() * tuning.SINK_BITS
    return min_bits, min_bits.clamp(min=bits)
