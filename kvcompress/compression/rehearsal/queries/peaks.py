"""Predicting a pair's peak attention: the most that it would get if the model came to quote its token."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import NO_SURPRISAL, STEPS_A_NAT
from kvcompress.storage.linalg import ridge_regression

ROOT = 4  # peaks are regressed, and stored, as their fourth roots
_RIDGE = 0.6  # times the number of features
_NEED_POWER = 0.4  # a line that is easy to guess may still be what tells look-alike facts apart
_NEXT_TOKEN_SHARE = 0.3  # some heads find a token through the one before it


@dataclass(frozen=True)
class Features:
    """What a predictor reads of a pair: its key without the rotation, beside its value."""

    entries: KVEntries  # [H, n]
    move: Callable[[Tensor, Tensor], Tensor]  # rotates keys by so many positions

    def of(self, some: KVEntries) -> Tensor:
        return torch.cat([self.move(some.keys.float(), -some.positions), some.values.float()], 2)

    def predict(self, *predictors: Tensor) -> list[Tensor]:
        """Each predictor's peaks `[H, n]`. Features are as large as pairs, so they are made a block at a time."""
        blocks = map(self.of, self.entries.blocks())
        by_block = [[predict_peaks(block, predictor) for predictor in predictors] for block in blocks]
        return [torch.cat(parts, 1) for parts in zip(*by_block, strict=True)]


def fit_peaks(features: Tensor, peaks: Tensor, observed: Tensor) -> Tensor:
    """A linear predictor `[H, F + 1]` from `features [H, n, F]` to `peaks [H, n]`, fitted where `observed [H, n]`."""
    observed = observed.float()[..., None]
    weights = observed.mT / observed.sum(1, keepdim=True).clamp(min=1)
    targets = peaks[..., None] ** (1 / ROOT)
    mean = weights @ features
    centred = (features - mean) * observed
    scale = (weights @ centred.square()).sqrt()
    scale = scale.maximum(
        0.01 * scale.mean(2, keepdim=True) + 1e-6
    )  # a feature may vary only where it was not observed
    slopes = ridge_regression(centred / scale, targets, _RIDGE * features.shape[2]) / scale.mT
    return torch.cat([slopes, weights @ targets - mean @ slopes], 1)[..., 0]


def predict_peaks(features: Tensor, predictor: Tensor) -> Tensor:
    roots = torch.baddbmm(predictor[:, -1:, None], features, predictor[:, :-1, None])[..., 0]
    return roots.clamp(0, 1) ** ROOT


def retrieval_need(surprisal: Tensor) -> Tensor:
    """A weight for each token of a row, with mean 1: a token that the model can guess need not be retrieved.

    Tokens whose surprisal was not measured get 1.
    """
    measured = surprisal != NO_SURPRISAL
    need = (surprisal.float() / STEPS_A_NAT + 0.5) ** _NEED_POWER
    need = (need * measured.sum() / (need * measured).sum()).where(measured, 1.0)
    return need.lerp(need.roll(-1), _NEXT_TOKEN_SHARE)
