"""Step 3: decide what each head of a sequence may keep, from the scores of all heads.

One threshold or price serves all layers and heads. So a few retrieval heads get most of the budget, and most heads
keep little more than their protected entries.

Under `memory`, an entry of importance w takes the bit width b that minimises `w * error(b) + price * bytes(b)`.
Eviction is the bit width 0, with the error 1. The price is the lowest at which the sequence fits its budget.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.appending import bytes_for_a_refit, even_share
from kvcompress.compression.budget import Budget
from kvcompress.compression.rehearsal.scoring import Ranking, Scored
from kvcompress.storage.devices import is_gpu
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.tensors import upload

# A price is a bin on a logarithmic scale, which tells prices apart to 0.3%. A histogram then replaces a sort.
_BINS = 2**15
_BINS_PER_OCTAVE = 256
_LOWEST_OCTAVE = -96


@dataclass(frozen=True)
class BitAllocation:
    """What the heads of one stack may keep."""

    bits: Tensor  # [H, n] uint8: 0 evicts an entry
    sizes: list[int]  # by head: how many entries it keeps
    merged: list[int]  # by head: how many of those give their slots to centroids
    narrowed: list[int]  # by head: a bound on how many of them get fewer bits than they have


def allocate(scored: list[Scored], budget: Budget, append_bytes: int | None, subset: bool) -> list[BitAllocation]:
    """Return each stack's allocation. The entries of all heads are counted with one wait for the device."""
    if budget.config.memory is None:
        shared = _within_entries(scored, budget)
    else:
        shared = _within_bytes(scored, budget, append_bytes)
    device = budget.seq.history.ids.device
    all_bits = []
    counts = []
    for each, bits in zip(scored, shared, strict=True):
        is_excluded = each.stack.excluded_heads() & (each.ranking.importance > -torch.inf)
        all_bits.append(bits.masked_fill(is_excluded, UNQUANTISED))
        counts.append(count_slots(each.ranking, all_bits[-1], each.held_bits, subset).to(device))
    by_stack = torch.cat(counts, 1).cpu().split([count.shape[1] for count in counts], 1)
    return [BitAllocation(bits, *sizes.tolist()) for bits, sizes in zip(all_bits, by_stack, strict=True)]


