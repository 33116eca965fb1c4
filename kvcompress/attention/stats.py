"""How queries attend to a row's heads, summed up by query and by pair. The matrix of weights is never held whole."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.pairs import Pairs

_BLOCK = 2**24  # weights that the portable path holds at once


@dataclass(frozen=True)
class AttentionStats:
    """A query that sees no pair has a log-mass of about HIDDEN or less, the share 0, and some finite output."""

    queries: Tensor  # [H, G, m, Dk]
    oldest: Tensor | None  # [m]: the first token position that each query sees; None if it sees all
    outputs: Tensor  # [H, G, m, Dv]: from the pairs alone
    log_mass: Tensor  # [H, G, m]: the log of the pairs' part of the denominator
    share: Tensor  # [H, G, m]: that part over the whole, which has sinks and rival keys too
    peak: Tensor  # [H, n]: a pair's largest weight
    mean: Tensor  # [H, n]
    rms: Tensor  # [H, n]
    received: Tensor  # [H, n]: the sum of its weights, with each query counted by its share

    @classmethod
    def of(
        cls, queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor | None = None, oldest: Tensor | None = None
    ) -> Self:
        """For scaled float32 `queries [H, G, m, Dk]`. `rivals [H, G, m]` is the log of the mass on other keys."""
        shape = queries.shape[1:3]
        if rivals is None:
            rivals = queries.new_full(queries.shape[:3], HIDDEN / 2)  # enough to beat hidden pairs, and no others
        if softmax.sinks is not None:
            rivals = rivals.logaddexp(softmax.sinks[:, :, None])
        each_oldest = None if oldest is None else oldest.repeat(shape[0])
        tally = compiled_tally if queries.is_cpu else portable_tally
        outputs, log_mass, sums = tally(queries.flatten(1, 2), pairs, softmax, rivals.flatten(1), each_oldest)
        log_mass = log_mass.unflatten(1, shape)
        share = (log_mass - rivals).sigmoid()
        peak, total, squares, received = sums.unbind(1)
        mean = total / shape.numel()
        rms = (squares / shape.numel()).sqrt()
        return cls(queries, oldest, outputs.unflatten(1, shape), log_mass, share, peak, mean, rms, received)


def portable_tally(
    queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """For `queries [H, m, Dk]`: the outputs `[H, m, Dv]`, the log-masses `[H, m]`, and four sums by pair, `[H, 4, n]`.

    Those are the largest weight, the sum, the sum of squares, and the sum with each query counted by its share.
    """
    outputs, log_masses, sums = [], [], None
    count = max(1, _BLOCK // pairs.positions.numel())
    for first in range(0, queries.shape[1], count):
        block = slice(first, first + count)
        logits = softmax.logits(queries[:, block], pairs, None if oldest is None else oldest[block]).clamp_(min=HIDDEN)
        weights = logits.softmax(2)
        log_mass = logits.amax(2) - weights.amax(2).log()  # far cheaper than logsumexp
        outputs.append(weights @ pairs.values.float())
        log_masses.append(log_mass)
        share = (log_mass - rivals[:, block]).sigmoid()
        weights *= share[..., None]
        new = torch.stack(
            [weights.amax(1), weights.sum(1), weights.square().sum(1), (share[:, None] @ weights)[:, 0]], 1
        )
        sums = new if sums is None else torch.cat([sums[:, :1].maximum(new[:, :1]), sums[:, 1:] + new[:, 1:]], 1)
    assert sums is not None
    return torch.cat(outputs, 1), torch.cat(log_masses, 1), sums


def compiled_tally(
    queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    from kvcompress.attention import cpu  # here, since only the CPU needs numba

    return cpu.tally(queries, pairs, softmax, rivals, oldest)
