"""The rehearsal method on one head, for `select`. With no model there is no replay, so the caller gives the queries."""

from collections.abc import Sequence

import torch

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.rehearsal.ranking import rank, value_effect
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.compression.rehearsal.shrinking import (
    BitAllocation,
    RefitTarget,
    count_slots,
    exponential_noise,
    shrink,
)
from kvcompress.coresets import Heads, Rehearsal
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import UNQUANTISED


def fit_to_queries(method: Rehearsal, heads: Heads, sizes: Sequence[int]) -> list[KVEntries]:
    assert heads.queries is not None
    entries = KVEntries.plain(heads.keys, heads.values)
    stats = AttentionStats.of(heads.queries.float()[:, None], entries, Softmax())
    nothing = torch.zeros_like(entries.present)
    effect = value_effect(entries, stats, None)
    ranking = rank(entries, stats, stats.peak, effect, nothing, centroid_weight=0 if method.subset else 1)
    reference = Reference.of(stats)
    found = []
    for size in sizes:
        bits = nothing.byte().scatter(1, ranking.importance.topk(size).indices, UNQUANTISED)
        allocation = BitAllocation(bits, *count_slots(ranking, bits, method.subset).tolist())
        noise = exponential_noise(heads.rngs[0], len(entries), entries.keys.device)
        target = RefitTarget(reference, Softmax(), nothing, noise, keep_seed_positions=True, subset=method.subset)
        found.append(shrink(entries, ranking, allocation, target).head(0))
    return found
