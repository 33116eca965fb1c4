"""The rehearsal coreset of one head. With no model there is nothing to rehearse, so the given queries are all."""

from collections.abc import Sequence

import torch

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.rehearsal.matching import Reference
from kvcompress.compression.rehearsal.ranking import rank, value_impact
from kvcompress.compression.rehearsal.shrinking import Allocation, Goal, count_slots, exponential_noise, shrink
from kvcompress.coresets import Heads, Rehearsal
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import UNQUANTISED


def fit_to_queries(method: Rehearsal, heads: Heads, sizes: Sequence[int]) -> list[KVEntries]:
    assert heads.queries is not None
    entries = KVEntries.plain(heads.keys, heads.values)
    stats = AttentionStats.of(heads.queries.float()[:, None], entries, Softmax())
    nothing = torch.zeros_like(entries.present)
    ranking = rank(
        entries, stats, stats.peak, value_impact(entries, stats, None), nothing, merging=0 if method.subset else 1
    )
    reference = Reference.of(stats)
    found = []
    for size in sizes:
        bits = nothing.byte().scatter(1, ranking.worth.topk(size).indices, UNQUANTISED)
        allocation = Allocation(bits, *count_slots(ranking, bits, method.subset).tolist())
        noise = exponential_noise(heads.rngs[0], len(entries), entries.keys.device)
        goal = Goal(reference, Softmax(), nothing, noise, keep_seed_positions=True, subset=method.subset)
        found.append(shrink(entries, ranking, allocation, goal).head(0))
    return found
