"""Shrinking heads to what they may keep: evicting, merging, refitting and rounding. It needs no model."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.rehearsal.matching import Reference, cancel_mean_error, match, restore_attention
from kvcompress.compression.rehearsal.merging import merge
from kvcompress.compression.rehearsal.ranking import Ranking
from kvcompress.coresets.quantising import Quantiser, held_bits
from kvcompress.storage.entries import MERGED, KVEntries
from kvcompress.storage.quantiser import UNQUANTISED

_FEWEST_MERGED = 12
_FEWEST_MERGED_IN_A_CHUNK = 4
_MOST_MERGED = 64
_SLOTS_A_MERGED = 20
_CENTROID_BITS = 4  # at most: the best pairs need the wider slots more


@dataclass(frozen=True)
class Allocation:
    """What one layer's heads may keep."""

    bits: Tensor  # [H, n] uint8: 0 evicts a pair
    sizes: list[int]  # by head: the pairs that it keeps
    merged: list[int]  # by head: how many of those give their slots to centroids


@dataclass(frozen=True)
class Goal:
    """What a coreset is fitted to."""

    reference: Reference
    softmax: Softmax
    frozen: Tensor  # [H, n]: pairs that are not refitted
    noise: Tensor  # [n], exponential: it draws the clusters' seeds
    keep_seed_positions: bool  # whether a centroid has the position of the pair that it grew from, in place of MERGED
    subset: bool  # whether pairs are only evicted and rounded
    refits: bool = True  # if not, pairs are merged too, but what is kept is not refitted
    fixed: Tensor | None = None  # [H, n]: pairs that keep their width


def count_slots(ranking: Ranking, bits: Tensor, subset: bool, appends: bool = False) -> Tensor:
    """`[2, H]`: the `sizes` and `merged` of an allocation, still on the device."""
    kept = bits > 0
    evictable = ranking.worth.isfinite()
    sizes, slots, diffuse, evicted = torch.stack(
        [kept, kept & evictable, kept & ranking.diffuse, ~kept & evictable]
    ).sum(2)
    fewest = _FEWEST_MERGED_IN_A_CHUNK if appends else _FEWEST_MERGED
    merged = (slots // _SLOTS_A_MERGED).maximum(diffuse).clamp(fewest, _MOST_MERGED).minimum(slots)
    return torch.stack([sizes, merged * (evicted > 0) * (not subset)])


def shrink(
    entries: KVEntries, ranking: Ranking, allocation: Allocation, goal: Goal, quantiser: Quantiser | None = None
) -> KVEntries:
    """The coresets `[H, k]`: evict, merge, round the keys, refit, round the values."""
    slots, bits, is_centroid, is_empty = _slots(ranking, allocation, goal)
    coreset = entries.take(slots).without(is_empty)
    attention = goal.reference.attention.gather(1, slots)
    kept = allocation.bits > 0

    if any(allocation.merged):
        gives_way = torch.zeros_like(kept).scatter_(1, slots, is_centroid)
        evicted = entries.present & (~kept | gives_way)
        centroids, received = merge(entries, evicted, allocation.merged, goal.reference, goal.softmax, goal.noise)
        if not goal.keep_seed_positions:
            centroids = replace(centroids, positions=torch.full_like(centroids.positions, MERGED))
        index = (is_centroid.cumsum(1) - 1).clamp(min=0)
        coreset = _with_centroids(coreset, centroids.take(index), is_centroid)
        attention = received.gather(1, index).where(is_centroid, attention)

    if goal.subset or not goal.refits:
        return coreset if quantiser is None else quantiser.quantise_values(quantiser.quantise_keys(coreset, bits), bits)
    if quantiser is not None:
        quantised = quantiser.quantise_keys(coreset, bits)
        coreset = restore_attention(coreset, quantised, bits < held_bits(coreset), goal.reference, goal.softmax)

    loses_nothing = (kept == entries.present).all(1, keepdim=True)
    frozen = (goal.frozen | loses_nothing).gather(1, slots)
    was_quantised = held_bits(coreset) != UNQUANTISED
    coreset = match(coreset, attention, frozen, was_quantised, goal.reference, goal.softmax)
    if quantiser is None:
        return coreset
    coreset = quantiser.quantise_values(coreset, bits)

    # Rounding the values has spoilt the fit. The first token's value, in 8 bits, can make up for the mean of that.
    is_movable = (coreset.positions == 0) & (bits == 8) & ~was_quantised & ~frozen
    movable, first = is_movable.float().max(1, keepdim=True)
    values = cancel_mean_error(replace(coreset, codes=None), first, movable, goal.reference, goal.softmax)
    return quantiser.with_values(coreset, first, values, movable > 0)


def _slots(ranking: Ranking, allocation: Allocation, goal: Goal) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The kept pairs' slots `[H, k]`, their bits, which of them go to centroids, and which only pad a short head.

    The least worthy of the kept pairs give way to the centroids, and come after the rest.
    """
    device = ranking.worth.device
    length = ranking.worth.shape[1]
    sizes, merged = torch.tensor([allocation.sizes, allocation.merged], device=device)[..., None]
    worth, best = ranking.worth.masked_fill(allocation.bits == 0, -torch.inf).topk(max(allocation.sizes))
    rank = torch.arange(best.shape[1], device=device)
    is_empty = rank >= sizes
    is_centroid = (rank >= sizes - merged) & ~is_empty

    bits = allocation.bits.gather(1, best).masked_fill(is_empty, UNQUANTISED)
    if goal.refits:  # the centroids of all chunks together would leave no wide slot to any pair
        settled = bits > _CENTROID_BITS
        if goal.fixed is not None:
            settled |= goal.fixed.gather(1, best)
        stays = is_empty | (worth == torch.inf) | (settled & ~is_centroid)
        bits = _widest_to_centroids(bits, stays, merged)

    keys, order = (best + length * (is_centroid + 2 * is_empty)).sort(1)
    return keys % length, bits.gather(1, order), is_centroid, is_empty


def _widest_to_centroids(bits: Tensor, stays: Tensor, merged: Tensor) -> Tensor:
    """For `bits [H, k]` in order of worth, whose last `merged [H, 1]` are the centroids'.

    A centroid draws the attention of many pairs, so the centroids get the widths of the worthiest slots that trade.
    Every other slot takes the width of one that is worth a little less. One that `stays` does not trade.
    """
    rank = torch.arange(bits.shape[1], device=bits.device)
    trading = stays.byte().argsort(dim=1, stable=True)  # those come first, by worth
    traders = (~stays).sum(1, keepdim=True)
    donors = trading.gather(1, ((rank + merged) % traders.clamp(min=1)).where(rank < traders, rank))
    return bits.scatter(1, trading, bits.gather(1, donors))


def _with_centroids(entries: KVEntries, centroids: KVEntries, where: Tensor) -> KVEntries:
    codes = entries.codes
    if codes is not None:
        codes = replace(codes, bits=codes.bits.masked_fill(where, UNQUANTISED))
    return KVEntries(
        centroids.keys.to(entries.keys.dtype).where(where[..., None], entries.keys),
        centroids.values.to(entries.values.dtype).where(where[..., None], entries.values),
        centroids.log_weights.where(where, entries.log_weights),
        centroids.positions.where(where, entries.positions),
        codes,
    )


def exponential_noise(rng: np.random.Generator, count: int, device: torch.device) -> Tensor:
    return torch.from_numpy(rng.exponential(size=count).astype(np.float32) + 1e-12).to(device)
