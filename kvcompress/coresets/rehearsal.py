"""The rehearsal coreset: pairs chosen, merged and refitted for the queries that the model will really ask.

This is the part that needs no model. compression/rehearsal/ gathers the queries; see docs/rehearsal.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.checks import check_count, check_flag
from kvcompress.coresets.base import Heads, Method
from kvcompress.coresets.matching import Reference, match, merge
from kvcompress.storage.pairs import Pairs

_ROOT = 4  # peaks are regressed as their fourth roots
_PEAK_RIDGE = 0.6  # times the number of features
_RMS_WEIGHT = 3.0
_DIFFUSE_WEIGHT, _DIFFUSE_DECAY = 6.0, 0.75
_FEWEST_MERGED, _MOST_MERGED, _SLOTS_A_MERGED = 12, 64, 20


@dataclass(frozen=True)
class Ranking:
    """A head's evictable pairs, best first."""

    order: Tensor  # indices into the head
    worth: Tensor  # what each further slot is worth, descending, on a scale that all heads share
    diffuse: Tensor  # whether that slot is worth more as a centroid than as a pair


@dataclass(frozen=True, kw_only=True)
class Rehearsal(Method):
    """Feed some of the context again to see which pairs the model retrieves, and share one budget between all heads.

    `tokens` is how much of the context to rehearse: more buys quality with time, and None is all of it.
    With `subset`, no pair is merged, reweighted or altered.
    """

    needs = "queries"
    needs_surprisal = True
    rehearses = True

    tokens: int | None = 256
    subset: bool = False

    def __post_init__(self) -> None:
        check_flag("subset", self.subset)
        if self.tokens is not None:
            check_count("tokens", self.tokens, 0)

    def rank(self, stats: AttentionStats, peaks: Tensor, impact: Tensor, protected: Tensor) -> Ranking:
        """From continuation queries, each pair's peak attention when retrieved, and the impact of its value."""
        free = (~protected).nonzero()[:, 0]
        scores, order = ((peaks + _RMS_WEIGHT * stats.rms) * impact)[free].sort(descending=True, stable=True)
        # Attention spread thinly over the rest is served by centroids, each worth less than the one before.
        rest = (stats.mean * impact)[free[order]].flip(0).cumsum(0).flip(0)
        slots = torch.arange(1, len(free) + 1, device=free.device)
        diffuse = rest * (0 if self.subset else _DIFFUSE_WEIGHT) / slots**_DIFFUSE_DECAY
        worth = scores + diffuse
        if len(free) == len(protected):
            worth[0] = torch.inf  # no head is left empty
        return Ranking(free[order], worth, diffuse > scores)

    def shrink(
        self,
        pairs: Pairs,
        ranking: Ranking,
        slots: int,
        frozen: Tensor,
        reference: Reference,
        softmax: Softmax,
        rng: np.random.Generator,
    ) -> tuple[Pairs, int]:
        """The protected pairs and `slots` more, and how many at the end are merged."""
        if slots == len(ranking.order):
            return pairs, 0
        wanted = max(_FEWEST_MERGED, slots // _SLOTS_A_MERGED, int(ranking.diffuse[:slots].sum()))
        merged = 0 if self.subset else min(slots, wanted, _MOST_MERGED)
        evicted = ranking.order[slots - merged :]
        kept = torch.ones_like(frozen).index_fill_(0, evicted, False).nonzero()[:, 0]
        coreset = pairs[kept]
        if self.subset or not len(kept) + merged:
            return coreset, 0
        if merged:
            centroids = merge(pairs, evicted, merged, reference, softmax, rng)
            coreset = Pairs.join([coreset, centroids])
        return match(coreset, torch.cat([frozen[kept], frozen.new_zeros(merged)]), reference, softmax), merged

    def coresets(self, heads: Heads, sizes: Sequence[int]) -> list[Pairs]:
        assert heads.queries is not None
        pairs = Pairs.plain(heads.keys[0], heads.values[0])
        return [self.fit_to_queries(pairs, heads.queries[0], size, heads.rngs[0]) for size in sizes]

    def fit_to_queries(self, pairs: Pairs, queries: Tensor, size: int, rng: np.random.Generator) -> Pairs:
        """With no model there is nothing to rehearse, and the given queries `[m, Dk]` are the whole reference."""
        stats = AttentionStats.of(queries.float()[None], pairs, Softmax())
        none = torch.zeros_like(pairs.positions, dtype=torch.bool)
        ranking = self.rank(stats, stats.peak, value_impact(pairs, stats, None), none)
        coreset, _ = self.shrink(pairs, ranking, size, none, Reference.of(stats), Softmax(), rng)
        return replace(coreset, keys=coreset.keys.to(pairs.keys.dtype), values=coreset.values.to(pairs.values.dtype))


def value_impact(pairs: Pairs, stats: AttentionStats, metric: Tensor | None) -> Tensor:
    """How far each value lies from the head's usual output, in the metric `[Dv, Dv]` of what reads it."""
    usual = (stats.outputs * stats.share[..., None]).mean((0, 1))
    offsets = (block.values.float() - usual for block in pairs.blocks())
    return torch.cat([((x if metric is None else x @ metric) * x).sum(1) for x in offsets]).clamp(min=0).sqrt()


def fit_peaks(features: Tensor, peaks: Tensor) -> Tensor:
    """A linear predictor `[F + 1]` of peak attention from `features [n, F]`, by ridge regression."""
    targets, centred = peaks ** (1 / _ROOT), features - features.mean(0)
    scale = centred.square().mean(0).sqrt()
    scale = scale.clamp(min=0.01 * scale.mean().item() + 1e-6)  # a feature may vary only outside the rehearsed spans
    design = (centred / scale).double().cpu()
    normal = design.T @ design + _PEAK_RIDGE * design.shape[1] * torch.eye(design.shape[1])
    slopes = torch.linalg.solve(normal, design.T @ targets.cpu().double()).float().to(scale.device) / scale
    return torch.cat([slopes, (targets.mean() - features.mean(0) @ slopes)[None]])


def predict_peaks(features: Tensor, predictor: Tensor) -> Tensor:
    return (features @ predictor[:-1] + predictor[-1]).clamp(0, 1) ** _ROOT


def share_slots(worths: list[Tensor], total: int) -> list[int]:
    """One threshold over all heads: how many of `total` slots each gets."""
    owners = torch.repeat_interleave(torch.tensor([len(worth) for worth in worths]))
    best = torch.cat(worths).topk(min(max(total, 0), len(owners)), sorted=False).indices
    return torch.bincount(owners[best], minlength=len(worths)).tolist()
