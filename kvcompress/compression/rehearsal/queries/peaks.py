"""An entry's peak attention: the most that it would get if the model came to quote its token.

A replay shows this only for the replayed tokens. In each head, a ridge regression extends it to all entries.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.host.interface import RopeShifter
from kvcompress.compression.stack import Stack
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import NO_SURPRISAL, STEPS_PER_NAT
from kvcompress.storage.linalg import ridge_regression


@dataclass(frozen=True)
class Features:
    """A predictor's input for each entry: its key with RoPE undone, beside its value."""

    entries: KVEntries  # [H, n]
    stack: Stack
    rope: RopeShifter

    def of(self, some: KVEntries, dtype: torch.dtype = torch.float32) -> Tensor:
        seq = self.stack.seq
        if seq.image_positions is None:
            keys = self.rope.shift(self.stack.layers[0], some.keys.to(dtype), -some.positions)
        else:
            keys = self.rope.shift_axes(self.stack.layers[0], some.keys.to(dtype), -seq.position_ids(some.positions))
        return torch.cat([keys, some.values.to(dtype)], 2)

    def predict(self, *predictors: Tensor) -> list[Tensor]:
        """Return each predictor's peaks `[H, n]`. Features are as large as entries, so they are made in blocks."""
        blocks = (self.of(block, block.rough_dtype) for block in self.entries.blocks())
        by_block = [[predict_peaks(block, predictor) for predictor in predictors] for block in blocks]
        return [torch.cat(parts, 1) for parts in zip(*by_block, strict=True)]


def fit_peaks(features: Tensor, peaks: Tensor, observed: Tensor) -> Tensor:
    """Fit a linear predictor `[H, F + 1]` from `features [H, n, F]` to `peaks [H, n]`, where `observed [H, n]`."""
    observed = observed.float()[..., None]
    weights = observed.mT / observed.sum(1, keepdim=True).clamp(min=1)
    targets = peaks[..., None] ** (1 / tuning.PEAK_ROOT)
    mean = weights @ features
    centred = (features - mean) * observed
    scale = (weights @ centred.square()).sqrt()
    # The scale has a floor, because a feature may vary only where it was not observed.
    scale = scale.maximum(0.01 * scale.mean(2, keepdim=True) + 1e-6)
    slopes = ridge_regression(centred / scale, targets, tuning.PEAK_RIDGE * features.shape[2]) / scale.mT
    return torch.cat([slopes, weights @ targets - mean @ slopes], 1)[..., 0]


def predict_peaks(features: Tensor, predictor: Tensor) -> Tensor:
    predictor = predictor.to(features.dtype)
    roots = torch.baddbmm(predictor[:, -1:, None], features, predictor[:, :-1, None])[..., 0].float()
    return roots.clamp(0, 1) ** tuning.PEAK_ROOT


def retrieval_need(surprisal: Tensor) -> Tensor:
    """Weigh each token's peak by its surprisal, because a token that the model can guess need not be retrieved.

    The weights have the mean 1. A token whose surprisal was not measured gets 1.
    """
    measured = surprisal != NO_SURPRISAL
    need = (surprisal.float() / STEPS_PER_NAT + tuning.SURPRISAL_OFFSET) ** tuning.SURPRISAL_POWER
    need = (need * measured.sum() / (need * measured).sum()).where(measured, 1.0)
    return need.lerp(need.roll(-1), tuning.NEXT_TOKEN_SHARE)
