"""Step 2: an entry's importance is its attention times its effect, on one scale for all heads.

The collected queries are freed after this step, so it also prepares what steps 3 and 4 need from them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.rehearsal.quantising import Metrics, Quantiser, held_bits, make_quantiser
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import Carryover
from kvcompress.storage.quantiser import UNQUANTISED


@dataclass(frozen=True)
class Ranking:
    """How much each entry matters. Every tensor is `[H, n]`."""

    score: Tensor  # attention times effect: how far the entry can move the model's residual stream
    importance: Tensor  # the score, plus its slot's use to a centroid; inf if it is protected, and -inf if empty
    diffuse: Tensor  # whether that slot is of more use to a centroid than to the entry


@dataclass(frozen=True)
class Scored:
    """What scoring a stack leaves for the later steps. It holds no entries, because they would double the cache."""

    stack: Stack
    ranking: Ranking
    reference: Reference
    held_bits: Tensor  # [H, n] uint8: the bit width at which each entry is stored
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
    replayed = retrieval.reference(stack, entries)
    shifted = Reference.of(stats)
    reference = Reference.join([*replayed, shifted])

    value_metric = stack.value_metric()
    scale = None if value_metric is None else retrieval.scale(stack)
    effect = _on_common_scale(value_effect(entries, stats, value_metric), entries.present, scale)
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
        quantiser = make_quantiser(stack, entries, metrics, future)
        if seq.phase.is_chunk:
            carryover = _carryover(stack, quantiser)
    min_bits, max_bits = _bit_bounds(seq, entries)
    max_bits = max_bits.masked_fill(excluded | ~entries.present, 0)
    fixed = _fixed(seq, entries)
    return Scored(stack, ranking, reference, held_bits(entries), min_bits, max_bits, fixed, quantiser, carryover)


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


def _carryover(stack: Stack, quantiser: Quantiser) -> dict[int, Carryover]:
    optional = (quantiser.value_feedback, quantiser.metrics.mean_query)
    return {
        layer: Carryover(quantiser.key_feedback[heads], *(None if each is None else each[heads] for each in optional))
        for layer, heads in stack.heads_by_layer().items()
    }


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


def rank(
    entries: KVEntries, stats: AttentionStats, peaks: Tensor, effect: Tensor, protected: Tensor, centroid_weight: float
) -> Ranking:
    """Rank entries by the shifted queries' `stats`, their `peaks` of attention when retrieved, and their `effect`.

    `centroid_weight` scales the importance of slots for centroids. It is 1 as a rule, and 0 where nothing is merged.
    """
    free = entries.present & ~protected
    score = (peaks + tuning.RMS_WEIGHT * stats.rms) * effect
    ranked, order = score.masked_fill(~free, -1).sort(dim=1, descending=True, stable=True)
    # A head whose attention is diffuse gets more slots, for centroids. Each adds less than the one before.
    below = running_sums((stats.mean * effect * free).gather(1, order).flip(1)).flip(1)
    slots = torch.arange(1, len(entries) + 1, device=score.device, dtype=torch.float32)
    diffuse = below * (centroid_weight * tuning.DIFFUSE_WEIGHT / slots**tuning.DIFFUSE_DECAY)
    importance = ranked + diffuse
    importance[:, 0].masked_fill_(~protected.any(1), torch.finfo(importance.dtype).max)  # no head is left empty
    importance = torch.empty_like(importance).scatter_(1, order, importance)
    is_diffuse = free & (importance > 2 * score)  # the centroid's part is the larger
    importance = importance.masked_fill(protected, torch.inf).masked_fill(~entries.present, -torch.inf)
    return Ranking(score, importance, is_diffuse)


def value_effect(entries: KVEntries, stats: AttentionStats, metric: Tensor | None) -> Tensor:
    """Return each value's distance `[H, n]` from the head's usual output, in the output `metric [H, Dv, Dv]`."""
    dtype = entries.rough_dtype
    usual = (stats.outputs * stats.share[..., None]).mean((1, 2))[:, None].to(dtype)
    metric = None if metric is None else metric.to(dtype)
    squares = []
    for block in entries.blocks():
        offsets = block.values.to(dtype) - usual
        squares.append(((offsets if metric is None else offsets @ metric) * offsets).sum(2, dtype=torch.float32))
    return torch.cat(squares, 1).clamp(min=0).sqrt()


def _on_common_scale(effect: Tensor, present: Tensor, scale: Tensor | None) -> Tensor:
    """Multiply each head's effects by its `scale [H, 1]`. Where that is unknown, every head counts alike."""
    alike = present.sum(1, keepdim=True) / (effect * present).sum(1, keepdim=True).clamp(min=1e-12)
    return effect * (alike if scale is None else scale.where(scale > 0, alike))


def running_sums(terms: Tensor) -> Tensor:
    """Return `terms.cumsum(-1)`, for float32 terms that are not negative, with the same result on every run.

    On CUDA, torch adds floats in an order that varies. So this adds whole numbers, whose sum the order cannot change.
    """
    total = terms.sum(-1, keepdim=True).clamp(min=1e-30)
    return (terms / total * 2.0**61).long().cumsum(-1).float() / 2.0**61 * total