def count_slots(ranking: Ranking, bits: Tensor, held_bits: Tensor, subset: bool) -> Tensor:
    """Make the three counts of an allocation, as one tensor `[3, H]` that is still on the device."""
    kept = bits > 0
    evictable = ranking.importance.abs() < torch.inf  # `isfinite` takes twice the operations
    sizes, slots, diffuse, evicted, narrowed = torch.stack(
        [kept, kept & evictable, kept & ranking.diffuse, ~kept & evictable, kept & (bits < held_bits)]
    ).sum(2)
    merged = (slots // tuning.SLOTS_PER_CENTROID).maximum(diffuse).clamp(tuning.MIN_CENTROIDS, tuning.MAX_CENTROIDS)
    merged = merged.minimum(slots) * (evicted > 0) * (not subset)
    return torch.stack([sizes, merged, (narrowed + merged).minimum(sizes)])


def most_important(importances: list[Tensor], total: int) -> list[Tensor]:
    """Return masks of the `total` most important entries. Those of infinite importance are kept even beyond it."""
    everything = torch.cat([importance.flatten().to(importances[0].device) for importance in importances])
    best = everything.topk(min(total, len(everything)), sorted=False).indices
    kept = (everything == torch.inf).index_fill_(0, best, True) & (everything > -torch.inf)
    masks = kept.split([importance.numel() for importance in importances])
    return [mask.view_as(importance).to(importance.device) for mask, importance in zip(masks, importances, strict=True)]


def _within_entries(scored: list[Scored], budget: Budget) -> list[Tensor]:
    """Return each stack's bits `[H, n]` under `keep` or `budget`, where the most important entries are kept."""
    ranks = budget.seq.host.ranks
    importances = [each.ranking.importance.masked_fill(each.max_bits == 0, -torch.inf) for each in scored]
    everyone = ranks.gather(importances if ranks.count == 1 else [importance.cpu() for importance in importances])
    kept = most_important([importance for theirs in everyone for importance in theirs], budget.total_entries)
    ours = kept[sum(map(len, everyone[: ranks.rank])) :]
    return [each.max_bits * mask.to(each.max_bits.device) for each, mask in zip(scored, ours, strict=False)]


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
        weight = if_evicted.where(if_evicted < torch.inf, ranking.score)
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
        offered = upload(np.array(bit_widths, np.uint8), gains.device)[:, None, None]
        # An entry that already has fewer bits than any on offer just keeps them.
        max_bits = max_bits.where(max_bits == 0, max_bits.clamp(min=bit_widths[0]))
        bins.masked_fill_(offered <= min_bits, _BINS - 1).masked_fill_(offered > max_bits, 0)
        return cls(bit_widths, tuple(extra_bytes), bins.short())

    def bytes_by_bin(self) -> Tensor:
        """Return the bytes `[bins]` of the steps in each bin. They are integers, so the order of sums cannot matter."""
        # On a GPU each head has a histogram of its own, because threads that add to the same number wait in line.
        bins = (self.bins if is_gpu(self.bins.device) else self.bins.flatten(1)[:, None]).long()
        counts = bins.new_zeros(*bins.shape[:2], _BINS, dtype=torch.int32)
        counts.scatter_add_(2, bins, counts.new_ones(1, 1, 1).expand_as(bins))
        extra_bytes = upload(np.array(self.extra_bytes), bins.device)
        return (counts.sum(1, dtype=torch.int32) * extra_bytes[:, None]).sum(0)

    def without_upgrades_below(self, price: int) -> Self:
        """Drop the steps beyond the lowest bit width whose gain is below `price`."""
        wider = self.bins[1:]
        return replace(self, bins=torch.cat([self.bins[:1], wider * (wider >= price)]))

    def bits_at(self, price: int) -> Tensor:
        """Return each entry's bit width `[H, n]` in uint8, or 0 if it is evicted."""
        steps = [wide - narrow for narrow, wide in pairwise((0, *self.bit_widths))]
        taken = (self.bins >= price) * upload(np.array(steps, np.uint8), self.bins.device)[:, None, None]
        return taken.sum(0, dtype=torch.uint8)


def _within_bytes(scored: list[Scored], budget: Budget, append_bytes: int | None) -> list[Tensor]:
    """Return each stack's bits `[H, n]` under `memory`, where each entry takes the bit width that pays at one price."""
    all_gains = []
    for each in scored:
        costs = {bits: budget.entry_bytes(each.stack.layers[0], bits) for bits in budget.bit_widths}
        errors = _relative_errors(budget, each.stack.first_layer)
        all_gains.append(MarginalGains.of(each.ranking, costs, each.min_bits, each.max_bits, each.fixed, errors))
    if append_bytes is None:
        price = _price(all_gains, budget, bytes_for_a_refit(budget))
    else:  # an append's bit widths are final, so they are chosen near the price that the final budget will have
        for_bit_widths = int(tuning.BIT_WIDTH_SHARE_FACTOR * even_share(budget, budget.seq.new_tokens))
        if for_bit_widths < append_bytes:
            final_price = _price(all_gains, budget, for_bit_widths)
            all_gains = [gains.without_upgrades_below(final_price) for gains in all_gains]
        price = _price(all_gains, budget, append_bytes)
    return [gains.bits_at(price) for gains in all_gains]


def _relative_errors(budget: Budget, layer: LayerStore) -> Mapping[int, float]:
    seq = budget.seq
    will_have_copy = seq.config.offload is not None and (seq.copy is not None or not seq.compressed_at)
    if budget.is_tight and will_have_copy and layer.is_offloaded:
        return tuning.OFFLOADED_RELATIVE_ERROR
    return tuning.AMPLE_RELATIVE_ERROR if budget.is_ample else tuning.RELATIVE_ERROR


def _price(all_gains: list[MarginalGains], budget: Budget, size: int) -> int:
    """Return the lowest price at which the entries of all ranks fit in `size` bytes."""
    seq = budget.seq
    demand = torch.stack([gains.bytes_by_bin().to(seq.history.ids.device) for gains in all_gains]).sum(0)
    return clearing_price(torch.stack(seq.host.ranks.gather(demand.cpu())).sum(0), size)


def clearing_price(bytes_by_bin: Tensor, budget: int) -> int:
    """Return the lowest bin for which all steps from that bin up fit in `budget` bytes."""
    from_here_on = bytes_by_bin.cpu().flip(0).cumsum(0)
    return min(max(1, _BINS - int((from_here_on <= budget).sum())), _BINS - 1)
