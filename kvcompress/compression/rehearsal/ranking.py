"""How much each pair matters, on one scale for all heads of a model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.sums import running_sums

_RMS_WEIGHT = 6.0
_DIFFUSE_WEIGHT = 12.0
_DIFFUSE_DECAY = 0.75


@dataclass(frozen=True)
class Ranking:
    """How much each pair `[H, n]` matters, on a scale that all heads of the model share."""

    score: Tensor  # how far the pair can move the model's residual stream
    worth: Tensor  # what its slot is worth: inf if it may not be evicted, and -inf if it is empty
    diffuse: Tensor  # whether that slot is worth more as a centroid than as a pair


def rank(
    entries: KVEntries, stats: AttentionStats, peaks: Tensor, impact: Tensor, protected: Tensor, merging: float
) -> Ranking:
    """From continuation queries, each pair's peak attention when retrieved, and the impact of its value.

    `merging` scales the worth of slots for centroids: 1 as a rule, and 0 where nothing is merged.
    """
    free = entries.present & ~protected
    score = (peaks + _RMS_WEIGHT * stats.rms) * impact
    ranked, order = score.masked_fill(~free, -1).sort(dim=1, descending=True, stable=True)
    # A head whose attention is diffuse gets more slots, for centroids. Each is worth less than the one before.
    below = running_sums((stats.mean * impact * free).gather(1, order).flip(1)).flip(1)
    slots = torch.arange(1, len(entries) + 1, device=score.device, dtype=torch.float32)
    diffuse = below * (merging * _DIFFUSE_WEIGHT / slots**_DIFFUSE_DECAY)
    worth = ranked + diffuse
    worth[:, 0].masked_fill_(~protected.any(1), torch.finfo(worth.dtype).max)  # no head is left empty
    worth = torch.empty_like(worth).scatter_(1, order, worth)
    is_diffuse = free & (worth > 2 * score)
    return Ranking(score, worth.masked_fill(protected, torch.inf).masked_fill(~entries.present, -torch.inf), is_diffuse)


def value_impact(entries: KVEntries, stats: AttentionStats, metric: Tensor | None) -> Tensor:
    """`[H, n]`: how far each value lies from the head's usual output, in the metric `[H, Dv, Dv]` of what reads it."""
    usual = (stats.outputs * stats.share[..., None]).mean((1, 2))[:, None]
    squares = []
    for block in entries.blocks():
        offsets = block.values.float() - usual
        squares.append(((offsets if metric is None else offsets @ metric) * offsets).sum(2))
    return torch.cat(squares, 1).clamp(min=0).sqrt()


def on_common_scale(impact: Tensor, present: Tensor, scale: Tensor | None) -> Tensor:
    """Where the model's weights give no such `scale [H, 1]`, every head counts alike."""
    alike = present.sum(1, keepdim=True).float() / (impact * present).sum(1, keepdim=True).clamp(min=1e-12)
    return impact * (alike if scale is None else scale.where(scale > 0, alike))
