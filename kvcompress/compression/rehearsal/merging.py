"""Step 4's merge: a few centroids stand for a head's evicted entries."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.softmax import Softmax
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.tensors import upload

_TINY = 1e-12


def merge(
    entries: KVEntries, evicted: Tensor, counts: list[int], reference: Reference, softmax: Softmax, noise: Tensor
) -> tuple[KVEntries, Tensor]:
    """Return centroids `[H, c]` of the `evicted [H, n]` entries, and the attention `[H, c]` that each stands for.

    They come from k-means, on values and on keys in the metric of the queries' covariance. `counts` says how many
    each head wants. `noise [n]` is exponential. Each centroid has the position of its cluster's seed.
    """
    count = max(counts)
    mass = (reference.attention + _TINY) * evicted
    # The largest of mass / Exp(1) are a weighted sample without replacement. Its first few seed the clusters.
    sample = (mass / noise).topk(min(len(entries), tuning.KMEANS_SAMPLE)).indices
    sampled = replace(entries, codes=None).take(sample)
    sampled_mass = mass.gather(1, sample)
    clusters = torch.arange(count, device=mass.device)
    wanted = clusters < upload(np.array(counts), mass.device)[:, None]
    seeded = torch.full_like(mass, -1, dtype=torch.long).scatter_(1, sample[:, :count], clusters.where(wanted, -1))

    points = _side_by_side(sampled, torch.float32)
    is_member = (sampled_mass > 0).float()[:, None]
    origin = is_member @ points / is_member.sum(2, keepdim=True).clamp(min=1)
    origin = origin.to(entries.rough_dtype)
    points = points - origin
    metric = _metric(reference.queries, points * is_member.mT, entries.keys.shape[2])
    unwanted = torch.zeros_like(sampled_mass[:, :count]).masked_fill_(~wanted, torch.inf)[:, None]

    def assign(points: Tensor, centres: Tensor, mass: Tensor, seeded: Tensor) -> Tensor:
        """Put each point's mass in its nearest centre's row of `[H, c, m]`. Seeds stay, so no cluster is empty."""
        towards = centres @ metric
        squares = (towards * centres).sum(2)[:, None] + unwanted
        distances = torch.baddbmm(squares.to(points.dtype), points, towards.mT.to(points.dtype), alpha=-2)
        nearest = distances.min(2).indices.where(seeded < 0, seeded)
        members = points.new_zeros(len(mass), count, mass.shape[1])
        return members.scatter_(1, nearest[:, None], mass[:, None].to(points.dtype))

    centres = points[:, :count]
    sampled_seeds = seeded.gather(1, sample)
    for _ in range(tuning.KMEANS_ITERATIONS):
        members = assign(points, centres, sampled_mass, sampled_seeds)
        centres = members @ points / members.sum(2, keepdim=True).clamp(min=_TINY)

    sums = torch.zeros_like(centres, dtype=entries.rough_dtype)
    totals = torch.zeros_like(centres[..., 0])
    for block in entries.block_slots():  # the last iteration takes in every evicted entry
        points = _side_by_side(entries[block], sums.dtype).sub_(origin)
        members = assign(points, centres, mass[:, block], seeded[:, block])
        sums.baddbmm_(members, points)
        totals += members.sum(2, dtype=torch.float32)
    totals.clamp_(min=_TINY)
    keys, values = (sums / totals[..., None] + origin).tensor_split([entries.keys.shape[2]], 2)

    # A log-weight gives each centroid the attention of its whole cluster.
    centroids = KVEntries(keys, values, torch.zeros_like(totals), sampled.positions[:, :count])
    offsets = reference.query_weights.log() - reference.log_mass
    received = (softmax.logits(reference.queries, centroids, reference.oldest) + offsets[..., None]).logsumexp(1)
    log_weights = (totals.log() - received).where(received > -1e3, 0.0)  # 0 if no query sees it
    return replace(centroids, log_weights=log_weights), totals


def _side_by_side(entries: KVEntries, dtype: torch.dtype) -> Tensor:
    return torch.cat([entries.keys, entries.values], 2).to(dtype)


def _metric(queries: Tensor, points: Tensor, key_dim: int) -> Tensor:
    """Return k-means' metric `[H, Dk + Dv, Dk + Dv]`: the queries' covariance for keys, and one scale for values."""
    centred = queries - queries.mean(1, keepdim=True)
    covariance = centred.mT @ centred / centred.shape[1]
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    diagonal += 1e-3 * diagonal.mean(1, keepdim=True) + _TINY
    keys, values = points.tensor_split([key_dim], 2)
    stretch = (
        tuning.KMEANS_VALUE_SHARE**2
        * (keys @ covariance * keys).sum((1, 2))
        / values.square().sum((1, 2)).clamp(min=_TINY)
    )
    metric = torch.nn.functional.pad(covariance, (0, values.shape[2], 0, values.shape[2]))
    metric.diagonal(dim1=1, dim2=2)[:, key_dim:] = stretch[:, None]
    return metric
