"""Sharing one budget between all layers and heads: of slots by one threshold, or of bytes by one price."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from kvcompress.compression.rehearsal.ranking import Ranking

# A pair's error at each width, over its error if evicted. These are tuned, not derived.
RELATIVE_ERROR = {2: 0.4, 3: 0.09, 4: 0.03, 8: 0.0001}
AMPLE_ERROR = RELATIVE_ERROR | {4: 0.05}  # with room to spare, most of what is lost is lost to rounding
_PROTECTED_WEIGHT = 3.0  # the next few queries read the recent pairs more than the reference queries do
# Prices are told apart to 0.3%.
_BINS = 2**15
_BINS_AN_OCTAVE = 256
_LOWEST_OCTAVE = -96


def share_slots(worths: list[Tensor], total: int) -> list[Tensor]:
    """Masks of the `total` slots that are worth most. Those of infinite worth are kept even beyond it."""
    everything = torch.cat([worth.flatten().to(worths[0].device) for worth in worths])
    best = everything.topk(min(total, len(everything)), sorted=False).indices
    kept = (everything == torch.inf).index_fill_(0, best, True) & (everything > -torch.inf)
    masks = kept.split([worth.numel() for worth in worths])
    return [mask.view_as(worth).to(worth.device) for mask, worth in zip(masks, worths, strict=True)]


@dataclass(frozen=True)
class Bids:
    """The most that each pair of a layer would pay for a byte, to be kept at the least width, then at each wider one.

    At a given price, a pair takes the width that minimises its error plus the price of its bytes.
    """

    bit_widths: tuple[int, ...]
    extra_bytes: tuple[int, ...]  # what each width takes beyond the one before
    bins: Tensor  # [widths, H, n] int16: the bid's logarithm; the last bin pays any price, and the first pays none

    @classmethod
    def of(
        cls,
        ranking: Ranking,
        costs: dict[int, int],
        least: Tensor,
        most: Tensor,
        fixed: Tensor | None = None,
        errors: Mapping[int, float] = RELATIVE_ERROR,
    ) -> Self:
        """`costs` has a pair's bytes at each width. `least` and `most` bound each pair's bits `[H, n]`.

        A pair that is `fixed [H, n]` is kept at its most bits, or not at all.
        """
        bit_widths = tuple(costs)
        evicted = ranking.worth.clamp(min=0)
        weight = evicted.where(evicted.isfinite(), _PROTECTED_WEIGHT * ranking.score)
        # A pair for which the least width is too coarse may still pay for a wider one.
        bids = [evicted * max((1 - errors[bits]) / costs[bits] for bits in bit_widths)]
        extra_bytes = [costs[bit_widths[0]]]
        for narrow, wide in pairwise(bit_widths):
            extra_bytes.append(costs[wide] - costs[narrow])
            gain = (errors[narrow] - errors[wide]) / max(1, extra_bytes[-1])
            bids.append((weight * gain).minimum(bids[-1]))
        bid = torch.stack(bids)
        if fixed is not None:
            for bits in bit_widths:
                bid = (evicted * ((1 - errors[bits]) / costs[bits])).where(fixed & (most == bits), bid)

        bins = (bid.clamp(min=2.0**_LOWEST_OCTAVE).log2() - _LOWEST_OCTAVE) * _BINS_AN_OCTAVE
        bins = bins.nan_to_num(0.0).clamp(1, _BINS - 1)
        width = torch.tensor(bit_widths, dtype=torch.uint8, device=bid.device)[:, None, None]
        most = most.where(
            most == 0, most.clamp(min=bit_widths[0])
        )  # a pair that has fewer bits already just keeps them
        bins.masked_fill_(width <= least, _BINS - 1).masked_fill_(width > most, 0)
        return cls(bit_widths, tuple(extra_bytes), bins.short())

    def demand(self) -> Tensor:
        """`[bins]`: the bytes that are bid for in each bin. Whole numbers, so the order of the sums changes nothing."""
        bins = self.bins.flatten(1).long()
        counts = bins.new_zeros(len(bins), _BINS, dtype=torch.int32)
        counts.scatter_add_(1, bins, counts.new_ones(1, 1).expand_as(bins))
        return (counts * torch.tensor(self.extra_bytes, device=bins.device)[:, None]).sum(0)

    def widening_only_from(self, price: int) -> Self:
        """Without the bids below `price` for more than the least width."""
        wider = self.bins[1:]
        return replace(self, bins=torch.cat([self.bins[:1], wider * (wider >= price)]))

    def bits_at(self, price: int) -> Tensor:
        """`[H, n]` uint8: each pair's width, or 0 if it is evicted."""
        steps = [wide - narrow for narrow, wide in pairwise((0, *self.bit_widths))]
        bought = (self.bins >= price) * torch.tensor(steps, dtype=torch.uint8, device=self.bins.device)[:, None, None]
        return bought.sum(0, dtype=torch.uint8)


def clearing_price(demand: Tensor, budget: int) -> int:
    """The lowest bin from which on all bids fit in `budget` bytes."""
    from_here_on = demand.cpu().flip(0).cumsum(0)
    return min(max(1, _BINS - int((from_here_on <= budget).sum())), _BINS - 1)
