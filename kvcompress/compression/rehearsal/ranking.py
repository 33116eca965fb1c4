"""Step 2's formula: an entry's importance is its attention times its effect, on one scale for all heads."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.stats import AttentionStats
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.sums import running_sums


@dataclass(frozen=True)
class Ranking:
    """How much each entry matters. Every tensor is `[H, n]`."""

    score: Tensor  # attention times effect: how far the entry can move the model's residual stream
    importance: Tensor  # the score, plus its slot's use to a centroid; inf if it is protected, and -inf if empty
    diffuse: Tensor  # whether that slot is of more use to a centroid than to the entry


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
    usual = (stats.outputs * stats.share[..., None]).mean((1, 2))[:, None]
    squares = []
    for block in entries.blocks():
        offsets = block.values.float() - usual
        squares.append(((offsets if metric is None else offsets @ metric) * offsets).sum(2))
    return torch.cat(squares, 1).clamp(min=0).sqrt()


def on_common_scale(effect: Tensor, present: Tensor, scale: Tensor | None) -> Tensor:
    """Multiply each head's effects by its `scale [H, 1]`. Where that is unknown, every head counts alike."""
    alike = present.sum(1, keepdim=True).float() / (effect * present).sum(1, keepdim=True).clamp(min=1e-12)
    return effect * (alike if scale is None else scale.where(scale > 0, alike))
