"""Shrinking one head so that it answers reference queries as before: merge the evicted pairs, then refit the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.storage.pairs import BLOCK, Pairs

_CLUSTER_ROUNDS, _CLUSTERED = 2, 512  # rounds of k-means on a sample of this size, before one on all
_VALUE_SHARE = 0.5  # of the keys' spread, in the clustering metric
_MASS_ROUNDS, _MASS_DAMPING = 4, 0.3
_REFITTED, _VALUE_RIDGE = 128, 0.1


@dataclass(frozen=True)
class Reference:
    """What the whole head gives for some queries."""

    queries: Tensor  # [m, Dk]
    log_mass: Tensor  # [m]: the log of the softmax's denominator
    outputs: Tensor  # [m, Dv]
    importance: Tensor  # [m]
    attention: Tensor  # [n]: what each pair gets from all the queries, by their importance

    @classmethod
    def of(cls, stats: AttentionStats, stride: int = 1) -> Self:
        """A query that looks mostly elsewhere, such as at newer tokens, matters less."""
        columns = stats.queries, stats.log_mass, stats.outputs, stats.share.clamp(min=1e-9).square()
        queries, log_mass, outputs, importance = (column[:, ::stride].flatten(0, 1) for column in columns)
        return cls(queries, log_mass, outputs, importance, stats.received / stride)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        *columns, attention = zip(*(vars(part).values() for part in parts), strict=True)
        queries, log_mass, outputs, importance = map(torch.cat, columns)
        return cls(queries, log_mass, outputs, importance, torch.stack(attention).sum(0))


def merge(
    pairs: Pairs, evicted: Tensor, count: int, reference: Reference, softmax: Softmax, rng: np.random.Generator
) -> Pairs:
    """`count` centroids of `pairs[evicted]`, by k-means in the metric of the queries' covariance.

    Each has its seed's position.
    """
    centred = reference.queries - reference.queries.mean(0)
    covariance = centred.T @ centred / len(centred)
    covariance.diagonal().add_(1e-3 * covariance.trace() / len(covariance) + 1e-12)
    root, mass = torch.linalg.cholesky(covariance), reference.attention + 1e-12

    # The largest of mass / Exp(1) are a weighted sample without replacement. Its head seeds the clusters.
    race = mass[evicted] / torch.from_numpy(rng.exponential(size=len(evicted)).astype(np.float32)).to(mass.device)
    sample = evicted[race.topk(min(len(evicted), max(count, _CLUSTERED))).indices]
    seeds, labels = sample[:count], torch.arange(count, device=mass.device)
    seeded = torch.full_like(mass, -1, dtype=torch.long).index_copy_(0, seeds, labels)

    def side_by_side(indices: Tensor) -> Tensor:
        return torch.cat([pairs.keys.index_select(0, indices), pairs.values.index_select(0, indices)], 1).float()

    def members_of(distances: Tensor, indices: Tensor) -> Tensor:
        """`[count, m]`: each pair's mass, in the row of its nearest centre. Seeds stay, so no cluster is empty."""
        pinned = seeded[indices]
        nearest = distances.min(1).indices.where(pinned < 0, pinned)
        return mass.new_zeros(count, len(indices)).scatter_(0, nearest[None], mass[indices][None])

    points, width = side_by_side(sample), len(root)
    origin = points.mean(0)
    by_key, by_value = (points - origin).tensor_split([width], 1)
    by_key = by_key @ root
    stretch = _VALUE_SHARE * by_key.norm() / by_value.norm().clamp(min=1e-12)
    points = torch.cat([by_key, by_value * stretch], 1)
    centres = points[:count]
    for _ in range(_CLUSTER_ROUNDS):
        members = members_of(torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2), sample)
        centres = members @ points / members.sum(1, keepdim=True)

    # The last round takes in every evicted pair. The metric moves to the centres, which are few.
    towards = torch.cat([root @ centres[:, :width].T, stretch * centres[:, width:].T])
    squares = centres.square().sum(1) + 2 * origin @ towards
    sums, totals = torch.zeros_like(centres), mass.new_zeros(count)
    for block in evicted.split(BLOCK):
        points = side_by_side(block)
        members = members_of(torch.addmm(squares, points, towards, alpha=-2), block)
        sums.addmm_(members, points)
        totals += members.sum(1)
    keys, values = (sums / totals[:, None]).tensor_split([width], 1)
    merged = Pairs(keys, values, mass.new_zeros(count), pairs.positions[seeds])
    offsets = reference.importance.log() - reference.log_mass
    received = (softmax.logits(reference.queries, merged) + offsets[:, None]).logsumexp(0)
    return replace(merged, log_weights=totals.log() - received)


def match(pairs: Pairs, frozen: Tensor, reference: Reference, softmax: Softmax) -> Pairs:
    """Refit log-weights to the reference's total mass, then values to its outputs. `frozen` pairs stay as they are."""
    shares = softmax.logits(reference.queries, pairs).sub_(reference.log_mass[:, None]).clamp_(-30, 10).exp_()
    importance, gains = reference.importance, torch.ones_like(pairs.log_weights)
    wanted = importance @ shares + _MASS_DAMPING
    for _ in range(_MASS_ROUNDS):  # multiplicative updates for non-negative least squares
        gains *= (wanted / ((importance * (shares @ gains)) @ shares + _MASS_DAMPING)).masked_fill_(frozen, 1)

    values, root = pairs.values.float(), importance.sqrt()[:, None]
    norms = root / (shares @ gains)[:, None]
    refitted = (
        ((wanted - _MASS_DAMPING) * gains).masked_fill_(frozen, -1).topk(min(_REFITTED, int((~frozen).sum()))).indices
    )
    design = shares.index_select(1, refitted).mul_(gains[refitted]).mul_(norms)
    normal = design.T @ design
    normal.diagonal().add_(_VALUE_RIDGE)
    change = torch.cholesky_solve(
        design.T @ (reference.outputs * root - shares @ (gains[:, None] * values) * norms),
        torch.linalg.cholesky(normal),
    )
    return replace(pairs, values=values.index_add(0, refitted, change), log_weights=pairs.log_weights + gains.log())
