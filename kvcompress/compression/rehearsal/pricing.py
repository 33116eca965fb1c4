"""Step 3's arithmetic: sharing a number of entries by one threshold, or a number of bytes by one price.

An entry of importance w takes the bit width b that minimises `w * error(b) + price * bytes(b)`. Eviction is the bit
width 0, with the error 1. The price is the lowest at which the sequence fits its budget.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.rehearsal.ranking import Ranking

# A price is a bin on a logarithmic scale, which tells prices apart to 0.3%. A histogram then replaces a sort.
_BINS = 2**15
_BINS_PER_OCTAVE = 256
_LOWEST_OCTAVE = -96


def most_important(importances: list[Tensor], total: int) -> list[Tensor]:
    """Return masks of the `total` most important entries. Those of infinite importance are kept even beyond it."""
    everything = torch.cat([importance.flatten().to(importances[0].device) for importance in importances])
    best = everything.topk(min(total, len(everything)), sorted=False).indices
    kept = (everything == torch.inf).index_fill_(0, best, True) & (everything > -torch.inf)
    masks = kept.split([importance.numel() for importance in importances])
    return [mask.view_as(importance).to(importance.device) for mask, importance in zip(masks, importances, strict=True)]


@dataclass(frozen=True)
class MarginalGains:
    """The error that each entry sheds for a byte: by being kept at the lowest bit width, then by each upgrade.

    An entry takes every step whose gain is at least the price.
    """

    bit_widths: tuple[int, ...]
    extra_bytes: tuple[int, ...]  # what each bit width takes beyond the one before
    bins: Tensor  # [bit widths, H, n] int16: each gain's bin; the last beats any price, and the first beats none

    @classmethod
    def of(
        cls,
        ranking: Ranking,
        costs: dict[int, int],
        min_bits: Tensor,
        max_bits: Tensor,
        fixed: Tensor | None = None,
        errors: Mapping[int, float] = tuning.RELATIVE_ERROR,
    ) -> Self:
        """Compute the gains from an entry's bytes at each bit width, `costs`, and its bounds `[H, n]` in bits.

        An entry that is `fixed [H, n]` is kept at its `max_bits`, or not at all.
        """
        bit_widths = tuple(costs)
        if_evicted = ranking.importance.clamp(min=0)
        weight = if_evicted.where(if_evicted.isfinite(), tuning.PROTECTED_WEIGHT * ranking.score)
        # An entry for which the lowest bit width is too coarse may still pay for a higher one.
        steps = [if_evicted * max((1 - errors[bits]) / costs[bits] for bits in bit_widths)]
        extra_bytes = [costs[bit_widths[0]]]
        for narrow, wide in pairwise(bit_widths):
            extra_bytes.append(costs[wide] - costs[narrow])
            upgrade = (errors[narrow] - errors[wide]) / max(1, extra_bytes[-1])
            steps.append((weight * upgrade).minimum(steps[-1]))
        gains = torch.stack(steps)
        if fixed is not None:
            for bits in bit_widths:
                gains = (if_evicted * ((1 - errors[bits]) / costs[bits])).where(fixed & (max_bits == bits), gains)

        bins = (gains.clamp(min=2.0**_LOWEST_OCTAVE).log2() - _LOWEST_OCTAVE) * _BINS_PER_OCTAVE
        bins = bins.nan_to_num(0.0).clamp(1, _BINS - 1)
        offered = torch.tensor(bit_widths, dtype=torch.uint8, device=gains.device)[:, None, None]
        # An entry that already has fewer bits than any on offer just keeps them.
        max_bits = max_bits.where(max_bits == 0, max_bits.clamp(min=bit_widths[0]))
        bins.masked_fill_(offered <= min_bits, _BINS - 1).masked_fill_(offered > max_bits, 0)
        return cls(bit_widths, tuple(extra_bytes), bins.short())

    def bytes_by_bin(self) -> Tensor:
        """Return the bytes `[bins]` of the steps in each bin. They are integers, so the order of sums cannot matter."""
        bins = self.bins.flatten(1).long()
        counts = bins.new_zeros(len(bins), _BINS, dtype=torch.int32)
        counts.scatter_add_(1, bins, counts.new_ones(1, 1).expand_as(bins))
        return (counts * torch.tensor(self.extra_bytes, device=bins.device)[:, None]).sum(0)

    def without_upgrades_below(self, price: int) -> Self:
        """Drop the steps beyond the lowest bit width whose gain is below `price`."""
        wider = self.bins[1:]
        return replace(self, bins=torch.cat([self.bins[:1], wider * (wider >= price)]))

    def bits_at(self, price: int) -> Tensor:
        """Return each entry's bit width `[H, n]` in uint8, or 0 if it is evicted."""
        steps = [wide - narrow for narrow, wide in pairwise((0, *self.bit_widths))]
        taken = (self.bins >= price) * torch.tensor(steps, dtype=torch.uint8, device=self.bins.device)[:, None, None]
        return taken.sum(0, dtype=torch.uint8)


def clearing_price(bytes_by_bin: Tensor, budget: int) -> int:
    """Return the lowest bin for which all steps from that bin up fit in `budget` bytes."""
    from_here_on = bytes_by_bin.cpu().flip(0).cumsum(0)
    return min(max(1, _BINS - int((from_here_on <= budget).sum())), _BINS - 1)
