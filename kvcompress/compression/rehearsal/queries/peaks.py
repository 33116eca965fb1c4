"""An entry's peak attention: the most that it would get if the model came to quote its token.

A replay shows this only for the replayed tokens. In each head, a ridge regression extends it to all entries. That only
approximates real peaks, so a prompt's first chunk also carries its own over, in a byte each, to the prompt's end.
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
from kvcompress.storage.tensors import join_heads

_STEPS = 255  # a carried peak is coded as its root, in so many steps. The code 0 says that it is unknown


@dataclass(frozen=True)
class Features:
    """A predictor's input for each entry: its key with RoPE undone, beside its value."""

    entries: KVEntries  # [H, n]
    stack: Stack
    rope: RopeShifter

    def of(self, some: KVEntries) -> Tensor:
        seq = self.stack.seq
        if seq.image_positions is None:
            keys = self.rope.shift(self.stack.layers[0], some.keys.float(), -some.positions)
        else:
            keys = self.rope.shift_axes(self.stack.layers[0], some.keys.float(), -seq.position_ids(some.positions))
        return torch.cat([keys, some.values.float()], 2)

    def predict(self, *predictors: Tensor) -> list[Tensor]:
        """Return each predictor's peaks `[H, n]`. Features are as large as entries, so they are made in blocks."""
        blocks = map(self.of, self.entries.blocks())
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
    roots = torch.baddbmm(predictor[:, -1:, None], features, predictor[:, :-1, None])[..., 0]
    return roots.clamp(0, 1) ** tuning.PEAK_ROOT


def retrieval_need(surprisal: Tensor) -> Tensor:
    """Weigh each token's peak by its surprisal, because a token that the model can guess need not be retrieved.

    The weights have the mean 1. A token whose surprisal was not measured gets 1.
    """
    measured = surprisal != NO_SURPRISAL
    need = (surprisal.float() / STEPS_PER_NAT + tuning.SURPRISAL_OFFSET) ** tuning.SURPRISAL_POWER
    need = (need * measured.sum() / (need * measured).sum()).where(measured, 1.0)
    return need.lerp(need.roll(-1), tuning.NEXT_TOKEN_SHARE)


def tabulate_peaks(stack: Stack, entries: KVEntries, peaks: Tensor) -> tuple[Tensor, int]:
    """Return `peaks [H, n]` as codes by position, for the tokens since the last compression, and the first position."""
    seq = stack.seq
    first = max(seq.compressed_at, seq.oldest(stack.layers[0]))
    length = max(0, seq.tokens - first)
    codes = (peaks ** (1 / tuning.PEAK_ROOT) * _STEPS).round().clamp(1, _STEPS).byte()
    columns = _columns(entries, first, length)
    codes.masked_fill_(columns == length, 0)  # the last column stays unknown, whichever entry writes to it last
    return codes.new_zeros(len(codes), length + 1).scatter_(1, columns, codes), first


def with_carried_peaks(stack: Stack, entries: KVEntries, peaks: Tensor) -> Tensor:
    """Return `peaks [H, n]`, with the first chunk's own peaks in place of those that it has."""
    assert stack.seq.carryover is not None
    carried = [stack.seq.carryover[layer] for layer in stack.layers]
    table = join_heads([each.peaks for each in carried])
    codes = table.gather(1, _columns(entries, carried[0].first_position, carried[0].peaks.shape[1] - 1))
    return torch.where(codes > 0, (codes.float() / _STEPS) ** tuning.PEAK_ROOT, peaks)


def _columns(entries: KVEntries, first: int, length: int) -> Tensor:
    """Return each entry's column `[H, n]` in a table. One last column stands for all positions outside it."""
    columns = entries.positions - first
    return columns.masked_fill(columns < 0, length).clamp(max=length)
