"""How queries attend to one head, summed up by query and by pair. The matrix of weights is never held whole."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.cpu import tiles
from kvcompress.kernels.cpu.threads import launch
from kvcompress.storage.pairs import Pairs

_BLOCK = 2**24  # weights that the portable path holds at once


@dataclass(frozen=True)
class AttentionStats:
    queries: Tensor  # [G, m, Dk]
    outputs: Tensor  # [G, m, Dv]: from the pairs alone
    log_mass: Tensor  # [G, m]: the log of the pairs' part of the denominator
    share: Tensor  # [G, m]: that part over the whole, which has sinks and rival keys too
    peak: Tensor  # [n]: a pair's largest weight
    mean: Tensor  # [n]
    rms: Tensor  # [n]
    received: Tensor  # [n]: the sum of its weights, with each query counted by its share

    @classmethod
    def of(cls, queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor | None = None) -> Self:
        """For scaled float32 `queries [G, m, Dk]`. `rivals [G, m]` is the log of the mass on other keys."""
        shape = queries.shape[:2]
        rivals = queries.new_full(shape, -torch.inf) if rivals is None else rivals
        rivals = rivals if softmax.sinks is None else rivals.logaddexp(softmax.sinks[:, None])
        tally = compiled_tally if queries.is_cpu else portable_tally
        outputs, log_mass, tallies = tally(queries.flatten(0, 1), pairs, softmax, rivals.flatten())
        outputs, log_mass = outputs.unflatten(0, shape), log_mass.view(shape)
        peak, (total, squares, received) = tallies[:, 0].amax(0), tallies[:, 1:].sum(0)
        mean, rms = total / shape.numel(), (squares / shape.numel()).sqrt()
        return cls(queries, outputs, log_mass, (log_mass - rivals).sigmoid(), peak, mean, rms, received)


def portable_tally(queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor) -> tuple[Tensor, ...]:
    """What `kernels.tiles.tally` returns."""
    parts, count = [], max(1, _BLOCK // len(pairs))
    for block, rival in zip(queries.split(count), rivals.split(count), strict=True):
        logits = softmax.logits(block, pairs)
        weights = logits.softmax(1)
        log_mass = logits.amax(1) - weights.amax(1).log()  # far cheaper than logsumexp
        outputs, share = weights @ pairs.values.float(), (log_mass - rival).sigmoid()
        weights *= share[:, None]
        tallies = torch.stack([weights.amax(0), weights.sum(0), weights.square().sum(0), share @ weights])
        parts.append((outputs, log_mass, tallies[None]))
    return tuple(map(torch.cat, zip(*parts, strict=True)))


def compiled_tally(queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor) -> tuple[Tensor, ...]:
    tensors = queries, pairs.keys, pairs.values, pairs.log_weights, rivals
    arrays = (tensor.float().contiguous().numpy() for tensor in tensors)
    return tuple(map(torch.from_numpy, launch(tiles.tally, *arrays, float(softmax.cap or 0))))
