"""Step 4: evict, merge, refit and quantise, so that each head shrinks to its allocation. It needs no model."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.rehearsal.allocation import BitAllocation
from kvcompress.compression.rehearsal.merging import merge
from kvcompress.compression.rehearsal.quantising import Quantiser, held_bits
from kvcompress.compression.rehearsal.refitting import Reference, refit
from kvcompress.compression.rehearsal.scoring import Ranking
from kvcompress.storage.entries import MERGED, KVEntries
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.tensors import upload


@dataclass(frozen=True)
class RefitTarget:
    """What the kept entries are fitted to, and what the fit may change."""

    reference: Reference
    softmax: Softmax
    frozen: Tensor  # [H, n]: the entries that are not refitted, such as the recent ones
    noise: Tensor  # [n], exponential: it draws the clusters' seeds
    keep_seed_positions: bool  # whether a centroid has its seed's position, in place of MERGED
    subset: bool  # whether entries are only evicted and quantised
    refits: bool = True  # an append merges too, but does not refit what it keeps


def shrink(
    entries: KVEntries,
    ranking: Ranking,
    allocation: BitAllocation,
    target: RefitTarget,
    quantiser: Quantiser | None = None,
) -> KVEntries:
    """Return the kept entries `[H, k]`: evict, merge, quantise the keys, refit, and quantise the values.

    The keys are quantised before the refit so that it can make up for their errors. Under a tight budget, those
    errors cost more answers than eviction does.
    """
    slots, bits, is_centroid, is_empty = _kept_slots(ranking, allocation)
    coreset = entries.take(slots).without(is_empty)
    attention = target.reference.attention.gather(1, slots)
    kept = allocation.bits > 0

    if any(allocation.merged):
        gives_way = torch.zeros_like(kept).scatter_(1, slots, is_centroid)
        evicted = entries.present & (~kept | gives_way)
        centroids, received = merge(entries, evicted, allocation.merged, target.reference, target.softmax, target.noise)
        if not target.keep_seed_positions:
            centroids = replace(centroids, positions=torch.full_like(centroids.positions, MERGED))
        _put_centroids(coreset, attention, centroids, received, allocation)

    if target.subset or not target.refits:
        return coreset if quantiser is None else quantiser.quantise(coreset, bits, allocation.narrowed)
    if quantiser is not None:
        coreset = quantiser.quantise_keys(coreset, bits, allocation.narrowed)

    loses_nothing = (kept == entries.present).all(1, keepdim=True)
    frozen = (target.frozen | loses_nothing).gather(1, slots)
    was_quantised = held_bits(coreset) != UNQUANTISED
    coreset = refit(coreset, attention, frozen, was_quantised, target.reference, target.softmax)
    return coreset if quantiser is None else quantiser.quantise_values(coreset, bits, allocation.narrowed)


def _kept_slots(ranking: Ranking, allocation: BitAllocation) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the kept slots `[H, k]`, their bits, which of them go to centroids, and which only pad a short head.

    The least important of the kept entries give way to the centroids, and come after the rest.
    """
    device = ranking.importance.device
    length = ranking.importance.shape[1]
    sizes, merged = upload(np.array([allocation.sizes, allocation.merged]), device)[..., None]
    best = ranking.importance.masked_fill(allocation.bits == 0, -torch.inf).topk(max(allocation.sizes)).indices
    rank = torch.arange(best.shape[1], device=device)
    is_empty = rank >= sizes
    is_centroid = (rank >= sizes - merged) & ~is_empty

    bits = allocation.bits.gather(1, best).masked_fill(is_empty, UNQUANTISED)
    keys, order = (best + length * (is_centroid + 2 * is_empty)).sort(1)
    return keys % length, bits.gather(1, order), is_centroid, is_empty


def _put_centroids(
    coreset: KVEntries, attention: Tensor, centroids: KVEntries, received: Tensor, allocation: BitAllocation
) -> None:
    """Write `centroids [H, c]`, and the attention that they `received`, into each head's last kept slots.

    It works in place, because they are few. A head that wants fewer than c writes some other slots back as they were.
    """
    sizes, merged = np.array([allocation.sizes, allocation.merged])[..., None]
    heads, clusters = np.indices(received.shape)
    slots = tuple(upload(np.stack([heads, (sizes - merged + clusters) % len(coreset)]), received.device))
    wanted = upload(clusters < merged, received.device)
    for column, new in zip((attention, *coreset.columns), (received, *centroids.columns), strict=False):
        column[slots] = new.to(column.dtype).where(wanted[..., None] if new.ndim == 3 else wanted, column[slots])
    if coreset.codes is not None:
        coreset.codes.bits[slots] = coreset.codes.bits[slots].masked_fill(wanted, UNQUANTISED)


def exponential_noise(rng: np.random.Generator, count: int, device: torch.device) -> Tensor:
    return upload(rng.exponential(size=count).astype(np.float32) + 1e-12, device)
